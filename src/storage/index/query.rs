//! What can be asked of the index.

use std::{
    ops::Range,
    sync::{Arc, LazyLock},
};

use foldhash::HashSet;
use levenshtein_automata::{DFA, Distance, LevenshteinAutomatonBuilder};

use super::{Field, Fingerprint};

type ValueTest = Arc<dyn Fn(&[u8]) -> bool + Send + Sync>;

/// Which values of a field are wanted.
#[derive(Clone)]
pub enum Pattern {
    Equal(Vec<u8>),
    OneOf(Arc<[Vec<u8>]>),
    Prefix(Vec<u8>),
    /// Those in the range that pass the test. Every distinct value in the range is read.
    Passing(Range<Vec<u8>>, ValueTest),
    /// Those with this start, and a rest that the automaton accepts.
    Similar(Vec<u8>, Arc<DFA>),
}

impl Pattern {
    pub const ANY: Self = Self::Prefix(Vec::new());

    pub fn passing(test: impl Fn(&[u8]) -> bool + Send + Sync + 'static) -> Self {
        Self::Passing(Vec::new()..vec![0xff; 32], Arc::new(test))
    }

    /// Words within one typo, or two. A swap of two neighbors is one. With two, the first letter must be right, which
    /// spares most of the dictionary.
    pub fn similar(word: &str, allows_two: bool) -> Self {
        static ONE: LazyLock<LevenshteinAutomatonBuilder> =
            LazyLock::new(|| LevenshteinAutomatonBuilder::new(1, true));
        static TWO: LazyLock<LevenshteinAutomatonBuilder> =
            LazyLock::new(|| LevenshteinAutomatonBuilder::new(2, true));
        let (start, rest) = word.split_at(
            word.chars()
                .next()
                .filter(|_| allows_two)
                .map_or(0, char::len_utf8),
        );
        Self::Similar(
            start.into(),
            Arc::new(if allows_two { &TWO } else { &ONE }.build_dfa(rest)),
        )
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

#[derive(Clone)]
pub enum Query {
    /// Records with a value in the field that fits the pattern.
    Has(Field, Pattern),
    /// Records last written within these microseconds. Sees every space, so it belongs in an `All`.
    Written(Range<i64>),
    /// Records that are among these. This and the next check each candidate, so they belong in an `All` too.
    Among(Arc<HashSet<Fingerprint>>),
    /// Records whose field refers to one of these.
    Refers(Field, Arc<HashSet<Fingerprint>>),
    All(Vec<Query>),
    Any(Vec<Query>),
    /// Matches of the first that do not match the second.
    Except(Box<Query>, Box<Query>),
}

impl Query {
    /// Every record of a kind that is not deleted.
    pub fn kind(kind: &str) -> Self {
        Self::Has(Field::KIND, Pattern::Equal(kind.into()))
    }

    pub fn deleted(kind: &str) -> Self {
        Self::Has(Field::DELETED, Pattern::Equal(kind.into()))
    }

    /// Deleted ones too.
    pub fn records(kind: &str, ids: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self::Has(
            Field::KEY,
            Pattern::OneOf(
                ids.into_iter()
                    .map(|id| [kind, "/", id.as_ref()].concat().into())
                    .collect(),
            ),
        )
    }

    pub fn restricted() -> Self {
        Self::Has(Field::RESTRICTED, Pattern::Equal(Vec::new()))
    }

    pub fn except(self, unwanted: Self) -> Self {
        Self::Except(self.into(), unwanted.into())
    }

    /// The same question, put to the full values of restricted records.
    pub fn unredacted(&self) -> Self {
        match self {
            Self::Has(field, pattern) => Self::Has(field.unredacted(), pattern.clone()),
            Self::Written(_) | Self::Among(_) => self.clone(),
            Self::Refers(field, targets) => Self::Refers(field.unredacted(), targets.clone()),
            Self::All(parts) => Self::All(parts.iter().map(Self::unredacted).collect()),
            Self::Any(parts) => Self::Any(parts.iter().map(Self::unredacted).collect()),
            Self::Except(wanted, unwanted) => wanted.unredacted().except(unwanted.unredacted()),
        }
    }
}
