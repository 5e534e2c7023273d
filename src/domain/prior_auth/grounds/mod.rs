//! The facts that an approval by the rules rests on. Each must be present, current and understood.
//! Whatever is not becomes a [`Hold`], and a held item waits for a reviewer.

mod item;
mod order;
mod patient;

use jiff::civil::Date;
use serde_json::Value;

pub use item::{TELLING_ELEMENTS, date_holds, days_asked_for, item_holds};
pub use order::{order_end, order_holds, order_limit};
pub use patient::{coverage_end, patient_holds};

use crate::fhir::{TimeRange, items, text};

/// A reason why only a reviewer may approve. Its text follows the word "because".
pub enum Hold {
    /// The request says something that speaks against it, or that could hide a barred provider.
    Against(String),
    /// The request leaves something out, or says something that no rule has read. Rules for a
    /// demonstration overlook these.
    Unsure(String),
}

impl Hold {
    pub fn against(text: impl Into<String>) -> Self {
        Self::Against(text.into())
    }

    pub fn unsure(text: impl Into<String>) -> Self {
        Self::Unsure(text.into())
    }
}

/// The first and the last day that a FHIR date can mean. A year or a month alone means all of it.
pub fn days_of(time: &Value) -> Option<(Date, Date)> {
    let written = text(time)?;
    TimeRange::parse(written)?;
    let first: Date = format!("{written}-01-01")
        .get(.."YYYY-MM-DD".len())?
        .parse()
        .ok()?;
    let last = match written.len() {
        4 => first.last_of_year(),
        7 => first.last_of_month(),
        _ => first,
    };
    Some((first, last))
}

/// A modifier extension can reverse the meaning of what it is on.
fn has_modifier(resource: &Value) -> bool {
    !items(&resource["modifierExtension"]).is_empty() || !resource["implicitRules"].is_null()
}
