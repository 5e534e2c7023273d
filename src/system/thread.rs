//! The priority of a thread.

#[cfg(target_os = "linux")]
const BACKGROUND_NICENESS: i32 = 10;

/// Lets other threads go before this one, and before those that it starts. Only Linux gives a thread
/// a priority of its own, so elsewhere this does nothing.
pub fn run_in_background() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(None, BACKGROUND_NICENESS);
}
