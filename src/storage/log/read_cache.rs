//! A copy of the log's public entries, in which one can be read without its neighbors.
//!
//! sled unpacks a whole page for one entry, which takes twenty times as long, and cannot be read while it reopens. The
//! shelf is never flushed and never trusted: whatever is missing here, or fails its checksum, is read from sled.

use std::{
    fs::File,
    io,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
};

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Entry, Seq, Space};
use crate::system;

/// An entry is packed against an earlier one of its kind, its model. A new model is taken after so many.
const PACKED_BY_ONE_MODEL: usize = 4_096;
const PLACE_BYTES: usize = 26;

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Span {
    start: u64,
    length: u16,
}

/// Where an entry is. One that is not on the shelf has only a check, of its time.
#[derive(Default)]
struct Place {
    packed: Span,
    model: Span,
    length: u16,
    check: u32,
}

struct Model {
    span: Span,
    bytes: Vec<u8>,
    uses: usize,
}

pub struct ReadCache {
    /// One for each entry of the log, in order.
    places: File,
    entries: File,
    newest_models: Mutex<HashMap<String, Model>>,
    read_models: RwLock<HashMap<Span, Vec<u8>>>,
}

impl Span {
    fn read(self, file: &File) -> Option<Vec<u8>> {
        let mut bytes = vec![0; self.length.into()];
        file.read_exact_at(&mut bytes, self.start)
            .ok()
            .map(|()| bytes)
    }
}

impl Place {
    fn write(&self, out: &mut Vec<u8>) {
        for span in [self.packed, self.model] {
            out.extend(span.start.to_le_bytes());
            out.extend(span.length.to_le_bytes());
        }
        out.extend(self.length.to_le_bytes());
        out.extend(self.check.to_le_bytes());
    }

    fn parse(mut bytes: &[u8]) -> Option<Self> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
            bytes.split_off(..N)?.try_into().ok()
        }
        let mut span = || {
            Some(Span {
                start: u64::from_le_bytes(take(&mut bytes)?),
                length: u16::from_le_bytes(take(&mut bytes)?),
            })
        };
        Some(Self {
            packed: span()?,
            model: span()?,
            length: u16::from_le_bytes(take(&mut bytes)?),
            check: u32::from_le_bytes(take(&mut bytes)?),
        })
    }
}

fn check(seq: Seq, bytes: &[u8]) -> u32 {
    xxh3_64_with_seed(bytes, seq) as u32
}

fn position(seq: Seq) -> Option<u64> {
    seq.checked_sub(1)?.checked_mul(PLACE_BYTES as u64)
}

impl ReadCache {
    pub fn open(folder: &Path) -> io::Result<Self> {
        system::fs::create_private_folder(folder)?;
        let open = |name| {
            File::options()
                .read(true)
                .write(true)
                .create(true)
                .truncate(false)
                .mode(system::fs::OWNER_ONLY)
                .open(folder.join(name))
        };
        Ok(Self {
            places: open("places")?,
            entries: open("entries")?,
            newest_models: Mutex::default(),
            read_models: RwLock::default(),
        })
    }

    /// The last entry that it was given.
    pub fn end(&self) -> io::Result<Seq> {
        Ok(self.places.metadata()?.len() / PLACE_BYTES as u64)
    }

    /// Whether it was given this very entry, which shows that it is a copy of this log.
    pub fn was_given(&self, entry: &Entry) -> bool {
        self.place(entry.seq)
            .is_some_and(|place| match place.length {
                0 => place.check == check(entry.seq, &entry.header.micros.to_le_bytes()),
                _ => self
                    .get(entry.seq)
                    .is_some_and(|bytes| bytes == entry.encoded()[..]),
            })
    }

    /// Call only before the first `add`.
    pub fn empty(&self) -> io::Result<()> {
        self.read_models.write().clear();
        self.places
            .set_len(0)
            .and_then(|()| self.places.sync_all())
            .and_then(|()| self.entries.set_len(0))
    }

    pub fn get(&self, seq: Seq) -> Option<Vec<u8>> {
        let place = self.place(seq).filter(|place| place.length > 0)?;
        let (packed, mut bytes) = (
            place.packed.read(&self.entries)?,
            vec![0; place.length.into()],
        );
        let mut unpack = |model: &Vec<u8>| {
            lz4_flex::block::decompress_into_with_dict(&packed, &mut bytes, model).is_ok()
                && check(seq, &bytes) == place.check
        };
        let known = self.read_models.read().get(&place.model).map(&mut unpack);
        let is_sound = known.or_else(|| {
            let model = place.model.read(&self.entries).filter(unpack)?;
            self.read_models.write().insert(place.model, model);
            Some(true)
        })?;
        is_sound.then_some(bytes)
    }

    /// `entries` follow each other, and are in the log already.
    pub fn add(&self, entries: &[Entry]) -> io::Result<()> {
        let Some(first) = entries.first().and_then(|entry| position(entry.seq)) else {
            return Ok(());
        };
        let (mut models, end) = (self.newest_models.lock(), self.entries.metadata()?.len());
        let (mut out, mut places) = (Vec::new(), Vec::new());
        let mut put = |bytes: &[u8]| {
            out.extend_from_slice(bytes);
            Span {
                start: end + (out.len() - bytes.len()) as u64,
                length: bytes.len() as u16,
            }
        };
        for entry in entries {
            let (bytes, kind) = (&entry.encoded()[..], entry.header.key.kind());
            // Patient data must be erasable, so it stays in one place.
            if entry.header.key.space != Space::Public || entry.is_deleted() || bytes.len() > 60_000
            {
                Place {
                    check: check(entry.seq, &entry.header.micros.to_le_bytes()),
                    ..Place::default()
                }
                .write(&mut places);
                continue;
            }
            let model = match models
                .get_mut(kind)
                .filter(|model| model.uses < PACKED_BY_ONE_MODEL)
            {
                Some(model) => model,
                None => models
                    .entry(kind.into())
                    .insert_entry(Model {
                        span: put(bytes),
                        bytes: bytes.into(),
                        uses: 0,
                    })
                    .into_mut(),
            };
            model.uses += 1;
            let packed = put(&lz4_flex::block::compress_with_dict(bytes, &model.bytes));
            Place {
                packed,
                model: model.span,
                length: bytes.len() as u16,
                check: check(entry.seq, bytes),
            }
            .write(&mut places);
        }
        self.entries
            .write_all_at(&out, end)
            .and_then(|()| self.places.write_all_at(&places, first))
            .inspect_err(|_| models.clear())
    }

    /// For an entry that is about to be overwritten in the log.
    pub fn forget(&self, seq: Seq) -> io::Result<()> {
        match position(seq).filter(|_| self.place(seq).is_some_and(|place| place.length > 0)) {
            Some(at) => self
                .places
                .write_all_at(&[0; PLACE_BYTES], at)
                .and_then(|()| self.places.sync_data()),
            None => Ok(()),
        }
    }

    fn place(&self, seq: Seq) -> Option<Place> {
        let mut bytes = [0; PLACE_BYTES];
        self.places.read_exact_at(&mut bytes, position(seq)?).ok()?;
        Place::parse(&bytes)
    }
}
