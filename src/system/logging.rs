//! Log lines on standard error. A request only appends to a buffer, so a slow terminal cannot slow
//! the server.

use std::{
    fs::File,
    io::{self, Write},
    os::fd::{AsFd, BorrowedFd},
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use parking_lot::Mutex;
use tracing_subscriber::{filter::Targets, prelude::*};

const FLUSH_EVERY: Duration = Duration::from_millis(100);
/// Lines beyond this are dropped while standard error is blocked.
const LARGEST_BUFFER: usize = 8 << 20;
const TYPICAL_LINE_BYTES: usize = 160;

static BUFFER: Mutex<Vec<u8>> = Mutex::new(Vec::new());
/// Held while lines are written out, so that two flushes keep their order.
static FLUSHING: Mutex<()> = Mutex::new(());
static IS_STARTED: AtomicBool = AtomicBool::new(false);

struct LogBufferWriter;

impl Write for LogBufferWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut buffer = BUFFER.lock();
        if buffer.len() < LARGEST_BUFFER {
            buffer.extend_from_slice(line);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Logs the same line as `tracing::info!`, at a fraction of its cost. Nothing is escaped, so the
/// caller must escape any text that came from outside.
pub fn info(time: jiff::Timestamp, message: std::fmt::Arguments) {
    let mut line = Vec::with_capacity(TYPICAL_LINE_BYTES);
    if writeln!(line, "{time:.6}  INFO {message}").is_ok() {
        let _ = LogBufferWriter.write_all(&line);
    }
}

/// Sends this crate's `tracing` events to the buffer, and starts the thread that flushes it. A
/// second call does nothing.
pub fn start() {
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(|| LogBufferWriter);
    let own_only = Targets::new().with_target(env!("CARGO_CRATE_NAME"), tracing::Level::INFO);
    let subscriber = tracing_subscriber::registry().with(own_only).with(lines);
    if tracing::subscriber::set_global_default(subscriber).is_ok() {
        IS_STARTED.store(true, Ordering::Relaxed);
        std::thread::spawn(|| {
            loop {
                std::thread::sleep(FLUSH_EVERY);
                flush();
            }
        });
    }
}

/// Writes out the buffered lines. Call it before the process ends, or the last ones are lost.
pub fn flush() {
    let _in_order = FLUSHING.lock();
    let lines = std::mem::take(&mut *BUFFER.lock());
    // There is nowhere left to report a failure to.
    let _ = io::stderr().write_all(&lines);
}

/// Runs `work` with standard output and error closed off, for a library that prints when it fails.
/// Log lines wait in their buffer, but a panic's message from another thread is lost meanwhile, so
/// keep it short. It mutes nothing unless logging has been started.
pub fn muted<T>(work: impl FnOnce() -> T) -> T {
    if !IS_STARTED.load(Ordering::Relaxed) {
        return work();
    }
    // A flush can be blocked for good, by a reader that takes nothing.
    let Some(_no_flush) = FLUSHING.try_lock_for(FLUSH_EVERY) else {
        return work();
    };
    let error = io::stderr().as_fd().try_clone_to_owned();
    let (Ok(error), Ok(nowhere)) = (error, File::options().write(true).open("/dev/null")) else {
        return work();
    };
    let redirect = |to: BorrowedFd| {
        let _ = rustix::stdio::dup2_stdout(to);
        let _ = rustix::stdio::dup2_stderr(to);
    };
    redirect(nowhere.as_fd());
    let outcome = work();
    // The command line has set the real standard output apart, and sends the rest here.
    redirect(error.as_fd());
    outcome
}
