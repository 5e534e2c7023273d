//! Opens what holds files: zip archives, workbooks, gzip and zstd. All are known by their content.

use std::{
    fs::File,
    io::{self, BufReader, Cursor, Read},
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
};

use anyhow::{Context, Result};

use tempfile::TempPath;

use super::{Input, workbook::sheets};

const ZIP: &[u8] = b"PK\x03\x04";
const OLD_EXCEL: &[u8] = b"\xd0\xcf\x11\xe0";
/// Real files unpack to some 10 to 50 times their size. One made to fill a disk does so to a thousand or more.
const MOST_EXPANSION: u64 = 300;
const ALWAYS_UNPACKED: u64 = 64 << 20;
const MOST_MEMBERS: usize = 10_000;
const CHUNK: u64 = 256 << 10;

/// One file of text: an input, a member of an archive, or a sheet of a workbook.
#[derive(Clone)]
pub struct Part {
    pub name: String,
    /// What reading it adds to the progress.
    pub size: u64,
    /// Not named by the user, so skipped with a warning if it is nothing that Bonafide imports.
    pub is_incidental: bool,
    /// Why it is not to be imported.
    pub skip_because: Option<String>,
    pub most_unpacked: u64,
    path: PathBuf,
    member: Option<usize>,
    _copy: Option<Arc<TempPath>>,
}

impl Part {
    pub fn whole(input: &Input) -> Self {
        Self {
            name: input.name.clone(),
            size: input.size,
            skip_because: None,
            most_unpacked: input
                .size
                .saturating_mul(MOST_EXPANSION)
                .saturating_add(ALWAYS_UNPACKED),
            is_incidental: input.from_folder,
            path: input.path.clone(),
            member: None,
            _copy: None,
        }
    }

    /// Text that was made from a file.
    pub fn of_copy(name: String, copy: TempPath) -> io::Result<Self> {
        let size = copy.metadata()?.len();
        Ok(Self {
            name,
            size,
            skip_because: None,
            most_unpacked: size,
            is_incidental: true,
            path: copy.to_path_buf(),
            member: None,
            _copy: Some(copy.into()),
        })
    }

    /// Its bytes, still compressed if the file itself is.
    pub fn open(&self) -> io::Result<Box<dyn Read>> {
        let file = File::open(&self.path)?;
        let Some(member) = self.member else {
            return Ok(Box::new(file));
        };
        // A member borrows its archive, so a thread holds both. It also inflates while the rows are parsed.
        let (sender, chunks) = mpsc::sync_channel(4);
        let inflate = move |sender: &mpsc::SyncSender<_>| {
            let mut archive = zip::ZipArchive::new(BufReader::new(file))?;
            let content = archive.by_index(member)?;
            let size = content.size();
            let mut content = Bounded(content, size);
            loop {
                let mut chunk = Vec::new();
                if content.by_ref().take(CHUNK).read_to_end(&mut chunk)? == 0
                    || sender.send(Ok(chunk)).is_err()
                {
                    return io::Result::Ok(());
                }
            }
        };
        std::thread::Builder::new()
            .spawn(move || inflate(&sender).or_else(|error| sender.send(Err(error))))?;
        Ok(Box::new(Chunks(chunks, Cursor::default())))
    }
}

/// Fails once more than so many bytes have passed.
pub struct Bounded<T>(pub T, pub u64);

impl<T> Bounded<T> {
    fn pass(&mut self, count: usize) -> io::Result<usize> {
        self.1 = self.1.checked_sub(count as u64).ok_or_else(too_much)?;
        Ok(count)
    }
}

impl<T: Read> Read for Bounded<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).and_then(|count| self.pass(count))
    }
}

impl<T: io::Write> io::Write for Bounded<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).and_then(|count| self.pass(count))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

fn too_much() -> io::Error {
    io::Error::other(format!(
        "it unpacks to more than {MOST_EXPANSION} times its size: if that is meant, import it as plain text"
    ))
}

struct Chunks(mpsc::Receiver<io::Result<Vec<u8>>>, Cursor<Vec<u8>>);

impl Read for Chunks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.position() == self.1.get_ref().len() as u64 {
            self.1 = Cursor::new(self.0.recv().unwrap_or(Ok(Vec::new()))?);
        }
        self.1.read(buffer)
    }
}

/// The reader's first bytes, and a reader that still has them.
pub fn peek(mut reader: Box<dyn Read>) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    reader.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(reader))))
}

pub fn decompressed(reader: Box<dyn Read>) -> io::Result<Box<dyn Read>> {
    let (start, reader) = peek(reader)?;
    Ok(match start[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(reader)),
        [0x28, 0xb5, 0x2f, 0xfd] => {
            let mut decoder = zstd::Decoder::new(reader)?;
            // For files packed with --long.
            decoder.window_log_max(31)?;
            Box::new(decoder)
        }
        _ => reader,
    })
}

pub fn parts(input: &Input, scratch: &Path) -> Result<Vec<Part>> {
    let whole = Part::whole(input);
    let start = peek(whole.open()?)?.0;
    if start != ZIP {
        return if start == OLD_EXCEL {
            sheets(&whole, scratch)
        } else {
            Ok(vec![whole])
        };
    }
    let mut archive = zip::ZipArchive::new(BufReader::new(File::open(&input.path)?))
        .context("this zip archive is damaged or cut short")?;
    if ["[Content_Types].xml", "mimetype"]
        .iter()
        .any(|name| archive.index_for_name(name).is_some())
    {
        return sheets(&whole, scratch);
    }
    anyhow::ensure!(
        archive.len() <= MOST_MEMBERS,
        "an archive may hold {MOST_MEMBERS} files: unpack it, and import the folder"
    );
    let (mut parts, mut left) = (Vec::new(), whole.most_unpacked);
    let share = ALWAYS_UNPACKED / archive.len().max(1) as u64;
    for at in 0..archive.len() {
        let member = archive.by_index_raw(at)?;
        let name = String::from_utf8_lossy(member.name_raw()).into_owned();
        if member.is_dir()
            || name
                .split('/')
                .any(|step| step.starts_with('.') || step == "__MACOSX")
        {
            continue;
        }
        let part = Part {
            name: format!("{}/{name}", input.name),
            size: member.size(),
            most_unpacked: member
                .size()
                .max(member.compressed_size().min(input.size) * MOST_EXPANSION + share),
            is_incidental: true,
            member: Some(at),
            ..whole.clone()
        };
        left = left.checked_sub(part.size).ok_or_else(too_much)?;
        let start = peek(part.open()?)?.0;
        parts.extend(
            match (start == ZIP || start == OLD_EXCEL).then(|| sheets(&part, scratch)) {
                Some(Ok(sheets)) => sheets,
                Some(Err(error)) => vec![Part {
                    skip_because: Some(format!("{error:#}")),
                    ..part
                }],
                None => vec![part],
            },
        );
    }
    Ok(parts)
}
