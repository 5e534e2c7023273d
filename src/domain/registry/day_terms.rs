//! Days as index terms, by which records are found when their dates come.

use std::{ops::Range, sync::Arc};

use jiff::civil::Date;

use crate::storage::index::{Field, Pattern, Query};

/// Sorts after every term that [`day_term`] gives.
pub const AFTER_EVERY_DAY: &[u8] = b"A";

pub fn within(field: Field, range: Range<Vec<u8>>) -> Query {
    Query::Has(field, Pattern::Passing(range, Arc::new(|_| true)))
}

pub fn month_term(day: Date) -> Vec<u8> {
    format!("{:04}{:02}", day.year().max(0), day.month()).into()
}

pub fn day_term(day: Date) -> Vec<u8> {
    format!("{:04}{:02}{:02}", day.year().max(0), day.month(), day.day()).into()
}
