//! One reading of a person's name.

use super::{
    spelling::{is_initial, plain},
    vocabulary::{NAME_WORDS, leaning_to_given_name},
};

/// A name with more words than this is a business's, or a sentence.
const MOST_WORDS: usize = 6;
/// A reading with a double surname is dropped if another is this many bits likelier.
const HOPELESS: i32 = 12;

/// What stands between two spaces: one plain word, or several that hyphens join.
pub type WordGroup = Vec<String>;

/// The words of one cell, without the titles, suffixes and degrees around them.
#[derive(Default)]
pub struct CellWords {
    pub groups: Vec<WordGroup>,
    /// Such as "jr".
    pub generation: Option<String>,
}

impl CellWords {
    /// Reads a cell. "Do" is a degree and a name too, so the first `sure_groups` are taken for
    /// names whatever they look like.
    pub fn of(text: &str, sure_groups: usize) -> Self {
        let mut cell = Self::default();
        for written in text.split([' ', ',', ';']) {
            let word = plain(written);
            let may_trail = cell.groups.len() >= sure_groups;
            if NAME_WORDS.generations.has(&word) && (may_trail || !cell.groups.is_empty()) {
                cell.generation = Some(word);
                continue;
            }
            let trails = NAME_WORDS.degrees.has(&word) || NAME_WORDS.occupations.has(&word);
            // In "Minh T Do" the last word is the surname, and in "Ann Smith DO" it is not.
            let is_surname = NAME_WORDS.also_surnames.has(&word) && cell.has_only_given_names();
            if word.is_empty() || NAME_WORDS.titles.has(&word) || may_trail && trails && !is_surname
            {
                continue;
            }
            // "M.D." is one word, and "P.Myles" is two.
            if NAME_WORDS.degrees.has(&word) {
                cell.groups.push(vec![word]);
                continue;
            }
            let pieces = written.split(['-', '\u{2010}', '\u{2013}', '.', '/']);
            let group = pieces.map(plain).filter(|piece| !piece.is_empty());
            cell.groups.push(group.collect());
        }
        cell
    }

    fn has_only_given_names(&self) -> bool {
        let is_given = |word: &String| is_initial(word) || leaning_to_given_name(word) > 0;
        self.groups.len() > 1 && self.groups[1..].iter().flatten().all(is_given)
    }
}

/// A person's name in plain words. Neither list is empty.
#[derive(Clone, Debug, PartialEq)]
pub struct NameParts {
    /// The first name, and then any middle names and initials.
    pub given: Vec<String>,
    /// The whole surname as one word, and then each part of a double one.
    pub surnames: Vec<String>,
    pub generation: Option<String>,
}

impl NameParts {
    /// Returns `None` if either name is missing.
    pub fn new(
        given: &[WordGroup],
        surname: &[WordGroup],
        generation: Option<String>,
    ) -> Option<Self> {
        let surname = surname.concat();
        let whole = surname.concat();
        if given.is_empty() || whole.is_empty() || is_initial(&whole) {
            return None;
        }
        let mut surnames = vec![whole];
        let mut particles = String::new();
        for word in surname {
            if is_particle(&word) {
                particles += &word;
                continue;
            }
            let with_particles = std::mem::take(&mut particles) + &word;
            for part in [with_particles, word] {
                if !is_initial(&part) && !surnames.contains(&part) {
                    surnames.push(part);
                }
            }
        }
        Some(Self {
            given: given.concat(),
            surnames,
            generation,
        })
    }

    /// Returns the plausible readings of words whose order is not known.
    pub fn in_any_order(groups: &[WordGroup], generation: Option<&String>) -> Vec<Self> {
        if !(2..=MOST_WORDS).contains(&groups.len()) {
            return Vec::new();
        }
        let read = |given, surname| Self::new(given, surname, generation.cloned());
        let mut readings = Vec::new();
        for at in 1..groups.len() {
            let (start, end) = groups.split_at(at);
            if could_be_a_surname(end) {
                readings.extend(read(start, end));
            }
            if could_be_a_surname(start) {
                readings.extend(read(end, start));
            }
        }
        let best = readings.iter().map(Self::plausibility).max();
        readings.retain(|reading| {
            reading.surnames.len() == 1 || Some(reading.plausibility() + HOPELESS) > best
        });
        readings
    }

    fn plausibility(&self) -> i32 {
        leaning_to_given_name(self.first()) - leaning_to_given_name(self.surname())
    }

    pub fn first(&self) -> &str {
        &self.given[0]
    }

    pub fn middles(&self) -> &[String] {
        &self.given[1..]
    }

    /// The middle names that are written out.
    pub fn full_middles(&self) -> impl Iterator<Item = &str> {
        let middles = self.middles().iter().map(String::as_str);
        middles.filter(|middle| !is_initial(middle))
    }

    /// The first two given names as one word, as in "Maryjo".
    pub fn joined_first(&self) -> Option<String> {
        let second = self.middles().first()?;
        (!is_initial(second)).then(|| [self.first(), second].concat())
    }

    pub fn surname(&self) -> &str {
        &self.surnames[0]
    }

    /// The same name, had its first name and surname been put in each other's columns.
    pub fn swapped(&self) -> Self {
        Self {
            given: [&self.surnames[..1], self.middles()].concat(),
            surnames: vec![self.first().into()],
            generation: self.generation.clone(),
        }
    }
}

fn is_particle(word: &str) -> bool {
    NAME_WORDS.particles.has(word) || NAME_WORDS.prefixes.has(word)
}

/// A surname is one word or two, apart from its particles. Of two, neither is like a given name.
fn could_be_a_surname(groups: &[WordGroup]) -> bool {
    let main: Vec<_> = groups
        .iter()
        .map(|group| group.concat())
        .filter(|word| !is_particle(word))
        .collect();
    match &main[..] {
        [] => groups.len() == 1,
        [_] => true,
        [_, _] => main
            .iter()
            .all(|word| !is_initial(word) && leaning_to_given_name(word) <= 0),
        _ => false,
    }
}
