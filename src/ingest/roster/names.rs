//! Names that stand in one column.

use super::vocabulary::VOCABULARY;
use crate::registry::plain;

fn is_among(list: &[String], word: &str) -> bool {
    list.iter().any(|known| plain(known) == plain(word))
}

pub fn is_business_name(name: &str) -> bool {
    name.split_whitespace().skip(1).last().is_some_and(|word| is_among(&VOCABULARY.name_words().business, word))
}

/// The first and last name in "Lee, Ann B" or "Dr. Ann B Lee Jr, MD".
pub fn split_name(name: &str) -> (String, String) {
    let known = VOCABULARY.name_words();
    let mut parts: Vec<Vec<&str>> = name.split(',').map(|part| part.split_whitespace().collect()).collect();
    let least = |at: usize, count: usize| if count == 1 { 2 } else { usize::from(at == 0) };
    // "Do" is a degree and a surname too, so a suffix goes only while a whole name is left.
    while parts.len() > 1
        && parts.concat().len() > 2
        && parts.last().is_some_and(|part| part.iter().all(|word| is_among(&known.suffixes, word)))
    {
        parts.pop();
    }
    let count = parts.len();
    for (at, words) in parts.iter_mut().enumerate() {
        if words.len() > 1 && is_among(&known.titles, words[0]) {
            words.remove(0);
        }
        while words.len() > least(at, count).max(1) && words.last().is_some_and(|word| is_among(&known.suffixes, word))
        {
            words.pop();
        }
    }
    match &parts[..] {
        [last, given, ..] => (given.first().copied().unwrap_or_default().into(), last.join(" ")),
        [words] if words.len() > 1 => {
            let start = (1..words.len()).find(|&at| is_among(&known.particles, words[at])).unwrap_or(words.len() - 1);
            (words[0].into(), words[start..].join(" "))
        }
        _ => (String::new(), parts.concat().join(" ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn titles_middle_names_suffixes_and_degrees_fall_away() {
        for (whole, first, last) in [
            ("Dr. Ann B Lee Jr, M.D.", "Ann", "Lee"),
            ("LEE JR, ANN B, DDS", "ANN", "LEE"),
            ("Ann J Marlow-Lee DDS", "Ann", "Marlow-Lee"),
            ("Ann Marie van der Berg", "Ann", "van der Berg"),
            ("Minh Do", "Minh", "Do"),
            ("Kim, Do", "Do", "Kim"),
            ("Cher", "", "Cher"),
        ] {
            assert_eq!(split_name(whole), (first.into(), last.into()), "{whole}");
        }
    }
}
