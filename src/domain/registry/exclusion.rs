//! One entry of an exclusion list, and the reinstatement that lifts an entry of the federal list.

use std::fmt;

use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Birth, BirthAgreement, ListId, Npi,
    code::number_core,
    day_terms::{day_term, within},
    fields::ABOUT,
    names::{Names, plain},
};
use crate::storage::{
    Result,
    index::{Field, Pattern, Query, Terms},
    ledger::{Record, Records},
    log::Origin,
};

const CASE: Field = Field::named("exclusion.case");
/// Links an entry of the federal list and its reinstatement. See [`Exclusion::episodes`].
const EPISODE: Field = Field::named("exclusion.episode");
const LIST: Field = Field::named("exclusion.list");
const LICENSE: Field = Field::named("exclusion.license");
/// The last day of an exclusion that is still in force.
const LAST_DAY: Field = Field::named("exclusion.last-day");

/// A shorter license number agrees by chance too often.
const SHORTEST_TELLING_NUMBER: usize = 4;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exclusion {
    #[serde(default, skip_serializing_if = "ListId::is_leie")]
    pub list: ListId,
    pub last_name: String,
    pub first_name: String,
    /// The middle name, and any suffix.
    pub middle_name: String,
    pub business_name: String,
    /// The name, if the list has one cell for it that may be a person's or a business's.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub whole_name: String,
    /// The cells of former names, aliases and trade names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub other_names: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub owners: Vec<String>,
    pub born_on: Option<Date>,
    /// The year of birth, if the list has no more than that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub born_in: Option<i16>,
    pub npi: Option<Npi>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub more_npis: Vec<Npi>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub license_numbers: Vec<String>,
    /// The state of the address, which need not be where the person practices.
    pub state: String,
    /// The ground in the list's own words, such as the section 1128b4 of the statute.
    pub authority: String,
    pub excluded_on: Option<Date>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_day: Option<Date>,
    /// Whether it is over. This is stored, and not worked out at each read, so that one commit
    /// changes every protocol's answer. [`Self::due`] finds those for which it is out of date.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_ended: bool,
    /// A waiver is narrow, and the exclusion stands.
    pub waived_on: Option<Date>,
    /// The date of the file that first listed it as it is now.
    pub listed_as_of: Date,
    pub origin: Origin,
}

impl Exclusion {
    /// Computes an id from who was excluded and when, since the lists have no ids. Staff's
    /// decisions are stored under it, so how it is made must never change.
    pub fn case(&self) -> String {
        let mut text = format!(
            "{}/{}/{}",
            self.plain_names(),
            date_or_nothing(self.born_on),
            date_or_nothing(self.excluded_on)
        );
        if !self.list.is_leie() {
            text = format!("{}/{}/{text}", self.list, plain(&self.whole_name));
        }
        format!("x{:016x}", xxh3_64(text.as_bytes()))
    }

    fn plain_names(&self) -> String {
        [&self.last_name, &self.first_name, &self.business_name]
            .map(|name| plain(name))
            .join("/")
    }

    pub fn name(&self) -> String {
        let person = [&self.first_name, &self.middle_name, &self.last_name];
        let person = filled(&person.map(String::as_str), " ");
        filled(&[&person, &self.whole_name, &self.business_name], ", of ")
    }

    pub fn names(&self) -> Names {
        let mut names = Names::default();
        names.add_parts(&self.last_name, &self.first_name, &self.middle_name);
        names.add_whole(&self.whole_name);
        names.add_business(&self.business_name);
        for other in &self.other_names {
            names.add_alias(other);
        }
        names
    }

    /// If so, its NPI may be that of either.
    pub fn names_a_person_and_a_business(&self) -> bool {
        let has_person = !self.last_name.is_empty() || !self.whole_name.is_empty();
        has_person && !self.business_name.is_empty()
    }

    pub fn owners_names(&self) -> Names {
        let mut names = Names::default();
        for owner in &self.owners {
            names.add_alias(owner);
        }
        names
    }

    pub fn npis(&self) -> impl Iterator<Item = Npi> {
        self.npi.iter().chain(&self.more_npis).copied()
    }

    pub fn birth(&self) -> Option<Birth> {
        let year = self.born_in.map(Birth::Year);
        self.born_on.map(Birth::Date).or(year)
    }

    /// Whether it gives this license number, however either is written.
    pub fn has_license_number(&self, number: &str) -> bool {
        let Some(core) = telling_core(number) else {
            return false;
        };
        let mut numbers = self.license_numbers.iter();
        numbers.any(|own| number_core(own) == core)
    }

    pub fn with_license_number(number: &str) -> Option<Query> {
        let core = telling_core(number)?;
        Some(Query::Has(LICENSE, Pattern::Equal(core.into())))
    }

    pub fn of_case(records: &(impl Records + ?Sized), case: &str) -> Result<Vec<Self>> {
        Self::linked(records, CASE, case)
    }

    pub fn on_list(list: &ListId) -> Query {
        Query::Has(LIST, Pattern::Equal(list.to_string().into()))
    }

    /// Finds the exclusions that are stored as in force, and whose last day is before `today`.
    pub fn due(today: Date) -> Query {
        within(LAST_DAY, day_term(Date::MIN)..day_term(today))
    }

    /// Whether it has ended, or a reinstatement has lifted it.
    pub fn is_lifted(&self, records: &(impl Records + ?Sized)) -> Result<bool> {
        if self.has_ended {
            return Ok(true);
        }
        for episode in self.episodes() {
            let reinstatements = Reinstatement::linked(records, EPISODE, &episode)?;
            if reinstatements.iter().any(|other| other.lifts(self)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The keys that an entry of the federal list shares with its reinstatement: the day of the
    /// exclusion, with the name or with the NPI. Other lists end an entry in its own row.
    fn episodes(&self) -> Vec<String> {
        if !self.list.is_leie() {
            return Vec::new();
        }
        let day = date_or_nothing(self.excluded_on);
        let parties = self.npis().map(String::from).chain([self.plain_names()]);
        parties.map(|party| format!("{party}/{day}")).collect()
    }

    /// Says what happened, when and why, as in "excluded from Medicaid in Ohio on 2019-03-26".
    pub fn account(&self) -> String {
        let mut text = self.list.cause();
        text[..1].make_ascii_lowercase();
        if let Some(day) = self.excluded_on {
            text += &format!(" on {day}");
        }
        if let Some(day) = self.last_day {
            text += &format!(" through {day}");
        }
        if self.list.is_leie() {
            text += &format!(" under {}", self.authority);
        } else if !self.authority.is_empty() {
            text += &format!(" (the list says {:?})", self.authority);
        }
        if let Some(day) = self.waived_on {
            text += &format!(", with a waiver of {day}");
        }
        text
    }
}

fn date_or_nothing(date: Option<Date>) -> String {
    date.map(|date| date.to_string()).unwrap_or_default()
}

fn filled(parts: &[&str], separator: &str) -> String {
    let parts: Vec<_> = parts
        .iter()
        .copied()
        .filter(|part| !part.is_empty())
        .collect();
    parts.join(separator)
}

fn telling_core(number: &str) -> Option<String> {
    Some(number_core(number)).filter(|core| core.len() >= SHORTEST_TELLING_NUMBER)
}

/// Describes the exclusion in enough detail to tell namesakes apart. It may give a birth date, so
/// it is only for staff.
impl fmt::Display for Exclusion {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.name())?;
        if !self.state.is_empty() {
            write!(formatter, " of {}", self.state)?;
        }
        if let Some(birth) = self.birth() {
            write!(formatter, ", born {birth},")?;
        }
        write!(formatter, " was {}", self.account())
    }
}

impl Record for Exclusion {
    const KIND: &str = "exclusion";

    /// The federal list has a row for each ground. Another list may reword its ground, and has a
    /// row for each license or owner.
    fn id(&self) -> String {
        let npi = self.npi.as_ref().map_or("", Npi::as_str);
        if self.list.is_leie() {
            return format!("{}/{npi}/{}", self.case(), plain(&self.authority));
        }
        let mut details = vec![self.middle_name.clone()];
        details.extend(self.more_npis.iter().map(Npi::to_string));
        details.extend_from_slice(&self.license_numbers);
        details.extend_from_slice(&self.owners);
        details.extend_from_slice(&self.other_names);
        let hash = xxh3_64(plain(&details.concat()).as_bytes());
        format!("{}/{npi}/{hash:x}", self.case())
    }

    fn describe(&self, terms: &mut Terms) {
        terms.link(CASE, &self.case());
        terms.add(LIST, &[self.list.to_string().as_bytes()]);
        for npi in self.npis() {
            terms.link(ABOUT, npi.as_str());
        }
        for episode in self.episodes() {
            terms.link(EPISODE, &episode);
        }
        if self.has_ended {
            return;
        }
        if let Some(day) = self.last_day {
            terms.add(LAST_DAY, &[&day_term(day)]);
        }
        if self.list.is_sanction() {
            self.names().describe(terms);
            self.owners_names().describe(terms);
            for core in self
                .license_numbers
                .iter()
                .filter_map(|own| telling_core(own))
            {
                terms.add(LICENSE, &[core.as_bytes()]);
            }
        }
    }
}

/// Kept apart from the exclusion that it lifts, so that it does not matter which is imported first.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reinstatement {
    pub exclusion: Exclusion,
    pub reinstated_on: Date,
}

impl Reinstatement {
    /// Finds the exclusions on file that it lifts.
    pub fn lifted(&self, records: &(impl Records + ?Sized)) -> Result<Vec<Exclusion>> {
        let mut lifted = Vec::new();
        for episode in self.exclusion.episodes() {
            lifted.extend(Exclusion::linked(records, EPISODE, &episode)?);
        }
        lifted.retain(|exclusion| self.lifts(exclusion));
        Ok(lifted)
    }

    /// Decides about an exclusion of the same episode. Two NPIs settle it. Otherwise the birth
    /// dates, which the two files may write differently, must not be those of two people.
    fn lifts(&self, exclusion: &Exclusion) -> bool {
        if let Some((own, other)) = self.exclusion.npi.zip(exclusion.npi) {
            return own == other;
        }
        let births = self.exclusion.birth().zip(exclusion.birth());
        births.is_none_or(|(own, other)| own.compare(other) != BirthAgreement::Different)
    }
}

impl Record for Reinstatement {
    const KIND: &str = "reinstatement";

    fn id(&self) -> String {
        self.exclusion.id()
    }

    fn describe(&self, terms: &mut Terms) {
        for episode in self.exclusion.episodes() {
            terms.link(EPISODE, &episode);
        }
        if let Some(npi) = self.exclusion.npi {
            terms.link(ABOUT, npi.as_str());
        }
    }
}
