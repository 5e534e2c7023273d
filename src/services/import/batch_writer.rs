//! Commits a stream of items in batches, so that the next batch is gathered while the ledger's
//! writer stores the last.

use std::{mem, sync::Arc};

use crate::storage::{
    Result, StorageError,
    ledger::{BATCH_ROWS, Ledger, Pending, Transaction},
};

/// A batch ends early once its items take this much memory.
const BATCH_BYTES: usize = 64 << 20;

type StoreBatch<T, O> = dyn Fn(&mut Transaction, Vec<T>) -> Result<Vec<O>> + Send + Sync;

/// Stores items of type `T`, each of which has an outcome of type `O`.
///
/// Each batch is one commit, and batches are stored in order. Only [`finish`](Self::finish) makes
/// everything durable: dropping the writer loses the items not yet handed over. An error is learned
/// one batch late, so the batch after a failed one may still be stored.
pub struct BatchWriter<'a, T, O> {
    ledger: &'a Ledger,
    store: Arc<StoreBatch<T, O>>,
    gathered: Vec<T>,
    gathered_bytes: usize,
    has_handed_over: bool,
    in_flight: Option<Pending<Vec<O>, StorageError>>,
}

impl<'a, T: Send + 'static, O: Send + 'static> BatchWriter<'a, T, O> {
    /// Makes a writer that runs `store` for each batch, on the ledger's thread.
    pub fn new(
        ledger: &'a Ledger,
        store: impl Fn(&mut Transaction, Vec<T>) -> Result<Vec<O>> + Send + Sync + 'static,
    ) -> Self {
        Self {
            ledger,
            store: Arc::new(store),
            gathered: Vec::new(),
            gathered_bytes: 0,
            has_handed_over: false,
            in_flight: None,
        }
    }

    /// Adds an item that takes about `bytes` of memory. If that fills a batch, this waits for the
    /// batch before it, and gives each of that batch's outcomes to `on_outcome`.
    pub fn push(&mut self, item: T, bytes: usize, on_outcome: impl FnMut(O)) -> Result<()> {
        self.gathered.push(item);
        self.gathered_bytes += bytes;
        if self.gathered_bytes >= BATCH_BYTES {
            // Nothing more is read until so large a batch has been stored, and freed.
            self.drain(on_outcome)?;
        } else if self.gathered.len() >= BATCH_ROWS {
            self.advance(on_outcome)?;
        }
        Ok(())
    }

    /// Tells whether a batch has gone to the ledger.
    pub fn has_handed_over(&self) -> bool {
        self.has_handed_over
    }

    /// Waits until every item is on disk, and gives the remaining outcomes to `on_outcome`.
    pub fn finish(mut self, on_outcome: impl FnMut(O)) -> Result<()> {
        self.drain(on_outcome)
    }

    fn drain(&mut self, mut on_outcome: impl FnMut(O)) -> Result<()> {
        while !self.gathered.is_empty() || self.in_flight.is_some() {
            self.advance(&mut on_outcome)?;
        }
        Ok(())
    }

    /// Hands the gathered items to the ledger, and then waits for the batch before them.
    fn advance(&mut self, mut on_outcome: impl FnMut(O)) -> Result<()> {
        let earlier = self.in_flight.take();
        if !self.gathered.is_empty() {
            let batch = mem::take(&mut self.gathered);
            self.gathered_bytes = 0;
            let store = self.store.clone();
            let pending = self
                .ledger
                .commit(move |transaction| store(transaction, batch));
            self.in_flight = Some(pending);
            self.has_handed_over = true;
        }
        if let Some(earlier) = earlier {
            for outcome in earlier.wait()? {
                on_outcome(outcome);
            }
        }
        Ok(())
    }
}
