//! Single words, and the ways in which two spellings of one word differ.

use crate::domain::fhir_search::fold;

/// In shorter words, one other letter makes another name.
const SHORTEST_WITH_A_SLIP: usize = 4;
const SHORTEST_BY_SOUND: usize = 6;

/// Reduces a name or number to its letters and digits, without case or accents.
pub fn plain(text: &str) -> String {
    let mut letters = fold(text);
    letters.retain(char::is_alphanumeric);
    letters
}

pub fn is_initial(word: &str) -> bool {
    word.chars().count() == 1
}

/// Whether one letter was added, dropped, changed, or swapped with its neighbor.
pub fn is_slip(word: &str, other: &str) -> bool {
    if word.len().max(other.len()) < SHORTEST_WITH_A_SLIP || word.len().abs_diff(other.len()) > 1 {
        return false;
    }
    // A slip leaves the rest of both words alone. Checking that first spares most comparisons.
    let same_start = word.chars().zip(other.chars());
    let same_end = word.chars().rev().zip(other.chars().rev());
    let untouched = same_start.take_while(|(own, theirs)| own == theirs).count()
        + same_end.take_while(|(own, theirs)| own == theirs).count();
    untouched + 2 >= word.chars().count() && strsim::osa_distance(word, other) == 1
}

/// Whether the words differ only in vowels and doubled letters, as Mohamad and Muhammed do.
pub fn sounds_alike(word: &str, other: &str) -> bool {
    word.len().min(other.len()) >= SHORTEST_BY_SOUND
        && word.chars().next() == other.chars().next()
        && consonants(word).eq(consonants(other))
}

fn consonants(word: &str) -> impl Iterator<Item = char> {
    let mut previous = ' ';
    word.chars().filter(move |&letter| {
        let is_doubled = std::mem::replace(&mut previous, letter) == letter;
        !is_doubled && !matches!(letter, 'a' | 'e' | 'i' | 'o' | 'u' | 'y')
    })
}

/// Whether one word is the start of the other, and has at least this many letters.
pub fn is_start(word: &str, other: &str, fewest_letters: usize) -> bool {
    word.len().min(other.len()) >= fewest_letters
        && (word.starts_with(other) || other.starts_with(word))
}
