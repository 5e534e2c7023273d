//! A file from another server, kept in the scratch folder so that a broken transfer stores nothing.

use std::{io::BufWriter, path::Path};

use anyhow::Result;
use serde_json::Value;

use super::{
    Input, PlaceInFile,
    formats::json::UnreadableLine,
    text::{self, Lines, Meter},
    unpack::TextFile,
};
use crate::{
    fhir::size::ResourceTooLarge,
    system::http_client::{self, BACKGROUND, FetchError},
};

/// A downloaded file, which is removed when this is dropped.
pub struct Download {
    pub input: Input,
}

/// A line of NDJSON, or why it cannot be read.
type ParsedLine = Result<Value, UnreadableLine>;

impl Download {
    /// Saves the response's body, which may be compressed. Blocks until all of it is there.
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
        Ok(Self {
            input: Input::of_copy(name, copy, size),
        })
    }

    /// Calls `visit` for each line of NDJSON that is not blank, and returns how many there were.
    pub fn each_line(
        &self,
        visit: &mut dyn FnMut(PlaceInFile, ParsedLine) -> Result<()>,
    ) -> Result<u64> {
        let mut lines = Lines::new(text::open(
            &TextFile::whole(&self.input),
            &Meter::default(),
        )?);
        let mut count = 0;
        while let Some((number, line)) = lines.next()? {
            if !line.trim_ascii().is_empty() {
                count += 1;
                let parsed = match ResourceTooLarge::check(line) {
                    Ok(()) => serde_json::from_slice(line)
                        .map_err(|error| UnreadableLine::of(line, error)),
                    Err(error) => Err(error.into()),
                };
                visit(PlaceInFile::row(&self.input.name, number), parsed)?;
            }
        }
        Ok(count)
    }
}
