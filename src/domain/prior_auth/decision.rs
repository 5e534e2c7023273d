//! What is decided about one item, and by whom.

use jiff::{Timestamp, civil::Date};
use serde::{Deserialize, Serialize};
use serde_json::Number;

use super::identity::system_key;

const SYSTEMS_BY_SHORT_NAME: [(&str, &str); 2] = [
    ("CPT", "http://www.ama-assn.org/go/cpt"),
    (
        "HCPCS",
        "http://www.cms.gov/Medicare/Coding/HCPCSReleaseCodeSets",
    ),
];
/// The message for a code that fails [`is_document_code`].
pub const DOCUMENT_CODES: &str =
    "documents must be LOINC codes such as 11506-3, or X12's report types such as 77";

/// Gives the URL of CPT or HCPCS for its object identifier, and any other system as it is.
pub fn usual_system(system: &str) -> &str {
    let short_name = match system {
        "urn:oid:2.16.840.1.113883.6.12" => "CPT",
        "urn:oid:2.16.840.1.113883.6.285" | "urn:oid:2.16.840.1.113883.6.14" => "HCPCS",
        other => return other,
    };
    system_url(short_name).unwrap_or(system)
}

/// Whether it is CPT or HCPCS, however it is written.
pub fn is_billing_system(system: &str) -> bool {
    let key = system_key(usual_system(system));
    SYSTEMS_BY_SHORT_NAME
        .iter()
        .any(|(_, url)| system_key(url) == key)
}

/// Returns the URL of a code system that is given by its short name or its URL.
pub fn system_url(name: &str) -> Result<&str, &'static str> {
    let known = SYSTEMS_BY_SHORT_NAME
        .iter()
        .find(|(short, _)| short.eq_ignore_ascii_case(name))
        .map(|(_, url)| *url);
    known
        .or(name.contains(':').then_some(name))
        .ok_or("system must be CPT, HCPCS or a code system's URL")
}

/// Tells whether the text has the form of a LOINC code or an X12 report type.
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

/// The unit of a quantity, as the request writes it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct QuantityUnit {
    pub unit: Option<String>,
    pub system: Option<String>,
    pub code: Option<String>,
}

impl QuantityUnit {
    /// Reads a FHIR Quantity's unit. UCUM's "1" means a plain count, and so is none.
    pub fn of(quantity: &serde_json::Value) -> Option<Self> {
        let part = |name: &str| crate::fhir::text(&quantity[name]).map(str::to_owned);
        let unit = Self {
            unit: part("unit"),
            system: part("system"),
            code: part("code"),
        };
        (unit.name() != "1").then_some(unit)
    }

    /// The code counts before the words, which are only for display.
    pub fn name(&self) -> &str {
        self.code.as_deref().or(self.unit.as_deref()).unwrap_or("1")
    }

    /// Whether its code is one of the names. Its words count too, in the singular or plural, unless
    /// the code is UCUM's, which is exact.
    pub fn is_among(&self, names: &[String]) -> bool {
        let is_exact = self.code.is_some()
            && self
                .system
                .as_deref()
                .is_none_or(|own| own.contains("unitsofmeasure"));
        let singular = |word: &str| word.to_lowercase().trim_end_matches('s').to_owned();
        let words = if is_exact {
            None
        } else {
            self.unit.as_deref().map(singular)
        };
        names
            .iter()
            .any(|name| name.eq_ignore_ascii_case(self.name()) || words == Some(singular(name)))
    }
}

/// What an approval allows, and on which days.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServiceGrant {
    pub start: Date,
    pub end: Date,
    pub quantity: Option<Number>,
    /// The service that is granted in place of the one that was asked for.
    pub service: Option<Service>,
}

/// The reason for a verdict, which the provider is shown.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VerdictReason {
    pub text: String,
    /// A code from X12's list 886, of reasons for review decisions.
    pub code: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Approved(ServiceGrant),
    /// Less than was asked for is granted, or something else.
    Modified(ServiceGrant, VerdictReason),
    Denied(VerdictReason),
    /// The item waits for a reviewer.
    Pended,
    /// The item is pended until documents of these kinds come. Each is a LOINC code or an X12
    /// report type.
    NeedsDocuments(Vec<String>, Option<VerdictReason>),
    Cancelled,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Decider {
    /// The operator's rules, in this version. With no `rule`, none of them applied.
    Rules {
        rule: Option<String>,
        version: String,
    },
    /// A person, named as in the audit trail.
    Reviewer(String),
    Submitter,
    /// A grant for demonstrations, made by a timer or by the `ReleaseClaim` debug call.
    Demo,
    /// The server took an approval back for review, because a provider's standing changed.
    Recall,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ItemDecision {
    pub verdict: Verdict,
    pub by: Decider,
    pub at: Timestamp,
    /// Why it was left to a person. Only reviewers see this, since it can name a possible
    /// exclusion.
    pub holds: Vec<String>,
    /// What the provider is told, where the verdict has no reason of its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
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

impl ServiceGrant {
    /// The quantity, which is 1 if none is given.
    pub fn amount(&self) -> f64 {
        self.quantity
            .as_ref()
            .and_then(Number::as_f64)
            .unwrap_or(1.0)
    }
}

impl ItemDecision {
    pub fn new(verdict: Verdict, by: Decider, at: Timestamp) -> Self {
        Self {
            verdict,
            by,
            at,
            holds: Vec::new(),
            note: None,
        }
    }

    /// What the provider is told of the reason.
    pub fn explanation(&self) -> Option<&str> {
        let reason = self.verdict.reason().map(|reason| reason.text.as_str());
        reason.or(self.note.as_deref())
    }

    /// Notes a reason why only a reviewer may approve, and pends the item if it was granted.
    pub(super) fn hold(&mut self, reason: &str) {
        if self.holds.iter().all(|known| known != reason) {
            self.holds.push(reason.into());
        }
        if self.verdict.grant().is_some() {
            self.verdict = Verdict::Pended;
        }
    }

    /// Tells whether a reviewer denied or modified the item. A denial by the rules does not count.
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

    pub fn grant(&self) -> Option<&ServiceGrant> {
        if let Self::Approved(grant) | Self::Modified(grant, _) = self {
            Some(grant)
        } else {
            None
        }
    }

    pub fn reason(&self) -> Option<&VerdictReason> {
        match self {
            Self::Modified(_, reason) | Self::Denied(reason) => Some(reason),
            Self::NeedsDocuments(_, reason) => reason.as_ref(),
            Self::Approved(_) | Self::Pended | Self::Cancelled => None,
        }
    }

    /// Returns X12's action code, and the word that is shown for it.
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
    /// Combines the verdicts on all items. A canceled item does not count.
    pub fn of<'a>(verdicts: impl Iterator<Item = &'a Verdict>) -> Self {
        let dispositions = verdicts.filter_map(|verdict| match verdict {
            Verdict::Approved(_) => Some(Self::Granted),
            Verdict::Modified(..) => Some(Self::Partial),
            Verdict::Denied(_) => Some(Self::Denied),
            Verdict::Pended | Verdict::NeedsDocuments(..) => Some(Self::Pending),
            Verdict::Cancelled => None,
        });
        let combine = |all, next| match (all, next) {
            (Self::Pending, _) | (_, Self::Pending) => Self::Pending,
            _ if all == next => all,
            _ => Self::Partial,
        };
        dispositions.reduce(combine).unwrap_or(Self::Cancelled)
    }
}
