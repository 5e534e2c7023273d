//! Short-lived facts, such as "this assertion was used". They are as durable as the log but kept beside it, so
//! that they can expire.

use std::{
    collections::{BTreeSet, HashSet},
    io,
};

use jiff::Timestamp;

use super::handle::Tree;

const MARK_PREFIX: u8 = b'M';

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ExpiringKey {
    /// Seconds since 1970. It leads the key, so that marks are written and removed in key order.
    pub until: i64,
    pub digest: [u8; 32],
}

impl ExpiringKey {
    pub(super) fn key(&self) -> Vec<u8> {
        [&[MARK_PREFIX][..], &self.until.to_be_bytes(), &self.digest].concat()
    }

    pub(super) fn from_key(key: &[u8]) -> Option<Self> {
        let (until, digest) = key.get(1..)?.split_first_chunk()?;
        Some(Self {
            until: i64::from_be_bytes(*until),
            digest: digest.try_into().ok()?,
        })
    }
}

#[derive(Default)]
pub(super) struct ExpiringKeys {
    by_expiry: BTreeSet<ExpiringKey>,
    digests: HashSet<[u8; 32]>,
}

impl ExpiringKeys {
    pub fn load(tree: &Tree) -> io::Result<Self> {
        let mut marks = Self::default();
        for pair in tree.scan_prefix([MARK_PREFIX]) {
            marks.insert(
                ExpiringKey::from_key(&pair?.0)
                    .ok_or_else(|| io::Error::other("a mark has a malformed key"))?,
            );
        }
        Ok(marks)
    }

    pub fn all(&self) -> Vec<ExpiringKey> {
        self.by_expiry.iter().copied().collect()
    }

    pub fn contains(&self, mark: &ExpiringKey) -> bool {
        self.digests.contains(&mark.digest)
    }

    /// Adds the new marks and drops the expired, here and in the batch.
    pub fn update(&mut self, new: &[ExpiringKey], now: Timestamp, batch: &mut sled::Batch) {
        while let Some(&expired) = self
            .by_expiry
            .first()
            .filter(|oldest| oldest.until < now.as_second())
        {
            self.by_expiry.remove(&expired);
            self.digests.remove(&expired.digest);
            batch.remove(expired.key());
        }
        for &mark in new {
            self.insert(mark);
            batch.insert(mark.key(), &[][..]);
        }
    }

    fn insert(&mut self, mark: ExpiringKey) {
        self.by_expiry.insert(mark);
        self.digests.insert(mark.digest);
    }
}
