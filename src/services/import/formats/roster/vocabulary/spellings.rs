//! Cuts a heading into known words, however they are abbreviated or run together.

use foldhash::{HashMap, HashSet};

use crate::domain::registry::plain;

/// A shorter abbreviation must be listed, since it could stand for too many words.
const SHORTEST_ABBREVIATION: usize = 3;
/// Databases put a few letters before each of a table's column names, as in `PRCLASTNAME`.
const LONGEST_PREFIX: usize = 4;

/// Each way to write a word of a heading, with the words that it stands for.
pub struct HeadingSpellings(HashMap<String, String>);

impl HeadingSpellings {
    /// Takes the listed spellings, and adds the shortened ones.
    pub(super) fn new(mut listed: HashMap<String, String>) -> Self {
        add_shortened_spellings(&mut listed);
        Self(listed)
    }

    /// Returns a heading's known words, spelled out, and whether it has others too.
    pub fn words_in(&self, heading: &str) -> (Vec<&str>, bool) {
        self.read(heading, false)
    }

    /// Does the same. With `skips_prefixes`, the end of an unknown word may be known words.
    pub(super) fn read(&self, heading: &str, skips_prefixes: bool) -> (Vec<&str>, bool) {
        let mut words = Vec::new();
        let mut has_unknown_words = false;
        for piece in pieces(heading) {
            let mut segments = self.segment(&piece);
            has_unknown_words |= segments.is_none();
            if segments.is_none() && skips_prefixes {
                segments = self.segment_after_prefix(&piece);
            }
            words.extend(
                segments
                    .into_iter()
                    .flatten()
                    .flat_map(|own| own.split(' ')),
            );
        }
        (words, has_unknown_words)
    }

    /// Cuts letters that run together into as few known words as possible.
    fn segment(&self, letters: &str) -> Option<Vec<&str>> {
        let mut best: Vec<Option<Vec<&str>>> = vec![None; letters.len() + 1];
        best[0] = Some(Vec::new());
        for end in 1..=letters.len() {
            for start in 0..end {
                let Some(before) = &best[start] else { continue };
                let Some(words) = letters.get(start..end).and_then(|piece| self.0.get(piece))
                else {
                    continue;
                };
                if best[end]
                    .as_ref()
                    .is_none_or(|known| before.len() + 1 < known.len())
                {
                    best[end] = Some([&before[..], &[words.as_str()]].concat());
                }
            }
        }
        best.pop().flatten()
    }

    fn segment_after_prefix(&self, letters: &str) -> Option<Vec<&str>> {
        let rests = (1..=LONGEST_PREFIX).filter_map(|length| letters.get(length..));
        rests
            .filter(|rest| rest.len() >= 5)
            .filter_map(|rest| self.segment(rest))
            .min_by_key(Vec::len)
    }
}

/// Adds each word cut short, and without its vowels, unless that could also be another word.
fn add_shortened_spellings(spellings: &mut HashMap<String, String>) {
    let mut meanings = HashMap::<String, HashSet<String>>::default();
    for (word, meaning) in spellings
        .iter()
        .filter(|(word, _)| word.len() > SHORTEST_ABBREVIATION)
    {
        let consonants = word[1..]
            .chars()
            .filter(|letter| !"aeiou".contains(*letter));
        let without_vowels: String = word.chars().take(1).chain(consonants).collect();
        let cut_short = (SHORTEST_ABBREVIATION..word.len()).map(|length| word[..length].to_owned());
        for short in cut_short
            .chain([without_vowels])
            .filter(|short| short.len() >= SHORTEST_ABBREVIATION)
        {
            meanings.entry(short).or_default().insert(meaning.clone());
        }
    }
    for (short, meanings) in meanings {
        // "Licen" starts both "license" and "licensee". The shorter word is meant when the others
        // only add to it.
        let Some(shortest) = meanings
            .iter()
            .min_by_key(|meaning| (meaning.len(), *meaning))
        else {
            continue;
        };
        let stem = shortest.trim_end_matches('e');
        if meanings.iter().all(|meaning| meaning.starts_with(stem)) {
            spellings.entry(short).or_insert_with(|| shortest.clone());
        }
    }
}

/// Cuts a heading at spaces, punctuation, digits and inner capitals, into pieces in lower case.
pub fn pieces(heading: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut previous = ' ';
    for letter in heading.replace('#', " # ").chars() {
        if previous.is_lowercase() && letter.is_uppercase() {
            spaced.push(' ');
        }
        spaced.push(letter);
        previous = letter;
    }
    let mut pieces: Vec<String> = Vec::new();
    let mut follows_single_letter = false;
    for piece in spaced
        .split(|letter: char| !letter.is_alphabetic() && letter != '#')
        .filter(|piece| !piece.is_empty())
    {
        let is_single_letter = piece.len() == 1 && piece != "#";
        match pieces.last_mut() {
            // Single letters, as in "D.O.B.", are one word.
            Some(last) if is_single_letter && follows_single_letter => last.push_str(&plain(piece)),
            _ if piece == "#" => pieces.push(piece.into()),
            _ => pieces.push(plain(piece)),
        }
        follows_single_letter = is_single_letter;
    }
    pieces
}
