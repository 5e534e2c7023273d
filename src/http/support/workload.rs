//! Where a request's work runs, so that none holds up license look-ups.

use std::sync::Arc;

use actix_web::web;
use tokio::sync::Semaphore;

use super::Problem;
use crate::{
    app::App,
    domain::access::Caller,
    storage::{StorageError, index::cost},
};

/// About a millisecond.
const WORKER_COST: usize = 100_000;
/// Anonymous searches that may wait for each worker.
const MOST_WAITING: usize = 200;

/// For work that would hold up the other requests of an HTTP worker.
pub async fn off_worker<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    web::block(work).await.map_err(Problem::internal)?
}

/// Handing a small search to another thread costs more than doing it. Gives `None` for one that proves larger.
pub fn on_worker<T>(search: impl FnOnce() -> T) -> Option<T> {
    cost::within(WORKER_COST, search)
}

/// For a search that anyone may ask for. Those without a token take turns, and so leave threads for everyone else.
pub async fn searching<T: Send + 'static>(
    app: &App,
    caller: &Caller,
    search: impl FnOnce() -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    thread_local!(static ANONYMOUS_TURN: Arc<Semaphore> = Arc::new(Semaphore::new(1)));
    let turn = match caller
        .is_anonymous()
        .then(|| ANONYMOUS_TURN.with(Arc::clone))
    {
        Some(queue) if Arc::strong_count(&queue) > MOST_WAITING => {
            return Err(Problem::busy("too many searches are waiting"));
        }
        Some(queue) => queue.acquire_owned().await.ok(),
        None => None,
    };
    let limit = (app.config.search_cost_millions.max(1) as usize).saturating_mul(1_000_000);
    off_worker(move || {
        let _turn = turn;
        cost::within(limit, search).ok_or(StorageError::TooCostly)?
    })
    .await
}
