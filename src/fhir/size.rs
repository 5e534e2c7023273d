//! How large a resource may be, and how much memory a parsed one takes.

use serde_json::Value;

/// The most bytes of one resource in a file. A request's body may have as many.
pub const LARGEST_RESOURCE_BYTES: usize = 32 << 20;
/// The most values in a resource or a request's body. A value can be written in two bytes, and takes
/// a hundred times that once it is parsed.
pub const MOST_VALUES: usize = 2_000_000;

/// Estimates the number of JSON or XML values without parsing, from the signs that start one.
pub fn count_values(text: &[u8]) -> usize {
    let starts_value = |byte: &&u8| matches!(byte, b',' | b'[' | b'{' | b'<');
    text.iter().filter(starts_value).count()
}

pub fn has_too_many_values(text: &[u8]) -> bool {
    text.len() > MOST_VALUES && count_values(text) > MOST_VALUES
}

/// One resource is too large to be read.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error(
    "a resource has more than {} MB or {MOST_VALUES} values",
    LARGEST_RESOURCE_BYTES >> 20
)]
pub struct ResourceTooLarge;

impl ResourceTooLarge {
    pub fn check(text: &[u8]) -> Result<(), Self> {
        if text.len() > LARGEST_RESOURCE_BYTES || has_too_many_values(text) {
            return Err(Self);
        }
        Ok(())
    }
}

/// Estimates the bytes that a parsed value takes.
pub fn memory_of(value: &Value) -> usize {
    let inner = match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(memory_of).sum(),
        Value::Object(members) => members
            .iter()
            .map(|(name, member)| size_of::<String>() + name.len() + memory_of(member))
            .sum(),
        _ => 0,
    };
    size_of::<Value>() + inner
}
