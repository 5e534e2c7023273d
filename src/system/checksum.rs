//! A checksum for a small text file, as a last line of sixteen hexadecimal digits.

use xxhash_rust::xxh3::xxh3_64;

const LINE_BYTES: usize = 17;

fn line_for(content: &[u8]) -> String {
    format!("{:016x}\n", xxh3_64(content))
}

pub fn append(content: &[u8]) -> Vec<u8> {
    [content, line_for(content).as_bytes()].concat()
}

/// Returns a file's content without its checksum, or `None` if that is missing or wrong.
pub fn strip(file: &[u8]) -> Option<&[u8]> {
    let (content, line) = file.split_at(file.len().checked_sub(LINE_BYTES)?);
    if line_for(content).as_bytes() == line {
        Some(content)
    } else {
        None
    }
}

/// Parses a JSON file that has a checksum, or was written by a release that gave it none. A wrong
/// checksum stays in the text, which then is no JSON.
pub fn parse_json<T: serde::de::DeserializeOwned>(file: &[u8]) -> Option<T> {
    serde_json::from_slice(strip(file).unwrap_or(file)).ok()
}
