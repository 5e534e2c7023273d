//! Short-lived facts, such as "this assertion was used". They are as durable as the log's entries,
//! but are kept beside them so that they can expire.

use std::{
    collections::{BTreeSet, HashSet},
    io,
};

use jiff::Timestamp;

use super::sled_handle::SledTree;

const EXPIRING_KEY_PREFIX: u8 = b'M';

/// A digest that is remembered until a given time. All spaces share one set of digests, so the
/// digest must cover whose fact it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ExpiringKey {
    /// When the key expires, in seconds since 1970. It comes first in the stored key, so that keys
    /// are written and removed in sled's order.
    pub until: i64,
    pub digest: [u8; 32],
}

impl ExpiringKey {
    /// Returns the key under which this is stored in sled, and in a backup.
    pub(super) fn encode(&self) -> Vec<u8> {
        [
            &[EXPIRING_KEY_PREFIX][..],
            &self.until.to_be_bytes(),
            &self.digest,
        ]
        .concat()
    }

    pub(super) fn decode(key: &[u8]) -> Option<Self> {
        let (until, digest) = key.get(1..)?.split_first_chunk()?;
        Some(Self {
            until: i64::from_be_bytes(*until),
            digest: digest.try_into().ok()?,
        })
    }
}

/// A copy in memory of all the stored expiring keys.
#[derive(Default)]
pub(super) struct ExpiringKeys {
    by_expiry: BTreeSet<ExpiringKey>,
    digests: HashSet<[u8; 32]>,
}

impl ExpiringKeys {
    pub fn load(tree: &SledTree) -> io::Result<Self> {
        let mut keys = Self::default();
        for pair in tree.scan_prefix([EXPIRING_KEY_PREFIX]) {
            let (stored, _) = pair?;
            let key = ExpiringKey::decode(&stored)
                .ok_or_else(|| io::Error::other("an expiring key is malformed"))?;
            keys.insert(key);
        }
        Ok(keys)
    }

    pub fn all(&self) -> Vec<ExpiringKey> {
        self.by_expiry.iter().copied().collect()
    }

    /// Tells whether the key's digest is known, with any expiry. An expired key still counts until
    /// the next [`Self::update`].
    pub fn contains(&self, key: &ExpiringKey) -> bool {
        self.digests.contains(&key.digest)
    }

    /// Removes the expired keys and adds the new ones, both in memory and in `batch`.
    pub fn update(&mut self, new: &[ExpiringKey], now: Timestamp, batch: &mut sled::Batch) {
        while let Some(&oldest) = self.by_expiry.first()
            && oldest.until < now.as_second()
        {
            self.by_expiry.remove(&oldest);
            self.digests.remove(&oldest.digest);
            batch.remove(oldest.encode());
        }
        for &key in new {
            self.insert(key);
            batch.insert(key.encode(), &[][..]);
        }
    }

    fn insert(&mut self, key: ExpiringKey) {
        self.by_expiry.insert(key);
        self.digests.insert(key.digest);
    }
}
