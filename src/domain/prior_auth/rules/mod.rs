//! The operator's rules, which decide each item of a request. They are read from a TOML file, and a
//! mistake in it is reported with its line.

mod conditions;

use conditions::{Conditions, ItemToJudge, WrittenConditions};
use jiff::civil::Date;
use serde::Deserialize;
use serde_json::Value;
use toml::Spanned;

use super::{
    Decider, PasRequest,
    authorization::ClaimLine,
    decision::{DOCUMENT_CODES, Service, Verdict, VerdictReason, is_document_code, system_url},
};
use crate::domain::access::sha256_hex;

const EXAMPLE: &str = include_str!("../../../../config/prior-auth-rules.toml");
const VERSION_HASH_HEX_DIGITS: usize = 12;
/// A range that is copied from a document often has this in place of a hyphen.
const EN_DASH: char = '\u{2013}';

/// The file as it is written, not yet checked.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenRules {
    version: Option<String>,
    #[serde(default)]
    rule: Vec<Spanned<WrittenRule>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum RuleAction {
    Approve,
    Pend,
    RequestDocuments,
    Deny,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenRule {
    name: String,
    system: Spanned<String>,
    codes: Vec<Spanned<String>>,
    #[serde(default)]
    when: WrittenConditions,
    action: RuleAction,
    days: Option<std::num::NonZeroU16>,
    quantity: Option<std::num::NonZeroU32>,
    reason: Option<String>,
    reason_code: Option<String>,
    #[serde(default)]
    documents: Vec<String>,
}

enum RuleOutcome {
    Approve {
        days: Option<u16>,
        most_quantity: Option<u32>,
    },
    /// A verdict that is the same for every item.
    Fixed(Verdict),
}

pub struct PriorAuthRule {
    pub name: String,
    /// The code system's URL without its scheme, which publishers write as both http and https.
    pub system: String,
    /// The first and last code of each range.
    pub codes: Vec<(String, String)>,
    conditions: Conditions,
    outcome: RuleOutcome,
}

pub struct PriorAuthRules {
    /// The file's own label, and the start of its SHA-256.
    pub version: String,
    pub all: Vec<PriorAuthRule>,
}

/// A mistake in the rules file.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct RulesFileError {
    line: usize,
    cause: String,
}

/// A mistake at a byte offset in the file, whose line is yet to be worked out.
pub struct RuleFault {
    offset: usize,
    cause: String,
}

impl RuleFault {
    fn new(offset: usize, cause: impl Into<String>) -> Self {
        Self {
            offset,
            cause: cause.into(),
        }
    }
}

impl Default for PriorAuthRules {
    fn default() -> Self {
        Self {
            version: "no rules".into(),
            all: Vec::new(),
        }
    }
}

impl PriorAuthRules {
    pub fn example() -> Self {
        Self::parse(EXAMPLE).expect("a test reads this compiled-in file")
    }

    pub fn parse(text: &str) -> Result<Self, RulesFileError> {
        Self::read(text).map_err(|fault| RulesFileError {
            line: crate::system::fs::line_at(text, fault.offset),
            cause: fault.cause,
        })
    }

    fn read(text: &str) -> Result<Self, RuleFault> {
        let written: WrittenRules = toml::from_str(text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            RuleFault::new(offset, error.message())
        })?;
        let mut all: Vec<PriorAuthRule> = Vec::new();
        for rule in written.rule {
            let offset = rule.span().start;
            let rule = rule.into_inner();
            if all.iter().any(|earlier| earlier.name == rule.name) {
                return Err(RuleFault::new(offset, "an earlier rule has the same name"));
            }
            all.push(PriorAuthRule::check(rule, offset)?);
        }
        // The same rules have the same version, whichever line ends an editor gave them.
        let hash = sha256_hex(text.replace('\r', "").as_bytes());
        let short_hash = &hash[..VERSION_HASH_HEX_DIGITS];
        let version = match written.version {
            Some(label) => format!("{label} {short_hash}"),
            None => short_hash.to_owned(),
        };
        Ok(Self { version, all })
    }

    /// Tells whether the rule with this name caps the quantity, or has a condition on it.
    pub(super) fn limits_quantity(&self, name: &str) -> bool {
        let limits = |rule: &PriorAuthRule| {
            matches!(
                rule.outcome,
                RuleOutcome::Approve {
                    most_quantity: Some(_),
                    ..
                }
            ) || rule.conditions.has_quantity()
        };
        self.all
            .iter()
            .any(|rule| rule.name == name && limits(rule))
    }

    /// Decides an item by the first rule that fits it. If none does, the item is pended.
    pub(super) fn judge(
        &self,
        request: &PasRequest,
        item: &Value,
        line: &ClaimLine,
        today: Date,
    ) -> (Verdict, Decider) {
        let subject = ItemToJudge {
            request,
            item,
            amount: line.amount(),
            day: line.grant(today, None).start,
        };
        let rule = self.all.iter().find(|rule| {
            line.service
                .as_ref()
                .is_some_and(|service| rule.covers(service))
                && rule.conditions.hold(&subject)
        });
        let verdict = match rule.map(|rule| &rule.outcome) {
            None => Verdict::Pended,
            Some(RuleOutcome::Fixed(verdict)) => verdict.clone(),
            Some(&RuleOutcome::Approve {
                days,
                most_quantity,
            }) => approve(line, today, days, most_quantity),
        };
        let decider = Decider::Rules {
            rule: rule.map(|rule| rule.name.clone()),
            version: self.version.clone(),
        };
        (verdict, decider)
    }
}

/// Approves an item, or modifies it if it asks for more than `most_quantity`.
fn approve(
    line: &ClaimLine,
    today: Date,
    days: Option<u16>,
    most_quantity: Option<u32>,
) -> Verdict {
    let mut grant = line.grant(today, days);
    if let Some(most) = most_quantity
        && f64::from(most) < line.amount()
    {
        grant.quantity = Some(most.into());
        let reason = VerdictReason {
            text: format!("At most {most} can be approved on one request."),
            code: None,
        };
        return Verdict::Modified(grant, reason);
    }
    grant.quantity = grant.quantity.or(most_quantity.map(Into::into));
    Verdict::Approved(grant)
}

impl WrittenRule {
    fn first_fault(&self) -> Option<&'static str> {
        let action = self.action;
        let has_reason = self.reason.is_some();
        if self.name.trim().is_empty() || self.codes.is_empty() {
            return Some("a rule needs a name and at least one code");
        }
        if action != RuleAction::Approve && (self.days.is_some() || self.quantity.is_some()) {
            return Some("days and quantity belong to approve; a condition goes under when");
        }
        if action == RuleAction::Deny && !has_reason {
            return Some("deny needs a reason");
        }
        if matches!(action, RuleAction::Approve | RuleAction::Pend) && has_reason {
            return Some("reason belongs to deny and request-documents");
        }
        if !self.documents.iter().all(|code| is_document_code(code)) {
            return Some(DOCUMENT_CODES);
        }
        if !has_reason && self.reason_code.is_some() {
            return Some("reason_code needs a reason");
        }
        let needs_documents = action == RuleAction::RequestDocuments;
        let has_documents = !self.documents.is_empty();
        if needs_documents != has_documents {
            return Some("request-documents needs documents, and no other action takes them");
        }
        None
    }
}

impl PriorAuthRule {
    /// Checks the rule that starts at `offset` in the file.
    fn check(mut written: WrittenRule, offset: usize) -> Result<Self, RuleFault> {
        written.reason = written.reason.filter(|text| !text.trim().is_empty());
        if let Some(cause) = written.first_fault() {
            let cause = format!("the rule {:?}: {cause}", written.name);
            return Err(RuleFault::new(offset, cause));
        }
        let WrittenRule {
            name,
            system,
            codes,
            when,
            action,
            days,
            quantity,
            reason,
            reason_code,
            documents,
        } = written;
        let reason = reason.map(|text| VerdictReason {
            text,
            code: reason_code,
        });
        let outcome = match (action, reason) {
            (RuleAction::Approve, _) => RuleOutcome::Approve {
                days: days.map(Into::into),
                most_quantity: quantity.map(Into::into),
            },
            (RuleAction::Deny, Some(reason)) => RuleOutcome::Fixed(Verdict::Denied(reason)),
            (RuleAction::RequestDocuments, reason) => {
                RuleOutcome::Fixed(Verdict::NeedsDocuments(documents, reason))
            }
            _ => RuleOutcome::Fixed(Verdict::Pended),
        };
        let url = system_url(system.get_ref())
            .map_err(|cause| RuleFault::new(system.span().start, cause))?;
        Ok(Self {
            name,
            system: without_scheme(url).into(),
            codes: codes.iter().map(code_range).collect::<Result<_, _>>()?,
            conditions: when.check()?,
            outcome,
        })
    }

    fn covers(&self, service: &Service) -> bool {
        let code = service.code.to_ascii_uppercase();
        let is_within = |(first, last): &(String, String)| {
            shape(&code).eq(shape(first)) && (first..=last).contains(&&code)
        };
        service.system.as_deref().map(without_scheme) == Some(&self.system)
            && self.codes.iter().any(is_within)
    }

    pub fn action(&self) -> &'static str {
        match &self.outcome {
            RuleOutcome::Approve { .. } => "approve",
            RuleOutcome::Fixed(Verdict::Denied(_)) => "deny",
            RuleOutcome::Fixed(Verdict::NeedsDocuments(..)) => "request-documents",
            RuleOutcome::Fixed(_) => "pend",
        }
    }
}

fn without_scheme(url: &str) -> &str {
    url.strip_prefix("https://")
        .or(url.strip_prefix("http://"))
        .unwrap_or(url)
}

/// Returns a code's letters in their places, with `None` for each digit. A range holds only codes
/// of its own shape, so 0001T is not within 00010..00020.
fn shape(code: &str) -> impl Iterator<Item = Option<char>> {
    code.chars()
        .map(|letter| (!letter.is_ascii_digit()).then_some(letter))
}

/// Parses `first..last`, or one code as a range of its own.
fn code_range(written: &Spanned<String>) -> Result<(String, String), RuleFault> {
    let text = written.get_ref().trim().to_ascii_uppercase();
    let (first, last) = text.split_once("..").unwrap_or((&text, &text));
    // A range written with a dash would pass as one code, and never match.
    let has_range_dash = text
        .split_once(['-', EN_DASH])
        .is_some_and(|(start, end)| shape(start).eq(shape(end)));
    let is_valid = !first.is_empty()
        && first <= last
        && shape(first).eq(shape(last))
        && !text.contains([' ', ',', '*'])
        && !has_range_dash;
    if !is_valid {
        let cause = format!(
            "{:?} is neither one code nor a range such as J7503..J7505",
            written.get_ref()
        );
        return Err(RuleFault::new(written.span().start, cause));
    }
    Ok((first.into(), last.into()))
}
