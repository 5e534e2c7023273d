//! Shares work among the computer's processors.

use std::{num::NonZero, panic, thread};

use crate::storage::Result;

/// Starting a thread for fewer items than this would not pay.
const SMALLEST_SHARE: usize = 100;

/// Gives `work`'s result for each item, in the items' order.
pub fn in_parallel<T: Sync, R: Send>(
    items: &[T],
    work: impl Fn(&T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    if items.len() <= SMALLEST_SHARE {
        return items.iter().map(work).collect();
    }
    let threads = thread::available_parallelism().map_or(1, NonZero::get);
    let share = items.len().div_ceil(threads).max(SMALLEST_SHARE);
    thread::scope(|scope| {
        let work_on = |share: &[T]| share.iter().map(&work).collect::<Result<Vec<R>>>();
        let workers: Vec<_> = items
            .chunks(share)
            .map(|share| scope.spawn(move || work_on(share)))
            .collect();
        let mut results = Vec::with_capacity(items.len());
        for worker in workers {
            results.extend(
                worker
                    .join()
                    .unwrap_or_else(|cause| panic::resume_unwind(cause))?,
            );
        }
        Ok(results)
    })
}
