//! Opens the log. It finds out what each copy has, and brings the one that is behind up to the
//! other. If neither has all that was once stored, it refuses, and leaves the files as they are.

use parking_lot::Mutex;

use super::{
    DataFolder, FolderLock, Log, SALVAGED_KEY, Seq,
    health::Health,
    journal::{EntrySource, FileScan, Journal, NewFiles},
    old_read_cache::OldReadCache,
    position::{Position, Witness},
    sled_copy::{self, SledContents, SledCopy, SledCursor},
    state::State,
};
use crate::{
    storage::{Result, StorageError},
    system,
};

/// Returns the least that the log is known to have reached. `indexed` is the index's last entry.
pub(super) fn known_position(folder: &DataFolder, newest: &FileScan, indexed: Seq) -> Position {
    let witnessed = Witness::read(&folder.witness()).unwrap_or_default();
    let cached = OldReadCache::open(&folder.old_read_cache()).map_or(0, |cache| cache.end());
    Position {
        // The journal's last commit may never have been answered, but the one before it was.
        commit: witnessed.commit.max(newest.latest.commit.saturating_sub(1)),
        end: witnessed.end.max(indexed).max(cached),
        state_digest: 0,
    }
}

/// The end of the log, as one copy has it.
#[derive(Clone, Default)]
struct Recovered {
    position: Position,
    state: State,
}

impl Recovered {
    /// Returns what the newest journal file says, if it is sound and reaches what is `known`.
    fn from_journal(newest: &mut FileScan, known: Position) -> Option<Self> {
        let position = newest.position?;
        if newest.is_damaged
            || !position.covers(known)
            || position.state_digest != newest.state.digest()
        {
            return None;
        }
        let state = std::mem::take(&mut newest.state);
        Some(Self { position, state })
    }
}

/// How comparing sled with a whole journal came out.
enum Comparison {
    BothAt(Position),
    SledIsDamaged(String),
}

/// What is needed to make the journal whole.
struct JournalRecovery<'a> {
    folder: &'a DataFolder,
    journal: &'a Journal,
    cache_bytes: usize,
    known: Position,
}

impl JournalRecovery<'_> {
    /// Writes what the journal lacks, with the help of a duplicate of sled. `own` is what the newest
    /// file says, if that is sound and only older files are not.
    fn mend(&self, own: Option<&Recovered>) -> Result<Recovered> {
        let log = self.folder.log();
        let sled = SledCopy::duplicate_of(&log, &self.folder.scratch(), self.cache_bytes)?;
        let recovered = match (own, self.whole_contents(&sled)) {
            (Some(own), _) => own.clone(),
            (None, Ok(contents)) => Recovered {
                position: contents.position,
                state: contents.state,
            },
            (None, Err(error)) => {
                return Err(StorageError::beyond_mending(format_args!(
                    "the journal is not whole, and neither is the log ({})",
                    error.cause()
                )));
            }
        };
        let mut cursor = SledCursor::default();
        self.write(&recovered, &mut |seq| match self.journal.get(seq) {
            Some(entry) => Ok(entry),
            None => cursor.get(&sled, seq).map_err(|_| StorageError::lost(seq)),
        })?;
        Ok(recovered)
    }

    fn whole_contents(&self, sled: &SledCopy) -> Result<SledContents> {
        if !sled_copy::is_at(&self.folder.log()) {
            return Err(StorageError::Damaged("it is missing".into()));
        }
        let contents = sled.contents()?;
        let end = contents.position.end;
        if end < self.known.end {
            return Err(StorageError::Damaged(format!(
                "it ends at entry {end}, and once reached {}",
                self.known.end
            )));
        }
        if !contents.position.covers(self.known) || !contents.is_consistent {
            return Err(StorageError::Damaged("it has lost its last commits".into()));
        }
        Ok(contents)
    }

    /// Writes the journal's gaps and its newest file. Nothing changes unless all of it can be read.
    fn write(&self, recovered: &Recovered, source: EntrySource) -> Result<()> {
        let Recovered { position, state } = recovered;
        let scratch = self.folder.scratch();
        let first = self.journal.newest_first().min(position.end + 1);
        let mut files = NewFiles::default();
        for gap in self.journal.gaps() {
            if gap.start < first {
                files.add_sealed(&scratch, gap.start..gap.end.min(first), source)?;
            }
        }
        files.add_newest(&scratch, first, *position, state, source)?;
        self.folder.raise_format()?;
        self.journal.install(files)
    }
}

impl Log {
    /// Opens or creates the log, and mends it if need be. `cache_bytes` is the size of sled's page
    /// cache, and `indexed` is the last entry that the index has, which the log must have too.
    pub fn open(lock: FolderLock, cache_bytes: usize, indexed: Seq) -> Result<Self> {
        let folder = lock.folder.clone();
        let health = Health::default();
        let had_journal = Journal::is_in(&folder.journal());
        let (journal, mut newest) = Journal::survey(&folder.journal());
        let known = known_position(&folder, &newest, indexed);
        let recovery = JournalRecovery {
            folder: &folder,
            journal: &journal,
            cache_bytes,
            known,
        };

        let own = Recovered::from_journal(&mut newest, known);
        let is_new =
            !had_journal && !sled_copy::is_at(&folder.log()) && known == Position::default();
        let recovered = match own {
            Some(own) if journal.gaps().is_empty() && journal.resume(&newest).is_ok() => own,
            None if is_new => {
                recovery.write(&Recovered::default(), &mut |seq| {
                    Err(StorageError::lost(seq))
                })?;
                Recovered::default()
            }
            _ => {
                // The second try is for a read or a flush that failed only once.
                let own = own.as_ref();
                let recovered = recovery.mend(own).or_else(|_| recovery.mend(own))?;
                if recovered.position.commit > 0 {
                    health.note_mended(
                        "The journal was damaged, and was made again from the log".into(),
                    );
                }
                recovered
            }
        };

        let log = Self {
            upkeep: Mutex::default(),
            tail: Mutex::default(),
            sled: SledCopy::at(&folder.log(), cache_bytes)?.into(),
            journal,
            state: recovered.state.into(),
            health,
            cache_bytes,
            lock,
        };
        let position = log.reconcile_sled(recovered.position, known)?;
        log.finish_opening(position)?;
        Ok(log)
    }

    /// Makes sled and the whole journal agree, and returns the position that they then share.
    fn reconcile_sled(&self, position: Position, known: Position) -> Result<Position> {
        let has_sled = sled_copy::is_at(&self.folder().log());
        if position == Position::default() && !has_sled {
            return Ok(position);
        }
        let comparison = if has_sled {
            self.compare(position, known)?
        } else {
            self.sled.read().close();
            Comparison::SledIsDamaged("it was missing".into())
        };
        let position = match comparison {
            Comparison::BothAt(shared) if shared.commit > 0 => return Ok(shared),
            // A store from before the journal is made anew too, since it may hold erased entries.
            Comparison::BothAt(shared) => shared,
            Comparison::SledIsDamaged(_) => position,
        };
        self.rebuild_sled(position)
            .or_else(|_| self.rebuild_sled(position))?;
        if let Comparison::SledIsDamaged(cause) = comparison
            && position.commit > 0
            && self.read_state(SALVAGED_KEY).is_none()
        {
            self.note_sled_mended(&cause);
        }
        Ok(position)
    }

    /// Brings whichever copy is behind up to the other. A kill can leave either one commit behind.
    fn compare(&self, journal: Position, known: Position) -> Result<Comparison> {
        let sled = match self.sled.read().contents() {
            Ok(contents) if contents.is_consistent => contents,
            Ok(_) => return Ok(Comparison::SledIsDamaged("its state is wrong".into())),
            Err(error) => return Ok(Comparison::SledIsDamaged(error.cause())),
        };
        self.check_same_record(sled.position.end.min(journal.end))?;

        if sled.position == journal {
            return Ok(Comparison::BothAt(journal));
        }
        // Format 1 counted no commits, and a failed read may have shortened the duplicate from which
        // its journal was made.
        let is_fuller_original = journal.commit == 0 && sled.position.end >= journal.end;
        if sled.position.commit > journal.commit || is_fuller_original {
            *self.state.write() = sled.state;
            let write = || self.write_newest_file(self.journal.newest_first(), sled.position);
            write().or_else(|_| write())?;
            return Ok(Comparison::BothAt(sled.position));
        }
        // If sled is further behind, pages that it still counts on may have been given to others.
        if sled.position.commit + 1 != journal.commit || !sled.position.covers(known) {
            let cause = "it has lost its last commits";
            return Ok(Comparison::SledIsDamaged(cause.into()));
        }
        let caught_up = self.catch_up(&self.sled.read(), sled.position, &sled.state, journal);
        Ok(match caught_up {
            Ok(()) => Comparison::BothAt(journal),
            Err(error) => Comparison::SledIsDamaged(error.cause()),
        })
    }

    /// Fails if the two copies have different entries under this number.
    fn check_same_record(&self, seq: Seq) -> Result<()> {
        if let Some(in_journal) = self.journal.get(seq)
            && let Ok(in_sled) = self.sled.read().entries(seq..seq + 1)
            && in_sled[0].header.micros != in_journal.header.micros
        {
            return Err(StorageError::beyond_mending(
                "the log and the journal are copies of different records",
            ));
        }
        Ok(())
    }

    fn finish_opening(&self, position: Position) -> Result<()> {
        let folder = self.folder();
        if folder.raise_format().or_else(|_| folder.raise_format())? {
            self.health
                .note_mended("The file \"format\" was damaged, and was written again".into());
        }
        if position.commit > 0 && Witness::read(&folder.witness()).is_none() {
            self.health
                .note_mended("The file \"position\" was damaged, and was written again".into());
        }
        system::fs::remove(&folder.old_read_cache())?;
        let mut tail = self.tail.lock();
        tail.position = position;
        tail.witness = Some(Witness::open(&folder.witness(), position)?);
        if position.commit == 0 {
            // This commit marks both copies as this format's, so that neither is made anew again.
            self.write_to_both(&mut tail, &[], Vec::new())?;
        }
        Ok(())
    }
}
