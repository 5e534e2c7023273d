//! Finds the keys that occur more than once in an import, without holding every key in memory.

use std::{
    fs::File,
    io::{self, Read, Seek, Write},
    path::Path,
};

use foldhash::HashMap;

const BUCKETS: usize = 64;
/// A bucket is written to its file once it has this many hashes.
const SPILL_AT: usize = if cfg!(test) { 4 } else { 16_384 };

/// The hash of a key. It has 128 bits, so that two different keys never meet by chance.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyHash(u128);

impl KeyHash {
    pub fn of(kind: &str, id: &str) -> Self {
        Self(xxhash_rust::xxh3::xxh3_128(
            [kind, "/", id].concat().as_bytes(),
        ))
    }
}

#[derive(Default)]
struct Bucket {
    hashes: Vec<[u8; 16]>,
    spilled: Option<File>,
}

/// Counts keys in the first pass. Their hashes are spread over buckets that spill to disk.
pub struct KeyCounter<'a> {
    buckets: Vec<Bucket>,
    scratch: &'a Path,
}

impl<'a> KeyCounter<'a> {
    pub fn new(scratch: &'a Path) -> Self {
        Self {
            buckets: std::iter::repeat_with(Bucket::default)
                .take(BUCKETS)
                .collect(),
            scratch,
        }
    }

    /// Counts one copy of a key.
    pub fn count(&mut self, key: KeyHash) -> io::Result<()> {
        let bucket = &mut self.buckets[key.0 as usize % BUCKETS];
        bucket.hashes.push(key.0.to_le_bytes());
        if bucket.hashes.len() >= SPILL_AT {
            let file = match &mut bucket.spilled {
                Some(file) => file,
                none => none.insert(tempfile::tempfile_in(self.scratch)?),
            };
            file.write_all(bucket.hashes.as_flattened())?;
            bucket.hashes.clear();
        }
        Ok(())
    }

    /// Finds the keys that were counted more than once, with one bucket in memory at a time.
    pub fn finish(self) -> io::Result<Repeats> {
        let mut remaining = HashMap::default();
        for bucket in self.buckets {
            let mut bytes = bucket.hashes.into_flattened();
            if let Some(mut file) = bucket.spilled {
                file.rewind()?;
                file.read_to_end(&mut bytes)?;
            }
            let mut hashes: Vec<_> = bytes
                .as_chunks()
                .0
                .iter()
                .map(|hash| u128::from_le_bytes(*hash))
                .collect();
            hashes.sort_unstable();
            let repeated = hashes
                .chunk_by(|a, b| a == b)
                .filter(|copies| copies.len() > 1);
            remaining.extend(repeated.map(|copies| (KeyHash(copies[0]), copies.len())));
        }
        Ok(Repeats(remaining))
    }
}

/// How many copies of each repeated key are still to come.
pub struct Repeats(HashMap<KeyHash, usize>);

impl Repeats {
    /// Notes that one copy was read, and tells whether another follows.
    pub fn another_follows(&mut self, key: KeyHash) -> bool {
        let Some(remaining) = self.0.get_mut(&key) else {
            return false;
        };
        *remaining -= 1;
        if *remaining > 0 {
            return true;
        }
        self.0.remove(&key);
        false
    }

    /// Tells whether the second pass met every copy of every repeated key.
    pub fn all_were_read(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_found_among_keys_that_spilled_to_disk() {
        let scratch = tempfile::tempdir().unwrap();
        let ids: Vec<_> = (0..2_000)
            .chain([7, 1_999, 7])
            .map(|id| KeyHash::of("a", &id.to_string()))
            .collect();
        let mut key_counter = KeyCounter::new(scratch.path());
        for &key in &ids {
            key_counter.count(key).unwrap();
        }
        let mut repeats = key_counter.finish().unwrap();

        let followed: Vec<_> = (0..ids.len())
            .filter(|&at| repeats.another_follows(ids[at]))
            .collect();
        assert_eq!(followed, [7, 1_999, 2_000]);
        assert!(repeats.all_were_read());
    }
}
