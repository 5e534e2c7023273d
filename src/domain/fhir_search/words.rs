//! Parses the words of `_content`, and lists the index queries that find each one.
//!
//! Each query has a score from 0 to 1: the weight of the field that it looks in, times the weight
//! of how closely it matches.

use super::{
    SearchError,
    terms::{self, has},
    text,
};
use crate::{
    fhir::ResourceType,
    storage::index::{Pattern, Query},
};

const MOST_WORDS: usize = 10;
/// No typo is forgiven in a word with more letters than this.
const LONGEST_WORD: usize = 64;
const LETTERS_FOR_ONE_TYPO: usize = 4;
const LETTERS_FOR_TWO_TYPOS: usize = 8;
/// Fewer characters than this start too many numbers to mean one.
const SHORTEST_NUMBER_PREFIX: usize = 5;

const EXACT_WEIGHT: f64 = 1.0;
const PREFIX_WEIGHT: f64 = 0.7;
const NUMBER_PREFIX_WEIGHT: f64 = 0.5;
const ONE_TYPO_WEIGHT: f64 = 0.5;
const TWO_TYPOS_WEIGHT: f64 = 0.3;

/// A search parameter in which words are looked for, and what finding one there is worth.
#[derive(Clone, Copy, PartialEq)]
pub struct WordField {
    code: &'static str,
    weight: f64,
}

impl WordField {
    const fn new(code: &'static str, weight: f64) -> Self {
        Self { code, weight }
    }
}

pub const NAME: WordField = WordField::new("_content:name", 1.0);
pub const SPECIALTY: WordField = WordField::new("_content:specialty", 0.7);
pub const PLACE: WordField = WordField::new("_content:place", 0.6);
const POSTAL_CODE: WordField = WordField::new("address-postalcode", PLACE.weight);
const NUMBERS: [WordField; 3] = [
    WordField::new("identifier", 1.0),
    WordField::new("license", 1.0),
    WordField::new("claimed-license", 0.8),
];

/// One way to find a word, and the score of a resource that is found by it.
pub struct ScoredQuery {
    pub query: Query,
    pub score: f64,
}

/// One word of `_content`.
#[derive(Clone)]
pub struct SearchWord {
    /// The word as typed, if it has a digit and so may be an NPI, a license or a ZIP code.
    number: Option<String>,
    /// The patterns that match the word, each with its weight, the closest first.
    spellings: Vec<(Pattern, f64)>,
}

/// Splits the value of `_content` into words. Fails if there are none, or too many.
pub fn parse(value: &str) -> Result<Vec<SearchWord>, SearchError> {
    let mut words = Vec::new();
    for typed in value.split(|letter: char| letter.is_whitespace() || letter == ',') {
        let folded = text::words(typed);
        if typed.contains(|letter: char| letter.is_ascii_digit()) {
            let number = typed.trim_matches(|letter: char| !letter.is_alphanumeric());
            words.push(SearchWord {
                number: Some(number.into()),
                spellings: exact_spellings(&folded.concat()),
            });
        } else {
            // Patterns that forgive typos are costly to build, so stop once there are too many.
            for word in folded.iter().take(MOST_WORDS + 1) {
                words.push(SearchWord {
                    number: None,
                    spellings: forgiving_spellings(word),
                });
            }
        }
        if words.len() > MOST_WORDS {
            return Err(SearchError::TooCostly(format!(
                "at most {MOST_WORDS} words can be searched"
            )));
        }
    }
    if words.is_empty() {
        return Err(SearchError::Invalid("expected a word".into()));
    }
    Ok(words)
}

fn exact_spellings(word: &str) -> Vec<(Pattern, f64)> {
    vec![
        (Pattern::Equal(word.into()), EXACT_WEIGHT),
        (Pattern::Prefix(word.into()), PREFIX_WEIGHT),
    ]
}

fn forgiving_spellings(word: &str) -> Vec<(Pattern, f64)> {
    let letters = word.chars().count();
    let mut spellings = exact_spellings(word);
    if (LETTERS_FOR_ONE_TYPO..=LONGEST_WORD).contains(&letters) {
        spellings.push((Pattern::similar(word, false), ONE_TYPO_WEIGHT));
    }
    if (LETTERS_FOR_TWO_TYPOS..=LONGEST_WORD).contains(&letters) {
        spellings.push((Pattern::similar(word, true), TWO_TYPOS_WEIGHT));
    }
    spellings
}

impl SearchWord {
    /// Lists the queries that find this word in those of the fields that the type has. Where names
    /// are searched, a number is also looked for as an identifier and a postal code.
    pub fn queries(&self, kind: ResourceType, fields: &[WordField]) -> Vec<ScoredQuery> {
        let mut queries = Vec::new();
        let mut add = |field: WordField, pattern: &Pattern, weight: f64| {
            if let Some(parameter) = kind.parameter(field.code) {
                queries.push(ScoredQuery {
                    query: has(parameter, pattern),
                    score: field.weight * weight,
                });
            }
        };
        for &field in fields {
            for (pattern, weight) in &self.spellings {
                add(field, pattern, *weight);
            }
        }
        if let Some(typed) = &self.number
            && fields.contains(&NAME)
        {
            let mut cases = vec![typed.clone(), typed.to_ascii_uppercase()];
            cases.dedup();
            for number in &cases {
                for field in NUMBERS {
                    add(field, &terms::token(None, number), EXACT_WEIGHT);
                    if number.len() >= SHORTEST_NUMBER_PREFIX {
                        let prefix = Pattern::Prefix(number.clone().into());
                        add(field, &prefix, NUMBER_PREFIX_WEIGHT);
                    }
                }
            }
            add(POSTAL_CODE, &terms::starting_with(typed), EXACT_WEIGHT);
        }
        queries
    }
}
