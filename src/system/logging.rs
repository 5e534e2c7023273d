//! Log lines on standard error. A request only appends to a buffer, so a slow terminal cannot slow
//! the server.

use std::{
    io::{self, Write},
    time::Duration,
};

use parking_lot::Mutex;
use tracing_subscriber::{filter::Targets, prelude::*};

const FLUSH_EVERY: Duration = Duration::from_millis(100);
/// Lines beyond this are dropped while standard error is blocked.
const LARGEST_BUFFER: usize = 8 << 20;
const TYPICAL_LINE_BYTES: usize = 160;

static BUFFER: Mutex<Vec<u8>> = Mutex::new(Vec::new());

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
    // Standard error is locked first, so that two flushes keep their order.
    let mut stderr = io::stderr().lock();
    let lines = std::mem::take(&mut *BUFFER.lock());
    // There is nowhere left to report a failure to.
    let _ = stderr.write_all(&lines);
}
