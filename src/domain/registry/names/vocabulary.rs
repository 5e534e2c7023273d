//! What is known about the single words of names, from `assets/names/`. Every function here takes a
//! word in its [`plain`] form.

use std::sync::LazyLock;

use foldhash::{HashMap, HashSet};
use serde::Deserialize;

use super::plain;

/// The rarity of a name that is not among the common ones. See [`given_rarity`] for the unit.
const UNLISTED_GIVEN_NAME: i32 = 16;
const UNLISTED_SURNAME: i32 = 18;

#[derive(Deserialize)]
#[serde(from = "String")]
pub struct WordSet(HashSet<String>);

impl From<String> for WordSet {
    fn from(words: String) -> Self {
        Self(words.split_whitespace().map(plain).collect())
    }
}

impl WordSet {
    pub fn has(&self, plain_word: &str) -> bool {
        self.0.contains(plain_word)
    }
}

/// The content of `assets/names/words.toml`, which explains each list.
#[derive(Deserialize)]
pub struct NameWords {
    pub titles: WordSet,
    pub generations: WordSet,
    pub degrees: WordSet,
    pub occupations: WordSet,
    pub also_surnames: WordSet,
    pub alias_marks: WordSet,
    pub particles: WordSet,
    pub prefixes: WordSet,
    pub business: WordSet,
    pub legal_endings: WordSet,
    pub connectives: WordSet,
    pub trades: WordSet,
    pub abbreviations: HashMap<String, String>,
}

pub static NAME_WORDS: LazyLock<NameWords> = LazyLock::new(|| {
    toml::from_str(include_str!("../../../../assets/names/words.toml"))
        .expect("the tests read this compiled-in file")
});

/// The rarity of each listed name.
#[derive(Deserialize)]
#[serde(from = "HashMap<i32, String>")]
struct Rarities(HashMap<String, i32>);

impl From<HashMap<i32, String>> for Rarities {
    fn from(bands: HashMap<i32, String>) -> Self {
        let mut rarities = HashMap::default();
        for (rarity, names) in bands {
            rarities.extend(names.split_whitespace().map(|name| (name.into(), rarity)));
        }
        Self(rarities)
    }
}

#[derive(Deserialize)]
struct NameFrequencies {
    given: Rarities,
    surnames: Rarities,
}

static FREQUENCIES: LazyLock<NameFrequencies> = LazyLock::new(|| {
    toml::from_str(include_str!("../../../../assets/names/frequencies.toml"))
        .expect("the tests read this compiled-in file")
});

/// How rare a given name is, in bits: at 10, about one person in 2^10 has it.
pub fn given_rarity(word: &str) -> i32 {
    let listed = FREQUENCIES.given.0.get(word);
    listed.copied().unwrap_or(UNLISTED_GIVEN_NAME)
}

/// How rare a surname is, in the unit of [`given_rarity`].
pub fn surname_rarity(word: &str) -> i32 {
    let listed = FREQUENCIES.surnames.0.get(word);
    listed.copied().unwrap_or(UNLISTED_SURNAME)
}

pub fn is_common_given_name(word: &str) -> bool {
    FREQUENCIES.given.0.contains_key(word)
}

/// How much more a word is like a given name than like a surname, in bits. It is 0 for a word that
/// is common as neither.
pub fn leaning_to_given_name(word: &str) -> i32 {
    let as_given = if is_common_given_name(word) {
        given_rarity(word)
    } else {
        UNLISTED_SURNAME
    };
    surname_rarity(word) - as_given
}

/// The content of `assets/names/nicknames.txt`.
#[derive(Default)]
struct GivenNameForms {
    /// Each name, with all the others on its lines.
    related: HashMap<&'static str, Vec<&'static str>>,
    /// Each short form, with a name that it is short for.
    shortenings: HashSet<(&'static str, &'static str)>,
}

static FORMS: LazyLock<GivenNameForms> = LazyLock::new(|| {
    let mut forms = GivenNameForms::default();
    let lines = include_str!("../../../../assets/names/nicknames.txt").lines();
    for line in lines.filter(|line| !line.starts_with('#')) {
        let (spellings, short_forms) = line.split_once(':').unwrap_or((line, ""));
        let words = spellings
            .split_whitespace()
            .chain(short_forms.split_whitespace());
        for word in words.clone() {
            let others = words.clone().filter(|&other| other != word);
            forms.related.entry(word).or_default().extend(others);
        }
        for short in short_forms.split_whitespace() {
            let pairs = spellings.split_whitespace().map(|long| (short, long));
            forms.shortenings.extend(pairs);
        }
    }
    forms
});

/// The nicknames and other spellings of a given name, or the names that a nickname stands for.
pub fn other_forms(word: &str) -> &'static [&'static str] {
    FORMS.related.get(word).map_or(&[], Vec::as_slice)
}

pub fn is_short_for(short: &str, long: &str) -> bool {
    FORMS.shortenings.contains(&(short, long))
}

pub fn is_common_surname(word: &str) -> bool {
    FREQUENCIES.surnames.0.contains_key(word)
}
