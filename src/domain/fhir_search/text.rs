//! Reduces text to the forms in which searches compare it: folded, split into words, or by sound.

use unicode_normalization::{UnicodeNormalization, char::is_combining_mark};

/// Removes case and accents, and evens out spacing and apostrophes.
pub fn fold(text: &str) -> String {
    let text = text.trim();
    if text.is_ascii() && !text.contains("  ") && !text.contains(['\t', '\n', '\r']) {
        return text.to_ascii_lowercase();
    }
    let mut folded = String::with_capacity(text.len());
    for letter in text
        .nfkd()
        .filter(|&letter| !is_combining_mark(letter))
        .flat_map(char::to_lowercase)
    {
        // Unicode does not decompose these, yet people type them without their strokes.
        match letter {
            'ß' => folded.push_str("ss"),
            'æ' => folded.push_str("ae"),
            'œ' => folded.push_str("oe"),
            'ø' => folded.push('o'),
            'ł' => folded.push('l'),
            'đ' | 'ð' => folded.push('d'),
            'ı' => folded.push('i'),
            '‘' | '’' | 'ʼ' => folded.push('\''),
            space if space.is_whitespace() => {
                if !folded.ends_with(' ') {
                    folded.push(' ');
                }
            }
            other => folded.push(other),
        }
    }
    folded
}

/// Splits a text into the folded words that a person would type: `O'Brien-Lee` gives `obrien` and
/// `lee`.
pub fn words(text: &str) -> Vec<String> {
    let plain = fold(text).replace('\'', "");
    plain
        .split(|letter: char| !letter.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(str::to_owned)
        .collect()
}

/// Lists the words by which a text is found. Besides its [`words`], a name with punctuation is
/// found by each part and by the parts run together.
pub fn indexed_words(text: &str) -> Vec<String> {
    let mut all = words(text);
    for name in text
        .split_whitespace()
        .filter(|name| name.contains(['\'', '’', '-']))
    {
        let parts = words(&name.replace(['\'', '’'], " "));
        all.push(parts.concat());
        all.extend(parts);
    }
    all
}

/// Replaces each HTML tag by a space.
pub fn without_tags(markup: &str) -> String {
    markup
        .split('<')
        .map(|piece| piece.split_once('>').map_or(piece, |(_, text)| text))
        .collect::<Vec<_>>()
        .join(" ")
}

/// The Soundex group of each letter from `a` to `z`. Consonants that sound alike share a digit.
const SOUNDEX_GROUPS: &[u8; 26] = b"01230120022455012623010202";
/// The group of the vowels, which is also what a short code is padded with.
const NO_CONSONANT: u8 = b'0';
const SOUNDEX_LENGTH: usize = 4;

/// Computes the American Soundex code of a folded word: its first letter, then the groups of the
/// next three consonants. A word that does not start with a letter from `a` to `z` is its own code.
pub fn soundex(word: &str) -> Vec<u8> {
    let (first, rest) = match word.as_bytes() {
        [first @ b'a'..=b'z', rest @ ..] => (*first, rest),
        _ => return word.into(),
    };
    let mut code = vec![first];
    let mut last_group = soundex_group(first);
    // Neighbors of one group count once, even with an `h` or a `w` between them.
    for &letter in rest.iter().filter(|letter| !b"hw".contains(letter)) {
        let group = soundex_group(letter);
        if let Some(digit) = group
            && digit != NO_CONSONANT
            && group != last_group
        {
            code.push(digit);
        }
        last_group = group;
    }
    code.resize(SOUNDEX_LENGTH, NO_CONSONANT);
    code
}

fn soundex_group(letter: u8) -> Option<u8> {
    let position = letter.checked_sub(b'a')?;
    SOUNDEX_GROUPS.get(usize::from(position)).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folding_ignores_case_accents_and_spacing() {
        assert_eq!(
            fold(" Bénédicte  O’Søren\u{a0}Straße "),
            "benedicte o'soren strasse"
        );
        assert_eq!(fold("Be\u{301}ne\u{301}dicte"), "benedicte");
    }

    #[test]
    fn soundex_gives_the_census_codes() {
        for (word, code) in [
            ("robert", "r163"),
            ("rupert", "r163"),
            ("ashcraft", "a261"),
            ("tymczak", "t522"),
            ("pfister", "p236"),
            ("lee", "l000"),
        ] {
            assert_eq!(soundex(word), code.as_bytes());
        }
    }
}
