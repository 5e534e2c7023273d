//! NDJSON files, split by size and written as they grow.

use std::{
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
};

use ring::digest;
use serde::{Deserialize, Serialize};

use crate::{domain::access::hex, system::fs::Sparing};

const BUFFER_BYTES: usize = 256 << 10;

/// What a file's lines are, which is also the list of the manifest that names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Content {
    Output,
    /// Bulk Data's `transaction` Bundles.
    Deleted,
    /// The same deletions, as NDH's `collection` Bundles.
    Deletions,
    Error,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OutputFile {
    pub content: Content,
    /// The resource type that its lines are, or are about.
    pub kind: String,
    /// Among the files of the same content and type, from 1.
    pub part: u32,
    pub count: u64,
    pub bytes: u64,
    pub sha256: String,
}

impl OutputFile {
    pub fn name(&self) -> String {
        let prefix = match self.content {
            Content::Output => "",
            Content::Deleted => "deleted-",
            Content::Deletions => "deletions-",
            Content::Error => "error-",
        };
        format!("{prefix}{}-{}.ndjson", self.kind, self.part)
    }
}

/// Takes the lines of one content and type after another.
pub struct Output {
    folder: PathBuf,
    file_bytes: u64,
    finished: Vec<OutputFile>,
    open: Option<OpenFile>,
}

struct OpenFile {
    described: OutputFile,
    file: File,
    buffer: Vec<u8>,
    hash: digest::Context,
}

impl Output {
    /// No file grows beyond `file_bytes`, unless one line does.
    pub fn new(folder: &Path, file_bytes: u64) -> Self {
        Self {
            folder: folder.into(),
            file_bytes,
            finished: Vec::new(),
            open: None,
        }
    }

    pub fn write(&mut self, content: Content, kind: &str, line: &[u8]) -> io::Result<()> {
        let (length, is_same) = (line.len() as u64 + 1, |file: &OutputFile| {
            file.content == content && file.kind == kind
        });
        if let Some(full) = self.open.take_if(|open| {
            !is_same(&open.described) || open.described.bytes + length > self.file_bytes
        }) {
            self.finished.push(full.close()?);
        }
        let open = match &mut self.open {
            Some(open) => open,
            none => {
                let part = self.finished.iter().filter(|file| is_same(file)).count() as u32 + 1;
                let described = OutputFile {
                    content,
                    kind: kind.into(),
                    part,
                    count: 0,
                    bytes: 0,
                    sha256: String::new(),
                };
                let file = File::create_new(self.folder.join(described.name()))?;
                none.insert(OpenFile {
                    described,
                    file,
                    buffer: Vec::new(),
                    hash: digest::Context::new(&digest::SHA256),
                })
            }
        };
        open.buffer.extend_from_slice(line);
        open.buffer.push(b'\n');
        open.described.count += 1;
        open.described.bytes += length;
        if open.buffer.len() >= BUFFER_BYTES {
            open.drain()
        } else {
            Ok(())
        }
    }

    /// Returns once every file is on disk.
    pub fn finish(mut self) -> io::Result<Vec<OutputFile>> {
        self.finished
            .extend(self.open.map(OpenFile::close).transpose()?);
        for file in &self.finished {
            File::open(self.folder.join(file.name()))?.sync_all()?;
        }
        Ok(self.finished)
    }
}

impl OpenFile {
    fn drain(&mut self) -> io::Result<()> {
        self.hash.update(&self.buffer);
        Sparing(&self.file).write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    fn close(mut self) -> io::Result<OutputFile> {
        self.drain()?;
        Ok(OutputFile {
            sha256: hex(self.hash.finish().as_ref()),
            ..self.described
        })
    }
}
