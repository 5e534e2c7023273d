//! Everything on file about one provider.

use std::collections::BTreeSet;

use super::{
    Evidence, Exclusion, License, LicenseCode, MatchGrounds, Npi, Party, PrivateDetails,
    Reinstatement, StaffDecision, Subject, SyncedFacts,
    fields::ABOUT,
    names::Names,
    nppes::{
        Address, Deactivation, Endpoint, NppesProvider, OrganizationName, SideFileRecord, SideRows,
    },
};
use crate::storage::{
    Result,
    ledger::{Record, Records},
    log::Space,
};

/// The facts about one provider, collected by [`Provider::gather`]. It is not stored.
#[derive(Default)]
pub struct Provider {
    pub npis: Vec<Npi>,
    /// The public licenses, in the order of their codes. Applications are left out.
    pub licenses: Vec<License>,
    /// The NPPES entry of the first NPI that has one.
    pub entry: Option<NppesProvider>,
    /// The deactivations of its NPIs that no reactivation has undone.
    pub deactivations: Vec<Deactivation>,
    /// The exclusions in force that name its NPI or that staff confirmed, oldest first.
    pub exclusions: Vec<Exclusion>,
    /// The other entries that name its NPI: ended or dismissed exclusions, and opt-outs.
    pub other_entries: Vec<Exclusion>,
    pub reinstatements: Vec<Reinstatement>,
    pub decisions: Vec<StaffDecision>,
    /// What the servers that this one follows say.
    pub synced: Vec<SyncedFacts>,
    attached: Vec<SideFileRecord>,
}

impl Provider {
    /// Collects all the facts about the subjects, which are taken to name one provider. A license
    /// leads to its NPI, and that to the NPI's other licenses.
    pub fn gather(records: &(impl Records + ?Sized), subjects: &[Subject]) -> Result<Self> {
        let mut provider = Self::default();
        for subject in subjects {
            match subject {
                Subject::Npi(npi) => provider.add_npi(records, *npi)?,
                Subject::License(code) => provider.add_license(records, code)?,
            }
        }
        provider
            .licenses
            .sort_by(|a, b| a.stated.code.cmp(&b.stated.code));
        provider.licenses.dedup();
        for license in &provider.licenses {
            let code = license.stated.code.as_str();
            provider
                .decisions
                .extend(StaffDecision::linked(records, ABOUT, code)?);
        }
        provider.add_synced(records, subjects)?;
        provider.resolve_exclusions(records)?;
        Ok(provider)
    }

    fn add_synced(&mut self, records: &(impl Records + ?Sized), asked: &[Subject]) -> Result<()> {
        let mut subjects: BTreeSet<_> = asked.iter().map(Subject::to_string).collect();
        subjects.extend(self.npis.iter().map(Npi::to_string));
        subjects.extend(
            self.licenses
                .iter()
                .map(|license| license.stated.code.to_string()),
        );
        for subject in subjects {
            for facts in SyncedFacts::about(records, &subject)? {
                if self
                    .synced
                    .iter()
                    .all(|known| known.practitioner != facts.practitioner)
                {
                    self.synced.push(facts);
                }
            }
        }
        // A license that only a followed server has may still be that of someone excluded here.
        if self.licenses.is_empty() {
            let npis: Vec<_> = self
                .synced
                .iter()
                .flat_map(|facts| facts.npis.clone())
                .collect();
            for npi in npis {
                self.add_npi(records, npi)?;
            }
        }
        Ok(())
    }

    fn all_licenses(&self) -> impl Iterator<Item = &License> {
        let synced = self.synced.iter().flat_map(|facts| &facts.licenses);
        self.licenses.iter().chain(synced)
    }

    /// Each license, in the worst of its local and its synced versions.
    pub fn governing_licenses(&self) -> Vec<&License> {
        let mut all: Vec<_> = self.all_licenses().collect();
        all.sort_by_key(|license| (&license.stated.code, license.status().standing()));
        all.dedup_by_key(|license| &license.stated.code);
        all
    }

    /// Adds the exclusions that staff confirmed, then sets aside those that do not bar.
    fn resolve_exclusions(&mut self, records: &(impl Records + ?Sized)) -> Result<()> {
        let mut candidates = std::mem::take(&mut self.exclusions);
        for case in self.confirmed_cases() {
            candidates.extend(Exclusion::of_case(records, case)?);
        }
        for exclusion in candidates {
            let case = exclusion.case();
            if self
                .exclusions
                .iter()
                .any(|known| known.case() == case && known.authority == exclusion.authority)
            {
                continue;
            }
            if exclusion.has_ended
                || !exclusion.list.is_sanction()
                || self.dismissal_of_npi_match(&case).is_some()
            {
                self.other_entries.push(exclusion);
            } else if !exclusion.is_lifted(records)? {
                self.exclusions.push(exclusion);
            }
        }
        self.exclusions
            .sort_by_key(|exclusion| exclusion.excluded_on);
        Ok(())
    }

    fn add_license(&mut self, records: &(impl Records + ?Sized), code: &LicenseCode) -> Result<()> {
        let Some(license) = License::get(records, code.as_str())?.filter(License::is_public) else {
            return Ok(());
        };
        match license.npi() {
            Some(npi) => self.add_npi(records, npi)?,
            None => self.licenses.push(license),
        }
        Ok(())
    }

    fn add_npi(&mut self, records: &(impl Records + ?Sized), npi: Npi) -> Result<()> {
        if self.npis.contains(&npi) {
            return Ok(());
        }
        self.npis.push(npi);
        let mut entry: Option<NppesProvider> = None;
        let mut deactivation: Option<Deactivation> = None;
        for fact in records.linked(Space::Public, ABOUT, npi.as_str())? {
            match fact.header.key.kind() {
                License::KIND => self.licenses.push(fact.parse()?),
                NppesProvider::KIND => entry = Some(fact.parse()?),
                Deactivation::KIND => deactivation = Some(fact.parse()?),
                SideFileRecord::KIND => self.attached.push(fact.parse()?),
                Exclusion::KIND => self.exclusions.push(fact.parse()?),
                Reinstatement::KIND => self.reinstatements.push(fact.parse()?),
                _ => self.decisions.push(fact.parse()?),
            }
        }
        let reactivated_on = entry.as_ref().and_then(|entry| entry.reactivated_on);
        if let Some(deactivation) = deactivation
            && reactivated_on.is_none_or(|on| on < deactivation.on)
        {
            self.deactivations.push(deactivation);
        }
        if self.entry.is_none() {
            self.entry = entry;
        }
        Ok(())
    }

    /// Whether there are facts to add to a Practitioner that someone submitted for this provider.
    pub fn has_verified_facts(&self) -> bool {
        !(self.licenses.is_empty() && self.deactivations.is_empty() && self.exclusions.is_empty())
    }

    /// The exclusion cases that staff confirmed to be about this provider.
    fn confirmed_cases(&self) -> impl Iterator<Item = &str> {
        self.decisions
            .iter()
            .filter(|decision| decision.is_confirmed)
            .filter_map(|decision| decision.question.case())
    }

    /// Finds the decision that a list has this provider's NPI by mistake.
    pub(super) fn dismissal_of_npi_match(&self, case: &str) -> Option<&StaffDecision> {
        if self.confirmed_cases().any(|confirmed| confirmed == case) {
            return None;
        }
        let grounds = MatchGrounds::new(&[Evidence::SameNpi], None);
        let mut decisions = self.decisions.iter();
        decisions.find(|decision| decision.settles(case, &grounds))
    }

    /// The rows from NPPES's side files that are not older than the provider's entry.
    fn side_rows(&self) -> impl Iterator<Item = &SideRows> {
        let is_current = |side: &&SideFileRecord| {
            self.entry
                .as_ref()
                .is_some_and(|entry| entry.npi == side.npi && side.is_current_for(entry))
        };
        self.attached
            .iter()
            .filter(is_current)
            .map(|side| &side.rows)
    }

    /// Lists the other names that NPPES has for an organization, sorted and without repeats.
    pub fn other_organization_names(&self) -> Vec<&OrganizationName> {
        let listed = self
            .side_rows()
            .filter_map(|rows| match rows {
                SideRows::Names(names) => Some(names),
                _ => None,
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

    /// The practice locations that NPPES lists besides the primary one.
    pub fn other_places(&self) -> impl Iterator<Item = &Address> {
        self.side_rows()
            .filter_map(|rows| match rows {
                SideRows::Places(places) => Some(places),
                _ => None,
            })
            .flatten()
    }

    pub fn endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        self.side_rows()
            .filter_map(|rows| match rows {
                SideRows::Endpoints(endpoints) => Some(endpoints),
                _ => None,
            })
            .flatten()
    }

    /// Lists each surname and first name on file, the boards' before NPPES's. An organization's
    /// name is given as a surname with an empty first name.
    pub fn names(&self) -> Vec<(&str, &str)> {
        let mut names = Vec::new();
        for license in self.all_licenses() {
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

    /// Every name on file, in the form in which names are compared.
    pub fn known_names(&self) -> Names {
        let mut names = Names::default();
        for License { stated, .. } in self.all_licenses() {
            let rest = [&stated.middle_name, &stated.suffix]
                .map(|part| part.as_deref().unwrap_or_default());
            for (last, first) in stated.names() {
                names.add_parts(last, first, &rest.join(" "));
            }
        }
        if let Some(entry) = &self.entry {
            for name in [&entry.name, &entry.other_name] {
                let rest = format!("{} {}", name.middle, name.suffix);
                names.add_parts(&name.last, &name.first, &rest);
            }
            names.add_business(entry.organization.as_deref().unwrap_or_default());
        }
        for other in self.other_organization_names() {
            names.add_business(&other.name);
        }
        names
    }

    /// Whether a name on file has this surname, or part of it.
    pub fn has_surname(&self, last: &str) -> bool {
        let mut wanted = Names::of_parts(last, "");
        // A surname is taken apart only beside a first name, and any will do.
        wanted.add_parts(last, "x", "");
        self.known_names().share_a_surname(&wanted)
    }

    /// Gathers what the matcher can use. It reads the birth date, so it is only for staff.
    pub fn as_party(&self, records: &(impl Records + ?Sized)) -> Result<Party> {
        let mut party = Party {
            names: self.known_names(),
            npis: self.npis.clone(),
            ..Party::default()
        };
        for license in &self.licenses {
            let code = &license.stated.code;
            party.license_numbers.push(code.number().into());
            party.states.push(code.state().into());
            let details = PrivateDetails::get(records, code.as_str())?;
            party.birth = party.birth.max(details.and_then(|details| details.birth));
        }
        if let Some(entry) = &self.entry {
            let official = &entry.official;
            party
                .officials
                .add_parts(&official.last, &official.first, &official.middle);
            party.states.push(entry.practice.state.clone());
            if entry.organization.is_none() {
                let claimed = entry
                    .taxonomies
                    .iter()
                    .map(|taxonomy| taxonomy.license.clone());
                party.license_numbers.extend(claimed);
            }
        }
        party.states.retain(|state| !state.is_empty());
        Ok(party)
    }
}
