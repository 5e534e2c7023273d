//! A subset of FHIRPath, for search parameters, restrictions and profile rules.
//!
//! It has element names, `|`, `where`, `extension`, `ofType`, `as`, `resolve() is`, `exists`,
//! `empty`, `not`, `count`, `isDistinct`, `startsWith`, comparisons, `and` and `or`. Names are
//! checked against R4 when an expression is read, so a misspelling is an error and never an empty
//! selection.

mod parse;
mod scan;

use std::cmp::Ordering;

pub use scan::BadPath;
use serde_json::Value;

use super::{ElementType, Structure, items};

/// An expression that selects elements.
#[derive(Debug)]
pub struct FhirPath {
    steps: PathSelection,
    /// The types that the selected elements can have.
    types: Vec<ElementType>,
}

/// An expression that is true or not.
#[derive(Debug)]
pub struct FhirPathCondition(PathTest);

/// Selects elements, starting from a value that is called the focus.
#[derive(Debug)]
enum PathSelection {
    /// The focus itself.
    This,
    /// The members of the selected objects that have one of these JSON keys. Only a choice, such as
    /// `value[x]`, has several.
    Child(Box<PathSelection>, Vec<(String, ElementType)>),
    Where(Box<PathSelection>, Box<PathTest>),
    Union(Box<PathSelection>, Box<PathSelection>),
}

/// One side of a comparison.
#[derive(Debug)]
enum PathOperand {
    Selected(PathSelection),
    Count(PathSelection),
    Literal(Value),
}

#[derive(Debug)]
enum PathTest {
    Exists(PathSelection),
    IsDistinct(PathSelection),
    /// True if the last selected element is a reference to a resource of this type.
    RefersTo(PathSelection, String),
    StartsWith(PathOperand, String),
    Equal(PathOperand, PathOperand),
    /// True if comparing the operands gives one of these orderings.
    Ordered(PathOperand, &'static [Ordering], PathOperand),
    Not(Box<PathTest>),
    And(Box<PathTest>, Box<PathTest>),
    Or(Box<PathTest>, Box<PathTest>),
}

impl FhirPath {
    /// Reads a path that starts from a value of the structure `root`.
    pub fn parse(text: &str, root: &Structure) -> Result<Self, BadPath> {
        parse::path(text, &[ElementType::Complex(root.id)])
    }

    /// Reads a path that starts from what this one selects.
    pub fn parse_below(&self, text: &str) -> Result<Self, BadPath> {
        parse::path(text, &self.types)
    }

    /// Calls `visit` with each selected element.
    pub fn select<'a>(&self, root: &'a Value, visit: &mut dyn FnMut(&'a Value)) {
        self.steps.visit(root, visit);
    }
}

impl FhirPathCondition {
    pub fn parse(text: &str, root: &Structure) -> Result<Self, BadPath> {
        parse::condition(text, &[ElementType::Complex(root.id)])
    }

    /// Tells whether the condition is true. One that has nothing to compare is not, and neither is
    /// its negation.
    pub fn holds(&self, root: &Value) -> bool {
        self.0.truth(root) == Some(true)
    }
}

impl PathSelection {
    fn visit<'a>(&self, focus: &'a Value, visit: &mut dyn FnMut(&'a Value)) {
        match self {
            Self::This => visit(focus),
            Self::Child(parents, keys) => parents.visit(focus, &mut |parent| {
                for (name, value) in parent.as_object().into_iter().flatten() {
                    // Comparing a few names is quicker than hashing one.
                    if !keys.iter().any(|(key, _)| key == name) {
                        continue;
                    }
                    for item in items(value) {
                        if !item.is_null() {
                            visit(item);
                        }
                    }
                }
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

    /// Counts the selected elements without gathering them.
    fn tally<'a>(&self, focus: &'a Value) -> SelectionTally<'a> {
        let mut tally = SelectionTally {
            count: 0,
            last: None,
        };
        self.visit(focus, &mut |value| {
            tally.count += 1;
            tally.last = Some(value);
        });
        tally
    }
}

/// How many elements were selected, and the last of them.
struct SelectionTally<'a> {
    count: usize,
    last: Option<&'a Value>,
}

/// The value of an operand.
#[derive(PartialEq, PartialOrd)]
enum PathScalar<'a> {
    Text(&'a str),
    Number(f64),
    Flag(bool),
    /// Several values, or one that is not a primitive. It equals no literal.
    Other,
}

impl PathOperand {
    /// Returns the operand's value, or `None` for an empty selection.
    fn value<'a>(&'a self, focus: &'a Value) -> Option<PathScalar<'a>> {
        let value = match self {
            Self::Count(selection) => {
                return Some(PathScalar::Number(selection.tally(focus).count as f64));
            }
            Self::Selected(selection) => {
                let tally = selection.tally(focus);
                if tally.count > 1 {
                    return Some(PathScalar::Other);
                }
                tally.last?
            }
            Self::Literal(value) => value,
        };
        Some(match value {
            Value::String(text) => PathScalar::Text(text),
            Value::Number(number) => PathScalar::Number(number.as_f64()?),
            Value::Bool(flag) => PathScalar::Flag(*flag),
            _ => PathScalar::Other,
        })
    }
}

impl PathTest {
    /// Evaluates the test. `None` is FHIRPath's third truth value, for when there is nothing to
    /// compare.
    fn truth(&self, focus: &Value) -> Option<bool> {
        match self {
            Self::Exists(selection) => Some(selection.tally(focus).count > 0),
            Self::IsDistinct(selection) => {
                let mut values = Vec::new();
                selection.visit(focus, &mut |value| values.push(value.to_string()));
                values.sort();
                Some(values.windows(2).all(|pair| pair[0] != pair[1]))
            }
            Self::RefersTo(selection, kind) => {
                let reference = selection.tally(focus).last?["reference"].as_str()?;
                Some(reference.split('/').any(|part| part == kind))
            }
            Self::StartsWith(operand, start) => match operand.value(focus)? {
                PathScalar::Text(text) => Some(text.starts_with(start)),
                _ => Some(false),
            },
            Self::Equal(left, right) => {
                let left = left.value(focus)?;
                Some(right.value(focus)? == left && left != PathScalar::Other)
            }
            Self::Ordered(left, wanted, right) => match (left.value(focus)?, right.value(focus)?) {
                (left @ PathScalar::Text(_), right @ PathScalar::Text(_))
                | (left @ PathScalar::Number(_), right @ PathScalar::Number(_)) => {
                    Some(wanted.contains(&left.partial_cmp(&right)?))
                }
                _ => None,
            },
            Self::Not(test) => test.truth(focus).map(|truth| !truth),
            Self::And(left, right) => match (left.truth(focus), right.truth(focus)) {
                (Some(false), _) | (_, Some(false)) => Some(false),
                (Some(true), Some(true)) => Some(true),
                _ => None,
            },
            Self::Or(left, right) => match (left.truth(focus), right.truth(focus)) {
                (Some(true), _) | (_, Some(true)) => Some(true),
                (Some(false), Some(false)) => Some(false),
                _ => None,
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
            "telecom": [
                {"system": "fax", "value": "1", "rank": 2},
                {"system": "phone", "value": "2"},
            ],
            "extension": [
                {"url": "http://a.example/x", "valueString": "yes"},
                {"url": "other", "valueCode": "no"},
            ],
            "generalPractitioner": [
                {"reference": "Organization/1"},
                {"reference": "Practitioner/2"},
            ],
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
            FhirPath::parse(path, structure)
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
                FhirPathCondition::parse(condition, structure)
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
            assert!(FhirPath::parse(path, patient().0).is_err(), "{path}");
        }
    }
}
