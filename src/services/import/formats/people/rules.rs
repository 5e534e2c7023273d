//! The columns that a heading may name, by the rules of `assets/names/headings.toml`.

use std::{collections::BTreeMap, sync::LazyLock};

use serde::Deserialize;

use crate::{
    domain::registry::{plain, states},
    services::import::formats::roster::{Column, HeadingSpellings, heading_pieces},
};

/// A longer cell is a sentence, and not a heading.
const LONGEST_HEADING: usize = 120;

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TablePurpose {
    Exclusions,
    Staff,
}

#[derive(Deserialize)]
struct HeadingRule {
    only: Option<TablePurpose>,
    column: Option<Column>,
    any: Vec<String>,
    #[serde(default)]
    none: String,
    beside: Option<String>,
}

#[derive(Deserialize)]
struct HeadingRules {
    other_words: String,
    programs: String,
    not_names: String,
    abbreviations: BTreeMap<String, String>,
    rules: Vec<HeadingRule>,
}

static RULES: LazyLock<HeadingRules> = LazyLock::new(|| {
    toml::from_str(include_str!("../../../../../assets/names/headings.toml"))
        .expect("the tests read this compiled-in file")
});

static SPELLINGS: LazyLock<HeadingSpellings> = LazyLock::new(|| {
    let mut texts = vec![&RULES.other_words, &RULES.not_names];
    for rule in &RULES.rules {
        texts.extend(rule.any.iter().chain([&rule.none]).chain(&rule.beside));
    }
    let words = texts.into_iter().flat_map(|text| text.split_whitespace());
    HeadingSpellings::extended(words, &RULES.abbreviations)
});

/// A heading, as the known words in it.
#[derive(Default)]
pub struct HeadingKeywords {
    words: Vec<&'static str>,
    pub has_unknown_words: bool,
    text: String,
}

pub fn heading_words(text: &str) -> HeadingKeywords {
    if text.len() > LONGEST_HEADING {
        return HeadingKeywords::default();
    }
    // A single letter is a word only in these.
    let joined = plain(text);
    let is_lettered = ["fname", "mname", "lname"].contains(&joined.as_str());
    let (words, has_unknown_words) = SPELLINGS.words_in(if is_lettered { &joined } else { text });
    HeadingKeywords {
        words,
        has_unknown_words,
        text: text.into(),
    }
}

/// Whether a plain word is part of the name of a state, or of its Medicaid program.
pub fn names_a_state_or_program(word: &str) -> bool {
    let of_states = states::all().flat_map(|(code, name)| name.split(' ').chain([code]));
    let mut known = of_states.chain(RULES.programs.split(' '));
    known.any(|own| own.eq_ignore_ascii_case(word))
}

impl HeadingKeywords {
    pub fn has(&self, word: &str) -> bool {
        self.words.contains(&word)
    }

    /// Whether it has one of the words, which spaces part.
    pub fn has_any(&self, words: &str) -> bool {
        words.split_whitespace().any(|word| self.has(word))
    }

    pub fn is_meaningless(&self) -> bool {
        self.words.is_empty()
    }

    /// Whether a rule says that it is about someone or something else.
    pub fn is_of_no_use(&self, purpose: TablePurpose) -> bool {
        let mut fitting = self.fitting_rules(purpose);
        fitting
            .next()
            .is_some_and(|rule| self.column_by(rule).is_none())
    }

    /// The columns that it may name, the likeliest first. Its values decide among them.
    pub fn candidates(&self, purpose: TablePurpose) -> Vec<Column> {
        let can_be_a_name = !self.has_any(&RULES.not_names) || self.is_name_and_address();
        self.fitting_rules(purpose)
            .map_while(|rule| self.column_by(rule))
            .filter(|column| can_be_a_name || !column.holds_names())
            .collect()
    }

    pub fn is_name_and_address(&self) -> bool {
        self.has("name") && self.has("address")
    }

    fn column_by(&self, rule: &HeadingRule) -> Option<Column> {
        let Some(beside) = &rule.beside else {
            return rule.column;
        };
        let is_allowed = |word: &&str| {
            let phrases = rule.any.iter().chain([beside]);
            let mut allowed = phrases.flat_map(|phrase| phrase.split_whitespace());
            allowed.any(|own| own == *word)
        };
        let is_plain = |piece: &String| {
            let (words, is_unknown) = SPELLINGS.words_in(piece);
            names_a_state_or_program(piece) || !is_unknown && words.iter().all(is_allowed)
        };
        if !heading_pieces(&self.text).iter().all(is_plain) {
            return None;
        }
        rule.column
    }

    fn fitting_rules(&self, purpose: TablePurpose) -> impl Iterator<Item = &'static HeadingRule> {
        RULES.rules.iter().filter(move |rule| {
            let has_phrase = |phrase: &String| phrase.split(' ').all(|word| self.has(word));
            rule.only.is_none_or(|only| only == purpose)
                && rule.any.iter().any(has_phrase)
                && !self.has_any(&rule.none)
        })
    }
}
