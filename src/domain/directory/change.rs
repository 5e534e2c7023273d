//! What a write did to a record.

/// The greatest change comes first, so `min` sums up several writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    Added,
    Changed,
    Unchanged,
}

impl Change {
    /// Classifies a write that took place, given what was on file before it.
    pub(super) fn replacing<T>(earlier: &Option<T>) -> Self {
        if earlier.is_some() {
            Self::Changed
        } else {
            Self::Added
        }
    }
}
