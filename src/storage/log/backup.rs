//! The backup file, which knows nothing of sled.
//!
//! It is the line `bonafide-backup 2`, then one zstd stream of items. An item is a tag, a length of four bytes, big
//! end first, and that many bytes. The last item holds the SHA-256 of all before it.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};

use jiff::Timestamp;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

use super::{Entry, ExpiringKey, Frozen, Log, Seq, StateUpdate};
use crate::storage::StorageError;

/// Format 2 has the layout of format 1, but holds records that a release of format 1 cannot read.
const FORMAT: u32 = 2;
const FIRST_LINE: &str = "bonafide-backup ";
const COMPRESSION: i32 = 3;
const RESTORED_AT_ONCE: usize = 8 << 20;

/// The log's entries, in order from the first, as `entry.rs` lays them out.
const ENTRY: u8 = b'L';
const MARK: u8 = b'M';
/// A memo's key, whose value is the next item.
const MEMO_KEY: u8 = b'K';
const MEMO_VALUE: u8 = b'V';
/// The data folder's `bonafide.toml`.
const SETTINGS: u8 = b'S';
const END: u8 = b'Z';

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("it is not a Bonafide backup")]
    Foreign,
    #[error(
        "it is a backup of format {0}, and this Bonafide reads format {FORMAT}: install a newer Bonafide"
    )]
    Newer(u32),
    #[error("it is damaged or cut short ({0})")]
    Damaged(String),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BackupSummary {
    pub entries: Seq,
    /// The time of the last.
    pub as_of: Option<Timestamp>,
}

fn head(tag: u8, length: u32) -> [u8; 5] {
    let [a, b, c, d] = length.to_be_bytes();
    [tag, a, b, c, d]
}

struct Items<S> {
    stream: S,
    hash: Context,
}

impl<W: Write> Items<W> {
    fn write(&mut self, tag: u8, bytes: &[u8]) -> io::Result<()> {
        for part in [
            &head(tag, bytes.len().try_into().map_err(io::Error::other)?),
            bytes,
        ] {
            self.hash.update(part);
            self.stream.write_all(part)?;
        }
        Ok(())
    }
}

impl<R: Read> Items<R> {
    /// Gives `None` at the end, once the checksum has held.
    fn read(&mut self) -> io::Result<Option<(u8, Vec<u8>)>> {
        let (mut start, mut bytes) = ([0; 5], Vec::new());
        self.stream.read_exact(&mut start)?;
        let [tag, length @ ..] = start;
        // The length may be damage, so no room is made for it in advance.
        self.stream
            .by_ref()
            .take(u32::from_be_bytes(length).into())
            .read_to_end(&mut bytes)?;
        if tag != END {
            self.hash.update(&start);
            self.hash.update(&bytes);
            return Ok(Some((tag, bytes)));
        }
        let is_whole =
            self.hash.clone().finish().as_ref() == bytes && self.stream.read(&mut [0])? == 0;
        if is_whole {
            Ok(None)
        } else {
            Err(io::Error::other("its checksum is wrong"))
        }
    }
}

impl Frozen<'_> {
    pub fn write_backup(
        &self,
        settings: Option<&[u8]>,
        mut file: impl Write,
    ) -> crate::storage::Result<BackupSummary> {
        writeln!(file, "{FIRST_LINE}{FORMAT}")?;
        let mut encoder = zstd::Encoder::new(file, COMPRESSION)?;
        encoder.include_checksum(true)?;
        let mut items = Items {
            stream: BufWriter::with_capacity(128 << 10, encoder),
            hash: Context::new(&SHA256),
        };
        let mut summary = BackupSummary {
            entries: self.end,
            as_of: None,
        };
        settings.map_or(Ok(()), |settings| items.write(SETTINGS, settings))?;
        for seq in 1..=self.end {
            let entry = self.get(seq)?;
            items.write(ENTRY, entry.encoded())?;
            summary.as_of = Some(entry.time());
        }
        self.marks
            .iter()
            .try_for_each(|mark| items.write(MARK, &mark.key()))?;
        for (key, value) in &self.memos {
            items
                .write(MEMO_KEY, key)
                .and_then(|()| items.write(MEMO_VALUE, value))?;
        }
        items.write(END, items.hash.clone().finish().as_ref())?;
        items
            .stream
            .into_inner()
            .map_err(|error| error.into_error())?
            .finish()?;
        Ok(summary)
    }
}

/// By its first line alone.
pub fn is_backup(path: &std::path::Path) -> bool {
    let mut start = [0; FIRST_LINE.len()];
    std::fs::File::open(path)
        .and_then(|mut file| file.read_exact(&mut start))
        .is_ok()
        && start == FIRST_LINE.as_bytes()
}

/// Fills an empty log, which is worthless unless this succeeds. Gives the settings too, if there were any.
pub fn read_backup(
    file: impl Read,
    log: &Log,
) -> Result<(BackupSummary, Option<Vec<u8>>), BackupError> {
    let damaged = |cause: &dyn std::fmt::Display| BackupError::Damaged(cause.to_string());
    let (mut file, mut line) = (BufReader::new(file), String::new());
    file.by_ref()
        .take(64)
        .read_line(&mut line)
        .map_err(|_| BackupError::Foreign)?;
    match line
        .strip_prefix(FIRST_LINE)
        .and_then(|number| number.strip_suffix('\n')?.parse().ok())
    {
        Some(1..=FORMAT) => {}
        Some(format) if format > FORMAT => return Err(BackupError::Newer(format)),
        _ => return Err(BackupError::Foreign),
    }
    let stream = BufReader::new(zstd::Decoder::with_buffer(file).map_err(StorageError::from)?);
    let mut items = Items {
        stream,
        hash: Context::new(&SHA256),
    };
    let (mut summary, mut settings, mut key) = (BackupSummary::default(), None, Vec::new());
    let (mut entries, mut marks, mut memos, mut gathered) = (Vec::new(), Vec::new(), Vec::new(), 0);
    while let Some((tag, bytes)) = items.read().map_err(|error| damaged(&error))? {
        gathered += bytes.len();
        match tag {
            ENTRY => {
                let entry = Entry::decode(summary.entries + 1, bytes.into())
                    .map_err(|_| damaged(&"an entry is unreadable"))?;
                summary = BackupSummary {
                    entries: entry.seq,
                    as_of: Some(entry.time()),
                };
                entries.push(entry);
            }
            MARK => marks.push(
                ExpiringKey::from_key(&bytes).ok_or_else(|| damaged(&"a mark is unreadable"))?,
            ),
            MEMO_KEY => key = bytes,
            MEMO_VALUE => memos.push(StateUpdate {
                key: std::mem::take(&mut key),
                value: Some(bytes),
            }),
            SETTINGS => settings = Some(bytes),
            _ => return Err(damaged(&"an item is of no known kind")),
        }
        if gathered >= RESTORED_AT_ONCE {
            log.append(&std::mem::take(&mut entries), &[], &[], Timestamp::MIN)
                .and_then(|()| log.release_memory())?;
            gathered = 0;
        }
    }
    log.append(&entries, &marks, &memos, Timestamp::MIN)?;
    Ok((summary, settings))
}
