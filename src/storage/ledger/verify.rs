//! Checks that the log is in order, and that the index says exactly what the log does.

use super::{IndexRules, Ledger, Snapshot, index_entry};
use crate::storage::{
    Result, StorageError,
    index::Batch,
    log::{Entry, FrozenLog, Seq},
};

const MOST_FINDINGS: usize = 20;

impl Ledger {
    /// Checks the log and the index, and returns the number of entries and a description of each
    /// fault. It needs 16 bytes of memory for each entry.
    pub fn verify(&self) -> Result<(Seq, Vec<String>)> {
        let (log, snapshot) = self.freeze_with_snapshot()?;
        let mut checker = LogChecker {
            log: &log,
            rules: &self.storage.rules,
            expected_digests: vec![0; log.end as usize + 1],
            last_micros: i64::MIN,
        };
        let mut findings = Vec::new();
        for seq in 1..=log.end {
            if let Err(error) = checker.check_entry(seq)
                && findings.len() < MOST_FINDINGS
            {
                findings.push(format!("log entry {seq}: {error}"));
            }
        }

        let expected = checker.expected_digests;
        let indexed = snapshot.view.digests()?;
        let mut differing =
            (1..=log.end).filter(|&seq| expected[seq as usize] != indexed[seq as usize]);
        if let Some(first) = differing.next() {
            let count = differing.count() + 1;
            findings.push(format!(
                "the index disagrees with {count} of the log's entries, first with entry {first}: \
                 verify --rebuild-index makes it anew"
            ));
        }
        Ok((log.end, findings))
    }

    /// Captures the log and the index at the same commit.
    fn freeze_with_snapshot(&self) -> Result<(FrozenLog<'_>, Snapshot)> {
        loop {
            let log = self.freeze()?;
            let snapshot = self.snapshot();
            if log.end == snapshot.view.end().seq {
                return Ok((log, snapshot));
            }
            // A commit came between the two, so try again, unless writing has failed.
            self.check()?;
        }
    }
}

/// Goes through the log in order, and works out what the index should hold.
struct LogChecker<'a> {
    log: &'a FrozenLog<'a>,
    rules: &'a IndexRules,
    /// The digest of each entry, by its number, or 0 for one that was replaced.
    expected_digests: Vec<u64>,
    last_micros: i64,
}

impl LogChecker<'_> {
    fn check_entry(&mut self, seq: Seq) -> Result<()> {
        let entry = self.log.get(seq)?;
        let is_later = self.last_micros < entry.header.micros;
        self.last_micros = entry.header.micros;
        if !is_later || !follows_its_record(self.log, &entry)? {
            return Err(StorageError::Damaged("it is out of order".into()));
        }
        let mut batch = Batch::default();
        index_entry(&mut batch, &entry, self.rules)?;
        if let Some(previous) = entry.header.previous {
            self.expected_digests[previous as usize] = 0;
        }
        batch.add_digests(&mut self.expected_digests)
    }
}

/// Tells whether an entry is a record's first version, or the next one after the entry that it
/// points back to.
fn follows_its_record(log: &FrozenLog, entry: &Entry) -> Result<bool> {
    let header = &entry.header;
    Ok(match header.previous {
        None => header.version == 1 && header.first == entry.seq,
        Some(previous) if previous >= entry.seq => false,
        Some(previous) => {
            let earlier = log.get(previous)?.header;
            earlier.key == header.key
                && earlier.first == header.first
                && earlier.version + 1 == header.version
        }
    })
}
