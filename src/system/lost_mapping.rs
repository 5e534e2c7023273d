//! Survives a mapped file that can no longer be read.
//!
//! The index is mapped into memory. If one of its files is cut short, or the disk cannot give a part
//! of it, there is no error to handle: the system sends SIGBUS, and the thread cannot go on. So the
//! handler removes a file without which the index is made anew, and starts the program again.

use std::{
    ffi::{CString, c_char, c_int},
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::OnceLock,
};

const RESTARTING: &str =
    "The index could not be read, so Bonafide starts again and makes it anew\n";
const STOPPING: &str =
    "error: the index could not be read. Run the command again, which mends it\n";

/// All that the handler needs, since it may not allocate.
struct Remedy {
    file_to_remove: CString,
    /// The executable and its arguments, if the program is to start again.
    command: Option<(CString, Vec<*const c_char>)>,
}

// SAFETY: the pointers are to texts that are never freed or changed.
unsafe impl Send for Remedy {}
unsafe impl Sync for Remedy {}

static REMEDY: OnceLock<Remedy> = OnceLock::new();

/// Installs the handler. With `restarts`, the process then runs its own command line again, and
/// otherwise it fails with advice.
pub fn handle(file_to_remove: &Path, restarts: bool) {
    let Ok(file_to_remove) = CString::new(file_to_remove.as_os_str().as_bytes()) else {
        return;
    };
    let command = if restarts { own_command() } else { None };
    let _ = REMEDY.set(Remedy {
        file_to_remove,
        command,
    });
    // SAFETY: an action of zeros is valid, and the handler makes only calls that a handler may.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = on_bus_error as extern "C" fn(c_int) as usize;
        // Otherwise the new program would start with the signal blocked.
        action.sa_flags = libc::SA_NODEFER;
        libc::sigaction(libc::SIGBUS, &action, std::ptr::null_mut());
    }
}

fn own_command() -> Option<(CString, Vec<*const c_char>)> {
    let executable = std::env::current_exe().ok()?;
    let mut arguments = Vec::new();
    for argument in std::env::args_os() {
        arguments.push(
            CString::new(argument.as_bytes())
                .ok()?
                .into_raw()
                .cast_const(),
        );
    }
    arguments.push(std::ptr::null());
    Some((
        CString::new(executable.as_os_str().as_bytes()).ok()?,
        arguments,
    ))
}

extern "C" fn on_bus_error(_signal: c_int) {
    // SAFETY: `write`, `unlink`, `execv` and `_exit` may all be called in a handler, and every
    // pointer is to a text that lives as long as the process.
    unsafe {
        let say = |text: &str| libc::write(libc::STDERR_FILENO, text.as_ptr().cast(), text.len());
        if let Some(remedy) = REMEDY.get() {
            libc::unlink(remedy.file_to_remove.as_ptr());
            if let Some((executable, arguments)) = &remedy.command {
                say(RESTARTING);
                libc::execv(executable.as_ptr(), arguments.as_ptr());
            }
        }
        say(STOPPING);
        libc::_exit(1);
    }
}
