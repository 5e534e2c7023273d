//! What can be asked of the index.

use std::{
    ops::Range,
    sync::{Arc, LazyLock},
};

use foldhash::HashSet;
use levenshtein_automata::{DFA, Distance, LevenshteinAutomatonBuilder};

use super::{Field, Fingerprint};
use crate::storage::log::Seq;

type ValueTest = Arc<dyn Fn(&[u8]) -> bool + Send + Sync>;

/// Which values of a field are wanted.
#[derive(Clone)]
pub enum Pattern {
    Equal(Vec<u8>),
    OneOf(Arc<[Vec<u8>]>),
    Prefix(Vec<u8>),
    /// The values in the range that pass the test. Every distinct value in the range is read.
    Passing(Range<Vec<u8>>, ValueTest),
    /// The values that have this start, followed by a rest that the automaton accepts.
    Similar(Vec<u8>, Arc<DFA>),
}

impl Pattern {
    pub const ANY: Self = Self::Prefix(Vec::new());

    /// Matches the values that pass the test, which is put to every distinct value of the field.
    pub fn passing(test: impl Fn(&[u8]) -> bool + Send + Sync + 'static) -> Self {
        Self::Passing(Vec::new()..vec![0xff; 32], Arc::new(test))
    }

    /// Matches the words within one typo of `word`, or within two if `allows_two`. Swapping two
    /// neighboring letters is one typo. With two, the first letter must be right, which spares
    /// reading most of the terms.
    pub fn similar(word: &str, allows_two: bool) -> Self {
        static ONE_TYPO: LazyLock<LevenshteinAutomatonBuilder> =
            LazyLock::new(|| LevenshteinAutomatonBuilder::new(1, true));
        static TWO_TYPOS: LazyLock<LevenshteinAutomatonBuilder> =
            LazyLock::new(|| LevenshteinAutomatonBuilder::new(2, true));
        let (builder, exact_length) = if allows_two {
            (&TWO_TYPOS, word.chars().next().map_or(0, char::len_utf8))
        } else {
            (&ONE_TYPO, 0)
        };
        let (start, rest) = word.split_at(exact_length);
        Self::Similar(start.into(), Arc::new(builder.build_dfa(rest)))
    }

    pub fn fits(&self, value: &[u8]) -> bool {
        match self {
            Self::Equal(wanted) => value == wanted,
            Self::OneOf(wanted) => wanted.iter().any(|one| one == value),
            Self::Prefix(start) => value.starts_with(start),
            Self::Passing(range, test) => {
                &range.start[..] <= value && value < &range.end[..] && test(value)
            }
            Self::Similar(start, words) => value
                .strip_prefix(&start[..])
                .is_some_and(|rest| matches!(words.eval(rest), Distance::Exact(_))),
        }
    }
}

/// A condition on records.
///
/// Only [`Query::Has`] is limited to the space that is searched. The other plain conditions are
/// not: combine each with a `Has` inside `All`, or it will match other organizations' records.
/// Deleted records match too, unless a part such as [`Query::kind`] excludes them.
#[derive(Clone)]
pub enum Query {
    /// Records of the searched space with a value in the field that fits the pattern.
    Has(Field, Pattern),
    /// Records whose last entry has a time within these microseconds. A wrong clock can put times
    /// out of order, so ask for changes with `From`. This is not limited to one space.
    Written(Range<i64>),
    /// Records last written at this entry of the log, or later. This is not limited to one space.
    From(Seq),
    /// Records that have one of these fingerprints. This is not limited to one space.
    Among(Arc<HashSet<Fingerprint>>),
    /// Records whose field refers to one of these. This is not limited to one space.
    Refers(Field, Arc<HashSet<Fingerprint>>),
    /// Records that match every part. With no parts, nothing matches.
    All(Vec<Query>),
    /// Records that match at least one part.
    Any(Vec<Query>),
    /// Matches of the first that do not match the second.
    Except(Box<Query>, Box<Query>),
}

impl Query {
    /// Matches every record of a kind that is not deleted.
    pub fn kind(kind: &str) -> Self {
        Self::Has(Field::KIND, Pattern::Equal(kind.into()))
    }

    /// Matches every deleted record of a kind.
    pub fn deleted(kind: &str) -> Self {
        Self::Has(Field::DELETED, Pattern::Equal(kind.into()))
    }

    /// Matches the records of a kind that have these ids, including deleted ones.
    pub fn records(kind: &str, ids: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let paths = ids
            .into_iter()
            .map(|id| [kind, "/", id.as_ref()].concat().into())
            .collect();
        Self::Has(Field::KEY, Pattern::OneOf(paths))
    }

    /// Matches the records whose header says that they have restricted content.
    pub fn restricted() -> Self {
        Self::Has(Field::RESTRICTED, Pattern::Equal(Vec::new()))
    }

    pub fn except(self, unwanted: Self) -> Self {
        Self::Except(self.into(), unwanted.into())
    }

    /// Returns the same query, put to the full values of restricted records. Its matches reveal
    /// those values, so use it only for a caller who may see them.
    pub fn unredacted(&self) -> Self {
        match self {
            Self::Has(field, pattern) => Self::Has(field.unredacted(), pattern.clone()),
            Self::Written(_) | Self::From(_) | Self::Among(_) => self.clone(),
            Self::Refers(field, targets) => Self::Refers(field.unredacted(), targets.clone()),
            Self::All(parts) => Self::All(parts.iter().map(Self::unredacted).collect()),
            Self::Any(parts) => Self::Any(parts.iter().map(Self::unredacted).collect()),
            Self::Except(wanted, unwanted) => wanted.unredacted().except(unwanted.unredacted()),
        }
    }
}
