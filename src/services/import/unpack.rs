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
/// Real files unpack to some 10 to 50 times their size. One made to fill a disk does so to a
/// thousand or more.
const MOST_EXPANSION: u64 = 300;
/// Any file may unpack to this many bytes, however small it is.
const ALWAYS_UNPACKED: u64 = 64 << 20;
const MOST_MEMBERS: usize = 10_000;
const CHUNK: u64 = 256 << 10;
/// How many chunks of a member may be inflated before they are read.
const CHUNKS_AHEAD: usize = 4;

/// One file of text: an input, a member of an archive, or a sheet of a workbook.
#[derive(Clone)]
pub struct TextFile {
    pub name: String,
    /// The name of the sheet, if it is one.
    pub sheet: Option<String>,
    /// How many bytes reading it adds to the progress.
    pub size: u64,
    /// Whether the user did not name it, so that it is skipped with a warning if it has no known
    /// format.
    pub is_incidental: bool,
    /// Why it is not to be imported.
    pub skip_because: Option<String>,
    /// Reading fails once it has unpacked to more than this many bytes.
    pub most_unpacked: u64,
    path: PathBuf,
    /// Its index in the zip archive at `path`, if it is a member of one.
    member: Option<usize>,
    _copy: Option<Arc<TempPath>>,
}

impl TextFile {
    /// Takes an input as it is, without looking inside.
    pub fn whole(input: &Input) -> Self {
        Self {
            name: input.name.clone(),
            sheet: None,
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

    /// Takes a temporary file of text that was made from an input.
    pub fn of_copy(name: String, copy: TempPath) -> io::Result<Self> {
        let size = copy.metadata()?.len();
        Ok(Self {
            name,
            sheet: None,
            size,
            skip_because: None,
            most_unpacked: size,
            is_incidental: true,
            path: copy.to_path_buf(),
            member: None,
            _copy: Some(copy.into()),
        })
    }

    /// Opens its bytes, which are still compressed if the file itself is.
    pub fn open(&self) -> io::Result<Box<dyn Read>> {
        let file = File::open(&self.path)?;
        let Some(member) = self.member else {
            return Ok(Box::new(file));
        };
        // A member borrows its archive, so a thread holds both. It also inflates while the rows are
        // parsed.
        let (sender, chunks) = mpsc::sync_channel(CHUNKS_AHEAD);
        let inflate = move |sender: &mpsc::SyncSender<_>| {
            let mut archive = zip::ZipArchive::new(BufReader::new(file))?;
            let content = archive.by_index(member)?;
            let size = content.size();
            let mut content = Bounded::new(content, size);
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
        Ok(Box::new(ChunkReader {
            chunks,
            current: Cursor::default(),
        }))
    }
}

/// A reader or writer that fails once more than a given number of bytes have passed.
pub struct Bounded<T> {
    inner: T,
    bytes_left: u64,
}

impl<T> Bounded<T> {
    pub fn new(inner: T, most_bytes: u64) -> Self {
        Self {
            inner,
            bytes_left: most_bytes,
        }
    }

    fn spend(&mut self, count: usize) -> io::Result<usize> {
        self.bytes_left = self
            .bytes_left
            .checked_sub(count as u64)
            .ok_or_else(too_much)?;
        Ok(count)
    }
}

impl<T: Read> Read for Bounded<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.spend(count)
    }
}

impl<T: io::Write> io::Write for Bounded<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.inner.write(bytes)?;
        self.spend(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

fn too_much() -> io::Error {
    io::Error::other(format!(
        "it unpacks to more than {MOST_EXPANSION} times its size: if that is meant, import it as \
         plain text"
    ))
}

/// Reads the chunks that another thread sends. The content ends when that thread hangs up.
struct ChunkReader {
    chunks: mpsc::Receiver<io::Result<Vec<u8>>>,
    current: Cursor<Vec<u8>>,
}

impl Read for ChunkReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 {
            let next = self.chunks.recv().unwrap_or(Ok(Vec::new()))?;
            self.current = Cursor::new(next);
        }
        self.current.read(buffer)
    }
}

/// Returns the reader's first four bytes, and a reader that still has them.
pub fn peek(mut reader: Box<dyn Read>) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    reader.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(reader))))
}

/// Undoes gzip or zstd, and passes anything else through.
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

/// Returns the files of text in an input: itself, an archive's members, or a workbook's sheets.
pub fn parts(input: &Input, scratch: &Path) -> Result<Vec<TextFile>> {
    let whole = TextFile::whole(input);
    let (start, _) = peek(whole.open()?)?;
    if start == OLD_EXCEL {
        return sheets(&whole, scratch);
    }
    if start != ZIP {
        return Ok(vec![whole]);
    }
    let mut archive = zip::ZipArchive::new(BufReader::new(File::open(&input.path)?))
        .context("this zip archive is damaged or cut short")?;
    // Excel's and OpenDocument's workbooks are zip archives too.
    let is_workbook = ["[Content_Types].xml", "mimetype"]
        .iter()
        .any(|name| archive.index_for_name(name).is_some());
    if is_workbook {
        return sheets(&whole, scratch);
    }
    anyhow::ensure!(
        archive.len() <= MOST_MEMBERS,
        "an archive may hold {MOST_MEMBERS} files: unpack it, and import the folder"
    );
    let mut parts = Vec::new();
    let mut left = whole.most_unpacked;
    let share = ALWAYS_UNPACKED / archive.len().max(1) as u64;
    for at in 0..archive.len() {
        let member = archive.by_index_raw(at)?;
        let name = String::from_utf8_lossy(member.name_raw()).into_owned();
        let is_hidden = name
            .split('/')
            .any(|step| step.starts_with('.') || step == "__MACOSX");
        if member.is_dir() || is_hidden {
            continue;
        }
        let part = TextFile {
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
        let (start, _) = peek(part.open()?)?;
        if start != ZIP && start != OLD_EXCEL {
            parts.push(part);
            continue;
        }
        // An archive within an archive is opened only if it is a workbook.
        match sheets(&part, scratch) {
            Ok(sheets) => parts.extend(sheets),
            Err(error) => parts.push(TextFile {
                skip_because: Some(format!("{error:#}")),
                ..part
            }),
        }
    }
    Ok(parts)
}
