//! Checks that the log is in order, and that the index says exactly what the log does.

use super::{Ledger, add_stored};
use crate::storage::{
    Result, StorageError,
    index::Batch,
    log::{Entry, Frozen, Seq},
};

const MOST_FINDINGS: usize = 20;

impl Ledger {
    /// Gives the number of entries, and what is wrong. It needs 16 bytes of memory for each entry.
    pub fn verify(&self) -> Result<(Seq, Vec<String>)> {
        let (log, snapshot) = loop {
            let (log, snapshot) = (self.freeze()?, self.snapshot());
            if log.end == snapshot.view.end().seq {
                break (log, snapshot);
            }
            // A commit is between the two.
            self.check()?;
        };
        let (mut expected, mut findings, mut last_micros) =
            (vec![0; log.end as usize + 1], Vec::new(), i64::MIN);
        for seq in 1..=log.end {
            let mut check = || {
                let (entry, mut batch) = (log.get(seq)?, Batch::default());
                let is_in_time =
                    std::mem::replace(&mut last_micros, entry.header.micros) < entry.header.micros;
                if !is_in_time || !follows_its_record(&log, &entry)? {
                    return Err(StorageError::Damaged("it is out of order".into()));
                }
                add_stored(&mut batch, &entry, &self.storage.rules)?;
                expected[entry.header.previous.unwrap_or(0) as usize] = 0;
                batch.add_digests(&mut expected)
            };
            findings.extend(
                check()
                    .err()
                    .filter(|_| findings.len() < MOST_FINDINGS)
                    .map(|error| format!("log entry {seq}: {error}")),
            );
        }
        let indexed = snapshot.view.digests()?;
        let mut differing =
            (1..=log.end).filter(|&seq| expected[seq as usize] != indexed[seq as usize]);
        if let Some(first) = differing.next() {
            let count = differing.count() + 1;
            findings.push(format!(
                "the index disagrees with {count} of the log's entries, first with entry {first}: verify --rebuild-index makes it anew"
            ));
        }
        Ok((log.end, findings))
    }
}

fn follows_its_record(log: &Frozen, entry: &Entry) -> Result<bool> {
    let header = &entry.header;
    Ok(match header.previous {
        None => (header.version, header.first) == (1, entry.seq),
        Some(previous) if previous >= entry.seq => false,
        Some(previous) => {
            let earlier = log.get(previous)?.header;
            (&earlier.key, earlier.first, earlier.version + 1)
                == (&header.key, header.first, header.version)
        }
    })
}
