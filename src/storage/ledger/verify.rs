//! Checks that the files are sound, that the log is in order, and that the index says exactly what
//! the log does.

use super::{ClockCorrections, IndexRules, Ledger, Records, Snapshot, index_entry};
use crate::storage::{
    Result, StorageError,
    index::{Batch, Index},
    log::{Entry, FrozenLog, Seq},
};

const MOST_FINDINGS: usize = 20;
const ENTRIES_BETWEEN_PAUSES: Seq = 500;

impl Ledger {
    /// Reads both copies of the log and the index from the disk, and mends what is damaged. It
    /// returns the number of entries and a description of each fault, mended or not.
    ///
    /// `pause` is called after each short stretch of work. It needs 16 bytes of memory for each
    /// entry.
    pub fn verify(&self, pause: &dyn Fn()) -> Result<(Seq, Vec<String>)> {
        let mended_before = self.health().mended().len();
        let mut findings = Vec::new();
        if let Err(error) = self.storage.log.check_and_mend(pause) {
            findings.push(error.to_string());
        }
        if let Err(error) = Index::check_files(&self.folder().index()) {
            self.mend_index(&error.cause())?;
        }
        let (entries, faults) = self.check_entries(pause)?;
        findings.extend(faults);
        if findings.is_empty() {
            self.health().clear_loss();
        }
        findings.extend(self.health().mended().split_off(mended_before));
        Ok((entries, findings))
    }

    /// Checks that the entries are in order, and that the index says just what they do.
    fn check_entries(&self, pause: &dyn Fn()) -> Result<(Seq, Vec<String>)> {
        let (log, snapshot) = self.freeze_with_snapshot()?;
        let mut checker = LogChecker {
            log: &log,
            rules: &self.storage.rules,
            expected_digests: vec![0; log.end as usize + 1],
            last_micros: i64::MIN,
            corrections: snapshot.clock_corrections(),
        };
        let mut findings = Vec::new();
        for seq in 1..=log.end {
            if let Err(error) = checker.check_entry(seq)
                && findings.len() < MOST_FINDINGS
            {
                findings.push(format!("log entry {seq}: {error}"));
            }
            if seq % ENTRIES_BETWEEN_PAUSES == 0 {
                pause();
            }
        }
        // An index that was made from a faulty log would be no better.
        if !findings.is_empty() {
            return Ok((log.end, findings));
        }

        let expected = checker.expected_digests;
        let indexed = snapshot.view.digests()?;
        let mut differing =
            (1..=log.end).filter(|&seq| expected[seq as usize] != indexed[seq as usize]);
        if let Some(first) = differing.next() {
            let count = differing.count() + 1;
            self.mend_index(&format!(
                "it disagreed with {count} of the log's entries, first with entry {first}"
            ))?;
        }
        Ok((log.end, findings))
    }

    /// Captures the log and the index at the same commit.
    fn freeze_with_snapshot(&self) -> Result<(FrozenLog<'_>, Snapshot)> {
        loop {
            let log = self.freeze();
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
    corrections: ClockCorrections,
}

impl LogChecker<'_> {
    fn check_entry(&mut self, seq: Seq) -> Result<()> {
        let entry = self.log.get(seq)?;
        let is_later = self.last_micros < entry.header.micros
            || self.corrections.iter().any(|own| own.first_right == seq);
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

/// Tells whether an entry is a record's first, or a later version than the entry that it points back
/// to. Versions are missing where a repair could not save them.
fn follows_its_record(log: &FrozenLog, entry: &Entry) -> Result<bool> {
    let header = &entry.header;
    Ok(match header.previous {
        None => header.first == entry.seq,
        Some(previous) if previous >= entry.seq => false,
        Some(previous) => {
            let earlier = log.get(previous)?.header;
            earlier.key == header.key
                && earlier.first == header.first
                && earlier.version < header.version
        }
    })
}
