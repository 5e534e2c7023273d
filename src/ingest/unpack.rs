//! Opens what holds files: zip archives, workbooks, gzip and zstd. All are known by their content.

use std::{
    fs::File,
    io::{self, BufReader, Cursor, Read},
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
};

use anyhow::{Context, Result};
use calamine::{Data, Reader};
use tempfile::TempPath;

use super::Input;

const ZIP: &[u8] = b"PK\x03\x04";
const OLD_EXCEL: &[u8] = b"\xd0\xcf\x11\xe0";
/// A workbook is read whole into memory.
const LARGEST_WORKBOOK: u64 = 256 << 20;
const CHUNK: u64 = 256 << 10;

/// One file of text: an input, a member of an archive, or a sheet of a workbook.
#[derive(Clone)]
pub struct Part {
    pub name: String,
    /// What reading it adds to the progress.
    pub size: u64,
    /// Not named by the user, so skipped with a warning if it is nothing that Bonafide imports.
    pub is_incidental: bool,
    path: PathBuf,
    member: Option<usize>,
    _copy: Option<Arc<TempPath>>,
}

impl Part {
    pub fn whole(input: &Input) -> Self {
        Self {
            name: input.name.clone(),
            size: input.size,
            is_incidental: input.from_folder,
            path: input.path.clone(),
            member: None,
            _copy: None,
        }
    }

    /// Its bytes, still compressed if the file itself is.
    pub fn open(&self) -> io::Result<Box<dyn Read>> {
        let file = File::open(&self.path)?;
        let Some(member) = self.member else { return Ok(Box::new(file)) };
        // A member borrows its archive, so a thread holds both. It also inflates while the rows are parsed.
        let (sender, chunks) = mpsc::sync_channel(4);
        let inflate = move |sender: &mpsc::SyncSender<_>| {
            let mut archive = zip::ZipArchive::new(BufReader::new(file))?;
            let mut content = archive.by_index(member)?;
            loop {
                let mut chunk = Vec::new();
                if content.by_ref().take(CHUNK).read_to_end(&mut chunk)? == 0 || sender.send(Ok(chunk)).is_err() {
                    return io::Result::Ok(());
                }
            }
        };
        std::thread::Builder::new().spawn(move || inflate(&sender).or_else(|error| sender.send(Err(error))))?;
        Ok(Box::new(Chunks(chunks, Cursor::default())))
    }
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
        return if start == OLD_EXCEL { sheets(&whole, scratch) } else { Ok(vec![whole]) };
    }
    let mut archive = zip::ZipArchive::new(BufReader::new(File::open(&input.path)?))
        .context("this zip archive is damaged or cut short")?;
    if ["[Content_Types].xml", "mimetype"].iter().any(|name| archive.index_for_name(name).is_some()) {
        return sheets(&whole, scratch);
    }
    let mut parts = Vec::new();
    for at in 0..archive.len() {
        let member = archive.by_index_raw(at)?;
        let name = String::from_utf8_lossy(member.name_raw()).into_owned();
        if member.is_dir() || name.split('/').any(|step| step.starts_with('.') || step == "__MACOSX") {
            continue;
        }
        let part = Part {
            name: format!("{}/{name}", input.name),
            size: member.size(),
            is_incidental: true,
            member: Some(at),
            ..whole.clone()
        };
        let start = peek(part.open()?)?.0;
        parts.extend(if start == ZIP || start == OLD_EXCEL { sheets(&part, scratch)? } else { vec![part] });
    }
    Ok(parts)
}

/// Each sheet that has anything, as CSV with the sheet's own line numbers.
fn sheets(workbook: &Part, scratch: &Path) -> Result<Vec<Part>> {
    let mut bytes = Vec::new();
    workbook.open()?.take(LARGEST_WORKBOOK).read_to_end(&mut bytes)?;
    let mut book = calamine::open_workbook_auto_from_rs(Cursor::new(&bytes[..]))
        .ok()
        .context("this is no spreadsheet that can be read: save it as CSV")?;
    let mut parts = Vec::new();
    for name in book.sheet_names() {
        let range = book.worksheet_range(&name).with_context(|| format!("the sheet {name:?} cannot be read"))?;
        let Some((first_row, _)) = range.start() else { continue };
        let copy = tempfile::NamedTempFile::new_in(scratch)?.into_temp_path();
        let mut writer = csv::WriterBuilder::new().flexible(true).from_path(&copy)?;
        (0..first_row).try_for_each(|_| writer.write_record(["", ""]))?;
        range.rows().try_for_each(|row| writer.write_record(row.iter().map(cell_text)))?;
        writer.flush()?;
        let (name, size) = (format!("{} [{name}]", workbook.name), copy.metadata()?.len());
        parts.push(Part {
            name,
            size,
            is_incidental: true,
            path: copy.to_path_buf(),
            member: None,
            _copy: Some(copy.into()),
        });
    }
    if let [only] = &mut parts[..] {
        (only.name, only.is_incidental) = (workbook.name.clone(), workbook.is_incidental);
    }
    anyhow::ensure!(!parts.is_empty(), "the spreadsheet is empty");
    Ok(parts)
}

fn cell_text(cell: &Data) -> String {
    match cell {
        Data::DateTime(time) => {
            let (year, month, day, ..) = time.to_ymd_hms_milli();
            format!("{year:04}-{month:02}-{day:02}")
        }
        other => other.to_string().replace(['\r', '\n'], " "),
    }
}
