//! What is decided about one item, and by whom.

use jiff::{Timestamp, civil::Date};
use serde::{Deserialize, Serialize};
use serde_json::Number;

const SYSTEMS: [(&str, &str); 2] = [
    ("CPT", "http://www.ama-assn.org/go/cpt"),
    (
        "HCPCS",
        "http://www.cms.gov/Medicare/Coding/HCPCSReleaseCodeSets",
    ),
];
pub const DOCUMENT_CODES: &str =
    "documents must be LOINC codes such as 11506-3, or X12's report types such as 77";

/// From a short name, or the URL itself.
pub fn system_url(name: &str) -> Result<&str, &'static str> {
    let known = SYSTEMS
        .iter()
        .find(|(short, _)| short.eq_ignore_ascii_case(name))
        .map(|(_, url)| *url);
    known
        .or(name.contains(':').then_some(name))
        .ok_or("system must be CPT, HCPCS or a code system's URL")
}

pub fn is_document_code(code: &str) -> bool {
    (2..=12).contains(&code.len())
        && code
            .bytes()
            .all(|byte| byte.is_ascii_digit() || byte.is_ascii_uppercase() || byte == b'-')
}

/// A service's code.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Service {
    pub system: Option<String>,
    pub code: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub start: Date,
    pub end: Date,
    pub quantity: Option<Number>,
    /// In place of the one that was asked for.
    pub service: Option<Service>,
}

/// For the provider.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reason {
    pub text: String,
    /// From X12's list 886.
    pub code: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Approved(Grant),
    /// Less than was asked for, or something else.
    Modified(Grant, Reason),
    Denied(Reason),
    Pended,
    /// Pended until these come: LOINC codes, or X12's report types.
    NeedsDocuments(Vec<String>, Option<Reason>),
    Cancelled,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Decider {
    /// With no `rule`, none applied.
    Rules {
        rule: Option<String>,
        version: String,
    },
    /// As the audit trail names them.
    Reviewer(String),
    Submitter,
    /// The timed grant or `ReleaseClaim`.
    Demo,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    pub verdict: Verdict,
    pub by: Decider,
    pub at: Timestamp,
    /// Why it was left to a person. Only reviewers see this, since it can name a possible
    /// exclusion.
    pub holds: Vec<String>,
}

/// A whole request's result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Disposition {
    Pending,
    Granted,
    Partial,
    Denied,
    Cancelled,
}

impl Decision {
    pub fn is_refusal(&self) -> bool {
        self.is_reviewed() && matches!(self.verdict, Verdict::Denied(_) | Verdict::Modified(..))
    }

    pub fn is_reviewed(&self) -> bool {
        matches!(self.by, Decider::Reviewer(_))
    }
}

impl Verdict {
    pub fn is_pended(&self) -> bool {
        matches!(self, Self::Pended | Self::NeedsDocuments(..))
    }

    pub fn grant(&self) -> Option<&Grant> {
        if let Self::Approved(grant) | Self::Modified(grant, _) = self {
            Some(grant)
        } else {
            None
        }
    }

    pub fn reason(&self) -> Option<&Reason> {
        match self {
            Self::Modified(_, reason) | Self::Denied(reason) => Some(reason),
            Self::NeedsDocuments(_, reason) => reason.as_ref(),
            Self::Approved(_) | Self::Pended | Self::Cancelled => None,
        }
    }

    /// X12's action code, and our words for it.
    pub fn action(&self) -> (&'static str, &'static str) {
        match self {
            Self::Approved(_) => ("A1", "Approved"),
            Self::Modified(..) => ("A6", "Modified"),
            Self::Denied(_) => ("A3", "Denied"),
            Self::Pended | Self::NeedsDocuments(..) => ("A4", "Pended"),
            Self::Cancelled => ("C", "Cancelled"),
        }
    }
}

impl Disposition {
    /// A cancelled item does not count.
    pub fn of<'a>(verdicts: impl Iterator<Item = &'a Verdict>) -> Self {
        let each = verdicts.filter_map(|verdict| match verdict {
            Verdict::Approved(_) => Some(Self::Granted),
            Verdict::Modified(..) => Some(Self::Partial),
            Verdict::Denied(_) => Some(Self::Denied),
            Verdict::Pended | Verdict::NeedsDocuments(..) => Some(Self::Pending),
            Verdict::Cancelled => None,
        });
        let together = |all, next| match (all, next) {
            (Self::Pending, _) | (_, Self::Pending) => Self::Pending,
            _ if all == next => all,
            _ => Self::Partial,
        };
        each.reduce(together).unwrap_or(Self::Cancelled)
    }
}
