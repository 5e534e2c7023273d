//! Works out a provider's standing from the facts on file, with its reasons and their sources.

use std::fmt;

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::{
    Exclusion, License, LicenseCode, LicenseStatus, Link, Npi, Provider, Reinstatement, Source,
    SourceKind, Standing,
    names::{name_key, plain},
    nppes::Deactivation,
};
use crate::storage::{
    Result,
    ledger::{Record, Records},
};

/// Who an assessment is for. A possible exclusion is only a name that matches, so the public must
/// never be told of one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Public,
    Staff,
}

/// The kind of fact that a [`StandingReason`] reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Ground {
    Excluded,
    PossibleExclusion,
    Reinstated,
    NpiDeactivated,
    License,
    BoardAction,
    NoLicense,
}

/// One fact that explains a standing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StandingReason {
    pub ground: Ground,
    /// The standing that this fact alone would give, or `None` if it is only for information.
    pub standing: Option<Standing>,
    /// The cause in a word or two, such as "Suspended".
    pub cause: String,
    pub text: String,
    /// The file and row that the fact came from.
    pub source: Option<String>,
}

/// How much of the exclusion list is loaded. Unless all of it is, finding no exclusion proves
/// nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ExclusionList {
    Loaded,
    SupplementsOnly,
    NotLoaded,
}

impl ExclusionList {
    pub fn of(records: &(impl Records + ?Sized)) -> Result<Self> {
        let whole_list = Source::national(records, SourceKind::ExclusionList)?;
        let supplement = Source::national(records, SourceKind::ExclusionSupplement)?;
        Ok(match (whole_list, supplement) {
            (Some(_), _) => Self::Loaded,
            (None, Some(_)) => Self::SupplementsOnly,
            (None, None) => Self::NotLoaded,
        })
    }

    /// Returns the warning that must go with an answer while the whole list is not loaded.
    pub fn caveat(self) -> Option<&'static str> {
        match self {
            Self::Loaded => None,
            Self::SupplementsOnly => Some(
                "EXCLUSIONS NOT CHECKED: only supplements are loaded, not the whole exclusion list",
            ),
            Self::NotLoaded => Some("EXCLUSIONS NOT CHECKED: no exclusion list is loaded"),
        }
    }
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
    pub exclusion_list: ExclusionList,
    pub sources: Vec<Source>,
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

    /// Works out the standing and its reasons, the worst first. `also_named` holds further surnames
    /// and first names that the asker knows the provider by.
    pub fn assess(
        &self,
        records: &(impl Records + ?Sized),
        audience: Audience,
        also_named: &[(&str, &str)],
    ) -> Result<Assessment> {
        let mut reasons = self.reasons();
        if audience == Audience::Staff {
            for exclusion in self.possible_exclusions(records, also_named)? {
                reasons.push(StandingReason {
                    ground: Ground::PossibleExclusion,
                    standing: Some(Standing::Review),
                    cause: "Possibly excluded".into(),
                    text: format!("possible exclusion {}: {exclusion}", exclusion.case()),
                    source: Some(exclusion.origin.public()),
                });
            }
            reasons.extend(self.licenses.iter().flat_map(action_reasons));
        }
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
            licenses: self.licenses.iter().map(held).collect(),
            exclusion_list: ExclusionList::of(records)?,
            sources: self.sources(records)?,
        })
    }

    /// Reads the rosters that list the provider's licenses, and then the national lists.
    fn sources(&self, records: &(impl Records + ?Sized)) -> Result<Vec<Source>> {
        let mut ids: Vec<_> = self
            .licenses
            .iter()
            .map(|license| license.source.as_str())
            .collect();
        ids.sort_unstable();
        ids.dedup();
        ids.extend([
            SourceKind::Nppes.id(),
            SourceKind::ExclusionList.id(),
            SourceKind::ExclusionSupplement.id(),
        ]);
        let mut sources = Vec::new();
        for id in ids {
            sources.extend(Source::get(records, id)?);
        }
        Ok(sources)
    }

    /// Finds the exclusions in force under one of the provider's names that staff have not decided
    /// on. If both the exclusion and the provider have an NPI, the NPIs decide and the name is
    /// ignored.
    pub fn possible_exclusions(
        &self,
        records: &(impl Records + ?Sized),
        also_named: &[(&str, &str)],
    ) -> Result<Vec<Exclusion>> {
        let mut possible: Vec<Exclusion> = Vec::new();
        let is_organization = self
            .entry
            .as_ref()
            .is_some_and(|entry| entry.organization.is_some());
        for &(last, first) in self.names().iter().chain(also_named) {
            let key = match name_key(last, first) {
                Some(key) => key,
                None if is_organization => plain(last),
                None => continue,
            };
            for exclusion in Exclusion::named(records, &key)? {
                if exclusion.npi.is_some() && !self.npis.is_empty() {
                    continue;
                }
                let case = exclusion.case();
                if !self.has_decided(&case)
                    && possible.iter().all(|known| known.case() != case)
                    && !exclusion.is_lifted(records)?
                {
                    possible.push(exclusion);
                }
            }
        }
        Ok(possible)
    }

    /// Lists the reasons that the public may see.
    fn reasons(&self) -> Vec<StandingReason> {
        let mut reasons = Vec::new();
        reasons.extend(self.exclusions.iter().map(exclusion_reason));
        reasons.extend(self.deactivations.iter().map(deactivation_reason));
        let has_active = self
            .licenses
            .iter()
            .any(|license| license.status().is_active());
        reasons.extend(
            self.licenses
                .iter()
                .map(|license| license_reason(license, has_active)),
        );
        if self.licenses.is_empty() {
            reasons.push(StandingReason {
                ground: Ground::NoLicense,
                standing: Some(Standing::Unknown),
                cause: "No license on file".into(),
                text: "no license is on file".into(),
                source: None,
            });
        }
        reasons.extend(self.reinstatements.iter().map(reinstatement_reason));
        reasons
    }
}

fn exclusion_reason(exclusion: &Exclusion) -> StandingReason {
    let waiver = match exclusion.waived_on {
        Some(date) => format!(", with a waiver of {date}"),
        None => String::new(),
    };
    StandingReason {
        ground: Ground::Excluded,
        standing: Some(Standing::Barred),
        cause: "Excluded from federal programs".into(),
        text: format!(
            "excluded from federal programs on {} under {}{waiver}",
            exclusion.excluded_on, exclusion.authority
        ),
        source: Some(exclusion.origin.public()),
    }
}

fn deactivation_reason(deactivation: &Deactivation) -> StandingReason {
    StandingReason {
        ground: Ground::NpiDeactivated,
        standing: Some(Standing::Barred),
        cause: "NPI deactivated".into(),
        text: format!(
            "the NPI {} was deactivated on {}",
            deactivation.npi, deactivation.on
        ),
        source: Some(deactivation.origin.public()),
    }
}

fn reinstatement_reason(reinstatement: &Reinstatement) -> StandingReason {
    let exclusion = &reinstatement.exclusion;
    StandingReason {
        ground: Ground::Reinstated,
        standing: None,
        cause: "Reinstated".into(),
        text: format!(
            "reinstated on {} after an exclusion of {}",
            reinstatement.reinstated_on, exclusion.excluded_on
        ),
        source: Some(exclusion.origin.public()),
    }
}

fn worst(reasons: &[StandingReason]) -> Standing {
    reasons
        .iter()
        .filter_map(|reason| reason.standing)
        .min()
        .unwrap_or(Standing::Unknown)
}

fn cause_of_worst(reasons: &[StandingReason]) -> String {
    let standing = worst(reasons);
    let deciding = reasons
        .iter()
        .find(|reason| reason.standing == Some(standing));
    deciding
        .map(|reason| reason.cause.clone())
        .unwrap_or_default()
}

/// Lists a license's board actions for staff. They bear on the standing only through the license's
/// status.
fn action_reasons(license: &License) -> impl Iterator<Item = StandingReason> {
    license.actions().map(|action| StandingReason {
        ground: Ground::BoardAction,
        standing: None,
        cause: action.kind.label().into(),
        text: format!("{} has on its record: {action}", license.stated.code),
        source: None,
    })
}

fn license_reason(license: &License, has_active: bool) -> StandingReason {
    let standing = license.standing();
    // Letting one state's license lapse says nothing against someone who holds another.
    let is_harmless = standing == Standing::Lapsed && has_active;
    let cause = if standing == Standing::Good {
        "In good standing"
    } else {
        license.label()
    };
    StandingReason {
        ground: Ground::License,
        standing: if is_harmless { None } else { Some(standing) },
        cause: cause.into(),
        text: license.explanation(),
        source: Some(license.origin.public()),
    }
}

impl fmt::Display for StandingReason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text)?;
        if let Some(source) = &self.source {
            write!(formatter, " ({source})")?;
        }
        Ok(())
    }
}

/// Whether the provider has this surname on file, ignoring case, accents and punctuation.
pub fn name_matches(provider: &Provider, last: &str) -> bool {
    provider
        .names()
        .iter()
        .any(|(own, _)| plain(own) == plain(last))
}
