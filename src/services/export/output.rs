//! NDJSON files, split by size and written as they grow.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use ring::digest;
use serde::{Deserialize, Serialize};

use crate::{domain::access::hex, system::fs::ReserveKeepingWriter};

const BUFFER_BYTES: usize = 256 << 10;

/// What a file's lines are, which is also the list of the manifest that names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OutputContent {
    Output,
    /// Deletions, as the Bulk Data guide's `transaction` Bundles.
    Deleted,
    /// The same deletions, as the `collection` Bundles of the National Directory guide (NDH).
    Deletions,
    Error,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OutputFile {
    pub content: OutputContent,
    /// The resource type that its lines are, or are about.
    pub kind: String,
    /// Its number among the files of the same content and type, from 1.
    pub part: u32,
    /// The number of its lines.
    pub count: u64,
    pub bytes: u64,
    pub sha256: String,
}

impl OutputFile {
    pub fn name(&self) -> String {
        let prefix = match self.content {
            OutputContent::Output => "",
            OutputContent::Deleted => "deleted-",
            OutputContent::Deletions => "deletions-",
            OutputContent::Error => "error-",
        };
        format!("{prefix}{}-{}.ndjson", self.kind, self.part)
    }
}

/// Reads a whole output file, and fails in place of giving its last bytes if it has been damaged.
pub struct CheckedFile {
    file: File,
    bytes_left: u64,
    hash: digest::Context,
    sha256: String,
}

impl CheckedFile {
    pub fn new(file: File, described: &OutputFile) -> Self {
        Self {
            file,
            bytes_left: described.bytes,
            hash: digest::Context::new(&digest::SHA256),
            sha256: described.sha256.clone(),
        }
    }
}

impl Read for CheckedFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = (&self.file).take(self.bytes_left).read(buffer)?;
        self.hash.update(&buffer[..count]);
        self.bytes_left -= count as u64;
        let is_at_end = self.bytes_left == 0 || count == 0 && !buffer.is_empty();
        if is_at_end && hex(self.hash.clone().finish().as_ref()) != self.sha256 {
            tracing::error!("an export's file is damaged, so its download was broken off");
            return Err(io::Error::other("the file is damaged"));
        }
        Ok(count)
    }
}

/// Writes lines to files in a folder. Only one file is open at a time, so write all lines of one
/// content and type together.
pub struct Output {
    folder: PathBuf,
    file_bytes: u64,
    finished: Vec<OutputFile>,
    open: Option<OpenFile>,
}

struct OpenFile {
    description: OutputFile,
    file: File,
    buffer: Vec<u8>,
    hash: digest::Context,
}

impl Output {
    /// Makes an output in which no file grows beyond `file_bytes`, unless a single line does.
    pub fn new(folder: &Path, file_bytes: u64) -> Self {
        Self {
            folder: folder.into(),
            file_bytes,
            finished: Vec::new(),
            open: None,
        }
    }

    pub fn write(&mut self, content: OutputContent, kind: &str, line: &[u8]) -> io::Result<()> {
        let length = line.len() as u64 + 1;
        let is_same_series = |file: &OutputFile| file.content == content && file.kind == kind;
        let fits =
            |file: &OutputFile| is_same_series(file) && file.bytes + length <= self.file_bytes;
        if let Some(open) = self.open.take_if(|open| !fits(&open.description)) {
            self.finished.push(open.close()?);
        }
        let open = match &mut self.open {
            Some(open) => open,
            vacant => {
                let earlier = self.finished.iter().filter(|file| is_same_series(file));
                let part = earlier.count() as u32 + 1;
                vacant.insert(OpenFile::create(&self.folder, content, kind, part)?)
            }
        };
        open.buffer.extend_from_slice(line);
        open.buffer.push(b'\n');
        open.description.count += 1;
        open.description.bytes += length;
        if open.buffer.len() >= BUFFER_BYTES {
            open.write_buffer()?;
        }
        Ok(())
    }

    /// Closes the last file, and returns once every file is synced to disk.
    pub fn finish(mut self) -> io::Result<Vec<OutputFile>> {
        if let Some(open) = self.open {
            self.finished.push(open.close()?);
        }
        for file in &self.finished {
            File::open(self.folder.join(file.name()))?.sync_all()?;
        }
        Ok(self.finished)
    }
}

impl OpenFile {
    fn create(folder: &Path, content: OutputContent, kind: &str, part: u32) -> io::Result<Self> {
        let description = OutputFile {
            content,
            kind: kind.into(),
            part,
            count: 0,
            bytes: 0,
            sha256: String::new(),
        };
        let file = File::create_new(folder.join(description.name()))?;
        Ok(Self {
            description,
            file,
            buffer: Vec::new(),
            hash: digest::Context::new(&digest::SHA256),
        })
    }

    fn write_buffer(&mut self) -> io::Result<()> {
        self.hash.update(&self.buffer);
        ReserveKeepingWriter(&self.file).write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    fn close(mut self) -> io::Result<OutputFile> {
        self.write_buffer()?;
        Ok(OutputFile {
            sha256: hex(self.hash.finish().as_ref()),
            ..self.description
        })
    }
}
