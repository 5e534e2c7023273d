//! The OIG's List of Excluded Individuals and Entities (LEIE).

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::{
    Npi,
    fields::ABOUT,
    names::{name_key, plain},
};
use crate::storage::{
    Result,
    index::{Field, Terms},
    ledger::{Record, Records},
    log::Origin,
};

const CASE: Field = Field::named("exclusion.case");
const NAME: Field = Field::named("exclusion.name");

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exclusion {
    pub last_name: String,
    pub first_name: String,
    pub middle_name: String,
    pub business_name: String,
    pub born_on: Option<Date>,
    pub npi: Option<Npi>,
    /// The state of the address, which need not be where the person practices.
    pub state: String,
    /// The section of the statute, such as 1128b4.
    pub authority: String,
    pub excluded_on: Date,
    /// A waiver is narrow, and the exclusion stands.
    pub waived_on: Option<Date>,
    /// The newest exclusion date in the file that first listed it, which stands for that file's
    /// date.
    pub listed_as_of: Date,
    pub origin: Origin,
}

impl Exclusion {
    /// Computes an id from who was excluded and when, since the list has no ids. The reinstatement
    /// that lifts this exclusion has the same one.
    pub fn case(&self) -> String {
        let names = [&self.last_name, &self.first_name, &self.business_name]
            .map(|name| plain(name))
            .join("/");
        let born = self
            .born_on
            .map(|date| date.to_string())
            .unwrap_or_default();
        format!(
            "x{:016x}",
            xxhash_rust::xxh3::xxh3_64(format!("{names}/{born}/{}", self.excluded_on).as_bytes())
        )
    }

    pub fn name(&self) -> String {
        let parts = [
            &self.first_name,
            &self.middle_name,
            &self.last_name,
            &self.business_name,
        ];
        parts
            .map(String::as_str)
            .into_iter()
            .filter(|part| !part.is_empty())
            .collect::<Vec<_>>()
            .join(" ")
    }

    pub fn of_case(records: &(impl Records + ?Sized), case: &str) -> Result<Vec<Self>> {
        Self::linked(records, CASE, case)
    }

    pub fn named(records: &(impl Records + ?Sized), key: &str) -> Result<Vec<Self>> {
        Self::linked(records, NAME, key)
    }

    pub fn name_key(&self) -> Option<String> {
        name_key(&self.last_name, &self.first_name)
            .or_else(|| Some(plain(&self.business_name)).filter(|name| !name.is_empty()))
    }

    pub fn is_lifted(&self, records: &(impl Records + ?Sized)) -> Result<bool> {
        let fits = |other: &Reinstatement| {
            self.npi
                .zip(other.exclusion.npi)
                .is_none_or(|(own, named)| own == named)
        };
        Ok(Reinstatement::linked(records, CASE, &self.case())?
            .iter()
            .any(fits))
    }
}

/// Describes the exclusion in enough detail to tell namesakes apart.
impl std::fmt::Display for Exclusion {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let born = self
            .born_on
            .map_or(String::new(), |date| format!(", born {date},"));
        write!(
            formatter,
            "{} of {}{born} was excluded on {} under {}",
            self.name(),
            self.state,
            self.excluded_on,
            self.authority
        )
    }
}

impl Record for Exclusion {
    const KIND: &str = "exclusion";

    fn id(&self) -> String {
        format!(
            "{}/{}/{}",
            self.case(),
            self.npi.as_ref().map_or("", Npi::as_str),
            plain(&self.authority)
        )
    }

    fn describe(&self, terms: &mut Terms) {
        terms.link(CASE, &self.case());
        if let Some(npi) = self.npi {
            terms.link(ABOUT, npi.as_str());
        }
        if let Some(key) = self.name_key() {
            terms.link(NAME, &key);
        }
    }
}

/// Kept apart from the exclusion that it lifts, so that it does not matter which is imported first.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reinstatement {
    pub exclusion: Exclusion,
    pub reinstated_on: Date,
}

impl Record for Reinstatement {
    const KIND: &str = "reinstatement";

    fn id(&self) -> String {
        self.exclusion.id()
    }

    fn describe(&self, terms: &mut Terms) {
        terms.link(CASE, &self.exclusion.case());
        if let Some(npi) = self.exclusion.npi {
            terms.link(ABOUT, npi.as_str());
        }
    }
}
