//! Sums up all that the index holds of an entry in one number, its digest. `verify` compares that
//! with the digest of the same entry indexed afresh.

use xxhash_rust::xxh3::xxh3_64;

use super::{Batch, segment::Segment};
use crate::storage::{Result, StorageError};

/// Adds the digest of each of the segment's entries to `digests`, at the entry's number.
pub(super) fn add_digests<S: Segment>(segment: &S, digests: &mut [u64]) -> Result<()> {
    let mut sums = sum_term_hashes(segment)?;
    let mut docs: Vec<_> = (0..segment.doc_count()).collect();
    segment.drop_deleted(&mut docs);
    segment.references(&docs, |doc, field, target| {
        let sum = &mut sums[doc as usize];
        *sum = sum.wrapping_add(target.0 ^ u64::from(field.0));
    });

    let firsts = segment.firsts(&docs);
    let fingerprints = segment.fingerprints(&docs);
    for ((&doc, first), fingerprint) in docs.iter().zip(firsts).zip(fingerprints) {
        let Some(digest) = digests.get_mut(segment.seq(doc) as usize) else {
            return Err(StorageError::Damaged(
                "the index holds an entry that the log lacks".into(),
            ));
        };
        let time = (segment.micros(doc) as u64).rotate_left(32);
        *digest = digest.wrapping_add(sums[doc as usize] ^ first ^ fingerprint.0 ^ time);
    }
    Ok(())
}

/// Returns, for each doc, the sum of the hashes of its terms. A sum does not depend on their order.
fn sum_term_hashes(segment: &impl Segment) -> Result<Vec<u64>> {
    let mut sums = vec![0_u64; segment.doc_count() as usize];
    let mut docs = Vec::new();
    let mut outcome = Ok(());
    segment.scan(&[], |term, postings| {
        outcome = segment.read(&postings, None, &mut docs);
        let hash = xxh3_64(term);
        for doc in docs.drain(..) {
            sums[doc as usize] = sums[doc as usize].wrapping_add(hash);
        }
        outcome.is_ok()
    })?;
    outcome?;
    Ok(sums)
}

impl Batch {
    /// Adds the digest of each of the batch's entries to `digests`, at the entry's number.
    pub fn add_digests(&self, digests: &mut [u64]) -> Result<()> {
        add_digests(self, digests)
    }
}
