//! Everything on file about one provider.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{
    ABOUT, Decision, Exclusion, License, LicenseCode, Npi, Question, Reinstatement,
    nppes::{self, Address, Attached, Deactivation, Endpoint, OrganizationName, SideRows},
};
use crate::storage::{
    Result,
    ledger::{Record, Records},
    log::Space,
};

/// A way to name a provider.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Subject {
    Npi(Npi),
    License(LicenseCode),
}

impl FromStr for Subject {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        match text.bytes().all(|byte| byte.is_ascii_digit()) {
            true => text
                .parse()
                .map(Self::Npi)
                .map_err(|fault| format!("the NPI {text:?} {fault}")),
            false => text
                .parse()
                .map(Self::License)
                .map_err(|fault| format!("{text:?} is neither an NPI nor a license code: {fault}")),
        }
    }
}

impl TryFrom<String> for Subject {
    type Error = String;

    fn try_from(text: String) -> std::result::Result<Self, String> {
        text.parse()
    }
}

impl From<Subject> for String {
    fn from(subject: Subject) -> Self {
        subject.to_string()
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Npi(npi) => npi.fmt(formatter),
            Self::License(code) => code.fmt(formatter),
        }
    }
}

#[derive(Default)]
pub struct Provider {
    pub npis: Vec<Npi>,
    /// In the order of their codes. Applications are left out.
    pub licenses: Vec<License>,
    pub entry: Option<nppes::NppesProvider>,
    /// Those that no reactivation has undone.
    pub deactivations: Vec<Deactivation>,
    /// Those in force, by NPI or confirmed by staff.
    pub exclusions: Vec<Exclusion>,
    pub reinstatements: Vec<Reinstatement>,
    pub decisions: Vec<Decision>,
    attached: Vec<Attached>,
}

impl Provider {
    /// Takes the subjects for one provider. A license leads to its NPI, and that to the NPI's other licenses.
    pub fn gather(records: &(impl Records + ?Sized), subjects: &[Subject]) -> Result<Self> {
        let mut provider = Self::default();
        for subject in subjects {
            let license = match subject {
                Subject::Npi(npi) => {
                    provider.add_npi(records, *npi)?;
                    continue;
                }
                Subject::License(code) => {
                    License::get(records, code.as_str())?.filter(License::is_public)
                }
            };
            match license.as_ref().and_then(License::npi) {
                Some(npi) => provider.add_npi(records, npi)?,
                None => provider.licenses.extend(license),
            }
        }
        provider
            .licenses
            .sort_by(|a, b| a.stated.code.cmp(&b.stated.code));
        provider.licenses.dedup();
        for license in &provider.licenses {
            provider.decisions.extend(Decision::linked(
                records,
                ABOUT,
                license.stated.code.as_str(),
            )?);
        }
        for case in provider
            .decided_cases(true)
            .map(str::to_owned)
            .collect::<Vec<_>>()
        {
            provider
                .exclusions
                .extend(Exclusion::of_case(records, &case)?);
        }
        for exclusion in std::mem::take(&mut provider.exclusions) {
            if !provider.exclusions.contains(&exclusion) && !exclusion.is_lifted(records)? {
                provider.exclusions.push(exclusion);
            }
        }
        provider
            .exclusions
            .sort_by_key(|exclusion| exclusion.excluded_on);
        Ok(provider)
    }

    fn add_npi(&mut self, records: &(impl Records + ?Sized), npi: Npi) -> Result<()> {
        if self.npis.contains(&npi) {
            return Ok(());
        }
        self.npis.push(npi);
        let (mut entry, mut deactivation) = (None::<nppes::NppesProvider>, None::<Deactivation>);
        for fact in records.linked(Space::Public, ABOUT, npi.as_str())? {
            match fact.header.key.kind() {
                License::KIND => self.licenses.push(fact.parse()?),
                nppes::NppesProvider::KIND => entry = Some(fact.parse()?),
                Deactivation::KIND => deactivation = Some(fact.parse()?),
                Attached::KIND => self.attached.push(fact.parse()?),
                Exclusion::KIND => self.exclusions.push(fact.parse()?),
                Reinstatement::KIND => self.reinstatements.push(fact.parse()?),
                _ => self.decisions.push(fact.parse()?),
            }
        }
        let reactivated_on = entry.as_ref().and_then(|entry| entry.reactivated_on);
        self.deactivations.extend(
            deactivation
                .filter(|deactivation| reactivated_on.is_none_or(|on| on < deactivation.on)),
        );
        self.entry = self.entry.take().or(entry);
        Ok(())
    }

    /// Whether it adds anything to what a directory says of the provider.
    pub fn has_verified_facts(&self) -> bool {
        !(self.licenses.is_empty() && self.deactivations.is_empty() && self.exclusions.is_empty())
    }

    pub(super) fn decided_cases(&self, is_confirmed: bool) -> impl Iterator<Item = &str> {
        self.decisions
            .iter()
            .filter(move |decision| decision.is_confirmed == is_confirmed)
            .filter_map(|decision| match &decision.question {
                Question::Exclusion { case, .. } => Some(case.as_str()),
                Question::Link { .. } => None,
            })
    }

    fn side_rows(&self) -> impl Iterator<Item = &SideRows> {
        let is_current = |side: &&Attached| {
            self.entry
                .as_ref()
                .is_some_and(|entry| entry.npi == side.npi && side.is_current_for(entry))
        };
        self.attached
            .iter()
            .filter(is_current)
            .map(|side| &side.rows)
    }

    pub fn other_organization_names(&self) -> Vec<&OrganizationName> {
        let listed = self
            .side_rows()
            .filter_map(|rows| {
                if let SideRows::Names(names) = rows {
                    Some(names)
                } else {
                    None
                }
            })
            .flatten();
        let mut names: Vec<_> = self
            .entry
            .iter()
            .map(|entry| &entry.other_organization)
            .chain(listed)
            .filter(|other| !other.name.is_empty())
            .collect();
        names.sort();
        names.dedup();
        names
    }

    pub fn other_places(&self) -> impl Iterator<Item = &Address> {
        self.side_rows()
            .filter_map(|rows| {
                if let SideRows::Places(places) = rows {
                    Some(places)
                } else {
                    None
                }
            })
            .flatten()
    }

    pub fn endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        self.side_rows()
            .filter_map(|rows| {
                if let SideRows::Endpoints(endpoints) = rows {
                    Some(endpoints)
                } else {
                    None
                }
            })
            .flatten()
    }

    /// Each surname and first name on file, the boards' first. An organization has only the former.
    pub fn names(&self) -> Vec<(&str, &str)> {
        let mut names = Vec::new();
        for license in &self.licenses {
            names.extend(license.stated.names());
        }
        if let Some(entry) = &self.entry {
            names.extend(
                [&entry.name, &entry.other_name]
                    .map(|name| (name.last.as_str(), name.first.as_str())),
            );
            names.extend(entry.organization.iter().map(|name| (name.as_str(), "")));
        }
        names.retain(|(last, _)| !last.is_empty());
        names
    }
}
