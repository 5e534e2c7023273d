//! What a schema says of one attribute, and paths to attributes.

use std::fmt;

use serde::Serialize;
use serde_json::Value;

use super::ScimKind;
use crate::fhir::items;

/// The data type of an attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum AttributeType {
    String,
    Boolean,
    DateTime,
    Binary,
    Reference,
    Complex,
}

/// Whether and when a client may write an attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Mutability {
    ReadWrite,
    ReadOnly,
    Immutable,
    /// Such a value is accepted and thrown away.
    WriteOnly,
}

/// The definition of one attribute. A schema extension is modeled as a complex attribute whose name
/// is its URN.
#[derive(Clone, Debug, PartialEq)]
pub struct Attribute {
    pub name: &'static str,
    pub description: &'static str,
    pub kind: AttributeType,
    pub mutability: Mutability,
    pub is_list: bool,
    pub is_required: bool,
    pub is_case_exact: bool,
    /// The usual values, which are the only ones allowed if `is_closed` is set.
    pub canonical: &'static [&'static str],
    /// Whether it takes only its canonical values, in any case and with `_` for `-`.
    pub is_closed: bool,
    /// Whether it is worked out when it is read, and so is not in the index.
    pub is_computed: bool,
    /// What a reference may point to, as `referenceTypes` lists it.
    pub refers_to: &'static [&'static str],
    /// The sub-attributes of a complex attribute.
    pub parts: Vec<Attribute>,
}

/// The steps from a resource down to one attribute, such as `name` and then `givenName`. There is
/// always at least one.
#[derive(Clone, Debug, PartialEq)]
pub struct AttributePath(pub Vec<&'static Attribute>);

/// Finds an attribute by name, ignoring letter case and underscores. The H-SCIM draft writes both
/// `tinType` and `tin_type`.
pub(super) fn find_attribute<'a>(attributes: &'a [Attribute], name: &str) -> Option<&'a Attribute> {
    let name = name.replace('_', "");
    attributes
        .iter()
        .find(|attribute| attribute.name.eq_ignore_ascii_case(&name))
}

impl Attribute {
    pub fn is_extension(&self) -> bool {
        self.name.starts_with("urn:")
    }

    /// Tells whether this is a list of references to other resources, such as `members`.
    pub(super) fn is_reference_list(&self) -> bool {
        self.is_list && self.parts.iter().any(|part| part.name == "$ref")
    }

    /// Tells whether the value that a client sends is stored, instead of being ignored.
    pub(super) fn is_stored_as_sent(&self) -> bool {
        !self.is_computed
            && matches!(
                self.mutability,
                Mutability::ReadWrite | Mutability::Immutable
            )
    }

    /// Converts a value to the form in which it is indexed and compared, or returns `None` if it is
    /// of the wrong type. Sorting these forms as bytes sorts the values.
    pub(super) fn comparable(&self, value: &Value) -> Option<String> {
        match (self.kind, value) {
            (AttributeType::Boolean, Value::Bool(flag)) => Some(flag.to_string()),
            (AttributeType::Boolean, Value::String(text)) => {
                let flag: bool = text.to_lowercase().parse().ok()?;
                Some(flag.to_string())
            }
            (AttributeType::DateTime, Value::String(text)) => {
                let time: jiff::Timestamp = text.parse().ok()?;
                Some(format!("{time:.9}"))
            }
            (AttributeType::Complex, _) => None,
            (_, Value::String(text)) => Some(self.comparable_text(text)),
            _ => None,
        }
    }

    fn comparable_text(&self, text: &str) -> String {
        if self.is_case_exact {
            text.to_owned()
        } else if self.is_closed {
            text.to_lowercase().replace('_', "-")
        } else if self.name == "tin" {
            // A tax number is written with or without hyphens.
            text.to_lowercase().replace('-', "")
        } else {
            text.to_lowercase()
        }
    }
}

impl AttributePath {
    /// Looks up a path such as `name.givenName`, with or without its schema's URN in front.
    pub fn resolve(kind: ScimKind, text: &str) -> Option<Self> {
        for extension in kind.extensions() {
            if let Some(rest) = strip_urn(text, extension.name) {
                let path = Self(vec![extension]);
                if rest.is_empty() {
                    return Some(path);
                }
                return path.below(rest.strip_prefix(':')?);
            }
        }
        let names = strip_urn(text, kind.urn())
            .and_then(|rest| rest.strip_prefix(':'))
            .unwrap_or(text);
        let (first, rest) = match names.split_once('.') {
            Some((first, rest)) => (first, Some(rest)),
            None => (names, None),
        };
        let Some(attribute) = find_attribute(kind.attributes(), first) else {
            // Clients leave out an extension's URN where the name is unambiguous without it.
            return kind
                .extensions()
                .find_map(|extension| Self(vec![extension]).below(names));
        };
        let path = Self(vec![attribute]);
        match rest {
            Some(rest) => path.below(rest),
            None => Some(path),
        }
    }

    pub(super) fn first(&self) -> &'static Attribute {
        self.0[0]
    }

    pub fn last(&self) -> &'static Attribute {
        self.0[self.0.len() - 1]
    }

    /// Extends the path by the sub-attributes in `names`, which are separated by dots.
    pub(super) fn below(&self, names: &str) -> Option<Self> {
        let mut path = self.clone();
        for name in names.split('.') {
            path = path.with(find_attribute(&path.last().parts, name)?);
        }
        Some(path)
    }

    pub(super) fn with(&self, part: &'static Attribute) -> Self {
        Self([&self.0[..], &[part]].concat())
    }

    /// Returns the path by which this one is compared and sorted. For a complex attribute that is
    /// its `value`, if it has one.
    pub(super) fn into_simple(self) -> Option<Self> {
        if self.last().kind == AttributeType::Complex {
            self.below("value")
        } else {
            Some(self)
        }
    }

    pub(super) fn is_indexed(&self) -> bool {
        self.0
            .iter()
            .all(|step| !step.is_computed && step.kind != AttributeType::Binary)
    }

    /// Collects all values at this path. `holder` is the resource if `depth` is 0, and otherwise a
    /// value of the path's first `depth` steps.
    pub(super) fn values<'a>(&self, holder: &'a Value, depth: usize) -> Vec<&'a Value> {
        let mut values = vec![holder];
        for step in &self.0[depth..] {
            values = values
                .into_iter()
                .flat_map(|value| items(&value[step.name]))
                .collect();
        }
        values
    }
}

impl fmt::Display for AttributePath {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for step in &self.0 {
            write!(formatter, "{separator}{}", step.name)?;
            separator = if step.is_extension() { ":" } else { "." };
        }
        Ok(())
    }
}

/// Returns what follows `urn` in `text`, if `text` starts with it in any letter case.
fn strip_urn<'a>(text: &'a str, urn: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(urn.len())?;
    start.eq_ignore_ascii_case(urn).then_some(rest)
}
