//! The one place where bytes become lines: byte-order marks, UTF-16, and every kind of line end.

use std::{
    cell::Cell,
    io::{self, BufRead, BufReader, Read},
    rc::Rc,
};

use super::unpack::{self, Bounded, TextFile};

const DETECTION_BYTES: u64 = 1 << 20;
const BUFFER_BYTES: usize = 128 << 10;
const LONGEST_LINE: usize = 64 << 20;

/// Counts the bytes taken from files, for progress.
#[derive(Clone, Default)]
pub struct Meter(Rc<Cell<u64>>);

impl Meter {
    pub fn bytes(&self) -> u64 {
        self.0.get()
    }

    fn add(&self, bytes: u64) {
        self.0.set(self.bytes() + bytes);
    }
}

/// A reader that adds what passes through it to a meter.
struct MeteredReader {
    inner: Box<dyn Read>,
    meter: Meter,
}

impl Read for MeteredReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.meter.add(count as u64);
        Ok(count)
    }
}

/// Returns enough of a file's content to tell what it is.
pub fn start(part: &TextFile) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    open(part, &Meter::default())?
        .take(DETECTION_BYTES)
        .read_to_end(&mut start)?;
    Ok(start)
}

/// Opens the content, unpacked and without its byte-order mark. UTF-16 becomes UTF-8, and other
/// bytes pass unchanged.
pub fn open(part: &TextFile, meter: &Meter) -> io::Result<BufReader<Box<dyn Read>>> {
    let metered = MeteredReader {
        inner: part.open()?,
        meter: meter.clone(),
    };
    let unpacked = unpack::decompressed(Box::new(metered))?;
    let (start, content) = unpack::peek(Box::new(Bounded::new(unpacked, part.most_unpacked)))?;
    // Without a byte-order mark, UTF-16 shows in the zero byte of each ASCII letter.
    let unmarked_utf16 = match start[..] {
        [1..=255, 0, 1..=255, 0] => Some(encoding_rs::UTF_16LE),
        [0, 1..=255, 0, 1..=255] => Some(encoding_rs::UTF_16BE),
        _ => None,
    };
    let decoded = encoding_rs_io::DecodeReaderBytesBuilder::new()
        .encoding(unmarked_utf16)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(content);
    Ok(BufReader::with_capacity(BUFFER_BYTES, Box::new(decoded)))
}

/// Reads lines that end in LF, CR or CR LF.
pub struct Lines<R> {
    reader: R,
    line: Vec<u8>,
    number: u64,
    after_carriage_return: bool,
    is_unterminated: bool,
}

impl<R: BufRead> Lines<R> {
    pub fn new(reader: R) -> Self {
        Self {
            reader,
            line: Vec::new(),
            number: 0,
            after_carriage_return: false,
            is_unterminated: false,
        }
    }

    /// Whether the file ended in the line last given, with no line end after it.
    pub fn is_unterminated(&self) -> bool {
        self.is_unterminated
    }

    /// Returns the next line's number, from 1, and the line without its end.
    pub fn next(&mut self) -> io::Result<Option<(u64, &[u8])>> {
        self.line.clear();
        loop {
            let buffer = self.reader.fill_buf()?;
            if buffer.is_empty() {
                if self.line.is_empty() {
                    return Ok(None);
                }
                self.is_unterminated = true;
                break;
            }
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.reader.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let length = end.unwrap_or(buffer.len());
            self.line.extend_from_slice(&buffer[..length]);
            self.after_carriage_return = buffer.get(length) == Some(&b'\r');
            self.reader.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                break;
            }
            if self.line.len() > LONGEST_LINE {
                return Err(io::Error::other(format!(
                    "line {} is longer than {} MB",
                    self.number + 1,
                    LONGEST_LINE >> 20
                )));
            }
        }
        self.number += 1;
        // Files joined with `cat` keep their marks, and DOS tools end a file with Ctrl-Z.
        let line = self
            .line
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(&self.line);
        Ok(Some((
            self.number,
            line.strip_suffix(b"\x1a").unwrap_or(line),
        )))
    }
}
