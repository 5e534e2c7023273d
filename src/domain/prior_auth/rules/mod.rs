//! The operator's rules: read from a file, checked with line numbers, and put to each item.

mod conditions;

use conditions::{Conditions, Subject, WrittenConditions};
use jiff::civil::Date;
use serde::Deserialize;
use serde_json::Value;
use toml::Spanned;

use super::{
    Decider, Request,
    authorization::Line,
    decision::{DOCUMENT_CODES, Reason, Service, Verdict, is_document_code, system_url},
};
use crate::domain::access::sha256_hex;

const EXAMPLE: &str = include_str!("../../../../config/prior-auth-rules.toml");

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenRules {
    version: Option<String>,
    #[serde(default)]
    rule: Vec<Spanned<WrittenRule>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Action {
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
    action: Action,
    days: Option<std::num::NonZeroU16>,
    quantity: Option<std::num::NonZeroU32>,
    reason: Option<String>,
    reason_code: Option<String>,
    #[serde(default)]
    documents: Vec<String>,
}

enum Outcome {
    Approve {
        days: Option<u16>,
        most: Option<u32>,
    },
    Other(Verdict),
}

pub struct Rule {
    pub name: String,
    /// Without its scheme, which publishers spell both ways.
    pub system: String,
    /// The first and last of each range.
    pub codes: Vec<(String, String)>,
    conditions: Conditions,
    outcome: Outcome,
}

pub struct Rules {
    /// The file's own label, and the start of its SHA-256.
    pub version: String,
    pub all: Vec<Rule>,
}

/// A cause, and its byte in the file.
type Fault = (usize, String);

impl Default for Rules {
    fn default() -> Self {
        Self {
            version: "no rules".into(),
            all: Vec::new(),
        }
    }
}

impl Rules {
    pub fn example() -> Self {
        Self::parse(EXAMPLE).expect("a test reads this compiled-in file")
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let read = || {
            let written: WrittenRules = toml::from_str(text).map_err(|error| {
                (
                    error.span().map_or(0, |span| span.start),
                    error.message().to_owned(),
                )
            })?;
            let mut all: Vec<Rule> = Vec::new();
            for rule in written.rule {
                let at = rule.span().start;
                if all
                    .iter()
                    .any(|earlier| earlier.name == rule.get_ref().name)
                {
                    return Err((at, "an earlier rule has the same name".into()));
                }
                all.push(Rule::check(rule.into_inner(), at)?);
            }
            // The same rules have the same version, whichever line ends an editor gave them.
            let hash = sha256_hex(text.replace('\r', "").as_bytes());
            Ok(Self {
                version: written
                    .version
                    .into_iter()
                    .chain([hash[..12].to_owned()])
                    .collect::<Vec<_>>()
                    .join(" "),
                all,
            })
        };
        read().map_err(|(at, cause): Fault| {
            format!("line {}: {cause}", crate::system::fs::line_at(text, at))
        })
    }

    pub(super) fn limits_quantity(&self, name: &str) -> bool {
        let limits = |rule: &Rule| {
            matches!(rule.outcome, Outcome::Approve { most: Some(_), .. })
                || rule.conditions.has_quantity()
        };
        self.all
            .iter()
            .any(|rule| rule.name == name && limits(rule))
    }

    /// The first rule that fits decides. With none, the item pends.
    pub(super) fn judge(
        &self,
        request: &Request,
        item: &Value,
        line: &Line,
        today: Date,
    ) -> (Verdict, Decider) {
        let subject = Subject {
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
            Some(Outcome::Other(verdict)) => verdict.clone(),
            Some(&Outcome::Approve { days, most }) => {
                let mut grant = line.grant(today, days);
                match most {
                    Some(most) if f64::from(most) < line.amount() => {
                        grant.quantity = Some(most.into());
                        Verdict::Modified(
                            grant,
                            Reason {
                                text: format!("At most {most} can be approved on one request."),
                                code: None,
                            },
                        )
                    }
                    _ => {
                        grant.quantity = grant.quantity.or(most.map(Into::into));
                        Verdict::Approved(grant)
                    }
                }
            }
        };
        (
            verdict,
            Decider::Rules {
                rule: rule.map(|rule| rule.name.clone()),
                version: self.version.clone(),
            },
        )
    }
}

impl Rule {
    fn check(written: WrittenRule, at: usize) -> Result<Self, Fault> {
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
        let reason = reason.filter(|text| !text.trim().is_empty());
        let faults = [
            (
                name.trim().is_empty() || codes.is_empty(),
                "a rule needs a name and at least one code",
            ),
            (
                action != Action::Approve && (days.is_some() || quantity.is_some()),
                "days and quantity belong to approve; a condition goes under when",
            ),
            (
                action == Action::Deny && reason.is_none(),
                "deny needs a reason",
            ),
            (
                matches!(action, Action::Approve | Action::Pend) && reason.is_some(),
                "reason belongs to deny and request-documents",
            ),
            (
                !documents.iter().all(|code| is_document_code(code)),
                DOCUMENT_CODES,
            ),
            (
                reason.is_none() && reason_code.is_some(),
                "reason_code needs a reason",
            ),
            (
                (action == Action::RequestDocuments) == documents.is_empty(),
                "request-documents needs documents, and no other action takes them",
            ),
        ];
        if let Some((_, cause)) = faults.into_iter().find(|(is_so, _)| *is_so) {
            return Err((at, format!("the rule {name:?}: {cause}")));
        }
        let reason = reason.map(|text| Reason {
            text,
            code: reason_code,
        });
        let outcome = match (action, reason) {
            (Action::Approve, _) => Outcome::Approve {
                days: days.map(Into::into),
                most: quantity.map(Into::into),
            },
            (Action::Deny, Some(reason)) => Outcome::Other(Verdict::Denied(reason)),
            (Action::RequestDocuments, reason) => {
                Outcome::Other(Verdict::NeedsDocuments(documents, reason))
            }
            _ => Outcome::Other(Verdict::Pended),
        };
        let system = without_scheme(
            system_url(system.get_ref())
                .map_err(|cause| (system.span().start, cause.to_owned()))?,
        )
        .into();
        Ok(Self {
            name,
            system,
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
            Outcome::Approve { .. } => "approve",
            Outcome::Other(Verdict::Denied(_)) => "deny",
            Outcome::Other(Verdict::NeedsDocuments(..)) => "request-documents",
            Outcome::Other(_) => "pend",
        }
    }
}

fn without_scheme(url: &str) -> &str {
    url.strip_prefix("https://")
        .or(url.strip_prefix("http://"))
        .unwrap_or(url)
}

/// A range holds only codes with the same letters in the same places, so 0001T is not within
/// 00010-00020.
fn shape(code: &str) -> impl Iterator<Item = Option<char>> {
    code.chars()
        .map(|letter| (!letter.is_ascii_digit()).then_some(letter))
}

fn code_range(written: &Spanned<String>) -> Result<(String, String), Fault> {
    let text = written.get_ref().trim().to_ascii_uppercase();
    let (first, last) = text.split_once("..").unwrap_or((&text, &text));
    let has_range_dash = text
        .split_once(['-', '\u{2013}'])
        .is_some_and(|(start, end)| shape(start).eq(shape(end)));
    match !first.is_empty()
        && first <= last
        && shape(first).eq(shape(last))
        && !text.contains([' ', ',', '*'])
        && !has_range_dash
    {
        true => Ok((first.into(), last.into())),
        false => Err((
            written.span().start,
            format!(
                "{:?} is neither one code nor a range such as J7503..J7505",
                written.get_ref()
            ),
        )),
    }
}
