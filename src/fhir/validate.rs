//! Checks a resource against R4's structure, and against NDH's profiles.

use std::{fmt, sync::LazyLock};

use serde_json::{Map, Value};

use super::{Condition, Member, Structure, TimeRange, Type, xml};

/// A wrong resource is usually wrong in the same way many times over.
const MOST_ISSUES_OF_A_KIND: usize = 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IssueKind {
    /// It cannot be read as FHIR: an object where text belongs, or a date that is none.
    Malformed,
    /// Against R4, but common in published files and clear in meaning: an empty value, a missing element.
    Untidy,
    /// Not an element of R4.
    Unknown,
    Profile,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Issue {
    pub kind: IssueKind,
    /// In FHIRPath, such as `Practitioner.name[0].given`.
    pub path: String,
    pub message: String,
}

impl fmt::Display for Issue {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.path, self.message)
    }
}

struct ProfileRule {
    resource: &'static str,
    element: &'static str,
    condition: Condition,
    message: &'static str,
}

static PROFILE_RULES: LazyLock<Vec<ProfileRule>> = LazyLock::new(|| {
    let rule = |line: &'static str| {
        let [resource, element, condition, message] =
            line.split('\t').collect::<Vec<_>>().try_into().ok()?;
        let condition = Condition::parse(condition, Structure::of_resource(resource)?).ok()?;
        Some(ProfileRule {
            resource,
            element,
            condition,
            message,
        })
    };
    let lines = include_str!("../../assets/fhir/ndh-profiles.tsv")
        .lines()
        .skip(1);
    lines
        .map(|line| rule(line).expect("a test reads this compiled-in table"))
        .collect()
});

pub fn structure_issues(resource: &Value) -> Vec<Issue> {
    let mut checker = Checker {
        path: vec![(
            resource["resourceType"].as_str().unwrap_or("Resource"),
            None,
        )],
        issues: Vec::new(),
    };
    checker.value(resource, Type::Resource, "");
    checker.issues
}

pub fn profile_issues(resource: &Value) -> impl Iterator<Item = Issue> {
    let kind = resource["resourceType"].as_str().unwrap_or_default();
    PROFILE_RULES
        .iter()
        .filter(move |rule| rule.resource == kind && !rule.condition.holds(resource))
        .map(|rule| Issue {
            kind: IssueKind::Profile,
            path: [rule.resource, rule.element].join("."),
            message: ["in NDH, ", rule.message].concat(),
        })
}

struct Checker<'a> {
    path: Vec<(&'a str, Option<usize>)>,
    issues: Vec<Issue>,
}

impl<'a> Checker<'a> {
    fn value(&mut self, value: &'a Value, kind: Type, codes: &str) {
        match (kind, value) {
            (_, Value::Null) => self.report(IssueKind::Untidy, "is null: leave it out"),
            (Type::Primitive(name), _) => self.primitive(value, name, codes),
            (Type::Complex(id), Value::Object(members)) => self.object(members, id.get()),
            (Type::Resource, Value::Object(members)) => {
                match value["resourceType"]
                    .as_str()
                    .and_then(Structure::of_resource)
                {
                    Some(structure) => self.object(members, structure),
                    None => self.report(IssueKind::Malformed, "has no resourceType that R4 knows"),
                }
            }
            _ => self.report(
                IssueKind::Malformed,
                format_args!("must be an object, of type {}", kind.name()),
            ),
        }
    }

    fn object(&mut self, members: &'a Map<String, Value>, structure: &'static Structure) {
        // An empty `meta` is about to be filled.
        if members.is_empty() && structure.name != "Meta" {
            return self.report(IssueKind::Untidy, "is empty: leave it out");
        }
        // By position; no structure has more than 128 members.
        let (mut present, mut valued) = (0_u128, 0_u128);
        for (key, value) in members
            .iter()
            .filter(|(key, _)| !structure.is_resource || *key != "resourceType")
        {
            self.path.push((key, None));
            let extended = key.strip_prefix('_');
            match structure.member(extended.unwrap_or(key)) {
                Some((at, member, kind)) if extended.is_none() => {
                    if valued & 1 << at != 0 {
                        self.report(
                            IssueKind::Malformed,
                            format_args!("is a second {}[x]; only one is allowed", member.name),
                        );
                    }
                    (present, valued) = (present | 1 << at, valued | 1 << at);
                    self.member(value, member, kind, || members.get(&format!("_{key}")));
                }
                Some((at, member, Type::Primitive(_))) => {
                    present |= 1 << at;
                    self.member(
                        value,
                        member,
                        Type::Complex(Structure::of_primitive_extras().id),
                        || members.get(&key[1..]),
                    );
                }
                _ => self.report(
                    IssueKind::Unknown,
                    format_args!("is not an element of {}", structure.name),
                ),
            }
            self.path.pop();
        }
        for (_, member) in structure
            .members
            .iter()
            .enumerate()
            .filter(|(at, member)| member.is_required && present & 1 << at == 0)
        {
            self.path.push((member.name, None));
            self.report(IssueKind::Untidy, "is required");
            self.path.pop();
        }
    }

    /// `twin` is the `_name` array of a `name` array or the other way round; a null holds a place for its item.
    fn member(
        &mut self,
        value: &'a Value,
        member: &Member,
        kind: Type,
        twin: impl Fn() -> Option<&'a Value>,
    ) {
        match (value, member.repeats) {
            (Value::Array(items), _) if items.is_empty() => {
                self.report(IssueKind::Untidy, "is an empty array: leave it out")
            }
            (Value::Array(items), true) => {
                for (at, item) in items.iter().enumerate() {
                    if !item.is_null() || twin().is_none_or(|twin| twin[at].is_null()) {
                        self.path
                            .last_mut()
                            .into_iter()
                            .for_each(|(_, position)| *position = Some(at));
                        self.value(item, kind, member.codes);
                    }
                }
            }
            (Value::Array(_), false) => {
                self.report(IssueKind::Malformed, "must be one value, not an array")
            }
            (Value::Null, _) | (_, false) => self.value(value, kind, member.codes),
            (_, true) => self.report(IssueKind::Malformed, "must be an array"),
        }
    }

    fn primitive(&mut self, value: &Value, name: &str, codes: &str) {
        let whole = |least: i64| {
            value
                .as_i64()
                .is_some_and(|number| (least..=i32::MAX.into()).contains(&number))
        };
        let is_sound = match (name, value) {
            (_, Value::String(text)) if text.trim().is_empty() => {
                return self.report(IssueKind::Untidy, "is empty text: leave it out");
            }
            ("boolean", _) => value.is_boolean(),
            ("decimal", _) => value.is_number(),
            ("integer", _) => whole(i32::MIN.into()),
            ("unsignedInt", _) => whole(0),
            ("positiveInt", _) => whole(1),
            (_, Value::String(text)) => return self.text(text, name, codes),
            ("string", Value::Number(_)) => {
                return self.report(IssueKind::Untidy, "is a number, and must be text in quotes");
            }
            _ => false,
        };
        if !is_sound {
            self.report(
                IssueKind::Malformed,
                format_args!("must be a JSON value of type {name}"),
            );
        }
    }

    fn text(&mut self, text: &str, name: &str, codes: &str) {
        match (name, text.split_once('T')) {
            ("date", Some(_)) => self.report(IssueKind::Malformed, "must be a date without a time"),
            ("date" | "dateTime" | "instant", _) if TimeRange::parse(text).is_none() => {
                self.report(
                    IssueKind::Malformed,
                    format_args!("is not a {name}, which starts as 2026-03-31 does"),
                );
            }
            ("dateTime" | "instant", time)
                if time.map_or(name == "instant", |(_, time)| {
                    time.find(['Z', '+', '-']).is_none_or(|at| at < 8)
                }) =>
            {
                self.report(IssueKind::Untidy, "needs a time with seconds and a zone");
            }
            ("time", _) if text.len() < 5 || text.parse::<jiff::civil::Time>().is_err() => {
                self.report(IssueKind::Malformed, "is not a time such as 09:30:00");
            }
            ("code", _) if !codes.is_empty() && !codes.split(' ').any(|code| code == text) => {
                self.report(IssueKind::Untidy, format_args!("must be one of: {codes}"));
            }
            ("uri" | "url" | "canonical", _) if text.contains(char::is_whitespace) => {
                self.report(IssueKind::Untidy, "is a URI, and may hold no space")
            }
            _ if text
                .bytes()
                .any(|byte| byte < b' ' && !b"\t\r\n".contains(&byte)) =>
            {
                self.report(IssueKind::Untidy, "holds a control character")
            }
            ("xhtml", _) => xml::check_narrative(text)
                .unwrap_or_else(|fault| self.report(IssueKind::Untidy, fault)),
            _ => {}
        }
    }

    fn report(&mut self, kind: IssueKind, message: impl fmt::Display) {
        if self
            .issues
            .iter()
            .filter(|issue| issue.kind == kind)
            .count()
            < MOST_ISSUES_OF_A_KIND
        {
            let step = |(name, at): &(&str, Option<usize>)| {
                at.map_or(name.to_string(), |at| format!("{name}[{at}]"))
            };
            self.issues.push(Issue {
                kind,
                path: self.path.iter().map(step).collect::<Vec<_>>().join("."),
                message: message.to_string(),
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{IssueKind::*, *};

    #[test]
    fn each_fault_is_named_by_its_path() {
        for (members, kind, path) in [
            (json!({"name": {"family": "Lee"}}), Malformed, "name"),
            (
                json!({"name": [{"given": ["A", true]}]}),
                Malformed,
                "name[0].given[1]",
            ),
            (json!({"active": "true"}), Malformed, "active"),
            (json!({"gender": ["male"]}), Malformed, "gender"),
            (json!({"birthDate": "1970-02-30"}), Malformed, "birthDate"),
            (
                json!({"telecom": [{"rank": 0}]}),
                Malformed,
                "telecom[0].rank",
            ),
            (
                json!({"extension": [{"url": "u", "valueCode": "a", "valueString": "b"}]}),
                Malformed,
                "extension[0].valueString",
            ),
            (
                json!({"contained": [{"resourceType": "Location", "name": {}}]}),
                Malformed,
                "contained[0].name",
            ),
            (
                json!({"_active": {"extension": {}}}),
                Malformed,
                "_active.extension",
            ),
            (
                json!({"identifier": [{"value": 7}]}),
                Untidy,
                "identifier[0].value",
            ),
            (json!({"gender": "M"}), Untidy, "gender"),
            (
                json!({"name": [{"given": ["A", null]}]}),
                Untidy,
                "name[0].given[1]",
            ),
            (json!({"name": [{"text": ""}]}), Untidy, "name[0].text"),
            (json!({"qualification": []}), Untidy, "qualification"),
            (
                json!({"qualification": [{"id": "q"}]}),
                Untidy,
                "qualification[0].code",
            ),
            (
                json!({"name": [{"period": {"start": "2020-01-01T00:00:00"}}]}),
                Untidy,
                "name[0].period.start",
            ),
            (
                json!({"text": {"status": "generated", "div": "<div>"}}),
                Untidy,
                "text.div",
            ),
            (json!({"nickname": "Bud"}), Unknown, "nickname"),
        ] {
            let mut resource = members;
            resource["resourceType"] = "Practitioner".into();
            let found: Vec<_> = structure_issues(&resource)
                .into_iter()
                .map(|issue| (issue.kind, issue.path))
                .collect();
            assert_eq!(found, [(kind, format!("Practitioner.{path}"))]);
        }
    }

    #[test]
    fn a_null_may_hold_the_place_of_an_extended_primitive() {
        let name = json!({"given": ["A", null], "_given": [null, {"extension": [{"url": "u", "valueCode": "masked"}]}]});
        assert_eq!(
            structure_issues(&json!({"resourceType": "Practitioner", "name": [name]})),
            []
        );
    }

    #[test]
    fn a_network_has_rules_beyond_an_organizations() {
        let breaches = |code| {
            let organization = json!({"resourceType": "Organization", "active": true, "name": "A", "type": [{"coding": [{"code": code}]}]});
            profile_issues(&organization)
                .map(|issue| issue.path)
                .collect::<Vec<_>>()
        };
        assert_eq!(
            (breaches("prov"), breaches("ntwk")),
            (vec![], vec!["Organization.partOf".to_owned()])
        );
    }
}
