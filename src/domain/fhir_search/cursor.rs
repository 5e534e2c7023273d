//! Where the next page of a search starts.
//!
//! A page starts after the last match of the page before: by its sort key, and then by when its
//! record was first written. A cursor is not signed, so a caller can forge one. Nothing in it may
//! widen what they see.

use std::{fmt, str::FromStr};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

use super::SearchError;
use crate::storage::{index::Hit, log::Seq};

/// The value of `_after` in a link to the next page. The default starts at the first page.
#[derive(Clone, Default)]
pub struct SearchCursor {
    /// The position in the log at which the last match's record was first written.
    pub first: Seq,
    pub sorted: Option<SortPosition>,
}

/// What a cursor holds besides, if the search is sorted.
#[derive(Clone)]
pub struct SortPosition {
    /// The end of the log when the first page was made.
    pub began: Seq,
    /// The sort key of the last match.
    pub last_key: Vec<u8>,
}

impl SearchCursor {
    /// Makes the cursor that follows a hit of an unsorted search.
    pub fn after(hit: Hit) -> Self {
        Self {
            first: hit.first,
            sorted: None,
        }
    }

    fn decode(text: &str) -> Option<Self> {
        match text.split('.').collect::<Vec<_>>()[..] {
            [first] => Some(Self {
                first: first.parse().ok()?,
                sorted: None,
            }),
            [first, began, last_key] => Some(Self {
                first: first.parse().ok()?,
                sorted: Some(SortPosition {
                    began: began.parse().ok()?,
                    last_key: URL_SAFE_NO_PAD.decode(last_key).ok()?,
                }),
            }),
            _ => None,
        }
    }
}

impl fmt::Display for SearchCursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.first)?;
        if let Some(SortPosition { began, last_key }) = &self.sorted {
            write!(formatter, ".{began}.{}", URL_SAFE_NO_PAD.encode(last_key))?;
        }
        Ok(())
    }
}

impl FromStr for SearchCursor {
    type Err = SearchError;

    fn from_str(text: &str) -> Result<Self, SearchError> {
        Self::decode(text)
            .ok_or_else(|| SearchError::Invalid("expected the value from a next link".into()))
    }
}
