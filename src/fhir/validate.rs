//! Checks a resource against R4's structure: its elements, their types and how often they occur.

use std::fmt;

use serde_json::{Map, Value};

use super::{ElementType, KeyedMember, Structure, StructureMember, TimeRange, xml};

/// Further issues of a kind are not reported, since a wrong resource is usually wrong in the same
/// way many times over.
const MOST_ISSUES_OF_A_KIND: usize = 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IssueKind {
    /// The value cannot be read as FHIR, such as an object where text belongs, or an impossible
    /// date.
    Malformed,
    /// The value breaks R4, but is common in published files and clear in meaning, such as an empty
    /// value or a missing element.
    Untidy,
    /// The element is not one of R4's.
    Unknown,
    /// The resource breaks one of NDH's profiles.
    Profile,
}

/// One thing that is wrong with a resource.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Issue {
    pub kind: IssueKind,
    /// Where it is, in FHIRPath, such as `Practitioner.name[0].given`.
    pub path: String,
    pub message: String,
}

impl fmt::Display for Issue {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.path, self.message)
    }
}

/// Returns the ways in which a resource departs from R4's structure.
pub fn structure_issues(resource: &Value) -> Vec<Issue> {
    let root = resource["resourceType"].as_str().unwrap_or("Resource");
    let mut checker = StructureChecker {
        path: vec![IssuePathStep::named(root)],
        issues: Vec::new(),
    };
    checker.check_value(resource, ElementType::Resource, "");
    checker.issues
}

/// One step of an issue's path, such as `name[0]`.
struct IssuePathStep<'a> {
    name: &'a str,
    index: Option<usize>,
}

impl<'a> IssuePathStep<'a> {
    fn named(name: &'a str) -> Self {
        Self { name, index: None }
    }
}

impl fmt::Display for IssuePathStep<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.index {
            Some(index) => write!(formatter, "{}[{index}]", self.name),
            None => formatter.write_str(self.name),
        }
    }
}

/// A set of positions in [`Structure::members`]. No structure has more than 128 members.
#[derive(Default)]
struct MemberSet(u128);

impl MemberSet {
    fn insert(&mut self, position: usize) {
        self.0 |= 1 << position;
    }

    fn contains(&self, position: usize) -> bool {
        self.0 & (1 << position) != 0
    }
}

/// Walks through a resource and gathers its issues.
struct StructureChecker<'a> {
    /// The path to the value that is being checked.
    path: Vec<IssuePathStep<'a>>,
    issues: Vec<Issue>,
}

impl<'a> StructureChecker<'a> {
    /// Checks one value. `codes` is as in [`StructureMember::codes`].
    fn check_value(&mut self, value: &'a Value, kind: ElementType, codes: &str) {
        match (kind, value) {
            (_, Value::Null) => self.report(IssueKind::Untidy, "is null: leave it out"),
            (ElementType::Primitive(name), _) => self.check_primitive(value, name, codes),
            (ElementType::Complex(id), Value::Object(members)) => {
                self.check_object(members, id.get())
            }
            (ElementType::Resource, Value::Object(members)) => {
                match value["resourceType"]
                    .as_str()
                    .and_then(Structure::of_resource)
                {
                    Some(structure) => self.check_object(members, structure),
                    None => self.report(IssueKind::Malformed, "has no resourceType that R4 knows"),
                }
            }
            _ => self.report(
                IssueKind::Malformed,
                format_args!("must be an object, of type {}", kind.name()),
            ),
        }
    }

    fn check_object(&mut self, members: &'a Map<String, Value>, structure: &'static Structure) {
        // An empty `meta` is allowed, because it is filled when the resource is stored.
        if members.is_empty() && structure.name != "Meta" {
            return self.report(IssueKind::Untidy, "is empty: leave it out");
        }
        // A primitive is present, though without a value, if it has only its `_name`.
        let mut present = MemberSet::default();
        let mut with_value = MemberSet::default();
        for (key, value) in members {
            if structure.is_resource && key == "resourceType" {
                continue;
            }
            self.path.push(IssuePathStep::named(key));
            let extras_of = key.strip_prefix('_');
            let name = extras_of.unwrap_or(key);
            match structure.member(name) {
                Some(KeyedMember {
                    position,
                    member,
                    kind,
                }) if extras_of.is_none() => {
                    if with_value.contains(position) {
                        self.report(
                            IssueKind::Malformed,
                            format_args!("is a second {}[x]; only one is allowed", member.name),
                        );
                    }
                    present.insert(position);
                    with_value.insert(position);
                    self.check_member(value, member, kind, || members.get(&format!("_{key}")));
                }
                Some(KeyedMember {
                    position,
                    member,
                    kind: ElementType::Primitive(_),
                }) => {
                    present.insert(position);
                    let extras = ElementType::Complex(Structure::of_primitive_extras().id);
                    self.check_member(value, member, extras, || members.get(name));
                }
                _ => self.report(
                    IssueKind::Unknown,
                    format_args!("is not an element of {}", structure.name),
                ),
            }
            self.path.pop();
        }
        for (position, member) in structure.members.iter().enumerate() {
            if member.is_required && !present.contains(position) {
                self.path.push(IssuePathStep::named(member.name));
                self.report(IssueKind::Untidy, "is required");
                self.path.pop();
            }
        }
    }

    /// Checks a member's value, or each of its items if it repeats.
    ///
    /// `companion` gives the `_name` array for a `name` array, and the other way round. An item may
    /// be null if the companion has one in the same place.
    fn check_member(
        &mut self,
        value: &'a Value,
        member: &StructureMember,
        kind: ElementType,
        companion: impl Fn() -> Option<&'a Value>,
    ) {
        match (value, member.repeats) {
            (Value::Array(items), _) if items.is_empty() => {
                self.report(IssueKind::Untidy, "is an empty array: leave it out")
            }
            (Value::Array(items), true) => {
                for (at, item) in items.iter().enumerate() {
                    let is_placeholder = item.is_null()
                        && companion().is_some_and(|companion| !companion[at].is_null());
                    if is_placeholder {
                        continue;
                    }
                    if let Some(step) = self.path.last_mut() {
                        step.index = Some(at);
                    }
                    self.check_value(item, kind, member.codes);
                }
            }
            (Value::Array(_), false) => {
                self.report(IssueKind::Malformed, "must be one value, not an array")
            }
            (Value::Null, _) | (_, false) => self.check_value(value, kind, member.codes),
            (_, true) => self.report(IssueKind::Malformed, "must be an array"),
        }
    }

    fn check_primitive(&mut self, value: &Value, name: &str, codes: &str) {
        let is_integer_from = |least: i64| {
            value
                .as_i64()
                .is_some_and(|number| (least..=i32::MAX.into()).contains(&number))
        };
        let is_valid = match (name, value) {
            (_, Value::String(text)) if text.trim().is_empty() => {
                return self.report(IssueKind::Untidy, "is empty text: leave it out");
            }
            ("boolean", _) => value.is_boolean(),
            ("decimal", _) => value.is_number(),
            ("integer", _) => is_integer_from(i32::MIN.into()),
            ("unsignedInt", _) => is_integer_from(0),
            ("positiveInt", _) => is_integer_from(1),
            (_, Value::String(text)) => return self.check_text(text, name, codes),
            ("string", Value::Number(_)) => {
                return self.report(IssueKind::Untidy, "is a number, and must be text in quotes");
            }
            _ => false,
        };
        if !is_valid {
            self.report(
                IssueKind::Malformed,
                format_args!("must be a JSON value of type {name}"),
            );
        }
    }

    /// Checks text of the primitive type `name`, and reports the first thing that is wrong with it.
    fn check_text(&mut self, text: &str, name: &str, codes: &str) {
        let time = text.split_once('T').map(|(_, time)| time);
        match name {
            "date" if time.is_some() => {
                self.report(IssueKind::Malformed, "must be a date without a time")
            }
            "date" | "dateTime" | "instant" if TimeRange::parse(text).is_none() => {
                self.report(
                    IssueKind::Malformed,
                    format_args!("is not a {name}, which starts as 2026-03-31 does"),
                );
            }
            "dateTime" | "instant" if lacks_full_time(name, time) => {
                self.report(IssueKind::Untidy, "needs a time with seconds and a zone");
            }
            "time" if text.len() < "hh:mm".len() || text.parse::<jiff::civil::Time>().is_err() => {
                self.report(IssueKind::Malformed, "is not a time such as 09:30:00");
            }
            "code" if !codes.is_empty() && !codes.split(' ').any(|code| code == text) => {
                self.report(IssueKind::Untidy, format_args!("must be one of: {codes}"));
            }
            "uri" | "url" | "canonical" if text.contains(char::is_whitespace) => {
                self.report(IssueKind::Untidy, "is a URI, and may hold no space")
            }
            _ if has_control_character(text) => {
                self.report(IssueKind::Untidy, "holds a control character")
            }
            "xhtml" => {
                if let Err(fault) = xml::check_narrative(text) {
                    self.report(IssueKind::Untidy, fault);
                }
            }
            _ => {}
        }
    }

    /// Notes an issue at the current path.
    fn report(&mut self, kind: IssueKind, message: impl fmt::Display) {
        let reported = self.issues.iter().filter(|issue| issue.kind == kind);
        if reported.count() >= MOST_ISSUES_OF_A_KIND {
            return;
        }
        let steps: Vec<_> = self.path.iter().map(IssuePathStep::to_string).collect();
        self.issues.push(Issue {
            kind,
            path: steps.join("."),
            message: message.to_string(),
        });
    }
}

/// Tells whether a time lacks its seconds or its zone. A `dateTime` may have no time at all, but an
/// `instant` may not.
fn lacks_full_time(type_name: &str, time: Option<&str>) -> bool {
    let Some(time) = time else {
        return type_name == "instant";
    };
    let zone_start = time.find(['Z', '+', '-']);
    zone_start.is_none_or(|at| at < "hh:mm:ss".len())
}

fn has_control_character(text: &str) -> bool {
    text.bytes()
        .any(|byte| byte < b' ' && !b"\t\r\n".contains(&byte))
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
        let name = json!({
            "given": ["A", null],
            "_given": [null, {"extension": [{"url": "u", "valueCode": "masked"}]}],
        });
        assert_eq!(
            structure_issues(&json!({"resourceType": "Practitioner", "name": [name]})),
            []
        );
    }
}
