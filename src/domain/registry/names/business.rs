//! A business's name, without the parts that vary from one list to the next.

use std::ops::RangeInclusive;

use super::{spelling::plain, vocabulary::NAME_WORDS};

/// The federal list cuts a business's name at 30 characters, of which the last may be a space.
const LENGTH_WHEN_CUT: RangeInclusive<usize> = 29..=30;

#[derive(Clone, Debug, PartialEq)]
pub struct BusinessName {
    /// All of its letters and digits.
    pub written: String,
    /// Its words, spelled out and in the singular, without "the", "Inc." and the like.
    pub words: Vec<String>,
    /// The words run together, so that "Home Care" and "Homecare" are the same.
    pub key: String,
    /// If the name may have been cut off, the key without the last word, and what is left of that.
    pub cut: Option<(String, String)>,
    /// Whether it cannot be a person's name.
    pub is_certain: bool,
}

impl BusinessName {
    /// Returns `None` if the text has no word.
    pub fn of(text: &str) -> Option<Self> {
        let written = written_words(text);
        let (last, before_last) = written.split_last()?;
        let words = telling_words(&written);
        let mut cut = None;
        if LENGTH_WHEN_CUT.contains(&text.chars().count()) && before_last.len() > 1 {
            cut = Some((telling_words(before_last).concat(), last.clone()));
        }
        let has_ending = written.len() > 1
            && NAME_WORDS.legal_endings.has(last)
            && !NAME_WORDS.degrees.has(last);
        let has_digit = text.contains(|letter: char| letter.is_ascii_digit());
        Some(Self {
            written: written.concat(),
            key: words.concat(),
            is_certain: has_ending
                || has_digit
                || text.contains('&')
                || words.iter().any(|word| NAME_WORDS.trades.has(word)),
            words,
            cut,
        })
    }
}

/// Whether a plain word shows that it is in a business's name.
pub fn is_business_word(word: &str) -> bool {
    NAME_WORDS.legal_endings.has(word) || NAME_WORDS.trades.has(&spelled_out(word))
}

/// Cuts a name into plain words. Single letters in a row, as in "L L C", make one word.
fn written_words(text: &str) -> Vec<String> {
    let mut words: Vec<String> = Vec::new();
    let mut follows_letter = false;
    for word in text.split([' ', ',', '-', '/', '&', '+', '.']).map(plain) {
        if word.is_empty() {
            continue;
        }
        let is_letter = word.len() == 1;
        match words.last_mut() {
            Some(last) if is_letter && follows_letter => last.push_str(&word),
            _ => words.push(word),
        }
        follows_letter = is_letter;
    }
    words
}

fn telling_words(written: &[String]) -> Vec<String> {
    let mut words = Vec::new();
    for word in written {
        let is_ending = NAME_WORDS.legal_endings.has(word) || NAME_WORDS.degrees.has(word);
        let is_idle = NAME_WORDS.connectives.has(word) || is_ending && !words.is_empty();
        if !is_idle {
            words.push(spelled_out(word));
        }
    }
    if words.is_empty() {
        return written.into();
    }
    words
}

fn spelled_out(word: &str) -> String {
    let singular = match (word.strip_suffix("ies"), word.strip_suffix('s')) {
        (Some(stem), _) => format!("{stem}y"),
        (None, Some(stem)) if stem.len() > 2 && !stem.ends_with('s') => stem.into(),
        _ => word.into(),
    };
    let abbreviations = &NAME_WORDS.abbreviations;
    let long = abbreviations.get(word).or(abbreviations.get(&singular));
    long.cloned().unwrap_or(singular)
}
