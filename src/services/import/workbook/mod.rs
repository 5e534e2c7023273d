//! Turns a spreadsheet's sheets into CSV files.
//!
//! A tiny workbook can ask its reader for gigabytes, with one distant cell or one long text in many
//! cells. So the reading is done by a second process of this executable, whose memory is limited.

mod convert;

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, anyhow, ensure};
pub use convert::ConversionRequest;
use convert::{ConversionOutcome, ConvertedSheet};

use super::unpack::TextFile;
use crate::system;

/// The hidden command that runs a [`ConversionRequest`].
pub const CONVERSION_COMMAND: &str = "convert-spreadsheet";
/// A workbook may be this large, since the file and its shared texts are held in memory.
const LARGEST_FILE: u64 = 256 << 20;
const TOO_LARGE: &str = "this spreadsheet is too large, or unpacks to too much: save it as CSV";

/// Writes each sheet that has anything to a temporary CSV file.
pub fn sheets(workbook: &TextFile, scratch: &Path) -> Result<Vec<TextFile>> {
    let folder = system::fs::private_folder_in(scratch)?;
    let request = ConversionRequest {
        folder: folder.path().into(),
        most_unpacked: workbook.most_unpacked,
    };
    let mut content = workbook.open()?.take(LARGEST_FILE + 1);
    let size = io::copy(&mut content, &mut File::create(request.workbook_path())?)?;
    ensure!(size <= LARGEST_FILE, TOO_LARGE);

    let mut parts = Vec::new();
    for (at, sheet) in convert_apart(&request)?.into_iter().enumerate() {
        let copy = tempfile::NamedTempFile::new_in(scratch)?.into_temp_path();
        std::fs::rename(request.sheet_path(at), &copy)?;
        let mut part = TextFile::of_copy(format!("{} [{}]", workbook.name, sheet.name), copy)?;
        part.sheet = Some(sheet.name);
        if !sheet.is_visible {
            part.skip_because = Some("the sheet is hidden".into());
        }
        if part.size > 0 {
            parts.push(part);
        }
    }
    // A workbook's only visible sheet stands for the workbook itself.
    let mut visible = parts.iter_mut().filter(|part| part.skip_because.is_none());
    if let Some(only) = visible.next()
        && visible.next().is_none()
    {
        only.name = workbook.name.clone();
        only.is_incidental = workbook.is_incidental;
    }
    ensure!(!parts.is_empty(), "the spreadsheet is empty");
    Ok(parts)
}

/// Runs the request in another process, and waits for it.
fn convert_apart(request: &ConversionRequest) -> Result<Vec<ConvertedSheet>> {
    let output = Command::new(own_executable()?)
        .arg(CONVERSION_COMMAND)
        .arg(request.most_unpacked.to_string())
        .arg("--")
        .arg(&request.folder)
        .stdin(Stdio::null())
        .output()
        .context("cannot start the reader of spreadsheets")?;
    ensure!(
        output.status.code() != Some(system::memory::OUT_OF_MEMORY_CODE),
        "this spreadsheet takes too much memory to read, as it does if a cell lies far from the \
         rest: save it as CSV or as .xlsx"
    );
    let outcome: ConversionOutcome = serde_json::from_slice(&output.stdout)
        .ok()
        .context("this is no spreadsheet that can be read: save it as CSV")?;
    outcome.map_err(|cause| anyhow!(cause))
}

/// Returns a path by which this program can be started again.
fn own_executable() -> io::Result<PathBuf> {
    // This name still works after an upgrade has replaced the file under a running server.
    let running = Path::new("/proc/self/exe");
    if running.exists() {
        Ok(running.into())
    } else {
        std::env::current_exe()
    }
}
