//! What a roster's label says about a license's profession.

use std::{collections::BTreeMap, sync::LazyLock};

use foldhash::{HashMap, HashSet};
use serde::Deserialize;

use crate::domain::registry::{Grade, plain};

/// A label of up to this many letters is a code, whose meaning differs between boards more than a
/// word's does.
const LONGEST_CODE: usize = 4;

type LabelsByCodes = BTreeMap<String, Vec<String>>;

/// The content of `assets/rosters/professions.toml`.
#[derive(Deserialize)]
struct ProfessionWords {
    fillers: HashSet<String>,
    roles: HashSet<String>,
    permits: HashSet<String>,
    other_trades: HashSet<String>,
    applicants: HashSet<String>,
    synonyms: HashMap<String, String>,
    grades: BTreeMap<Grade, HashSet<String>>,
    specific: LabelsByCodes,
    advanced: LabelsByCodes,
    general: LabelsByCodes,
    disciplines: LabelsByCodes,
    fields: LabelsByCodes,
}

static WORDS: LazyLock<ProfessionWords> = LazyLock::new(|| {
    super::load(include_str!(
        "../../../../../../assets/rosters/professions.toml"
    ))
});

/// Each known label, by its words as they are written and in sorted order.
static PROFESSIONS: LazyLock<HashMap<String, NamedProfession>> = LazyLock::new(|| {
    let tables = [
        (&WORDS.specific, Breadth::Specific),
        (&WORDS.advanced, Breadth::Advanced),
        (&WORDS.general, Breadth::General),
        (&WORDS.disciplines, Breadth::Discipline),
        (&WORDS.fields, Breadth::Field),
    ];
    let mut professions = HashMap::default();
    for (table, breadth) in tables {
        for (codes, labels) in table {
            for label in labels {
                let words = words(label);
                let profession = NamedProfession {
                    breadth,
                    is_code: is_code(label),
                    codes,
                };
                professions.entry(sorted(&words)).or_insert(profession);
                professions.insert(singular(&words), profession);
            }
        }
    }
    professions
});

/// How much a label leaves open, least first. `assets/rosters/professions.toml` explains each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Breadth {
    Specific,
    Advanced,
    General,
    Discipline,
    Field,
}

/// A profession as one label names it. The most telling one sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NamedProfession {
    pub breadth: Breadth,
    /// It was written as a short code, such as "DO".
    pub is_code: bool,
    codes: &'static str,
}

impl NamedProfession {
    /// The built-in license types that it can mean, best first.
    pub fn codes(self) -> impl Iterator<Item = &'static str> {
        self.codes.split(' ')
    }

    pub fn is_same_as(self, other: Self) -> bool {
        self.codes == other.codes
    }
}

/// What a label says about the profession.
#[derive(Clone, Debug, PartialEq)]
pub enum LabelMeaning {
    /// It names no profession, as "Regular" and "Temporary" do not.
    Nothing,
    /// It names these professions: several only for a list such as "D.D.S., M.D.".
    Professions(Vec<NamedProfession>),
    AddedPermit,
    OtherTrade,
    Unknown,
}

/// What was read from one cell that may name a profession.
#[derive(Clone, Debug, PartialEq)]
pub struct ProfessionLabel {
    pub meaning: LabelMeaning,
    pub grade: Option<Grade>,
    pub is_application: bool,
}

impl ProfessionLabel {
    pub fn read(text: &str) -> Self {
        // "APRN with Prescriptive Authority" is still that profession's license.
        let text = text.to_lowercase();
        let text = text.split(" with ").next().unwrap_or_default();
        let mut words = words(text);
        let is_application = words.iter().any(|word| WORDS.applicants.contains(word));
        words.retain(|word| !WORDS.applicants.contains(word));
        let label = |meaning, grade| Self {
            meaning,
            grade,
            is_application,
        };
        // "Physician Associate" and "Athletic Training" are whole labels, though each has a grade's
        // word.
        if let Some(profession) = look_up(&words) {
            return label(LabelMeaning::Professions(vec![profession]), None);
        }
        // Either may have a grade of its own, as in "Physician Associate, Temporary".
        for (at, word) in words.iter().enumerate().rev() {
            if let Some(grade) = grade_of(word)
                && let Some(profession) = look_up(&[&words[..at], &words[at + 1..]].concat())
            {
                return label(LabelMeaning::Professions(vec![profession]), Some(grade));
            }
        }
        let grade = words.iter().filter_map(|word| grade_of(word)).min();
        words.retain(|word| grade_of(word).is_none() && word != "in");
        let has_any = |set: &HashSet<String>| words.iter().any(|word| set.contains(word));
        let meaning = if words.is_empty() {
            LabelMeaning::Nothing
        } else if let Some(profession) = look_up(&words) {
            LabelMeaning::Professions(vec![profession])
        } else if has_any(&WORDS.permits) {
            LabelMeaning::AddedPermit
        } else if has_any(&WORDS.other_trades) {
            LabelMeaning::OtherTrade
        } else {
            match read_in_parts(text) {
                LabelMeaning::Unknown if text.contains("board") => LabelMeaning::Nothing,
                LabelMeaning::Unknown => find_within(&words)
                    .map_or(LabelMeaning::Unknown, |found| {
                        LabelMeaning::Professions(vec![found])
                    }),
                known => known,
            }
        };
        label(meaning, grade)
    }

    pub fn professions(&self) -> &[NamedProfession] {
        match &self.meaning {
            LabelMeaning::Professions(professions) => professions,
            _ => &[],
        }
    }
}

/// Reads a label with a code or a specialty beside it, such as "Allopathic Physician (MD)" or
/// "Physician - Cardiology".
fn read_in_parts(text: &str) -> LabelMeaning {
    let mut found = Vec::new();
    for part in text
        .replace(" - ", ",")
        .split([',', '(', ')', '/', ':', ';', '–'])
    {
        let mut words = words(part);
        words.retain(|word| grade_of(word).is_none());
        if let Some(profession) = look_up(&words) {
            found.push(profession);
            continue;
        }
        let is_role = words.iter().any(|word| WORDS.roles.contains(word));
        let follows_profession = found
            .iter()
            .any(|profession| profession.breadth <= Breadth::General);
        if is_role || !(words.is_empty() || is_code(part) || follows_profession) {
            return LabelMeaning::Unknown;
        }
    }
    let Some(&best) = found.iter().min() else {
        return LabelMeaning::Unknown;
    };
    // "Dental - Radiography" names two fields, and the main profession of neither.
    if best.breadth >= Breadth::Discipline && found.iter().any(|other| !other.is_same_as(best)) {
        return LabelMeaning::Unknown;
    }
    found.retain(|other| (other.breadth, other.is_code) == (best.breadth, best.is_code));
    found.dedup();
    LabelMeaning::Professions(found)
}

/// Finds the longest known label among other words, as in "Geriatric Nursing Assistant" or
/// "Physician and Surgeon A".
fn find_within(words: &[String]) -> Option<NamedProfession> {
    const MOST_WORDS: usize = 12;
    if words.len() > MOST_WORDS {
        return None;
    }
    let mut found = Vec::new();
    for start in 0..words.len() {
        for end in start + 1..=words.len() {
            let Some(profession) = look_up(&words[start..end]) else {
                continue;
            };
            let mut others = words[..start].iter().chain(&words[end..]);
            // A word beside a general label can make another profession of it, as in "Homeopathic
            // Physician".
            let fits = match profession.breadth {
                Breadth::Specific if profession.is_code => false,
                Breadth::Specific | Breadth::Advanced => {
                    others.all(|word| !WORDS.roles.contains(word))
                }
                Breadth::General => !profession.is_code && others.all(|word| word.len() <= 3),
                Breadth::Discipline | Breadth::Field => false,
            };
            if fits {
                found.push((
                    profession.breadth,
                    std::cmp::Reverse(end - start),
                    profession,
                ));
            }
        }
    }
    found.into_iter().min().map(|(.., profession)| profession)
}

/// The profession of a label that is known word for word, in any order.
pub fn known_as_a_whole(label: &str) -> Option<NamedProfession> {
    look_up(&words(label))
}

pub fn is_code(label: &str) -> bool {
    plain(label).len() <= LONGEST_CODE
}

/// What two spellings of a label have in common.
pub fn comparable(label: &str) -> String {
    singular(&words(label))
}

fn grade_of(word: &str) -> Option<Grade> {
    WORDS
        .grades
        .iter()
        .find(|(_, words)| words.contains(word))
        .map(|(&grade, _)| grade)
}

fn look_up(words: &[String]) -> Option<NamedProfession> {
    let find = |words: &[String]| {
        PROFESSIONS
            .get(&singular(words))
            .or_else(|| PROFESSIONS.get(&sorted(words)))
            .copied()
    };
    // "Registered" makes a nurse a registered nurse, and adds nothing to a pharmacist.
    let unregistered: Vec<_> = words
        .iter()
        .filter(|word| *word != "registered")
        .cloned()
        .collect();
    find(words).or_else(|| find(&unregistered))
}

fn words(label: &str) -> Vec<String> {
    let label = label.replace(['.', '\'', '’'], "");
    let mut words = Vec::new();
    for word in label
        .split(|letter: char| !letter.is_alphanumeric())
        .map(plain)
    {
        if !word.is_empty() && !WORDS.fillers.contains(&word) {
            words.push(WORDS.synonyms.get(&word).cloned().unwrap_or(word));
        }
    }
    words
}

/// Joins the words, each without a plural's s. A code such as "DDS" keeps its last letter.
fn singular(words: &[String]) -> String {
    let mut joined = String::new();
    for word in words {
        let stem = if word.len() > LONGEST_CODE {
            word.trim_end_matches('s')
        } else {
            word
        };
        joined.push_str(WORDS.synonyms.get(stem).map_or(stem, String::as_str));
    }
    joined
}

fn sorted(words: &[String]) -> String {
    let mut words = words.to_vec();
    words.sort();
    singular(&words)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::domain::registry::LicenseTypes;

    fn first_code(label: &str) -> Option<&'static str> {
        ProfessionLabel::read(label)
            .professions()
            .first()?
            .codes()
            .next()
    }

    #[test]
    fn every_built_in_type_has_its_own_name_as_a_label() {
        let types = LicenseTypes::with(&[]).unwrap();
        for (code, credential) in types.all() {
            let label = ProfessionLabel::read(credential);
            let full_code = first_code(credential).unwrap_or_else(|| panic!("{credential}"));
            let read_code = label.grade.map_or(Some(full_code.into()), |grade| {
                types.graded(full_code, grade)
            });
            assert_eq!(read_code.as_deref(), Some(code), "{credential}");
        }
    }

    #[test]
    fn every_label_has_a_built_in_type() {
        let types = LicenseTypes::with(&[]).unwrap();
        let known = types.all();
        assert!(
            PROFESSIONS
                .values()
                .flat_map(|profession| profession.codes())
                .all(|code| known.contains_key(code))
        );
    }

    #[test]
    fn labels_are_read_as_boards_write_them() {
        for (label, code) in [
            ("Nursing Assistant Certification", "NAS"),
            ("CNA", "NAS"),
            ("Nurse, Registered", "RNU"),
            ("REGISTERED PHARMACIST", "RPH"),
            ("Physician's Assistant", "PAS"),
            ("Assistant Physician", "ASP"),
            ("Osteopathic Physician (DO)", "DOS"),
            ("1501 - Medical Doctor", "MDR"),
            ("Nurse Practitioner - Family", "NPR"),
            ("APRN with Prescriptive Authority", "APN"),
            ("Geriatric Nursing Assistant", "NAS"),
            ("Physician and Surgeon A", "MDU"),
            ("APRN-Nurse Practitioner", "NPR"),
            ("Dental Hygienists", "DHY"),
            ("Radiologic Technologists", "RAD"),
        ] {
            assert_eq!(first_code(label), Some(code), "{label}");
        }
    }

    #[test]
    fn a_label_is_never_shortened_to_another_profession() {
        for label in [
            "Pharmacist - Assistant",
            "Dental - Radiography",
            "Healer",
            "Y",
            "Homeopathic Physician",
        ] {
            assert_eq!(first_code(label), None, "{label}");
        }
        assert_eq!(
            ProfessionLabel::read("LICENSED PHYSICIAN CONTROLLED SUBSTANCE").meaning,
            LabelMeaning::AddedPermit
        );
    }
}
