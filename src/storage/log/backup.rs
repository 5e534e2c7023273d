//! Writes and reads the backup file, whose format does not depend on sled.
//!
//! The file is the line `bonafide-backup 2`, then one zstd stream of items. An item is a tag byte,
//! a big-endian length of four bytes, and that many bytes. The last item holds the SHA-256 of all
//! the items before it. A backup holds the records of every space, and whoever writes one
//! may encrypt all of the file.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};

use jiff::Timestamp;
use ring::digest::{Context, Digest, SHA256};
use serde::{Deserialize, Serialize};

use super::{
    Commit, Entry, ExpiringKey, FrozenLog, Log, Seq, StateUpdate,
    state::{EXPIRING_KEY_PREFIX, WORKING_STATE_PREFIX},
};
use crate::storage::StorageError;

/// Format 2 has the layout of format 1, but holds records that a release of format 1 cannot read.
const FORMAT: u32 = 2;
const FIRST_LINE: &str = "bonafide-backup ";
const LONGEST_FIRST_LINE: u64 = 64;
const COMPRESSION_LEVEL: i32 = 3;
const WRITE_BUFFER_BYTES: usize = 128 << 10;
const BYTES_RESTORED_AT_ONCE: usize = 8 << 20;

/// The tag of a log entry, laid out as in `entry.rs`. Entries come in order, from the first.
const ENTRY: u8 = b'L';
const EXPIRING_KEY: u8 = b'M';
/// The tag of a key of the working state. Its value is the next item.
const STATE_KEY: u8 = b'K';
const STATE_VALUE: u8 = b'V';
/// The tag of the data folder's `bonafide.toml`.
const SETTINGS: u8 = b'S';
/// The tag of the last item, which is the checksum.
const END: u8 = b'Z';

/// Why a backup cannot be restored.
#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("it is not a Bonafide backup")]
    Foreign,
    #[error(
        "it is a backup of format {0}, and this Bonafide reads format {FORMAT}: \
         install a newer Bonafide"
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
    /// The time of the last entry, if there is one.
    pub as_of: Option<Timestamp>,
}

fn damaged(cause: impl std::fmt::Display) -> BackupError {
    BackupError::Damaged(cause.to_string())
}

fn item_head(tag: u8, length: u32) -> [u8; 5] {
    let [a, b, c, d] = length.to_be_bytes();
    [tag, a, b, c, d]
}

/// A stream of items, with the running hash of those that have passed.
struct ItemStream<S> {
    stream: S,
    hash: Context,
}

impl<S> ItemStream<S> {
    fn new(stream: S) -> Self {
        Self {
            stream,
            hash: Context::new(&SHA256),
        }
    }

    fn checksum(&self) -> Digest {
        self.hash.clone().finish()
    }
}

impl<W: Write> ItemStream<W> {
    fn write(&mut self, tag: u8, bytes: &[u8]) -> io::Result<()> {
        let length = bytes.len().try_into().map_err(io::Error::other)?;
        for part in [&item_head(tag, length), bytes] {
            self.hash.update(part);
            self.stream.write_all(part)?;
        }
        Ok(())
    }
}

impl<R: Read> ItemStream<R> {
    /// Returns the next item's tag and bytes, or `None` at the end if the checksum is right.
    fn read(&mut self) -> io::Result<Option<(u8, Vec<u8>)>> {
        let mut head = [0; 5];
        self.stream.read_exact(&mut head)?;
        let [tag, length @ ..] = head;
        let length = u32::from_be_bytes(length);
        // The length may be damaged, so no memory is reserved for it in advance.
        let mut bytes = Vec::new();
        self.stream
            .by_ref()
            .take(length.into())
            .read_to_end(&mut bytes)?;
        if tag != END {
            self.hash.update(&head);
            self.hash.update(&bytes);
            return Ok(Some((tag, bytes)));
        }
        let is_whole = self.checksum().as_ref() == bytes && self.stream.read(&mut [0])? == 0;
        if is_whole {
            Ok(None)
        } else {
            Err(io::Error::other("its checksum is wrong"))
        }
    }
}

impl FrozenLog<'_> {
    /// Writes the whole log, and the settings if given, as a backup. The caller must sync the file.
    pub fn write_backup(
        &self,
        settings: Option<&[u8]>,
        mut file: impl Write,
    ) -> crate::storage::Result<BackupSummary> {
        writeln!(file, "{FIRST_LINE}{FORMAT}")?;
        let mut encoder = zstd::Encoder::new(file, COMPRESSION_LEVEL)?;
        encoder.include_checksum(true)?;
        let mut items = ItemStream::new(BufWriter::with_capacity(WRITE_BUFFER_BYTES, encoder));
        let mut summary = BackupSummary {
            entries: self.end,
            as_of: None,
        };
        if let Some(settings) = settings {
            items.write(SETTINGS, settings)?;
        }
        for seq in 1..=self.end {
            let entry = self.get(seq)?;
            items.write(ENTRY, entry.encoded())?;
            summary.as_of = Some(entry.time());
        }
        for (key, _) in self.state.starting_with(&[EXPIRING_KEY_PREFIX]) {
            items.write(EXPIRING_KEY, key)?;
        }
        for (key, value) in self.state.starting_with(&[WORKING_STATE_PREFIX]) {
            items.write(STATE_KEY, &key[1..])?;
            items.write(STATE_VALUE, value)?;
        }
        items.write(END, items.checksum().as_ref())?;
        let encoder = items
            .stream
            .into_inner()
            .map_err(|error| error.into_error())?;
        encoder.finish()?;
        Ok(summary)
    }
}

/// Tells whether a file starts as a backup does. Nothing else is checked.
pub fn is_backup(path: &std::path::Path) -> bool {
    crate::system::fs::starts_with(path, FIRST_LINE.as_bytes())
}

/// Restores a backup into an empty log, and returns its summary and any settings that it holds.
/// Without a log, it only reads and checks the backup.
///
/// Entries are stored before the checksum has been seen, so after an error the log must be thrown
/// away.
pub fn read_backup(
    file: impl Read,
    log: Option<&Log>,
) -> Result<(BackupSummary, Option<Vec<u8>>), BackupError> {
    let mut file = BufReader::new(file);
    check_first_line(&mut file)?;
    let decoder = zstd::Decoder::with_buffer(file).map_err(StorageError::from)?;
    let mut items = ItemStream::new(BufReader::new(decoder));

    let store = |commit: Commit| match log {
        // As of the earliest time, no key has expired.
        Some(log) => log
            .append(&commit, Timestamp::MIN)
            .and_then(|()| log.start_next_file_if_due()),
        None => Ok(()),
    };
    let mut summary = BackupSummary::default();
    let mut settings = None;
    let mut commit = Commit::default();
    let mut state_key = Vec::new();
    let mut bytes_since_append = 0;
    while let Some((tag, bytes)) = items.read().map_err(damaged)? {
        bytes_since_append += bytes.len();
        match tag {
            ENTRY => {
                let entry = Entry::decode(summary.entries + 1, bytes.into())
                    .map_err(|_| damaged("an entry is unreadable"))?;
                summary.entries = entry.seq;
                summary.as_of = Some(entry.time());
                commit.entries.push(entry);
            }
            EXPIRING_KEY => {
                let key = ExpiringKey::decode(&bytes)
                    .ok_or_else(|| damaged("an expiring key is unreadable"))?;
                commit.expiring_keys.push(key);
            }
            STATE_KEY => state_key = bytes,
            STATE_VALUE => commit.state_updates.push(StateUpdate {
                key: std::mem::take(&mut state_key),
                value: Some(bytes),
            }),
            SETTINGS => settings = Some(bytes),
            _ => return Err(damaged("an item is of no known kind")),
        }
        if bytes_since_append >= BYTES_RESTORED_AT_ONCE {
            store(std::mem::take(&mut commit))?;
            bytes_since_append = 0;
        }
    }
    store(commit)?;
    Ok((summary, settings))
}

/// Reads the first line, and fails unless it names a format that this release reads.
fn check_first_line(file: &mut impl BufRead) -> Result<(), BackupError> {
    let mut line = String::new();
    file.take(LONGEST_FIRST_LINE)
        .read_line(&mut line)
        .map_err(|error| match error.into_inner() {
            // Text that is not UTF-8 gives an error with no cause, and failed decryption one with.
            Some(cause) => damaged(cause),
            None => BackupError::Foreign,
        })?;
    let format = line
        .strip_prefix(FIRST_LINE)
        .and_then(|number| number.strip_suffix('\n')?.parse().ok());
    match format {
        Some(1..=FORMAT) => Ok(()),
        Some(format) if format > FORMAT => Err(BackupError::Newer(format)),
        _ => Err(BackupError::Foreign),
    }
}
