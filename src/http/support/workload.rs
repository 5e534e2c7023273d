//! Chooses the thread on which a request's work runs.
//!
//! An HTTP worker is one thread that serves many connections. Slow work must leave it, or it would
//! hold up quick requests such as license look-ups.

use std::sync::Arc;

use actix_web::web;
use tokio::sync::Semaphore;

use super::Problem;
use crate::{
    app::App,
    domain::access::Caller,
    storage::{StorageError, index::cost},
};

/// The search cost that may be spent on an HTTP worker, which is about a millisecond.
const WORKER_COST: usize = 100_000;
/// The most anonymous searches that may wait on each worker.
const MOST_WAITING: usize = 200;

/// Runs slow or blocking work on another thread.
pub async fn off_worker<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    web::block(work).await.map_err(Problem::internal)?
}

/// Tries a search on the HTTP worker itself, since handing a small one to another thread costs more
/// than doing it. Returns `None` if it proves too large.
pub fn on_worker<T>(search: impl FnOnce() -> T) -> Option<T> {
    cost::within(WORKER_COST, search)
}

/// Runs a search on another thread, within the configured cost limit. Callers without a token take
/// turns, and so leave threads for everyone else.
pub async fn searching<T: Send + 'static>(
    app: &App,
    caller: &Caller,
    search: impl FnOnce() -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    thread_local!(static ANONYMOUS_TURN: Arc<Semaphore> = Arc::new(Semaphore::new(1)));
    let mut turn = None;
    if caller.is_anonymous() {
        let queue = ANONYMOUS_TURN.with(Arc::clone);
        // Each search that waits holds a clone, so the count of clones is the queue's length.
        if Arc::strong_count(&queue) > MOST_WAITING {
            return Err(Problem::busy("too many searches are waiting"));
        }
        turn = queue.acquire_owned().await.ok();
    }
    let limit = app.config.search_cost();
    off_worker(move || {
        let _turn = turn;
        cost::within(limit, search).ok_or(StorageError::TooCostly)?
    })
    .await
}
