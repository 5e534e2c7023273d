//! The facts that explain a standing, each in words.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{
    Evidence, Exclusion, License, ListId, MatchGrade, MatchGrounds, NameMatch, Provider,
    Reinstatement, StaffDecision, Standing, SyncedFacts, nppes::Deactivation,
};

/// A common name has many namesakes, and a few notes are enough to show that they were seen.
const MOST_CLEARED_SHOWN: usize = 3;

/// The kind of fact that a [`StandingReason`] reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Ground {
    Excluded,
    PossibleExclusion,
    /// A match by name that the evidence rules out.
    Namesake,
    /// A match that staff dismissed.
    Dismissed,
    Reinstated,
    MedicareOptOut,
    NpiDeactivated,
    License,
    BoardAction,
    /// The standing on a server that this one follows.
    Synced,
    NoLicense,
    /// The record lacks something that may concern the provider.
    Shortfall,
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
    #[serde(rename = "match", default, skip_serializing_if = "Option::is_none")]
    pub matched: Option<MatchSummary>,
}

/// A match with an exclusion, for staff's programs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MatchSummary {
    /// The id by which staff confirm or dismiss it.
    pub case: String,
    pub list: ListId,
    pub grade: MatchGrade,
    pub evidence: Vec<Evidence>,
    /// This is set only in the process that made the match.
    #[serde(skip)]
    pub grounds: MatchGrounds,
}

impl StandingReason {
    fn about(exclusion: &Exclusion, ground: Ground, cause: &str, text: String) -> Self {
        Self {
            ground,
            standing: None,
            cause: cause.into(),
            text,
            source: Some(exclusion.origin.public()),
            matched: None,
        }
    }
}

impl Provider {
    /// Turns matches by name into reasons for staff, in the light of their decisions.
    pub(super) fn match_reasons(
        &self,
        matches: Vec<NameMatch>,
        decisions: &[StaffDecision],
    ) -> Vec<StandingReason> {
        let mut reasons = Vec::new();
        let mut cleared = 0;
        for found in matches {
            let case = found.exclusion.case();
            let is_cleared = found.grade == MatchGrade::Cleared;
            cleared += usize::from(is_cleared);
            let is_known = self.exclusions.iter().any(|own| own.case() == case);
            if is_known || is_cleared && cleared > MOST_CLEARED_SHOWN {
                continue;
            }
            let decision = decisions
                .iter()
                .filter(|decision| !is_cleared && decision.settles(&case, &found.grounds))
                .max_by_key(|decision| (decision.decided_on, decision.is_confirmed));
            let mut reason = match_reason(&found, decision);
            reason.matched = Some(MatchSummary {
                case,
                list: found.exclusion.list,
                grade: found.grade,
                evidence: found.evidence,
                grounds: found.grounds,
            });
            reasons.push(reason);
        }
        for entry in &self.other_entries {
            let dismissal = self.dismissal_of_npi_match(&entry.case());
            reasons.extend(dismissal.map(|decision| dismissal_reason(entry, decision)));
        }
        reasons
    }

    /// Gives the reasons for the exclusions by NPI their ids, by which staff can dismiss a list's
    /// mistake. `reasons` must come straight from [`Self::reasons`], which starts with them.
    pub(super) fn add_cases(&self, reasons: &mut [StandingReason]) {
        for (reason, exclusion) in reasons.iter_mut().zip(&self.exclusions) {
            if exclusion.npis().any(|npi| self.npis.contains(&npi)) {
                reason.text += &format!("; its id is {}", exclusion.case());
                reason.matched = Some(MatchSummary {
                    case: exclusion.case(),
                    list: exclusion.list.clone(),
                    grade: MatchGrade::Strong,
                    evidence: vec![Evidence::SameNpi],
                    grounds: MatchGrounds::default(),
                });
            }
        }
    }

    /// Lists the reasons that the public may see.
    pub(super) fn reasons(&self) -> Vec<StandingReason> {
        let mut reasons = Vec::new();
        reasons.extend(self.exclusions.iter().map(exclusion_reason));
        reasons.extend(self.deactivations.iter().map(deactivation_reason));
        let synced = self.synced.iter().flat_map(|facts| &facts.licenses);
        let all: Vec<_> = self.licenses.iter().chain(synced).collect();
        // A license counts as active only if no source says otherwise of it.
        let is_active = |license: &&License| {
            let mut statements = all
                .iter()
                .filter(|own| own.stated.code == license.stated.code);
            statements.all(|own| own.status().is_active())
        };
        let has_active = all.iter().any(is_active);
        reasons.extend(
            self.licenses
                .iter()
                .map(|license| license_reason(license, has_active)),
        );
        for facts in &self.synced {
            let mut reason = synced_reason(facts);
            reason
                .standing
                .take_if(|standing| has_active && *standing == Standing::Lapsed);
            reasons.push(reason);
        }
        if self.licenses.is_empty() && self.synced.is_empty() {
            reasons.push(StandingReason {
                ground: Ground::NoLicense,
                standing: Some(Standing::Unknown),
                cause: "No license on file".into(),
                text: "no license is on file".into(),
                source: None,
                matched: None,
            });
        }
        reasons.extend(self.reinstatements.iter().map(reinstatement_reason));
        reasons.extend(self.other_entries.iter().filter_map(note_on_entry));
        reasons
    }
}

fn exclusion_reason(exclusion: &Exclusion) -> StandingReason {
    let cause = exclusion.list.cause();
    StandingReason {
        standing: Some(Standing::Barred),
        ..StandingReason::about(exclusion, Ground::Excluded, &cause, exclusion.account())
    }
}

/// Tells of an ended exclusion or a current opt-out, neither of which bears on the standing.
fn note_on_entry(entry: &Exclusion) -> Option<StandingReason> {
    let account = entry.account();
    let (ground, cause, text) = match (entry.list.is_sanction(), entry.has_ended) {
        (true, true) => (
            Ground::Reinstated,
            "Reinstated".into(),
            format!("no longer listed as {account}"),
        ),
        (false, false) => (
            Ground::MedicareOptOut,
            entry.list.cause(),
            format!("{account}, which is no sanction"),
        ),
        _ => return None,
    };
    Some(StandingReason::about(entry, ground, &cause, text))
}

fn match_reason(found: &NameMatch, decision: Option<&StaffDecision>) -> StandingReason {
    let exclusion = &found.exclusion;
    let explanation = found.explanation();
    match decision {
        Some(decision) if decision.is_confirmed => {
            let mut reason = exclusion_reason(exclusion);
            reason.text += &format!(", as staff confirmed on {}", decision.decided_on);
            reason
        }
        Some(decision) => dismissal_reason(exclusion, decision),
        None if found.grade == MatchGrade::Cleared => {
            let list = exclusion.list.title();
            let text = format!("{} on {list} is {explanation}", exclusion.name());
            StandingReason::about(exclusion, Ground::Namesake, "A namesake is excluded", text)
        }
        None => {
            let text = format!(
                "possible exclusion {}: {exclusion}; {explanation}",
                exclusion.case()
            );
            StandingReason {
                standing: Some(Standing::Review),
                ..StandingReason::about(
                    exclusion,
                    Ground::PossibleExclusion,
                    "Possibly excluded",
                    text,
                )
            }
        }
    }
}

fn dismissal_reason(exclusion: &Exclusion, decision: &StaffDecision) -> StandingReason {
    let mut text = format!(
        "the match with {} on {} was dismissed on {}",
        exclusion.name(),
        exclusion.list.title(),
        decision.decided_on
    );
    if !decision.reason.is_empty() {
        text += &format!(": {}", decision.reason);
    }
    StandingReason::about(exclusion, Ground::Dismissed, "Match dismissed", text)
}

fn synced_reason(facts: &SyncedFacts) -> StandingReason {
    let deciding = facts
        .licenses
        .iter()
        .find(|license| license.standing() == facts.standing);
    let cause = match (facts.standing, deciding) {
        (Standing::Good, _) => "In good standing",
        (_, Some(license)) => license.label(),
        (Standing::Barred, None) => "Barred",
        (_, None) => "Under review",
    };
    let mut sentences = vec![format!(
        "the directory {:?}, which this one follows, gives the standing {}",
        facts.source, facts.standing
    )];
    sentences.extend(facts.licenses.iter().map(License::explanation));
    StandingReason {
        ground: Ground::Synced,
        standing: Some(facts.standing),
        cause: cause.into(),
        text: sentences.join("; "),
        source: None,
        matched: None,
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
        matched: None,
    }
}

fn reinstatement_reason(reinstatement: &Reinstatement) -> StandingReason {
    let exclusion = &reinstatement.exclusion;
    let mut text = format!("reinstated on {}", reinstatement.reinstated_on);
    if let Some(day) = exclusion.excluded_on {
        text += &format!(" after an exclusion of {day}");
    }
    StandingReason::about(exclusion, Ground::Reinstated, "Reinstated", text)
}

pub(super) fn worst(reasons: &[StandingReason]) -> Standing {
    reasons
        .iter()
        .filter_map(|reason| reason.standing)
        .min()
        .unwrap_or(Standing::Unknown)
}

pub(super) fn cause_of_worst(reasons: &[StandingReason]) -> String {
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
pub(super) fn action_reasons(license: &License) -> impl Iterator<Item = StandingReason> {
    license.actions().map(|action| StandingReason {
        ground: Ground::BoardAction,
        standing: None,
        cause: action.kind.label().into(),
        text: format!("{} has on its record: {action}", license.stated.code),
        source: None,
        matched: None,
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
        matched: None,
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
