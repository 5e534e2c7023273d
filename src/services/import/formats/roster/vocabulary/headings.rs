//! What a column's heading says that it holds.

use std::{collections::BTreeMap, sync::LazyLock};

use foldhash::{HashMap, HashSet};
use serde::Deserialize;

use super::spellings::{HeadingSpellings, pieces};
use crate::{domain::registry::plain, services::import::formats::roster::Column};

/// A longer cell is a sentence, and not a heading.
const LONGEST_HEADING: usize = 80;

/// The content of `assets/rosters/headings.toml`.
#[derive(Deserialize)]
struct HeadingWords {
    fillers: HashSet<String>,
    owners: HashSet<String>,
    licenses: HashSet<String>,
    elsewhere: HashSet<String>,
    past: HashSet<String>,
    /// Each of these and the next is one or more words, all of which a heading must have.
    warnings: Vec<String>,
    permissions: Vec<String>,
    private: HashSet<String>,
    publishing: HashSet<String>,
    withholding: HashSet<String>,
    publication_fillers: HashSet<String>,
    other_words: Vec<String>,
    abbreviations: BTreeMap<String, String>,
    columns: BTreeMap<Column, Vec<Vec<String>>>,
}

struct HeadingDictionary {
    listed: HeadingWords,
    /// The spellings that the file lists, without the shortened ones.
    listed_spellings: HashMap<String, String>,
    spellings: HeadingSpellings,
    /// The columns that each known heading names, with its tier. The key is the heading's words in
    /// sorted order.
    headings: HashMap<String, Vec<(Column, usize)>>,
}

static DICTIONARY: LazyLock<HeadingDictionary> = LazyLock::new(|| {
    HeadingDictionary::new(super::load(include_str!(
        "../../../../../../assets/rosters/headings.toml"
    )))
});

impl HeadingDictionary {
    fn new(listed: HeadingWords) -> Self {
        let mut headings = HashMap::<_, Vec<_>>::default();
        let mut spellings = HashMap::default();
        for (&column, tiers) in &listed.columns {
            for (tier, phrases) in tiers.iter().enumerate() {
                for phrase in phrases {
                    spellings.extend(
                        phrase
                            .split(' ')
                            .map(|word| (word.to_owned(), word.to_owned())),
                    );
                    let words = phrase
                        .split(' ')
                        .filter(|word| !listed.fillers.contains(*word));
                    headings
                        .entry(sorted_key(words))
                        .or_default()
                        .push((column, tier));
                }
            }
        }
        let sets = [
            &listed.fillers,
            &listed.owners,
            &listed.licenses,
            &listed.elsewhere,
        ];
        let single_words = sets.into_iter().flatten().chain(&listed.other_words);
        spellings.extend(single_words.map(|word| (word.clone(), word.clone())));
        let flag_words = listed
            .warnings
            .iter()
            .chain(&listed.permissions)
            .flat_map(|phrase| phrase.split(' '));
        spellings.extend(flag_words.map(|word| (word.to_owned(), word.to_owned())));
        spellings.extend(listed.abbreviations.clone());
        Self {
            listed,
            listed_spellings: spellings.clone(),
            spellings: HeadingSpellings::new(spellings),
            headings,
        }
    }
}

impl HeadingSpellings {
    /// The rosters' spellings, with those of another kind of table over them.
    pub fn extended<'a>(
        words: impl Iterator<Item = &'a str>,
        abbreviations: &BTreeMap<String, String>,
    ) -> Self {
        let mut spellings = DICTIONARY.listed_spellings.clone();
        spellings.extend(words.map(|word| (word.to_owned(), word.to_owned())));
        spellings.extend(abbreviations.clone());
        Self::new(spellings)
    }
}

fn sorted_key<'a>(words: impl Iterator<Item = &'a str>) -> String {
    let mut words: Vec<_> = words.collect();
    words.sort_unstable();
    words.dedup();
    words.join(" ")
}

/// If the heading is like "Publish" or "Confidential", returns the check mark that keeps a row from
/// the public: unchecked for the first, and checked for the second.
pub fn mark_that_withholds(heading: &str) -> Option<bool> {
    let listed = &DICTIONARY.listed;
    let mut words = pieces(heading);
    words.retain(|word| {
        !listed.fillers.contains(word) && !listed.publication_fillers.contains(word)
    });
    let withholds = words.iter().any(|word| listed.withholding.contains(word));
    let is_known =
        |word: &String| listed.publishing.contains(word) || listed.withholding.contains(word);
    // By itself, "No." counts rows, and "Exclude" may be about anything.
    let says_too_little = words.iter().all(|word| word == "no" || word == "exclude");
    if says_too_little || !words.iter().all(is_known) {
        return None;
    }
    Some(withholds)
}

/// A column that a heading may name.
#[derive(Clone, Copy)]
pub struct ColumnCandidate {
    pub column: Column,
    /// How well the heading names it: 0 is best.
    pub tier: usize,
    /// The heading has unknown words besides, so only its values can confirm this.
    pub is_loose: bool,
}

/// One heading of a roster, read into known words and the columns that it may name.
#[derive(Default)]
pub struct Heading {
    /// Its known words, spelled out.
    words: Vec<&'static str>,
    has_unknown_words: bool,
    pub candidates: Vec<ColumnCandidate>,
}

impl Heading {
    pub fn read(text: &str) -> Self {
        if text.len() >= LONGEST_HEADING {
            return Self::default();
        }
        // The end of an unknown word can look like known ones, so it counts only if the heading
        // then names a column.
        let after_prefixes = Self::of_pieces(text, true);
        if after_prefixes.has_unknown_words && after_prefixes.candidates.is_empty() {
            return Self::of_pieces(text, false);
        }
        after_prefixes
    }

    fn of_pieces(text: &str, skips_prefixes: bool) -> Self {
        let dictionary: &'static HeadingDictionary = &DICTIONARY;
        let (words, has_unknown_words) = dictionary.spellings.read(text, skips_prefixes);
        let mut heading = Self {
            words,
            has_unknown_words,
            candidates: Vec::new(),
        };
        heading
            .words
            .retain(|word| !dictionary.listed.fillers.contains(*word));
        heading.candidates = heading.find_candidates(plain(text) == "number");
        heading
    }

    /// Tries the words as they stand, and then with fewer and fewer of those that add nothing.
    fn find_candidates(&self, is_plain_number: bool) -> Vec<ColumnCandidate> {
        let HeadingDictionary {
            listed, headings, ..
        } = &*DICTIONARY;
        let all = || self.words.iter().copied();
        let unowned = || all().filter(|word| !listed.owners.contains(*word));
        // In "State" and "Board" the owner's word is the subject, but in "State License Number" it
        // is not.
        let but_state = || all().filter(|word| *word == "state" || !listed.owners.contains(*word));
        let as_license = |word: &'static str| {
            if listed.licenses.contains(word) {
                "license"
            } else {
                word
            }
        };
        let keys = [
            sorted_key(all()),
            sorted_key(but_state().map(as_license)),
            sorted_key(unowned()),
            sorted_key(unowned().map(as_license)),
            sorted_key(unowned().filter(|word| !listed.licenses.contains(*word))),
        ];
        // A bare "No." or "#" counts rows, and a "provider number" is no license's.
        let mut usable = keys
            .iter()
            .filter(|key| *key != "number" || is_plain_number);
        let found = usable.find_map(|key| headings.get(key));
        let candidate = |&(column, tier)| ColumnCandidate {
            column,
            tier,
            is_loose: self.has_unknown_words,
        };
        found.into_iter().flatten().map(candidate).collect()
    }

    /// Whether it has no known word at all.
    pub fn is_meaningless(&self) -> bool {
        self.words.is_empty()
    }

    pub fn has(&self, word: &str) -> bool {
        self.words.contains(&word)
    }

    /// Whether it is about something other than the license or its holder, such as an address or an
    /// employer.
    pub fn is_about_something_else(&self) -> bool {
        self.words
            .iter()
            .any(|word| DICTIONARY.listed.elsewhere.contains(*word))
    }

    /// Whether its column may qualify the status, though the heading has a word that is usually
    /// about something else.
    pub fn may_qualify_status(&self) -> bool {
        let is_remark = ["status", "note", "comment", "remark", "reason"]
            .iter()
            .any(|word| self.has(word));
        is_remark
            && ["practice", "supervision", "other", "case"]
                .iter()
                .any(|word| self.has(word))
    }

    pub fn is_about_the_past(&self) -> bool {
        self.words
            .iter()
            .any(|word| DICTIONARY.listed.past.contains(*word))
    }

    pub fn is_private(&self) -> bool {
        self.words
            .iter()
            .any(|word| DICTIONARY.listed.private.contains(*word))
    }

    pub fn is_a_warning(&self) -> bool {
        self.has_any_phrase(&DICTIONARY.listed.warnings)
    }

    pub fn is_a_permission(&self) -> bool {
        self.has_any_phrase(&DICTIONARY.listed.permissions)
    }

    fn has_any_phrase(&self, phrases: &[String]) -> bool {
        phrases
            .iter()
            .any(|phrase| phrase.split(' ').all(|word| self.has(word)))
    }

    /// Whether it is "Active", "Is Current", "Active License" or the like.
    pub fn says_only_active(&self) -> bool {
        let HeadingWords {
            owners, licenses, ..
        } = &DICTIONARY.listed;
        let is_idle = |word: &&str| {
            ["active", "status", "valid"].contains(word)
                || owners.contains(*word)
                || licenses.contains(*word)
        };
        !self.has_unknown_words && self.words.iter().all(is_idle)
    }

    /// Whether its column may tell when someone was born.
    pub fn is_about_birth(&self) -> bool {
        self.has("birth") || self.has("birthday") || self.has("age")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn columns(heading: &str) -> Vec<Column> {
        Heading::read(heading)
            .candidates
            .iter()
            .map(|candidate| candidate.column)
            .collect()
    }

    #[test]
    fn headings_are_read_run_together_abbreviated_and_prefixed() {
        for (column, headings) in [
            (
                Column::Number,
                "LICNO|Lic. #|licensenumber|Lcns Nmbr|prc_lic_nbr|State License No|\
                 Certificate Number",
            ),
            (
                Column::DateExpires,
                "EXPDATE|LIC_EXPR_DTE|Expirat. Dt|tblLicense.ExpiresOn|Date of Expiry",
            ),
            (
                Column::DateIssued,
                "ISSDATE|licensefirstissuedate|Date Issued|LIC_ORIG_DTE",
            ),
            (
                Column::LastName,
                "LASTNAME|LAST_MNE|prc_last_name|PRCLASTNAME|Name (Last)|Lst Nm",
            ),
            (Column::FirstAndMiddleName, "First Name/ M.I.|FirstMiddle"),
            (
                Column::Status,
                "LIC_STA_DESC|Credential Status|licensestatusdescription",
            ),
            (Column::BirthDate, "DOB|D.O.B.|BirthYear|Date of Birth"),
            (Column::Town, "MAILCITY|City"),
        ] {
            for heading in headings.split('|') {
                assert_eq!(columns(heading), [column], "{heading}");
            }
        }
    }

    #[test]
    fn headings_about_something_else_name_no_column() {
        for heading in [
            "No.",
            "Provider Number",
            "DEA Number",
            "Supervisor Last Name",
            "State",
            "MAILSTATE2",
            "CEDueDate",
        ] {
            assert_eq!(columns(heading), [], "{heading}");
        }
    }
}
