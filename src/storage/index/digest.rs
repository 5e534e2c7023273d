//! A number for all that the index holds of each entry, to compare with what the log would give.

use xxhash_rust::xxh3::xxh3_64;

use super::{Batch, evaluate::Segment};
use crate::storage::{Result, StorageError};

/// Adds to each entry's place in `digests`. Sums do not depend on the order of the terms.
pub(super) fn add_digests<S: Segment>(segment: &S, digests: &mut [u64]) -> Result<()> {
    let (mut own, mut docs, mut failure) =
        (vec![0_u64; segment.doc_count() as usize], Vec::new(), None);
    segment.scan(&[], |term, postings| {
        failure = segment.read(&postings, None, &mut docs).err();
        let hash = xxh3_64(term);
        docs.drain(..)
            .for_each(|doc| own[doc as usize] = own[doc as usize].wrapping_add(hash));
        failure.is_none()
    })?;
    failure.map_or(Ok(()), Err)?;
    docs.extend(0..segment.doc_count());
    segment.drop_deleted(&mut docs);
    segment.references(&docs, |doc, field, target| {
        own[doc as usize] = own[doc as usize].wrapping_add(target.0 ^ u64::from(field.0))
    });
    for ((&doc, first), fingerprint) in docs
        .iter()
        .zip(segment.firsts(&docs))
        .zip(segment.fingerprints(&docs))
    {
        let beyond = || StorageError::Damaged("the index holds an entry that the log lacks".into());
        let digest = digests
            .get_mut(segment.seq(doc) as usize)
            .ok_or_else(beyond)?;
        *digest = digest.wrapping_add(
            own[doc as usize]
                ^ first
                ^ fingerprint.0
                ^ (segment.micros(doc) as u64).rotate_left(32),
        );
    }
    Ok(())
}

impl Batch {
    pub fn add_digests(&self, digests: &mut [u64]) -> Result<()> {
        add_digests(self, digests)
    }
}
