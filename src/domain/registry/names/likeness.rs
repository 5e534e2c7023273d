//! How alike two names are.
//!
//! Agreement is counted in bits: 20 bits mean that about one stranger in 2^20, or a million, would
//! agree as well by chance. So a slip in a rare name counts for much, and the same slip in "John
//! Smith" for little.

use serde::{Deserialize, Serialize};

use super::{
    business::BusinessName,
    person::NameParts,
    readings::Names,
    spelling::{is_initial, is_slip, is_start, sounds_alike},
    vocabulary::{
        NAME_WORDS, given_rarity, is_common_given_name, is_short_for, leaning_to_given_name,
        other_forms, surname_rarity,
    },
};

/// A surname this long that starts another was cut off by a list's narrow column.
const SHORTEST_CUT_SURNAME: usize = 12;
const SHORTEST_SHORT_FORM: usize = 3;
pub(super) const SHORTEST_BUSINESS_WITH_A_SLIP: usize = 8;
const RARITY_OF_A_MERE_NICKNAME: i32 = 11;
/// What a shared initial is worth.
const INITIAL_BITS: i32 = 3;
/// What a business's name is worth. There is no table of how common such names are.
const BUSINESS_BITS: i32 = 30;

/// One way in which two names agree or differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum NameAgreement {
    SameName,
    Nickname,
    SurnamePart,
    CutOff,
    Slip,
    SimilarSpelling,
    Swapped,
    MiddleAsFirst,
    MiddleAsSurname,
    Initial,
    LongerBusinessName,
    SameMiddleName,
    SameMiddleInitial,
    OtherMiddleName,
    OtherGeneration,
}

impl NameAgreement {
    pub fn phrase(self) -> &'static str {
        match self {
            Self::SameName => "same name",
            Self::Nickname => "another form of the first name",
            Self::SurnamePart => "part of a double surname",
            Self::CutOff => "same name as far as the list gives it",
            Self::Slip => "one letter differs",
            Self::SimilarSpelling => "similar spelling",
            Self::Swapped => "first name and surname swapped",
            Self::MiddleAsFirst => "middle name used as first name",
            Self::MiddleAsSurname => "middle name used as surname",
            Self::Initial => "same initial",
            Self::LongerBusinessName => "same name with words added",
            Self::SameMiddleName => "same middle name",
            Self::SameMiddleInitial => "same middle initial",
            Self::OtherMiddleName => "different middle name",
            Self::OtherGeneration => "different suffix",
        }
    }

    /// The bits that it adds or takes away. A variation costs more the more strangers it lets in.
    fn bits(self) -> i32 {
        match self {
            Self::SameMiddleName => 6,
            Self::SameMiddleInitial => 3,
            Self::SameName | Self::CutOff | Self::Initial | Self::LongerBusinessName => 0,
            Self::Nickname | Self::SurnamePart | Self::MiddleAsFirst => -1,
            Self::MiddleAsSurname | Self::Swapped => -2,
            Self::Slip | Self::OtherGeneration => -4,
            Self::SimilarSpelling | Self::OtherMiddleName => -6,
        }
    }
}

/// What two names have in common.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Likeness {
    /// Whether they are one name, written in ways that people really use. Such a match is reported
    /// however common the name is.
    pub is_firm: bool,
    pub bits: i32,
    pub is_business: bool,
    pub agreements: Vec<NameAgreement>,
}

/// How the surnames, or the given names, of two readings agree.
struct PartLikeness {
    /// How it differs, if it does.
    variation: Option<NameAgreement>,
    is_firm: bool,
    rarity: i32,
}

impl PartLikeness {
    fn same(rarity: i32) -> Self {
        Self {
            variation: None,
            is_firm: true,
            rarity,
        }
    }

    fn firm(variation: NameAgreement, rarity: i32) -> Self {
        Self {
            variation: Some(variation),
            ..Self::same(rarity)
        }
    }

    fn loose(variation: NameAgreement, rarity: i32) -> Self {
        Self {
            is_firm: false,
            ..Self::firm(variation, rarity)
        }
    }
}

impl Names {
    /// Returns the best likeness between any two readings, or `None` if no two are alike.
    pub fn likeness(&self, other: &Self) -> Option<Likeness> {
        let mut best = None;
        for own in &self.people {
            for theirs in &other.people {
                best = best.max(of_people(own, theirs));
                best = best.max(of_swapped_people(own, theirs));
            }
        }
        let are_both_people = !self.people.is_empty() && !other.people.is_empty();
        for own in &self.businesses {
            for theirs in &other.businesses {
                if own.is_certain || theirs.is_certain || !are_both_people {
                    best = best.max(of_businesses(own, theirs));
                }
            }
        }
        best
    }

    /// Whether they share a surname or part of one, or are the same business's.
    pub fn share_a_surname(&self, other: &Self) -> bool {
        let others = other.all_surnames();
        let own = self.all_surnames();
        own.iter().any(|surname| others.contains(surname))
            || self.likeness(other).is_some_and(|like| like.is_business)
    }

    /// Whether they share a surname, or have two that differ by a slip or by being cut off.
    pub fn have_like_surnames(&self, other: &Self) -> bool {
        let surnames = |names: &Self| -> Vec<String> {
            if names.people.is_empty() {
                // A surname by itself is read as a business's name.
                let lone = names.businesses.iter();
                return lone
                    .flat_map(|name| name.words.iter().chain([&name.written]))
                    .cloned()
                    .collect();
            }
            names
                .people
                .iter()
                .flat_map(|name| name.surnames.clone())
                .collect()
        };
        let others = surnames(other);
        let is_like = |own: &str, theirs: &str| {
            own == theirs || is_slip(own, theirs) || is_start(own, theirs, SHORTEST_CUT_SURNAME)
        };
        surnames(self)
            .iter()
            .any(|own| others.iter().any(|theirs| is_like(own, theirs)))
    }

    /// Whether two people's first names are the same, or forms of one name.
    pub fn share_a_first_name(&self, other: &Self) -> bool {
        self.people.iter().any(|own| {
            let mut theirs = other.people.iter();
            theirs.any(|theirs| of_given_names(own, theirs).is_some_and(|part| part.is_firm))
        })
    }

    /// The surnames. A name without a first name counts as one.
    fn all_surnames(&self) -> Vec<&str> {
        let mut surnames = Vec::new();
        for name in &self.people {
            surnames.extend(name.surnames.iter().map(String::as_str));
        }
        for name in &self.businesses {
            surnames.push(name.key.as_str());
            surnames.push(name.written.as_str());
        }
        surnames
    }
}

fn of_people(own: &NameParts, theirs: &NameParts) -> Option<Likeness> {
    let surname = of_surnames(own, theirs)?;
    let given = of_given_names(own, theirs)?;
    let mut agreements: Vec<_> = given
        .variation
        .into_iter()
        .chain(surname.variation)
        .collect();
    let uses_middle_name = agreements.contains(&NameAgreement::MiddleAsFirst)
        || agreements.contains(&NameAgreement::MiddleAsSurname);
    let is_plain_variation = agreements.len() < 2;
    if agreements.is_empty() {
        agreements.push(NameAgreement::SameName);
    }
    if !uses_middle_name {
        agreements.extend(of_middle_names(own, theirs));
    }
    if own.generation.is_some()
        && theirs.generation.is_some()
        && own.generation != theirs.generation
    {
        agreements.push(NameAgreement::OtherGeneration);
    }
    let adjustment: i32 = agreements.iter().map(|agreement| agreement.bits()).sum();
    agreements.dedup();
    Some(Likeness {
        is_firm: surname.is_firm && given.is_firm && is_plain_variation,
        bits: surname.rarity + given.rarity + adjustment,
        is_business: false,
        agreements,
    })
}

fn of_swapped_people(own: &NameParts, theirs: &NameParts) -> Option<Likeness> {
    if !theirs.surnames.iter().any(|name| name == own.first()) {
        return None;
    }
    let mut likeness = of_people(&own.swapped(), theirs)?;
    if likeness
        .agreements
        .iter()
        .any(|own| matches!(own, NameAgreement::Slip | NameAgreement::SimilarSpelling))
    {
        return None;
    }
    // "Smith" is no first name, so a Smith John is far likelier a John Smith than a stranger.
    let oddness = leaning_to_given_name(own.surname()) - leaning_to_given_name(own.first());
    likeness.bits += oddness.max(0) + NameAgreement::Swapped.bits();
    likeness.is_firm = false;
    likeness
        .agreements
        .retain(|&agreement| agreement != NameAgreement::SameName);
    likeness.agreements.insert(0, NameAgreement::Swapped);
    Some(likeness)
}

fn of_surnames(own: &NameParts, theirs: &NameParts) -> Option<PartLikeness> {
    let rarer = surname_rarity(own.surname()).max(surname_rarity(theirs.surname()));
    if own.surname() == theirs.surname() {
        return Some(PartLikeness::same(rarer));
    }
    if is_start(own.surname(), theirs.surname(), SHORTEST_CUT_SURNAME) {
        return Some(PartLikeness::firm(NameAgreement::CutOff, rarer));
    }
    let is_shared = |part: &&String| theirs.surnames.contains(part);
    let shared: Vec<_> = own.surnames.iter().filter(is_shared).collect();
    if let Some(rarity) = shared.iter().map(|part| surname_rarity(part)).max() {
        // "Garcia Lopez" may be "Garcia" or "Lopez Garcia", but is seldom "Garcia Ruiz".
        let is_single = own.surnames.len() == 1 || theirs.surnames.len() == 1;
        return Some(PartLikeness {
            is_firm: is_single || shared.len() > 1,
            ..PartLikeness::loose(NameAgreement::SurnamePart, rarity)
        });
    }
    if is_slip(own.surname(), theirs.surname()) {
        let rarity = rarer - slip_cost(own.surname(), theirs.surname());
        return Some(PartLikeness::loose(NameAgreement::Slip, rarity));
    }
    let as_middle = middle_among(own, &theirs.surnames).or(middle_among(theirs, &own.surnames));
    if let Some(middle) = as_middle {
        let leaning = leaning_to_given_name(middle);
        return Some(PartLikeness {
            is_firm: leaning < 0 && !is_common_given_name(middle),
            ..PartLikeness::loose(
                NameAgreement::MiddleAsSurname,
                surname_rarity(middle) - leaning.max(0),
            )
        });
    }
    None
}

/// A short surname has many neighbors that are real names, as Mann has Mahn, Munn and Dann.
fn slip_cost(surname: &str, other: &str) -> i32 {
    const LONGEST_SHORT_SURNAME: usize = 5;
    let is_short = surname.len().max(other.len()) <= LONGEST_SHORT_SURNAME;
    let has_other_initial = surname.chars().next() != other.chars().next();
    2 * i32::from(is_short) + i32::from(has_other_initial)
}

fn middle_among<'a>(name: &'a NameParts, words: &[String]) -> Option<&'a str> {
    let mut middles = name.full_middles();
    middles.find(|middle| words.iter().any(|word| word == middle))
}

fn of_given_names(own: &NameParts, theirs: &NameParts) -> Option<PartLikeness> {
    let first = own.first();
    let other = theirs.first();
    let rarer = given_rarity(first).max(given_rarity(other));
    let are_initials = is_initial(first) || is_initial(other);
    let is_joined = own.joined_first().as_deref() == Some(other)
        || theirs.joined_first().as_deref() == Some(first);
    if first == other && !are_initials || is_joined {
        return Some(PartLikeness::same(rarer));
    }
    if other_forms(first).contains(&other) {
        // Hardly anyone is christened Bill, but many a Frank is no Francis.
        let is_mere_nickname = |short, long| {
            is_short_for(short, long) && given_rarity(short) >= RARITY_OF_A_MERE_NICKNAME
        };
        return Some(PartLikeness {
            is_firm: is_mere_nickname(first, other) || is_mere_nickname(other, first),
            ..PartLikeness::loose(NameAgreement::Nickname, rarer)
        });
    }
    let as_first = middle_used_as(own, other).or(middle_used_as(theirs, first));
    if are_initials && is_start(first, other, 1) {
        // "P. Myles" is "Peter Myles", who goes by his middle name.
        return Some(match middle_among(own, theirs.middles()) {
            Some(middle) => PartLikeness::firm(NameAgreement::Initial, given_rarity(middle)),
            None => PartLikeness::loose(NameAgreement::Initial, INITIAL_BITS),
        });
    }
    if let Some(middle) = as_first {
        // Someone who writes only an initial before the middle name goes by that name.
        return Some(PartLikeness {
            is_firm: are_initials,
            ..PartLikeness::loose(NameAgreement::MiddleAsFirst, given_rarity(middle))
        });
    }
    if is_slip(first, other) {
        // A spelling that few people have is likelier a slip than another name.
        let is_odd = !is_common_given_name(first) || !is_common_given_name(other);
        let rarity = rarer + if is_odd { 2 } else { 0 };
        return Some(PartLikeness::loose(NameAgreement::Slip, rarity));
    }
    if is_start(first, other, SHORTEST_SHORT_FORM) || sounds_alike(first, other) {
        return Some(PartLikeness::loose(NameAgreement::SimilarSpelling, rarer));
    }
    None
}

fn middle_used_as<'a>(name: &'a NameParts, first: &str) -> Option<&'a str> {
    let mut middles = name.full_middles();
    middles.find(|middle| *middle == first || is_short_for(first, middle))
}

fn of_middle_names(own: &NameParts, theirs: &NameParts) -> Option<NameAgreement> {
    let is_joined = own.first() != theirs.first()
        && (own.joined_first().as_deref() == Some(theirs.first())
            || theirs.joined_first().as_deref() == Some(own.first()));
    if own.middles().is_empty() || theirs.middles().is_empty() || is_joined {
        return None;
    }
    if middle_among(own, theirs.middles()).is_some() {
        return Some(NameAgreement::SameMiddleName);
    }
    let fits = |middle: &String| {
        let mut others = theirs.middles().iter();
        others.any(|other| is_start(middle, other, 1) || is_slip(middle, other))
    };
    Some(if own.middles().iter().any(fits) {
        NameAgreement::SameMiddleInitial
    } else {
        NameAgreement::OtherMiddleName
    })
}

fn of_businesses(own: &BusinessName, theirs: &BusinessName) -> Option<Likeness> {
    let may_have_a_slip = own.key.len() >= SHORTEST_BUSINESS_WITH_A_SLIP;
    let agreement = if own.key == theirs.key || own.written == theirs.written {
        NameAgreement::SameName
    } else if is_cut_from(own, theirs) || is_cut_from(theirs, own) {
        NameAgreement::CutOff
    } else if may_have_a_slip && is_slip(&own.key, &theirs.key) {
        NameAgreement::Slip
    } else if only_adds_to(own, theirs) || only_adds_to(theirs, own) {
        NameAgreement::LongerBusinessName
    } else {
        return None;
    };
    Some(Likeness {
        is_firm: matches!(agreement, NameAgreement::SameName | NameAgreement::CutOff),
        bits: BUSINESS_BITS + agreement.bits(),
        is_business: true,
        agreements: vec![agreement],
    })
}

fn is_cut_from(short: &BusinessName, long: &BusinessName) -> bool {
    let Some((stem, stump)) = &short.cut else {
        return false;
    };
    let Some(rest) = long.key.strip_prefix(stem) else {
        return false;
    };
    // What is left of "and" or "Incorporated" is in no key.
    long.written.starts_with(&short.written) || rest.is_empty() || is_start(rest, stump, 1)
}

/// Whether the longer name only adds words such as "Services", or a branch's town or number, to a
/// name that says something itself.
fn only_adds_to(long: &BusinessName, short: &BusinessName) -> bool {
    let is_trade = |word: &String| NAME_WORDS.trades.has(word);
    let Some(added) = long.words.strip_prefix(&short.words[..]) else {
        return false;
    };
    let may_name_a_branch = added.len() <= 2 && short.words.last().is_some_and(is_trade);
    short.is_certain
        && short.words.len() > 1
        && !short.words.iter().all(is_trade)
        && (may_name_a_branch || added.iter().all(is_trade))
}
