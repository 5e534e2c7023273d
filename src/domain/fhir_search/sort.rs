//! One key of `_sort`, and how a value becomes bytes that compare in its order.

use super::{
    SearchError,
    parser::{self, SearchSubject},
};
use crate::fhir::{Parameter, ParameterKind, ResourceType};

/// Only this many bytes of a value count, so values that agree that far tie.
const KEY_WIDTH: usize = 64;
/// The first byte of every encoded value.
const PRESENT: u8 = 1;
/// The byte that stands for a missing value. It sorts last in either direction.
pub const MISSING: u8 = 2;

#[derive(Clone, Copy)]
pub enum SortBy {
    Id,
    LastUpdated,
    Score,
    Distance,
    Value(&'static Parameter),
}

#[derive(Clone, Copy)]
pub struct Sort {
    pub by: SortBy,
    pub is_descending: bool,
}

impl Sort {
    /// Puts the best match for the words of `_content` first.
    pub const RELEVANCE: Self = Self {
        by: SortBy::Score,
        is_descending: true,
    };

    /// Parses a parameter's name, with `-` before it for descending order.
    pub fn parse(kind: ResourceType, text: &str) -> Result<Self, SearchError> {
        let is_descending = text.starts_with('-');
        let name = text.strip_prefix('-').unwrap_or(text);
        // The best match comes first either way.
        if name == "_score" {
            return Ok(Self::RELEVANCE);
        }
        if name.rsplit(['.', ':']).next() == Some("near") {
            return Ok(Self {
                by: SortBy::Distance,
                is_descending,
            });
        }
        let by = match parser::subject(kind, name)? {
            SearchSubject::Id(_) => SortBy::Id,
            SearchSubject::LastUpdated => SortBy::LastUpdated,
            SearchSubject::Defined(parameter) if has_order(parameter.kind) => {
                SortBy::Value(parameter)
            }
            _ => {
                return Err(SearchError::Unknown(format!(
                    "results cannot be sorted by {name}"
                )));
            }
        };
        Ok(Self { by, is_descending })
    }

    /// Encodes a value as bytes that compare in this sort's order, and that the next sort's bytes
    /// can follow.
    pub fn encode(self, value: &[u8]) -> Vec<u8> {
        let flip = if self.is_descending { 0xff } else { 0 };
        let body = value.iter().take(KEY_WIDTH).map(|byte| byte ^ flip);
        let encoded = [PRESENT].into_iter().chain(body);
        if self.has_fixed_width() {
            encoded.collect()
        } else {
            // Text holds no zero byte, so ending with one puts "lee" before "leeds".
            encoded.chain([flip]).collect()
        }
    }

    /// Encodes a number that is not negative. The bytes of such floats compare as their values do.
    pub fn encode_number(self, number: f64) -> Vec<u8> {
        self.encode(&number.to_be_bytes())
    }

    fn has_fixed_width(self) -> bool {
        match self.by {
            SortBy::LastUpdated | SortBy::Score | SortBy::Distance => true,
            SortBy::Value(parameter) => parameter.kind == ParameterKind::Date,
            SortBy::Id => false,
        }
    }
}

fn has_order(kind: ParameterKind) -> bool {
    !matches!(kind, ParameterKind::Composite | ParameterKind::Boundary)
}
