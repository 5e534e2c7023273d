//! How the index finds the few records whose names are worth comparing.
//!
//! A person's name is indexed as pairs of words, such as "lee ann" and "ann lee". A search holds
//! one word of a pair exactly and lets the other vary, so it reads only a short range of terms.

use std::{collections::BTreeSet, sync::Arc};

use super::{
    business::BusinessName,
    likeness::SHORTEST_BUSINESS_WITH_A_SLIP,
    person::NameParts,
    readings::Names,
    spelling::{is_initial, is_slip, is_start, sounds_alike},
    vocabulary::other_forms,
};
use crate::storage::index::{Field, Pattern, Query, Terms};

const PAIR: Field = Field::named("name.pair");
/// A pair whose second word lacks its first letter, which finds a slip in that letter.
const PAIR_TAIL: Field = Field::named("name.pair-tail");
const BUSINESS: Field = Field::named("name.business");

const SHORTEST_WITH_A_TAIL: usize = 4;
/// The businesses that start with this many of the same letters are looked through.
const BUSINESS_RANGE_LETTERS: usize = 6;
/// Of those, the ones that start with this many are read, since one name may be cut off or longer.
const BUSINESS_STEM_LETTERS: usize = 11;

impl Names {
    /// Adds the terms by which [`Self::query`] finds a record with these names.
    pub fn describe(&self, terms: &mut Terms) {
        for (held, varied) in self.pairs() {
            terms.add(PAIR, &[held.as_bytes(), b" ", varied.as_bytes()]);
            if let Some(tail) = tail(&varied) {
                terms.add(PAIR_TAIL, &[held.as_bytes(), b" ", tail.as_bytes()]);
            }
        }
        for name in &self.businesses {
            terms.add(BUSINESS, &[name.key.as_bytes()]);
        }
    }

    /// Finds the records whose names may be like these. A person's name must have one word right.
    pub fn query(&self) -> Query {
        let mut parts = Vec::new();
        let mut pairs = Vec::new();
        let mut tails = Vec::new();
        for (held, varied) in self.pairs() {
            let term = |word: &str| format!("{held} {word}").into_bytes();
            pairs.extend(other_forms(&varied).iter().map(|form| term(form)));
            tails.push(term(&varied));
            if let Some(tail) = tail(&varied) {
                pairs.push(term(tail));
                pairs.push(term(&with_first_two_swapped(&varied)));
                tails.push(term(tail));
            }
            parts.push(with_same_initial(&held, varied));
        }
        parts.push(Query::Has(PAIR, Pattern::OneOf(pairs.into())));
        parts.push(Query::Has(PAIR_TAIL, Pattern::OneOf(tails.into())));
        for name in &self.businesses {
            parts.extend(like_business(name));
        }
        Query::Any(parts)
    }

    fn pairs(&self) -> BTreeSet<(String, String)> {
        self.people.iter().flat_map(pairs_of).collect()
    }
}

fn pairs_of(name: &NameParts) -> Vec<(String, String)> {
    let first = name.first();
    let mut pairs = Vec::new();
    for surname in &name.surnames {
        pairs.push((surname.clone(), first.into()));
        for middle in name.full_middles() {
            pairs.push((surname.clone(), middle.into()));
        }
    }
    if !is_initial(first) {
        let surnames = name.surnames.iter().map(String::as_str);
        for other in surnames.chain(name.full_middles()) {
            pairs.push((first.into(), other.into()));
        }
    }
    pairs
}

fn tail(word: &str) -> Option<&str> {
    let mut letters = word.chars();
    letters.next();
    (word.len() >= SHORTEST_WITH_A_TAIL).then_some(letters.as_str())
}

fn with_first_two_swapped(word: &str) -> String {
    let mut letters: Vec<_> = word.chars().collect();
    if letters.len() > 1 {
        letters.swap(0, 1);
    }
    letters.into_iter().collect()
}

fn with_same_initial(held: &str, varied: String) -> Query {
    let initial: String = varied.chars().take(1).collect();
    let skipped = held.len() + 1;
    starting(PAIR, format!("{held} {initial}"), move |term| {
        let found = &term[skipped..];
        is_start(found, &varied, 1) || is_slip(found, &varied) || sounds_alike(found, &varied)
    })
}

fn like_business(name: &BusinessName) -> Vec<Query> {
    let key = name.key.clone();
    let start: String = key.chars().take(BUSINESS_RANGE_LETTERS).collect();
    let mut parts = Vec::new();
    if name.is_certain && key.len() >= SHORTEST_BUSINESS_WITH_A_SLIP {
        parts.push(Query::Has(BUSINESS, Pattern::similar(&key, false)));
    }
    let stem: String = key.chars().take(BUSINESS_STEM_LETTERS).collect();
    parts.push(starting(BUSINESS, start, move |found| {
        is_start(found, &stem, 1) || is_slip(found, &key)
    }));
    parts
}

/// Finds the values that have this start and pass the test.
fn starting(
    field: Field,
    start: String,
    test: impl Fn(&str) -> bool + Send + Sync + 'static,
) -> Query {
    // No byte of UTF-8 is as large.
    let end = [start.as_bytes(), &[u8::MAX]].concat();
    let passes = move |value: &[u8]| std::str::from_utf8(value).is_ok_and(&test);
    Query::Has(field, Pattern::Passing(start.into()..end, Arc::new(passes)))
}
