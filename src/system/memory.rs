//! The allocator, which can hold a helper process to a limit on any platform.

use std::{
    alloc::{GlobalAlloc, Layout},
    sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed},
};

use mimalloc::MiMalloc;

/// The exit code of a process that went over its limit.
pub const OUT_OF_MEMORY_CODE: i32 = 75;

static IS_LIMITED: AtomicBool = AtomicBool::new(false);
static BYTES_LEFT: AtomicIsize = AtomicIsize::new(0);

/// Ends this process as soon as it holds `bytes` more than it does now.
pub fn limit_this_process(bytes: u64) {
    BYTES_LEFT.store(bytes.try_into().unwrap_or(isize::MAX), Relaxed);
    IS_LIMITED.store(true, Relaxed);
}

/// Counts a change in the memory held. It does nothing in a process without a limit.
#[inline]
fn count(more_bytes: isize) {
    if IS_LIMITED.load(Relaxed) && BYTES_LEFT.fetch_sub(more_bytes, Relaxed) < more_bytes {
        // Exiting may allocate too.
        IS_LIMITED.store(false, Relaxed);
        std::process::exit(OUT_OF_MEMORY_CODE);
    }
}

/// mimalloc, with [`limit_this_process`]. An import makes and frees many small JSON values on
/// several threads, which the system allocator does slowly.
pub struct Allocator;

// SAFETY: each call is passed on to mimalloc unchanged. A layout's size always fits in an `isize`.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        unsafe { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        count(new_size as isize - layout.size() as isize);
        unsafe { MiMalloc.realloc(pointer, layout, new_size) }
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        unsafe { MiMalloc.dealloc(pointer, layout) }
    }
}
