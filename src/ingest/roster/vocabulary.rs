//! The words that rosters use, from `assets/rosters.toml`.

use std::{collections::BTreeMap, sync::LazyLock};

use foldhash::HashMap;
use serde::Deserialize;

use super::Column;
use crate::registry::{Status, plain};

const HEADING_PREFIXES: [&str; 4] = ["provider", "licensee", "practitioner", "current"];

#[derive(Deserialize)]
struct Listed {
    abbreviations: BTreeMap<String, String>,
    columns: BTreeMap<Column, Vec<Vec<String>>>,
    statuses: BTreeMap<String, Vec<String>>,
    professions: Professions,
    names: NameWords,
}

#[derive(Deserialize)]
struct Professions {
    fillers: Vec<String>,
    lesser: Vec<String>,
    labels: BTreeMap<String, Vec<String>>,
}

#[derive(Deserialize)]
pub struct NameWords {
    pub titles: Vec<String>,
    pub suffixes: Vec<String>,
    pub particles: Vec<String>,
    pub business: Vec<String>,
}

pub struct Vocabulary {
    listed: Listed,
    headings: HashMap<String, Vec<(Column, usize)>>,
    statuses: HashMap<String, Status>,
    labels: HashMap<String, String>,
}

pub static VOCABULARY: LazyLock<Vocabulary> = LazyLock::new(|| {
    let listed: Listed =
        toml::from_str(include_str!("../../../assets/rosters.toml")).expect("tests read this compiled-in file");
    let mut headings = HashMap::<_, Vec<_>>::default();
    for (&column, tiers) in &listed.columns {
        for (tier, names) in tiers.iter().enumerate() {
            names.iter().for_each(|name| headings.entry(plain(name)).or_default().push((column, tier)));
        }
    }
    let status = |name: &String| serde_json::from_value::<Status>(name.as_str().into()).expect("an MLVS status");
    let statuses = listed
        .statuses
        .iter()
        .flat_map(|(name, words)| words.iter().map(|word| (status_key(word), status(name))))
        .collect();
    let professions = &listed.professions;
    let labels = professions
        .labels
        .iter()
        .flat_map(|(codes, labels)| labels.iter().map(|label| (professions.key(label), codes.clone())))
        .collect();
    Vocabulary { listed, headings, statuses, labels }
});

/// Only case, spacing and dashes are ignored. A mark such as the one in "Active*" may mean something.
pub fn status_key(word: &str) -> String {
    let is_spacing = |letter: &char| letter.is_whitespace() || matches!(letter, '_' | '-' | '\u{2010}'..='\u{2015}');
    word.chars().filter(|letter| !is_spacing(letter)).collect::<String>().to_lowercase()
}

fn label_words(label: &str) -> Vec<String> {
    label
        .replace(['.', '\'', '’'], "")
        .split(|letter: char| !letter.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(plain)
        .collect()
}

impl Professions {
    fn key(&self, label: &str) -> String {
        label_words(label).into_iter().filter(|word| !self.fillers.contains(word)).collect()
    }
}

impl Vocabulary {
    /// The columns that a heading can name, each with how well: 0 is best.
    pub fn columns(&self, heading: &str) -> &[(Column, usize)] {
        let (mut spaced, mut after_lower) = (String::new(), false);
        for letter in heading.replace('#', " # ").chars() {
            spaced.extend((after_lower && letter.is_uppercase()).then_some(' '));
            spaced.push(letter);
            after_lower = letter.is_lowercase();
        }
        let words = spaced.split(|letter: char| !letter.is_alphanumeric() && letter != '#').map(str::to_lowercase);
        let key: String =
            words.map(|word| self.listed.abbreviations.get(&word).cloned().unwrap_or_else(|| plain(&word))).collect();
        let unprefixed = HEADING_PREFIXES.iter().filter_map(|prefix| key.strip_prefix(prefix));
        // A bare "No." or "#" counts rows, and a "provider number" is no license's.
        let is_vague = |found: &&str| *found == "number" && plain(heading) != "number";
        [key.as_str()]
            .into_iter()
            .chain(unprefixed)
            .filter(|key| !is_vague(key))
            .find_map(|key| self.headings.get(key))
            .map_or(&[], Vec::as_slice)
    }

    pub fn status(&self, word: &str) -> Option<Status> {
        self.statuses.get(&status_key(word)).copied()
    }

    pub fn label_key(&self, label: &str) -> String {
        self.listed.professions.key(label)
    }

    /// The types that a label can mean, best first.
    pub fn types(&self, label: &str) -> impl Iterator<Item = &str> {
        self.labels.get(&self.label_key(label)).into_iter().flat_map(|codes| codes.split(' '))
    }

    /// Whether a label speaks of a training or secondary permit.
    pub fn is_lesser(&self, label: &str) -> bool {
        label_words(label).iter().any(|word| self.listed.professions.lesser.contains(word))
    }

    pub fn name_words(&self) -> &NameWords {
        &self.listed.names
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_is_matched_whole_and_never_guessed() {
        assert_eq!(VOCABULARY.status("Active – With Restrictions"), Some(Status::ActiveWithRestrictions));
        assert_eq!(VOCABULARY.status("CLEAR / ACTIVE"), Some(Status::Active));
        for word in [
            "Inactive",
            "Not Active",
            "Active On Probation",
            "Active/Probate",
            "Active*",
            "Retired Active",
            "Clear",
            "A",
            "",
        ] {
            assert_eq!(VOCABULARY.status(word), None, "{word}");
        }
    }

    #[test]
    fn every_built_in_type_has_its_own_name_as_a_label() {
        let types = crate::registry::LicenseTypes::with(&[]).unwrap();
        for (code, credential) in ["AK", "CO", "MA"].into_iter().flat_map(|state| types.of_state(state)) {
            assert_eq!(VOCABULARY.types(credential).next(), Some(code), "{credential}");
        }
        for label in [
            "CNA",
            "Nursing Assistant",
            "Registered Nurse",
            "Pharmacy",
            "Dental Hygienist",
            "Physician and Surgeon Residency License",
            "T-DEN",
        ] {
            assert_eq!(VOCABULARY.types(label).next(), None, "{label}");
        }
    }
}
