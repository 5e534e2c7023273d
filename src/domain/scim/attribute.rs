//! What a schema says of one attribute, and paths to attributes.

use std::fmt;

use serde::Serialize;
use serde_json::Value;

use super::Kind;
use crate::fhir::items;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Type {
    String,
    Boolean,
    DateTime,
    Binary,
    Reference,
    Complex,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Mutability {
    ReadWrite,
    ReadOnly,
    Immutable,
    /// Such a value is accepted and thrown away.
    WriteOnly,
}

/// An extension is a complex attribute that is named by its URN.
#[derive(Clone, Debug, PartialEq)]
pub struct Attribute {
    pub name: &'static str,
    pub description: &'static str,
    pub kind: Type,
    pub mutability: Mutability,
    pub is_list: bool,
    pub is_required: bool,
    pub is_case_exact: bool,
    pub canonical: &'static [&'static str],
    /// Whether it takes only its canonical values, in any case and with `_` for `-`.
    pub is_closed: bool,
    /// Whether it is worked out when it is read, and so is not in the index.
    pub is_computed: bool,
    pub refers_to: &'static [&'static str],
    pub parts: Vec<Attribute>,
}

/// From a resource down to one attribute. Never empty.
#[derive(Clone, Debug, PartialEq)]
pub struct Path(pub Vec<&'static Attribute>);

/// H-SCIM's draft writes both `tinType` and `tin_type`.
pub(super) fn named<'a>(attributes: &'a [Attribute], name: &str) -> Option<&'a Attribute> {
    let name = name.replace('_', "");
    attributes
        .iter()
        .find(|attribute| attribute.name.eq_ignore_ascii_case(&name))
}

impl Attribute {
    pub fn is_extension(&self) -> bool {
        self.name.starts_with("urn:")
    }

    /// The form in which a value is indexed and compared, whose bytes are in the values' order.
    pub(super) fn comparable(&self, value: &Value) -> Option<String> {
        match (self.kind, value) {
            (Type::Boolean, Value::Bool(flag)) => Some(flag.to_string()),
            (Type::Boolean, Value::String(text)) => text
                .to_lowercase()
                .parse::<bool>()
                .ok()
                .map(|flag| flag.to_string()),
            (Type::DateTime, Value::String(text)) => {
                Some(format!("{:.9}", text.parse::<jiff::Timestamp>().ok()?))
            }
            (Type::Complex, _) => None,
            (_, Value::String(text)) if self.is_case_exact => Some(text.clone()),
            (_, Value::String(text)) if self.is_closed => {
                Some(text.to_lowercase().replace('_', "-"))
            }
            (_, Value::String(text)) if self.name == "tin" => {
                Some(text.to_lowercase().replace('-', ""))
            }
            (_, Value::String(text)) => Some(text.to_lowercase()),
            _ => None,
        }
    }
}

impl Path {
    /// Reads `name.givenName`, with or without its schema's URN.
    pub fn resolve(kind: Kind, text: &str) -> Option<Self> {
        let after = |urn: &str| {
            text.get(..urn.len())
                .filter(|start| start.eq_ignore_ascii_case(urn))
                .map(|_| &text[urn.len()..])
        };
        let extensions = || {
            kind.attributes()
                .iter()
                .filter(|attribute| attribute.is_extension())
        };
        if let Some((extension, rest)) =
            extensions().find_map(|extension| Some((extension, after(extension.name)?)))
        {
            let whole = Self(vec![extension]);
            return if rest.is_empty() {
                Some(whole)
            } else {
                whole.below(rest.strip_prefix(':')?)
            };
        }
        let text = after(kind.urn())
            .and_then(|rest| rest.strip_prefix(':'))
            .unwrap_or(text);
        let (first, rest) = text
            .split_once('.')
            .map_or((text, None), |(first, rest)| (first, Some(rest)));
        let Some(own) = named(kind.attributes(), first) else {
            // Clients leave out an extension's URN where the name is plain without it.
            return extensions().find_map(|extension| Self(vec![extension]).below(text));
        };
        rest.map_or(Some(Self(vec![own])), |rest| Self(vec![own]).below(rest))
    }

    pub fn last(&self) -> &'static Attribute {
        self.0[self.0.len() - 1]
    }

    pub(super) fn below(&self, names: &str) -> Option<Self> {
        names.split('.').try_fold(self.clone(), |path, name| {
            Some(path.with(named(&path.last().parts, name)?))
        })
    }

    pub(super) fn with(&self, part: &'static Attribute) -> Self {
        Self([&self.0[..], &[part]].concat())
    }

    /// A complex attribute is compared and sorted by its `value`.
    pub(super) fn simple(self) -> Option<Self> {
        if self.last().kind == Type::Complex {
            self.below("value")
        } else {
            Some(self)
        }
    }

    pub(super) fn is_indexed(&self) -> bool {
        self.0
            .iter()
            .all(|step| !step.is_computed && step.kind != Type::Binary)
    }

    /// `holder` is a value of this path's first `depth` steps.
    pub(super) fn values<'a>(&self, holder: &'a Value, depth: usize) -> Vec<&'a Value> {
        self.0[depth..].iter().fold(vec![holder], |holders, step| {
            holders
                .into_iter()
                .flat_map(|one| items(&one[step.name]))
                .collect()
        })
    }
}

impl fmt::Display for Path {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let separators = [""].into_iter().chain(
            self.0
                .iter()
                .map(|step| if step.is_extension() { ":" } else { "." }),
        );
        separators
            .zip(&self.0)
            .try_for_each(|(separator, step)| write!(formatter, "{separator}{}", step.name))
    }
}
