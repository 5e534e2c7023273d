//! Reads a journal file frame by frame, and goes on after damage.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read, Seek},
};

use super::{
    frame::{FrameHead, FrameNote, HEAD_BYTES, MAGIC},
    packing::Place,
};
use crate::storage::log::{Seq, position::Position, state::State};

const READ_BUFFER_BYTES: usize = 256 << 10;
/// A frame whose first entry is further than this from its file's belongs to another file.
const MOST_ENTRIES_IN_A_FILE: u64 = 1 << 26;

/// What the frames of one file say.
#[derive(Default)]
pub struct FileScan {
    /// The place of each entry, from the file's first. After damage, some may be wrong.
    pub places: Vec<Place>,
    /// The state as of `position`.
    pub state: State,
    /// The position after the last commit that follows the checkpoint with no gap.
    pub position: Option<Position>,
    /// The latest position that any sound frame names.
    pub latest: Position,
    /// The offset at which the first frame that is not sound starts, or else the frames end.
    pub sound_bytes: u64,
    /// How many entries the frames before that offset have.
    pub sound_entries: usize,
    pub checkpoint_bytes: u64,
    /// Whether more follows a frame that is not sound. An interrupted write spoils only the last.
    pub is_damaged: bool,
}

impl FileScan {
    /// Reads the frames in the first `length` bytes of a file whose first entry is `first`. A failed
    /// read is tried once more, and then counts as damage.
    pub fn of(file: &File, first: Seq, length: u64) -> Self {
        let mut scan = Self::default();
        if scan.read_frames(file, first, length).is_ok() {
            return scan;
        }
        let mut scan = Self::default();
        if scan.read_frames(file, first, length).is_err() {
            scan.is_damaged = true;
        }
        scan
    }

    fn read_frames(&mut self, file: &File, first: Seq, length: u64) -> io::Result<()> {
        let mut reader = BufReader::with_capacity(READ_BUFFER_BYTES, file);
        reader.rewind()?;
        let mut offset = 0;
        let mut body = Vec::new();
        while offset + HEAD_BYTES as u64 <= length {
            let mut bytes = [0; HEAD_BYTES];
            reader.read_exact(&mut bytes)?;
            let Some(head) = FrameHead::parse(&bytes) else {
                reader.seek_relative(1 - HEAD_BYTES as i64)?;
                reader.skip_until(MAGIC[0])?;
                reader.seek_relative(-1)?;
                offset = reader.stream_position()?;
                continue;
            };
            self.is_damaged |= offset != self.sound_bytes;

            let body_start = offset + HEAD_BYTES as u64;
            let available = head.body_bytes().min(length - body_start);
            body.resize(available as usize, 0);
            reader.read_exact(&mut body)?;
            offset = body_start + available;

            let index = head.first.wrapping_sub(first);
            if index > MOST_ENTRIES_IN_A_FILE {
                self.is_damaged = true;
                continue;
            }
            self.is_damaged |= index != self.places.len() as u64;
            self.places.resize(index as usize, Place::default());
            self.places.extend(head.places(&body, body_start));
            if let Some(note) = head.note(&body) {
                self.take_note(note, available - head.entry_bytes);
                if !self.is_damaged {
                    self.sound_bytes = offset;
                    self.sound_entries = self.places.len();
                }
            }
        }
        Ok(())
    }

    fn take_note(&mut self, note: FrameNote, bytes: u64) {
        let (position, updates) = match note {
            FrameNote::Nothing => return,
            FrameNote::Checkpoint(position, updates) => {
                self.checkpoint_bytes = bytes;
                self.state = State::default();
                self.position = Some(position);
                (position, updates)
            }
            FrameNote::Commit(position, updates) => {
                if self
                    .position
                    .is_some_and(|before| before.commit + 1 == position.commit)
                {
                    self.position = Some(position);
                } else {
                    self.is_damaged = true;
                }
                (position, updates)
            }
        };
        self.latest = position;
        // Changes after a gap are applied too, since a repair has nothing better.
        for update in updates {
            self.state.apply(update);
        }
    }
}
