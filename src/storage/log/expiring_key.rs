//! Short-lived facts, such as "this assertion was used". They are as durable as the log's entries,
//! but are kept beside them so that they can expire.

use super::state::EXPIRING_KEY_PREFIX;

/// A digest that is remembered until a given time. All spaces share one set of digests, so the
/// digest must cover whose fact it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ExpiringKey {
    /// When the key expires, in seconds since 1970. It comes first in the stored key, so that keys
    /// are stored in the order in which they expire.
    pub until: i64,
    pub digest: [u8; 32],
}

impl ExpiringKey {
    /// Returns the key under which this is stored in the log, and in a backup.
    pub(super) fn encode(&self) -> Vec<u8> {
        [
            &[EXPIRING_KEY_PREFIX][..],
            &self.until.to_be_bytes(),
            &self.digest,
        ]
        .concat()
    }

    pub(super) fn decode(key: &[u8]) -> Option<Self> {
        let (until, digest) = key
            .strip_prefix(&[EXPIRING_KEY_PREFIX])?
            .split_first_chunk()?;
        Some(Self {
            until: i64::from_be_bytes(*until),
            digest: digest.try_into().ok()?,
        })
    }
}
