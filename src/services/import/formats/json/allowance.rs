//! Limits how much of a JSON document is read between one resource and the next, since all of that
//! is held in memory.

use std::{
    cell::Cell,
    io::{self, Read},
};

use crate::fhir::size::{self, ResourceTooLarge};

/// What has been read since the last resource was handed on.
#[derive(Default)]
pub struct Allowance {
    bytes: Cell<usize>,
    values: Cell<usize>,
}

impl Allowance {
    pub fn renew(&self) {
        self.bytes.set(0);
        self.values.set(0);
    }

    pub fn is_used_up(&self) -> bool {
        self.bytes.get() > size::LARGEST_RESOURCE_BYTES || self.values.get() > size::MOST_VALUES
    }

    /// Returns a reader that fails once the allowance is used up.
    pub fn limit(&self, reader: impl Read) -> impl Read {
        LimitedReader {
            reader,
            allowance: self,
        }
    }
}

struct LimitedReader<'a, R> {
    reader: R,
    allowance: &'a Allowance,
}

impl<R: Read> Read for LimitedReader<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.allowance.is_used_up() {
            return Err(io::Error::other(ResourceTooLarge));
        }
        let count = self.reader.read(buffer)?;
        let Allowance { bytes, values } = self.allowance;
        bytes.set(bytes.get() + count);
        values.set(values.get() + size::count_values(&buffer[..count]));
        Ok(count)
    }
}
