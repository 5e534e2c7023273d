//! Reads the parameters of a request, which come from its query or from a SearchRequest body.

use serde_json::Value;

use super::read_body;
use crate::{
    domain::scim::{Cause, Projection, member},
    fhir::{items, text},
    http::support::{Call, Problem},
};

/// The parameters as a JSON object. Names match in any letter case, and a number or a boolean may
/// be given as a string, as it is in a query.
pub struct ScimParameters(Value);

impl ScimParameters {
    pub fn from_query(call: &Call) -> Self {
        Self(call.query().into_iter().collect())
    }

    /// Reads a SearchRequest. Of the query, only `embed` counts, and it overrides the body's.
    pub async fn from_body(call: &mut Call) -> Result<Self, Problem> {
        let embed = Self::from_query(call).0["embed"].take();
        let mut body = read_body(call).await?;
        if !embed.is_null() {
            body["embed"] = embed;
        }
        Ok(Self(body))
    }

    pub fn projection(&self) -> Result<Projection, Problem> {
        Ok(Projection {
            embeds: self.flag("embed")?,
            wanted: self.names("attributes"),
            unwanted: self.names("excludedAttributes"),
        })
    }

    pub fn is_descending(&self) -> Result<bool, Problem> {
        let order = self.string("sortOrder")?.map(str::to_ascii_lowercase);
        match order.as_deref() {
            None | Some("ascending") => Ok(false),
            Some("descending") => Ok(true),
            Some(_) => Err(must_be("sortOrder", "ascending or descending")),
        }
    }

    /// Reads a string. An empty one counts as absent.
    pub fn string(&self, name: &str) -> Result<Option<&str>, Problem> {
        match member(&self.0, name) {
            Value::Null => Ok(None),
            Value::String(text) if text.is_empty() => Ok(None),
            Value::String(text) => Ok(Some(text)),
            _ => Err(must_be(name, "a string")),
        }
    }

    /// Reads a whole number. A negative one counts as 0.
    pub fn number(&self, name: &str) -> Result<Option<usize>, Problem> {
        let number = match member(&self.0, name) {
            Value::Null => return Ok(None),
            Value::String(digits) => digits.parse().ok(),
            other => other.as_i64(),
        };
        let number = number.ok_or_else(|| must_be(name, "a whole number"))?;
        Ok(Some(number.max(0) as usize))
    }

    fn flag(&self, name: &str) -> Result<Option<bool>, Problem> {
        let flag = match member(&self.0, name) {
            Value::Null => return Ok(None),
            Value::String(word) => word.parse().ok(),
            other => other.as_bool(),
        };
        flag.map(Some).ok_or_else(|| must_be(name, "true or false"))
    }

    /// Reads attribute names, which may be in a list, separated by commas, or both.
    fn names(&self, parameter: &str) -> Vec<String> {
        items(member(&self.0, parameter))
            .iter()
            .filter_map(text)
            .flat_map(|list| list.split(','))
            .map(|name| name.trim().to_owned())
            .collect()
    }
}

fn must_be(name: &str, wanted: &str) -> Problem {
    Cause::InvalidValue
        .because(format!("{name} must be {wanted}"))
        .into()
}
