//! A subset of FHIRPath, for search parameters, restrictions and profile rules.
//!
//! It has element names, `|`, `where`, `extension`, `ofType`, `as`, `resolve() is`, `exists`, `empty`, `not`, `count`,
//! `isDistinct`, `startsWith`, comparisons, `and` and `or`. Names are checked against R4 when an expression is read,
//! so a misspelling is an error and never an empty selection.

mod parse;

use std::cmp::Ordering;

pub use parse::BadPath;
use serde_json::Value;

use super::{Structure, Type, items};

/// An expression that selects elements.
#[derive(Debug)]
pub struct Path {
    steps: Selection,
    /// What the selected elements can be.
    types: Vec<Type>,
}

/// An expression that is true or not.
#[derive(Debug)]
pub struct Condition(Test);

#[derive(Debug)]
enum Selection {
    This,
    /// A choice has several keys.
    Child(Box<Selection>, Vec<(String, Type)>),
    Where(Box<Selection>, Box<Test>),
    Union(Box<Selection>, Box<Selection>),
}

#[derive(Debug)]
enum Operand {
    Selected(Selection),
    Count(Selection),
    Literal(Value),
}

#[derive(Debug)]
enum Test {
    Exists(Selection),
    IsDistinct(Selection),
    RefersTo(Selection, String),
    StartsWith(Operand, String),
    Equal(Operand, Operand),
    /// True if the comparison gives one of these.
    Ordered(Operand, &'static [Ordering], Operand),
    Not(Box<Test>),
    And(Box<Test>, Box<Test>),
    Or(Box<Test>, Box<Test>),
}

impl Path {
    pub fn parse(text: &str, root: &Structure) -> Result<Self, BadPath> {
        parse::path(text, &[Type::Complex(root.id)])
    }

    /// Reads a path that starts from what this one selects.
    pub fn parse_below(&self, text: &str) -> Result<Self, BadPath> {
        parse::path(text, &self.types)
    }

    pub fn select<'a>(&self, root: &'a Value, visit: &mut dyn FnMut(&'a Value)) {
        self.steps.visit(root, visit);
    }
}

impl Condition {
    pub fn parse(text: &str, root: &Structure) -> Result<Self, BadPath> {
        parse::condition(text, &[Type::Complex(root.id)])
    }

    pub fn holds(&self, root: &Value) -> bool {
        self.0.truth(root) == Some(true)
    }
}

impl Selection {
    fn visit<'a>(&self, focus: &'a Value, visit: &mut dyn FnMut(&'a Value)) {
        match self {
            Self::This => visit(focus),
            Self::Child(parents, keys) => parents.visit(focus, &mut |parent| {
                // Comparing a few names is quicker than hashing one.
                let members = parent
                    .as_object()
                    .into_iter()
                    .flatten()
                    .filter(|(name, _)| keys.iter().any(|(key, _)| key == *name));
                members
                    .flat_map(|(_, value)| items(value))
                    .filter(|item| !item.is_null())
                    .for_each(&mut *visit);
            }),
            Self::Where(candidates, test) => candidates.visit(focus, &mut |candidate| {
                if test.truth(candidate) == Some(true) {
                    visit(candidate);
                }
            }),
            Self::Union(left, right) => {
                left.visit(focus, visit);
                right.visit(focus, visit);
            }
        }
    }

    /// How many are selected, and the last.
    fn count<'a>(&self, focus: &'a Value) -> (usize, Option<&'a Value>) {
        let mut seen = (0, None);
        self.visit(focus, &mut |value| seen = (seen.0 + 1, Some(value)));
        seen
    }
}

#[derive(PartialEq, PartialOrd)]
enum Scalar<'a> {
    Text(&'a str),
    Number(f64),
    Flag(bool),
    /// Several values, or one that is not a primitive. It equals no literal.
    Other,
}

impl Operand {
    /// `None` for an empty selection.
    fn value<'a>(&'a self, focus: &'a Value) -> Option<Scalar<'a>> {
        let (count, value) = match self {
            Self::Count(selection) => return Some(Scalar::Number(selection.count(focus).0 as f64)),
            Self::Selected(selection) => selection.count(focus),
            Self::Literal(value) => (1, Some(value)),
        };
        Some(match (count, value?) {
            (1, Value::String(text)) => Scalar::Text(text),
            (1, Value::Number(number)) => Scalar::Number(number.as_f64()?),
            (1, Value::Bool(flag)) => Scalar::Flag(*flag),
            _ => Scalar::Other,
        })
    }
}

impl Test {
    /// FHIRPath's logic has a third value, for "nothing to compare".
    fn truth(&self, focus: &Value) -> Option<bool> {
        match self {
            Self::Exists(selection) => Some(selection.count(focus).0 > 0),
            Self::IsDistinct(selection) => {
                let mut values = Vec::new();
                selection.visit(focus, &mut |value| values.push(value.to_string()));
                values.sort();
                Some(values.windows(2).all(|pair| pair[0] != pair[1]))
            }
            Self::RefersTo(selection, kind) => Some(
                selection.count(focus).1?["reference"]
                    .as_str()?
                    .split('/')
                    .any(|part| part == kind),
            ),
            Self::StartsWith(operand, start) => {
                Some(matches!(operand.value(focus)?, Scalar::Text(text) if text.starts_with(start)))
            }
            Self::Equal(left, right) => {
                let left = left.value(focus)?;
                Some(right.value(focus)? == left && left != Scalar::Other)
            }
            Self::Ordered(left, wanted, right) => match (left.value(focus)?, right.value(focus)?) {
                (left @ Scalar::Text(_), right @ Scalar::Text(_))
                | (left @ Scalar::Number(_), right @ Scalar::Number(_)) => {
                    Some(wanted.contains(&left.partial_cmp(&right)?))
                }
                _ => None,
            },
            Self::Not(test) => test.truth(focus).map(|truth| !truth),
            Self::And(left, right) => match (left.truth(focus), right.truth(focus)) {
                (Some(false), _) | (_, Some(false)) => Some(false),
                (left, right) => left.and(right),
            },
            Self::Or(left, right) => match (left.truth(focus), right.truth(focus)) {
                (Some(true), _) | (_, Some(true)) => Some(true),
                (left, right) => left.and(right),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn patient() -> (&'static Structure, Value) {
        let resource = json!({
            "name": [{"use": "usual", "given": ["Ann", "Lee"]}, {"given": ["Jo"]}],
            "telecom": [{"system": "fax", "value": "1", "rank": 2}, {"system": "phone", "value": "2"}],
            "extension": [{"url": "http://a.example/x", "valueString": "yes"}, {"url": "other", "valueCode": "no"}],
            "generalPractitioner": [{"reference": "Organization/1"}, {"reference": "Practitioner/2"}],
            "active": true,
        });
        (Structure::of_resource("Patient").unwrap(), resource)
    }

    #[test]
    fn selects_through_arrays_filters_and_choices() {
        let (structure, resource) = patient();
        for (path, expected) in [
            ("Patient.name.given", "Ann Lee Jo"),
            ("telecom.where(system = 'phone' or rank > 5).value", "2"),
            ("name.where(use != 'old').given", "Ann Lee"),
            ("extension('http://a.example/x').value | gender", "yes"),
            ("extension.value.ofType(code)", "no"),
            ("(extension.value as string)", "yes"),
            ("extension.valueCode", "no"),
            (
                "generalPractitioner.where(resolve() is Practitioner).reference",
                "Practitioner/2",
            ),
        ] {
            let mut selected = Vec::new();
            Path::parse(path, structure)
                .unwrap()
                .select(&resource, &mut |value| {
                    selected.push(value.as_str().unwrap())
                });
            assert_eq!(selected.join(" "), expected, "{path}");
        }
    }

    #[test]
    fn conditions_follow_fhirpaths_logic() {
        let (structure, resource) = patient();
        for (condition, expected) in [
            ("active", true),
            ("name.count() = 2 and address.empty()", true),
            ("name.given = 'Ann'", false),
            ("(gender = 'male').not()", false),
            ("gender = 'male' or name.exists(use.startsWith('us'))", true),
            ("name.given.isDistinct()", true),
        ] {
            assert_eq!(
                Condition::parse(condition, structure)
                    .unwrap()
                    .holds(&resource),
                expected,
                "{condition}"
            );
        }
    }

    #[test]
    fn whatever_would_not_select_is_an_error() {
        let deep = format!("{}name{}", "(".repeat(500), ")".repeat(500));
        for path in [
            "",
            "nmae",
            "Location.address",
            "name.exists()",
            "name.exists())",
            "Patient?address.use=home",
            "name[0]",
            "name.first()",
            "name.where(use = 'a)",
            &deep,
        ] {
            assert!(Path::parse(path, patient().0).is_err(), "{path}");
        }
    }
}
