//! Makes a whole log of what is left when both copies are damaged. A lost entry becomes a blank, so
//! that the others keep their numbers.

use std::{fs, path::PathBuf};

use foldhash::HashMap;
use jiff::Timestamp;
use serde::Serialize;

use super::{
    Basis, Entry, EntryHeader, FolderLock, Key, Seq, Space, StateUpdate,
    journal::{FileScan, Journal, NewFiles},
    old_read_cache::OldReadCache,
    position::Position,
    recovery::known_position,
    sled_copy::{SledContents, SledCopy, SledCursor},
    state::State,
};
use crate::{storage::Result, system};

/// A key of the working state that a salvaged log has. Whoever deals with the loss removes it.
pub const SALVAGED_KEY: &[u8] = b"salvaged";
/// The kind of the blanks that stand for lost entries.
const LOST_KIND: &str = "lost";
const SLED_CACHE_BYTES: usize = 32 << 20;
/// A failed read makes sled reopen. After this many in a row, it is asked only now and then.
const MOST_FAILURES_IN_A_ROW: u32 = 256;
const ENTRIES_BETWEEN_TRIES: Seq = 64;

/// A run of entries that no copy has.
#[derive(Clone, Debug, Serialize)]
pub struct Gap {
    pub first: Seq,
    pub last: Seq,
    /// The time of the saved entry before it, if there is one.
    pub after: Option<Timestamp>,
    /// The time of the saved entry after it, if there is one.
    pub before: Option<Timestamp>,
}

#[derive(Debug, Serialize)]
pub struct Salvage {
    pub saved_entries: Seq,
    pub gaps: Vec<Gap>,
    /// The folder to which the damaged files were moved.
    pub set_aside: PathBuf,
}

/// Every place where an entry may still be.
struct Remains {
    journal: Journal,
    sled: SledCopy,
    cursor: SledCursor,
    sled_failures: u32,
    old_cache: Option<OldReadCache>,
}

impl Remains {
    fn get(&mut self, seq: Seq) -> Option<Entry> {
        self.journal
            .get(seq)
            .or_else(|| self.get_from_sled(seq))
            .or_else(|| self.old_cache.as_ref()?.get(seq))
    }

    fn get_from_sled(&mut self, seq: Seq) -> Option<Entry> {
        if self.sled_failures >= MOST_FAILURES_IN_A_ROW
            && !seq.is_multiple_of(ENTRIES_BETWEEN_TRIES)
        {
            return None;
        }
        let entry = self.cursor.get(&self.sled, seq).ok();
        self.sled_failures = if entry.is_some() {
            0
        } else {
            self.sled_failures + 1
        };
        entry
    }
}

/// Joins each record's saved versions to each other, and notes the gaps between entries.
struct Splicer {
    /// For each entry that was a record's first, the record's first and last saved entries.
    saved_versions: HashMap<Seq, (Seq, Seq)>,
    last_micros: i64,
    last_saved: Option<Timestamp>,
    gaps: Vec<Gap>,
}

impl Splicer {
    fn keep(&mut self, entry: Entry) -> Result<Entry> {
        if let Some(gap) = self.gaps.last_mut() {
            gap.before.get_or_insert(entry.time());
        }
        self.last_micros = entry.header.micros;
        self.last_saved = Some(entry.time());

        let earlier = self.saved_versions.get(&entry.header.first).copied();
        let first = earlier.map_or(entry.seq, |(first, _)| first);
        self.saved_versions
            .insert(entry.header.first, (first, entry.seq));
        let header = EntryHeader {
            first,
            previous: earlier.map(|(_, last)| last),
            ..entry.header.clone()
        };
        let statement = match header.basis {
            Basis::Merged => entry.statement().unwrap_or_default(),
            _ => &[],
        };
        Entry::new(entry.seq, header, entry.body(), statement)
    }

    fn blank(&mut self, seq: Seq) -> Result<Entry> {
        match self.gaps.last_mut() {
            Some(gap) if gap.last + 1 == seq => gap.last = seq,
            _ => self.gaps.push(Gap {
                first: seq,
                last: seq,
                after: self.last_saved,
                before: None,
            }),
        }
        self.last_micros += 1;
        let header = EntryHeader {
            key: Key::new(Space::Operator, LOST_KIND, &seq.to_string()),
            micros: self.last_micros,
            version: 1,
            first: seq,
            previous: None,
            basis: Basis::Deleted,
            restricted: false,
            origin: None,
        };
        Entry::new(seq, header, &[], &[])
    }
}

/// Returns the later of the states that the two copies have, with its position.
fn latest_state(journal: FileScan, sled: Option<SledContents>) -> (Position, State) {
    match sled {
        Some(sled) if sled.position.commit >= journal.latest.commit => (sled.position, sled.state),
        _ => (journal.latest, journal.state),
    }
}

/// Replaces the log with all that can be read of it, and moves the damaged files aside. `indexed` is
/// the last entry that the index has.
///
/// It needs about 40 bytes of memory for each record.
pub fn salvage(lock: &FolderLock, indexed: Seq, now: Timestamp) -> Result<Salvage> {
    let folder = &lock.folder;
    let scratch = folder.scratch();
    let (journal, newest) = Journal::survey(&folder.journal());
    let known = known_position(folder, &newest, indexed);
    let sled = SledCopy::duplicate_of(&folder.log(), &scratch, SLED_CACHE_BYTES)?;
    let (latest, mut state) = latest_state(newest, sled.contents().ok());
    let mut remains = Remains {
        journal,
        sled,
        cursor: SledCursor::default(),
        sled_failures: 0,
        old_cache: OldReadCache::open(&folder.old_read_cache()),
    };
    let mut end = latest.end.max(known.end);
    end = end.max(remains.journal.newest_first() - 1);
    while remains.get(end + 1).is_some() {
        end += 1;
    }

    let note = StateUpdate {
        key: SALVAGED_KEY.into(),
        value: Some(Vec::new()),
    };
    state.apply(note.as_stored());
    let position = Position {
        commit: latest.commit.max(known.commit) + 1,
        end,
        state_digest: state.digest(),
    };
    let mut splicer = Splicer {
        saved_versions: HashMap::default(),
        last_micros: 0,
        last_saved: None,
        gaps: Vec::new(),
    };
    let mut source = |seq| match remains.get(seq) {
        Some(entry) => splicer.keep(entry),
        None => splicer.blank(seq),
    };
    let mut files = NewFiles::default();
    files.add_newest(&scratch, 1, position, &state, &mut source)?;

    let staged = scratch.join("journal");
    Journal::survey(&staged).0.install(files)?;
    folder.raise_format()?;
    // From here on, whoever next takes the folder finishes the repair if this process does not.
    fs::rename(staged, folder.salvaged_journal())?;
    system::fs::sync_folder(folder.path())?;
    let set_aside = folder.set_aside(now);
    folder.adopt_salvaged_journal(&set_aside)?;
    let lost: Seq = splicer
        .gaps
        .iter()
        .map(|gap| gap.last + 1 - gap.first)
        .sum();
    Ok(Salvage {
        saved_entries: end - lost,
        gaps: splicer.gaps,
        set_aside,
    })
}
