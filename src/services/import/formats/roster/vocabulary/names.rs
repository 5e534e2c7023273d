//! Names that stand in one column.

use crate::{
    domain::registry::{names::vocabulary::NAME_WORDS, plain},
    services::import::formats::roster::FirstInName,
};

/// A person's name as a roster gives it. A part that the name lacks is empty.
#[derive(Debug, Default, PartialEq)]
pub struct RosterName {
    pub first: String,
    pub middle: String,
    pub last: String,
    /// Such as "Jr".
    pub suffix: String,
    /// Such as "M.D.", in the order in which they are written.
    pub degrees: Vec<String>,
}

impl RosterName {
    /// Reads "Lee, Ann B" or "Dr. Ann B Lee Jr, MD".
    pub fn parse(whole: &str) -> Self {
        Self::parse_in_order(whole, FirstInName::Given)
    }

    /// Reads a name in which `order` holds, unless a comma ends the surname.
    pub fn parse_in_order(whole: &str, order: FirstInName) -> Self {
        let mut name = Self::default();
        let mut parts: Vec<Vec<&str>> = whole
            .split(',')
            .map(|part| part.split_whitespace().collect())
            .collect();
        // "Do" is a degree and a surname too, so a trailing word goes only while a whole name is
        // left.
        while let [rest @ .., last] = &parts[..]
            && rest.concat().len() >= 2
            && last.iter().all(|word| is_trailing(word))
        {
            for word in last.iter().rev() {
                name.add_trailing(word);
            }
            parts.pop();
        }
        // In "Lee, Jr., Ann", the suffix stands between the two names.
        if let [_, between, _] = &parts[..]
            && let [word] = between[..]
            && is_trailing(word)
        {
            name.add_trailing(word);
            parts.remove(1);
        }
        let fewest_words = if parts.len() == 1 { 2 } else { 1 };
        for words in parts.iter_mut().rev() {
            if words.len() > 1 && NAME_WORDS.titles.has(&plain(words[0])) {
                words.remove(0);
            }
            while words.len() > fewest_words
                && let Some(word) = words.pop_if(|word| is_trailing(word))
            {
                name.add_trailing(word);
            }
        }
        match &parts[..] {
            [surname, given @ ..] if !given.is_empty() => {
                name.set_given(&given.concat());
                name.last = surname.join(" ");
            }
            [words] if words.len() > 1 && order == FirstInName::Surname => {
                name.set_surname_first(words);
            }
            [words] if words.len() > 1 => {
                let particle =
                    (1..words.len()).find(|&at| NAME_WORDS.particles.has(&plain(words[at])));
                let (given, surname) = words.split_at(particle.unwrap_or(words.len() - 1));
                name.set_given(given);
                name.last = surname.join(" ");
            }
            _ => name.last = parts.concat().join(" "),
        }
        name
    }

    /// Reads two or more words such as "VAN DER BERG JR ANN B".
    fn set_surname_first(&mut self, words: &[&str]) {
        let is_particle = |word: &&&str| NAME_WORDS.particles.has(&plain(word));
        let particles = words[..words.len() - 2].iter().take_while(is_particle);
        let (surname, mut given) = words.split_at(particles.count() + 1);
        if given.len() > 1 && NAME_WORDS.generations.has(&plain(given[0])) {
            self.suffix = given[0].into();
            given = &given[1..];
        }
        self.last = surname.join(" ");
        self.set_given(given);
    }

    /// Takes the first word as the first name, and any others as middle names.
    pub fn set_given(&mut self, words: &[&str]) {
        if let [first, middle @ ..] = words {
            self.first = (*first).into();
            self.middle = middle.join(" ");
        }
    }

    /// Adds a suffix or a degree. Call it for the words after a name from the last to the first.
    fn add_trailing(&mut self, word: &str) {
        if NAME_WORDS.generations.has(&plain(word)) {
            self.suffix = word.into();
        } else {
            self.degrees.insert(0, word.into());
        }
    }
}

fn is_trailing(word: &str) -> bool {
    NAME_WORDS.generations.has(&plain(word)) || NAME_WORDS.degrees.has(&plain(word))
}

/// Parts a name from a footnote's mark or a status after it, as in "Ann Lee*" and "Ann Lee
/// (deceased)".
pub fn split_off_note(cell: &str) -> (&str, Option<&str>) {
    let unmarked = cell.trim_end_matches(['*', '†']);
    if unmarked.len() < cell.len() {
        return (unmarked, Some(&cell[unmarked.len()..]));
    }
    match cell
        .strip_suffix(')')
        .and_then(|open| open.rsplit_once('('))
    {
        Some((name, note)) if super::statuses::may_name_a_sanction(note) => (name, Some(note)),
        _ => (cell, None),
    }
}

pub fn is_business_name(name: &str) -> bool {
    name.split_whitespace()
        .skip(1)
        .last()
        .is_some_and(|word| NAME_WORDS.business.has(&plain(word)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_in_one_column_is_split_into_its_parts() {
        for (whole, expected) in [
            ("Dr. Ann B Lee Jr, M.D.", "Ann|B|Lee|Jr|M.D."),
            ("LEE JR, ANN B, DDS", "ANN|B|LEE|JR|DDS"),
            ("Lee, Jr., Ann", "Ann||Lee|Jr.|"),
            ("Ann J Marlow-Lee DDS, MD", "Ann|J|Marlow-Lee||DDS MD"),
            ("Ann Marie van der Berg", "Ann|Marie|van der Berg||"),
            ("Cleo Tarnwick, OT", "Cleo||Tarnwick||OT"),
            ("Minh Do", "Minh||Do||"),
            ("Kim, Do", "Do||Kim||"),
            ("Cher", "||Cher||"),
        ] {
            let RosterName {
                first,
                middle,
                last,
                suffix,
                degrees,
            } = RosterName::parse(whole);
            assert_eq!(
                [first, middle, last, suffix, degrees.join(" ")].join("|"),
                expected,
                "{whole}"
            );
        }
    }
}
