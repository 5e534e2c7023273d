//! Works out a provider's standing from the facts on file, with its reasons and their sources.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    Footing, License, LicenseCode, LicenseStatus, Link, ListCoverage, MatchGrade, NameMatch, Npi,
    Party, Provider, Source, SourceKind, StaffDecision, Standing,
    reasons::{StandingReason, action_reasons, cause_of_worst, worst},
};
use crate::{
    fhir::{items, text},
    storage::{
        Result,
        ledger::{Record, Records},
    },
};

/// Who an assessment is for. A possible exclusion is only a name that matches, so the public must
/// never be told of one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Public,
    Staff,
}

/// A summary of one of the provider's licenses.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeldLicense {
    pub code: LicenseCode,
    pub is_active: bool,
    pub status: LicenseStatus,
    pub board_status: String,
    pub expires: Option<Date>,
    pub link: Option<Link>,
}

/// A provider's standing, with all that it rests on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Assessment {
    pub standing: Standing,
    /// What people are shown in place of the standing, such as "Suspended".
    pub cause: String,
    pub name: String,
    pub npi: Option<Npi>,
    pub reasons: Vec<StandingReason>,
    pub licenses: Vec<HeldLicense>,
    #[serde(flatten)]
    pub coverage: ListCoverage,
    pub sources: Vec<Source>,
}

/// What the asker knows of the provider, beyond the record.
#[derive(Clone, Default)]
pub struct AskedParty {
    pub party: Party,
    /// The name under which staff decide about someone who has no NPI or license.
    pub name: String,
}

impl AskedParty {
    /// Takes the names of a FHIR person or organization.
    pub fn of_resource(resource: &Value) -> Self {
        let mut asked = Self::default();
        let names = &mut asked.party.names;
        let mut shown = Vec::new();
        for name in items(&resource["name"])
            .iter()
            .chain(items(&resource["alias"]))
        {
            let given: Vec<_> = items(&name["given"]).iter().filter_map(text).collect();
            if let Some(business) = text(name) {
                names.add_business(business);
                shown.push(business.to_owned());
            } else if let Some(last) = text(&name["family"]) {
                names.add_parts(last, &given.join(" "), "");
                shown.push(format!("{} {last}", given.first().unwrap_or(&"")));
            } else if let Some(whole) = text(&name["text"]) {
                names.add_whole(whole);
                shown.push(whole.to_owned());
            }
        }
        asked.name = shown.first().map_or("", |name| name.trim()).into();
        asked
    }
}

impl Assessment {
    /// Takes out what it says of each license that the reader may not see. The standing stays.
    pub fn hide_licenses(&mut self, is_hidden: impl Fn(&LicenseCode) -> bool) {
        let (hidden, shown) = std::mem::take(&mut self.licenses)
            .into_iter()
            .partition::<Vec<_>, _>(|license| is_hidden(&license.code));
        self.licenses = shown;
        for license in hidden {
            self.reasons
                .retain(|reason| !reason.text.contains(license.code.as_str()));
            self.sources
                .retain(|source| source.kind != SourceKind::Roster);
        }
    }
}

impl Provider {
    /// Returns the standing that the public sees, which no possible exclusion affects.
    pub fn standing(&self) -> Standing {
        worst(&self.reasons())
    }

    /// The cause of the public standing, such as "Suspended".
    pub fn cause(&self) -> String {
        cause_of_worst(&self.reasons())
    }

    /// Works out the standing and its reasons, the worst first.
    pub fn assess(
        &self,
        records: &(impl Records + ?Sized),
        audience: Audience,
        asked: &AskedParty,
    ) -> Result<Assessment> {
        self.assess_against(records, &Footing::of(records)?, audience, asked)
    }

    /// Does the same with the footing at hand, which saves reading it for each of many people.
    pub fn assess_against(
        &self,
        records: &(impl Records + ?Sized),
        footing: &Footing,
        audience: Audience,
        asked: &AskedParty,
    ) -> Result<Assessment> {
        let mut reasons = self.reasons();
        if audience == Audience::Staff {
            self.add_cases(&mut reasons);
            let mut party = self.as_party(records)?;
            party.extend(&asked.party);
            let mut decisions = self.decisions.clone();
            if !asked.name.is_empty() {
                decisions.extend(StaffDecision::about_name(records, &asked.name)?);
            }
            reasons.extend(self.match_reasons(party.name_matches(records)?, &decisions));
            reasons.extend(self.licenses.iter().flat_map(action_reasons));
        }
        let mut shortfalls = footing.shortfalls.iter();
        reasons.extend(shortfalls.find_map(|shortfall| shortfall.reason_for(self)));
        reasons.sort_by_key(|reason| (reason.standing.is_none(), reason.standing));

        let held = |license: &License| HeldLicense {
            code: license.stated.code.clone(),
            is_active: license.is_in_force(),
            status: license.status(),
            board_status: license.stated.board_status.clone(),
            expires: license.stated.date_expires,
            link: license.holder.map(|(_, link)| link),
        };
        let name = match self.names().first() {
            Some((last, first)) => format!("{first} {last}").trim().into(),
            None => String::new(),
        };
        Ok(Assessment {
            standing: worst(&reasons),
            cause: cause_of_worst(&reasons),
            name,
            npi: self.npis.first().copied(),
            reasons,
            licenses: self.governing_licenses().into_iter().map(held).collect(),
            coverage: ListCoverage::on(footing),
            sources: [self.sources(records)?, footing.lists.clone()].concat(),
        })
    }

    /// Finds the matches with what is on file that await a decision by staff.
    pub fn open_matches(&self, records: &(impl Records + ?Sized)) -> Result<Vec<NameMatch>> {
        let mut matches = self.as_party(records)?.name_matches(records)?;
        matches.retain(|found| {
            let case = found.exclusion.case();
            let settles = |decision: &StaffDecision| decision.settles(&case, &found.grounds);
            found.grade != MatchGrade::Cleared
                && !self.decisions.iter().any(settles)
                && self.exclusions.iter().all(|own| own.case() != case)
        });
        Ok(matches)
    }

    /// Reads the rosters that list the provider's licenses, and then NPPES.
    fn sources(&self, records: &(impl Records + ?Sized)) -> Result<Vec<Source>> {
        let mut ids: Vec<_> = self
            .licenses
            .iter()
            .map(|license| license.source.as_str())
            .collect();
        ids.sort_unstable();
        ids.dedup();
        ids.push(SourceKind::Nppes.id());
        let mut sources = Vec::new();
        for id in ids {
            sources.extend(Source::get(records, id)?);
        }
        Ok(sources)
    }
}
