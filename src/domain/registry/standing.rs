//! A provider's standing: the one answer that every protocol gives, with its reasons and their sources.

use std::fmt;

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::{
    Exclusion, License, LicenseCode, LicenseStatus, Link, Npi, Provider, Reinstatement, Source,
    SourceKind, name_key, plain,
};
use crate::storage::{
    Result,
    ledger::{Record, Records},
};

/// Worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    Barred,
    Review,
    Lapsed,
    Restricted,
    Good,
    Unknown,
}

impl fmt::Display for Standing {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// A possible exclusion is only a name that matches, so the public is never told of one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Public,
    Staff,
}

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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reason {
    pub ground: Ground,
    /// What this alone would make the standing, if it bears on it.
    pub standing: Option<Standing>,
    /// The cause in a word or two, such as "Suspended".
    pub cause: String,
    pub text: String,
    /// The file and row.
    pub source: Option<String>,
}

/// What "no exclusion was found" is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ExclusionList {
    Loaded,
    SupplementsOnly,
    NotLoaded,
}

impl ExclusionList {
    pub fn of(records: &(impl Records + ?Sized)) -> Result<Self> {
        Ok(
            match [SourceKind::ExclusionList, SourceKind::ExclusionSupplement]
                .map(|kind| Source::national(records, kind))
            {
                [Err(error), _] | [_, Err(error)] => return Err(error),
                [Ok(Some(_)), _] => Self::Loaded,
                [_, Ok(Some(_))] => Self::SupplementsOnly,
                _ => Self::NotLoaded,
            },
        )
    }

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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeldLicense {
    pub code: LicenseCode,
    pub is_active: bool,
    pub status: LicenseStatus,
    pub board_status: String,
    pub expires: Option<Date>,
    pub link: Option<Link>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Assessment {
    pub standing: Standing,
    /// What people are shown in place of the standing, such as "Suspended".
    pub cause: String,
    pub name: String,
    pub npi: Option<Npi>,
    pub reasons: Vec<Reason>,
    pub licenses: Vec<HeldLicense>,
    pub exclusion_list: ExclusionList,
    pub sources: Vec<Source>,
}

impl Provider {
    /// As the public sees it.
    pub fn standing(&self) -> Standing {
        worst(&self.reasons())
    }

    /// The cause of the public standing, such as "Suspended".
    pub fn cause(&self) -> String {
        cause_of_worst(&self.reasons())
    }

    /// `also_named` are surnames and first names that the asker knows the provider by.
    pub fn assess(
        &self,
        records: &(impl Records + ?Sized),
        audience: Audience,
        also_named: &[(&str, &str)],
    ) -> Result<Assessment> {
        let mut reasons = self.reasons();
        if audience == Audience::Staff {
            for exclusion in self.possible_exclusions(records, also_named)? {
                reasons.push(Reason {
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

        let mut ids: Vec<_> = self
            .licenses
            .iter()
            .map(|license| license.source.as_str())
            .collect();
        ids.sort_unstable();
        ids.dedup();
        ids.extend(
            [
                SourceKind::Nppes,
                SourceKind::ExclusionList,
                SourceKind::ExclusionSupplement,
            ]
            .map(SourceKind::id),
        );
        let held = |license: &License| HeldLicense {
            code: license.stated.code.clone(),
            is_active: license.is_in_force(),
            status: license.status(),
            board_status: license.stated.board_status.clone(),
            expires: license.stated.date_expires,
            link: license.holder.map(|(_, link)| link),
        };
        Ok(Assessment {
            standing: worst(&reasons),
            cause: cause_of_worst(&reasons),
            name: self.names().first().map_or(String::new(), |(last, first)| {
                format!("{first} {last}").trim().into()
            }),
            npi: self.npis.first().copied(),
            reasons,
            licenses: self.licenses.iter().map(held).collect(),
            exclusion_list: ExclusionList::of(records)?,
            sources: ids
                .into_iter()
                .filter_map(|id| Source::get(records, id).transpose())
                .collect::<Result<_>>()?,
        })
    }

    /// Exclusions in force under one of the provider's names that staff have not decided on, unless both sides
    /// have NPIs, which settle it.
    pub fn possible_exclusions(
        &self,
        records: &(impl Records + ?Sized),
        also_named: &[(&str, &str)],
    ) -> Result<Vec<Exclusion>> {
        let mut possible: Vec<Exclusion> = Vec::new();
        for &(last, first) in self.names().iter().chain(also_named) {
            let is_organization = self
                .entry
                .as_ref()
                .is_some_and(|entry| entry.organization.is_some());
            let Some(key) = name_key(last, first).or_else(|| is_organization.then(|| plain(last)))
            else {
                continue;
            };
            for exclusion in Exclusion::named(records, &key)?
                .into_iter()
                .filter(|exclusion| exclusion.npi.is_none() || self.npis.is_empty())
            {
                let case = exclusion.case();
                let is_settled = self
                    .decided_cases(true)
                    .chain(self.decided_cases(false))
                    .any(|decided| decided == case);
                if !is_settled
                    && possible.iter().all(|known| known.case() != case)
                    && !exclusion.is_lifted(records)?
                {
                    possible.push(exclusion);
                }
            }
        }
        Ok(possible)
    }

    fn reasons(&self) -> Vec<Reason> {
        let mut reasons = Vec::new();
        for Exclusion {
            excluded_on,
            authority,
            waived_on,
            origin,
            ..
        } in &self.exclusions
        {
            let waiver =
                waived_on.map_or(String::new(), |date| format!(", with a waiver of {date}"));
            reasons.push(Reason {
                ground: Ground::Excluded,
                standing: Some(Standing::Barred),
                cause: "Excluded from federal programs".into(),
                text: format!(
                    "excluded from federal programs on {excluded_on} under {authority}{waiver}"
                ),
                source: Some(origin.public()),
            });
        }
        for deactivation in &self.deactivations {
            reasons.push(Reason {
                ground: Ground::NpiDeactivated,
                standing: Some(Standing::Barred),
                cause: "NPI deactivated".into(),
                text: format!(
                    "the NPI {} was deactivated on {}",
                    deactivation.npi, deactivation.on
                ),
                source: Some(deactivation.origin.public()),
            });
        }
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
            reasons.push(Reason {
                ground: Ground::NoLicense,
                standing: Some(Standing::Unknown),
                cause: "No license on file".into(),
                text: "no license is on file".into(),
                source: None,
            });
        }
        for Reinstatement {
            reinstated_on,
            exclusion,
        } in &self.reinstatements
        {
            reasons.push(Reason {
                ground: Ground::Reinstated,
                standing: None,
                cause: "Reinstated".into(),
                text: format!(
                    "reinstated on {reinstated_on} after an exclusion of {}",
                    exclusion.excluded_on
                ),
                source: Some(exclusion.origin.public()),
            });
        }
        reasons
    }
}

fn worst(reasons: &[Reason]) -> Standing {
    reasons
        .iter()
        .filter_map(|reason| reason.standing)
        .min()
        .unwrap_or(Standing::Unknown)
}

fn cause_of_worst(reasons: &[Reason]) -> String {
    let standing = worst(reasons);
    let deciding = reasons
        .iter()
        .find(|reason| reason.standing == Some(standing));
    deciding
        .map(|reason| reason.cause.clone())
        .unwrap_or_default()
}

/// Staff are told of every board action, though it bears on the standing only through its license's status.
fn action_reasons(license: &License) -> impl Iterator<Item = Reason> {
    license.actions().map(|action| Reason {
        ground: Ground::BoardAction,
        standing: None,
        cause: action.kind.label().into(),
        text: format!("{} has on its record: {action}", license.stated.code),
        source: None,
    })
}

fn license_reason(license: &License, has_active: bool) -> Reason {
    let standing = license.standing();
    // Letting one state's license lapse says nothing against someone who holds another.
    let is_harmless = standing == Standing::Lapsed && has_active;
    let cause = if standing == Standing::Good {
        "In good standing"
    } else {
        license.label()
    };
    Reason {
        ground: Ground::License,
        standing: if is_harmless { None } else { Some(standing) },
        cause: cause.into(),
        text: license.explanation(),
        source: Some(license.origin.public()),
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text)?;
        self.source
            .as_ref()
            .map_or(Ok(()), |source| write!(formatter, " ({source})"))
    }
}

/// Whether a name that someone gave is one of those on file, as far as its surname goes.
pub fn name_matches(provider: &Provider, last: &str) -> bool {
    provider
        .names()
        .iter()
        .any(|(own, _)| plain(own) == plain(last))
}
