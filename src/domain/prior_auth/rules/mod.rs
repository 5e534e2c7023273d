//! The operator's rules, which decide each item of a request. They are read from a TOML file, and a
//! mistake in it is reported with its line.

mod conditions;

use conditions::{Conditions, ItemToJudge, WrittenConditions};
use jiff::{Timestamp, ToSpan, civil::Date};
use serde::Deserialize;
use serde_json::Value;
use toml::Spanned;

use super::{
    Decider, ItemDecision, PasRequest,
    authorization::ClaimLine,
    decision::{
        DOCUMENT_CODES, Service, Verdict, VerdictReason, is_document_code, system_url, usual_system,
    },
    grounds::{self, Hold},
};
use crate::{domain::access::sha256_hex, system::clock::utc_date};

const EXAMPLE: &str = include_str!("../../../../config/prior-auth-rules.toml");
const DAYS_IN_A_YEAR: u16 = 365;
const VERSION_HASH_HEX_DIGITS: usize = 12;
/// A range that is copied from a document often has this in place of a hyphen.
const EN_DASH: char = '\u{2013}';

/// The file as it is written, not yet checked.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenRules {
    version: Option<String>,
    horizon_days: Option<u16>,
    evidence_days: Option<u16>,
    #[serde(default)]
    demonstration: bool,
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
    #[serde(default)]
    units: Vec<String>,
    #[serde(default)]
    allows: Vec<String>,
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
    /// The units in which a quantity may be asked for.
    units: Vec<String>,
    /// The elements of an item that may have any value.
    allows: Vec<String>,
    conditions: Conditions,
    outcome: RuleOutcome,
}

pub struct PriorAuthRules {
    /// The file's own label, and the start of its SHA-256.
    pub version: String,
    pub all: Vec<PriorAuthRule>,
    /// A service that starts more than this many days ahead is left to a reviewer.
    horizon_days: u16,
    /// So is one whose evidence is older than this.
    evidence_days: u16,
    /// Whether what a request leaves unsaid is overlooked, as the reference server overlooks it.
    is_demonstration: bool,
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
            horizon_days: DAYS_IN_A_YEAR,
            evidence_days: DAYS_IN_A_YEAR,
            is_demonstration: false,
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
        Ok(Self {
            version,
            all,
            horizon_days: written.horizon_days.unwrap_or(DAYS_IN_A_YEAR),
            evidence_days: written.evidence_days.unwrap_or(DAYS_IN_A_YEAR),
            is_demonstration: written.demonstration,
        })
    }

    /// Returns the most that the rule behind a decision approves, if it has a limit.
    pub(super) fn most_quantity(&self, decision: &ItemDecision) -> Option<f64> {
        let Decider::Rules {
            rule: Some(name), ..
        } = &decision.by
        else {
            return None;
        };
        let rule = self.all.iter().find(|rule| rule.name == *name)?;
        let RuleOutcome::Approve { most_quantity, .. } = rule.outcome else {
            return None;
        };
        let limits = [
            most_quantity.map(f64::from),
            rule.conditions.most_quantity(),
        ];
        limits.into_iter().flatten().reduce(f64::min)
    }

    /// Gives the texts of the holds that count under these rules.
    pub(super) fn heeded(&self, holds: Vec<Hold>) -> Vec<String> {
        let heed = |hold| match hold {
            Hold::Unsure(_) if self.is_demonstration => None,
            Hold::Unsure(text) | Hold::Against(text) => Some(text),
        };
        holds.into_iter().filter_map(heed).collect()
    }

    pub(super) fn date_holds(
        &self,
        request: &PasRequest,
        item: &Value,
        today: Date,
    ) -> Vec<String> {
        self.heeded(grounds::date_holds(request, item, today, self.horizon_days))
    }

    /// Decides an item by the first rule that fits it. If none does, or a fact that an approval
    /// needs is missing, the item is pended. Its dates and providers are still to be checked.
    pub(super) fn judge(
        &self,
        request: &PasRequest,
        item: &Value,
        line: &ClaimLine,
        now: Timestamp,
    ) -> ItemDecision {
        let today = utc_date(now);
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
            }) => approve(
                line,
                today,
                days,
                most_quantity,
                [
                    grounds::coverage_end(request),
                    grounds::order_end(request, item, line),
                ]
                .into_iter()
                .flatten()
                .min(),
            ),
        };
        let decider = Decider::Rules {
            rule: rule.map(|rule| rule.name.clone()),
            version: self.version.clone(),
        };
        let mut holds = grounds::patient_holds(request, subject.day, line.last_day);
        holds.extend(grounds::order_holds(request, item, line, today));
        let approving = if verdict.grant().is_some() {
            rule
        } else {
            None
        };
        holds.extend(grounds::item_holds(request, item, |name| {
            approving.is_none_or(|rule| rule.has_read(name))
        }));
        if let Some(rule) = approving {
            let oldest = today.saturating_sub(i32::from(self.evidence_days).days());
            holds.extend(
                rule.conditions
                    .doubts(request, &(oldest..=today.saturating_add(1.day()))),
            );
            if let Some(unit) = line
                .unit
                .as_ref()
                .filter(|unit| !unit.is_among(&rule.units))
            {
                let name = unit.name();
                holds.push(Hold::Unsure(format!(
                    "it counts in {name:?}, which its rule does not name"
                )));
            }
        }
        let mut decision = ItemDecision::new(verdict, decider, now);
        for reason in self.heeded(holds) {
            decision.hold(&reason);
        }
        decision
    }
}

/// Approves an item, or modifies it if it asks for more than `most_quantity`.
fn approve(
    line: &ClaimLine,
    today: Date,
    days: Option<u16>,
    most_quantity: Option<u32>,
    latest_end: Option<Date>,
) -> Verdict {
    let mut grant = line.grant(today, days);
    grant.end = grant.end.min(latest_end.unwrap_or(Date::MAX));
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
    grant.quantity = grant.quantity.or(most_quantity.map(|_| 1.into()));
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
            units,
            allows,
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
            system: without_scheme(usual_system(url)).into(),
            codes: codes.iter().map(code_range).collect::<Result<_, _>>()?,
            units,
            allows,
            conditions: when.check()?,
            outcome,
        })
    }

    fn has_read(&self, element: &str) -> bool {
        self.allows.iter().any(|own| own == element) || self.conditions.mentions(element)
    }

    fn covers(&self, service: &Service) -> bool {
        let code = service.code.to_ascii_uppercase();
        let is_within = |(first, last): &(String, String)| {
            shape(&code).eq(shape(first)) && (first..=last).contains(&&code)
        };
        service
            .system
            .as_deref()
            .map(usual_system)
            .map(without_scheme)
            == Some(&self.system)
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
