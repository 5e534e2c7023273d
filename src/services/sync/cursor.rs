//! What has been copied from a source, and how far.

use anyhow::{Result, bail, ensure};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Upstream, WantedPart};
use crate::storage::{
    self,
    ledger::{Ledger, Record, Snapshot},
    log::Space,
};

/// The stored record of one source that is followed.
#[derive(Clone, Serialize, Deserialize)]
pub struct SyncCursor {
    pub(super) name: String,
    pub(super) url: String,
    pub(super) wanted: WantedPart,
    /// The source's own `transactionTime`, exactly as it wrote it. With `None`, the next sync is a
    /// full one.
    pub(super) since: Option<String>,
    /// Whether any export of the source had patients. It is remembered, since an export of changes
    /// may happen to have none.
    pub(super) has_patients: bool,
    /// When the last sound sync ended.
    pub stored_at: Option<Timestamp>,
}

impl Record for SyncCursor {
    const KIND: &str = "sync-cursor";
    const SPACE: Space = Space::Operator;

    fn id(&self) -> String {
        self.name.clone()
    }
}

impl SyncCursor {
    /// Returns the cursor to go on from, or a new one. It refuses flags that would duplicate or
    /// replace a copy by a slip.
    pub(super) fn for_sync(snapshot: &Snapshot, upstream: &Upstream) -> Result<Self> {
        let url = upstream.base()?;
        let wanted = upstream.wanted()?;
        let all = Self::every(snapshot)?;
        let name = match (all.iter().find(|other| other.url == url), &upstream.name) {
            (Some(known), Some(name)) if known.name != *name => {
                bail!(
                    "this URL is followed as {} already: use that name, or first sync with \
                     --forget and no name",
                    known.name
                )
            }
            (Some(known), _) => known.name.clone(),
            (None, _) => upstream.name()?,
        };
        let Some(earlier) = all.into_iter().find(|other| other.name == name) else {
            return Ok(Self {
                name,
                url,
                wanted,
                since: None,
                has_patients: false,
                stored_at: None,
            });
        };
        let is_same = earlier.url == url && earlier.wanted == wanted;
        ensure!(
            is_same || upstream.full,
            "the copy here holds {} from {}: ask for the same, or sync once with --full to \
             replace it",
            earlier.wanted,
            earlier.url
        );
        Ok(Self {
            url,
            wanted,
            since: if upstream.full { None } else { earlier.since },
            ..earlier
        })
    }

    /// Stores the cursor as it must be if the sync is interrupted. Call it before the first copy is
    /// changed.
    pub(super) fn begin(&mut self, ledger: &Ledger, has_patients: bool) -> storage::Result<()> {
        self.has_patients |= has_patients;
        // What enters and leaves a filter is told against the cursor's time. A half-changed copy is
        // at no such time.
        let since = if self.wanted.is_filtered() {
            None
        } else {
            self.since.clone()
        };
        Self {
            since,
            ..self.clone()
        }
        .store(ledger)
    }

    /// Stores that the copy is complete up to `since`. Call it only once the copies are on disk.
    pub(super) fn advance(
        &self,
        ledger: &Ledger,
        since: &str,
        now: Timestamp,
    ) -> storage::Result<()> {
        Self {
            since: Some(since.into()),
            stored_at: Some(now),
            ..self.clone()
        }
        .store(ledger)
    }

    pub fn is_of(&self, upstream: &Upstream) -> bool {
        upstream.base().is_ok_and(|base| base == self.url)
    }

    fn store(self, ledger: &Ledger) -> storage::Result<()> {
        ledger
            .commit(move |transaction| self.put(transaction, None))
            .wait()
    }
}
