//! The log's keys in sled, and the work on them. All of this runs on sled's own thread.
//!
//! There is one tree. An entry is under `L` and its number, because ascending keys are the only
//! order that sled keeps fast at any size. The state's keys all start with later letters. The
//! [`Position`] is just after the last entry, so that storing it dirties no page of its own.

use std::ops::Range;

use super::{FANOUT, endless_loop, opening};
use crate::storage::{
    Result, StorageError,
    log::{
        Entry, Seq, StateUpdate,
        position::Position,
        state::{EXPIRING_KEY_PREFIX, State},
    },
};

const ENTRY_PREFIX: u8 = b'L';
const POSITION_SUFFIX: u8 = 0xff;
/// Bytes written between two reopenings of sled, which bounds the memory its written pages hold.
const WRITE_BUDGET: usize = if cfg!(test) { 64 << 10 } else { 64 << 20 };
const BYTES_READ_AT_ONCE: usize = 1 << 20;

type SledTree = sled::Tree<FANOUT>;

/// One write, which takes sled from one position to another.
pub struct SledWrite {
    batch: sled::Batch,
    from: Position,
    to: Position,
    bytes: usize,
}

impl SledWrite {
    pub fn new(from: Position, to: Position, entries: &[Entry], updates: &[StateUpdate]) -> Self {
        let mut batch = sled::Batch::default();
        let mut bytes = size_of::<Position>();
        batch.remove(position_key(from.end));
        batch.insert(position_key(to.end), to.encode());
        for entry in entries {
            batch.insert(&entry_key(entry.seq)[..], entry.encoded().clone());
            bytes += entry.size();
        }
        for StateUpdate { key, value } in updates {
            match value {
                Some(value) => batch.insert(&key[..], &value[..]),
                None => batch.remove(&key[..]),
            }
            bytes += size_of::<StateUpdate>() + key.len() + value.as_ref().map_or(0, Vec::len);
        }
        Self {
            batch,
            from,
            to,
            bytes,
        }
    }
}

/// What sled holds beside its entries.
pub struct SledContents {
    /// For a store that was written before there was a journal, the count of commits is 0.
    pub position: Position,
    pub state: State,
    /// Whether the state has the digest that the position names.
    pub is_consistent: bool,
}

pub struct SledStore {
    config: sled::Config,
    /// The tree, or `None` while sled is closed. It opens when it is next needed.
    tree: Option<SledTree>,
    /// The position of the open tree, once it has been read.
    position: Option<Position>,
    written_since_open: usize,
}

impl SledStore {
    pub fn new(config: sled::Config) -> Self {
        Self {
            config,
            tree: None,
            position: None,
            written_since_open: 0,
        }
    }

    fn tree(&mut self) -> Result<&SledTree> {
        let tree = match self.tree.take() {
            Some(tree) => tree,
            None => SledTree::clone(&*opening::open(&self.config)?),
        };
        Ok(self.tree.insert(tree))
    }

    /// Closes sled. That frees its written pages, and clears the error that one bad page gives to
    /// every later read.
    pub fn close(&mut self) {
        self.position = None;
        self.written_since_open = 0;
        self.tree = None;
    }

    /// Leaves sled open and never touches it again. Dropping a tree flushes, and a flush after a
    /// failed one waits forever.
    pub fn abandon(&mut self) {
        std::mem::forget(self.tree.take());
    }

    /// Reopens sled if enough pages have gathered. An error shows again when it is next used.
    pub fn release_memory(&mut self) {
        if self.written_since_open >= WRITE_BUDGET {
            self.close();
            let _ = self.tree();
        }
    }

    fn read_position(&mut self) -> Result<Position> {
        let entries = [ENTRY_PREFIX]..[ENTRY_PREFIX + 1];
        let Some((key, value)) = self.tree()?.range(entries).next_back().transpose()? else {
            return Ok(Position::default());
        };
        let position = match key[1..].try_into() {
            Ok(last_entry) => Some(Position {
                end: Seq::from_be_bytes(last_entry),
                ..Position::default()
            }),
            Err(_) => Position::decode(&value),
        };
        position.ok_or_else(|| StorageError::Damaged("its position is unreadable".into()))
    }

    pub fn contents(&mut self) -> Result<SledContents> {
        let mut position = self.read_position()?;
        let mut state = State::default();
        for pair in self.tree()?.range([EXPIRING_KEY_PREFIX]..) {
            endless_loop::start_counting();
            let (key, value) = pair?;
            state.apply(StateUpdate {
                key: key.to_vec(),
                value: Some(value.to_vec()),
            });
        }
        if position.commit == 0 {
            position.state_digest = state.digest();
        }
        Ok(SledContents {
            is_consistent: position.state_digest == state.digest(),
            position,
            state,
        })
    }

    /// Reads entries from the start of `range`. It stops early at one that it cannot read, and fails
    /// only if that is the first.
    pub fn entries(&mut self, range: Range<Seq>) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        let mut bytes = 0;
        for seq in range {
            match self.entry(seq) {
                Ok(entry) => {
                    bytes += entry.size();
                    entries.push(entry);
                }
                Err(error) if entries.is_empty() => return Err(error),
                Err(_) => break,
            }
            if bytes >= BYTES_READ_AT_ONCE {
                break;
            }
        }
        Ok(entries)
    }

    fn entry(&mut self, seq: Seq) -> Result<Entry> {
        match self.tree()?.get(entry_key(seq)) {
            Ok(Some(bytes)) => Entry::decode(seq, bytes),
            Ok(None) => Err(StorageError::Damaged(format!("entry {seq} is missing"))),
            Err(error) => {
                self.close();
                Err(error.into())
            }
        }
    }

    /// Applies the write atomically, and returns once it is on disk.
    pub fn write(&mut self, write: SledWrite) -> Result<()> {
        // A failed read while sled opens makes it drop its latest commits without a word.
        let position = match self.position {
            Some(position) => position,
            None => self.read_position()?,
        };
        if position != write.from {
            return Err(StorageError::Damaged("it has lost its last commits".into()));
        }
        let tree = self.tree()?;
        tree.apply_batch(write.batch)?;
        tree.flush()?;
        self.position = Some(write.to);
        self.written_since_open += write.bytes;
        Ok(())
    }
}

fn entry_key(seq: Seq) -> [u8; 9] {
    let mut key = [ENTRY_PREFIX; 9];
    key[1..].copy_from_slice(&seq.to_be_bytes());
    key
}

fn position_key(end: Seq) -> Vec<u8> {
    [&entry_key(end)[..], &[POSITION_SUFFIX]].concat()
}
