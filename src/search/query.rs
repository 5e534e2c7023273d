//! What can be asked of the index.

use std::{ops::Range, sync::Arc};

use super::Field;

pub type ValueTest = Arc<dyn Fn(&[u8]) -> bool + Send + Sync>;

#[derive(Clone)]
pub enum Query {
    /// Records with exactly this value in the field.
    Equal(Field, Vec<u8>),
    /// Records with a value that starts with these bytes.
    Prefix(Field, Vec<u8>),
    /// Records with a value that passes the test. Reads every distinct value of the field.
    Passing(Field, ValueTest),
    /// Records last written within these microseconds. Sees every space, so it belongs in an `All`.
    Written(Range<i64>),
    All(Vec<Query>),
    Any(Vec<Query>),
    /// Matches of the first that do not match the second.
    Except(Box<Query>, Box<Query>),
}

impl Query {
    /// Every record of a kind that is not deleted.
    pub fn kind(kind: &str) -> Self {
        Self::Equal(Field::KIND, kind.into())
    }

    pub fn record(kind: &str, id: &str) -> Self {
        Self::All(vec![Self::Equal(Field::KEY, [kind, "/", id].concat().into()), Self::kind(kind)])
    }

    pub fn unrestricted(self) -> Self {
        Self::Except(Box::new(self), Box::new(Self::Equal(Field::RESTRICTED, Vec::new())))
    }
}
