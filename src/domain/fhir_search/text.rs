//! Text as searches compare it.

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
                folded.extend((!folded.ends_with(' ')).then_some(' '))
            }
            other => folded.push(other),
        }
    }
    folded
}

/// The folded words that a person would type: `O'Brien-Lee` gives `obrien` and `lee`.
pub fn words(text: &str) -> Vec<String> {
    let plain = fold(text).replace('\'', "");
    plain
        .split(|letter: char| !letter.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(str::to_owned)
        .collect()
}

/// The words that find a text: [`words`], and for a name with punctuation also its parts and the whole.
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

pub fn without_tags(markup: &str) -> String {
    markup
        .split('<')
        .map(|piece| piece.split_once('>').map_or(piece, |(_, text)| text))
        .collect::<Vec<_>>()
        .join(" ")
}

/// American Soundex of a folded word: its first letter, then digits for three groups of like consonants.
pub fn soundex(word: &str) -> Vec<u8> {
    let group = |letter: u8| {
        b"01230120022455012623010202"
            .get(usize::from(letter.wrapping_sub(b'a')))
            .copied()
    };
    let Some((&first, rest)) = word
        .as_bytes()
        .split_first()
        .filter(|(first, _)| first.is_ascii_lowercase())
    else {
        return word.into();
    };
    let (mut code, mut last) = (vec![first], group(first));
    for &letter in rest.iter().filter(|letter| !b"hw".contains(letter)) {
        code.extend(group(letter).filter(|&digit| digit != b'0' && Some(digit) != last));
        last = group(letter);
    }
    code.resize(4, b'0');
    code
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
