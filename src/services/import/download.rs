//! A file from another server, kept in the scratch folder so that a broken transfer stores nothing.

use std::{io::BufWriter, path::Path};

use anyhow::Result;
use serde_json::Value;

use super::{
    Input, Place,
    formats::json,
    text::{self, Lines, Meter},
    unpack::Part,
};
use crate::system::http_client::{self, BACKGROUND, FetchError};

pub struct Download(pub Input);

/// A line of NDJSON, or why it cannot be read.
type Line = Result<Value, String>;

impl Download {
    /// Blocks until the whole body is there. It may be compressed.
    pub fn of(
        response: reqwest::Response,
        name: String,
        scratch: &Path,
    ) -> Result<Self, FetchError> {
        let copy = tempfile::NamedTempFile::new_in(scratch)?;
        BACKGROUND.block_on(http_client::save(
            http_client::successful(response)?,
            &mut BufWriter::new(&copy),
            u64::MAX,
        ))?;
        let size = copy.as_file().metadata()?.len();
        Ok(Self(Input::of_copy(name, copy, size)))
    }

    /// Tells how many lines there were, not counting blank ones.
    pub fn each_line(&self, visit: &mut dyn FnMut(Place, Line) -> Result<()>) -> Result<u64> {
        let (mut lines, mut count) = (
            Lines::new(text::open(&Part::whole(&self.0), &Meter::default())?),
            0,
        );
        while let Some((number, line)) = lines.next()? {
            if !line.trim_ascii().is_empty() {
                count += 1;
                let parsed = serde_json::from_slice(line)
                    .map_err(|error| json::why_unreadable(line, &error));
                visit(Place::row(&self.0.name, number), parsed)?;
            }
        }
        Ok(count)
    }
}
