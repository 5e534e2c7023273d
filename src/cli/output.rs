//! Writing to the terminal. Text from files and callers is shown with its control characters
//! escaped.

use std::{
    fmt::Display,
    fs::File,
    io::{self, Write},
    os::fd::AsFd,
    sync::OnceLock,
};

use serde::Serialize;

use crate::services::import::{Report, Warnings};

/// Refusals beyond these are only in the JSON report.
const REFUSALS_SHOWN: usize = 200;
const WARNINGS_SHOWN: usize = 3;

/// The real standard output, once [`reserve_standard_output`] has set it apart.
static RESERVED_OUTPUT: OnceLock<File> = OnceLock::new();

/// Keeps standard output for this module, and sends what libraries print there to standard error.
/// sled prints when a read fails, which would spoil a command's JSON.
pub fn reserve_standard_output() {
    if let Ok(output) = io::stdout().as_fd().try_clone_to_owned()
        && RESERVED_OUTPUT.set(output.into()).is_ok()
    {
        let _ = rustix::stdio::dup2_stdout(io::stderr());
    }
}

/// Writes a line to standard output as it is, and fails if the reader has left.
pub fn raw_line(text: &str) -> io::Result<()> {
    let line = format!("{text}\n");
    match RESERVED_OUTPUT.get() {
        Some(mut output) => output.write_all(line.as_bytes()),
        None => io::stdout().write_all(line.as_bytes()),
    }
}

// Write errors are ignored here: a reader that has left, as `head` does, is no reason to fail or
// panic.

/// Writes a line to standard output.
pub fn line(text: impl Display) {
    let _ = raw_line(&printable(text));
}

/// Writes a line to standard error.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

pub fn json(value: &impl Serialize) -> serde_json::Result<()> {
    let _ = raw_line(&serde_json::to_string_pretty(value)?);
    Ok(())
}

/// Escapes control characters, so that text from a file or a caller cannot command the terminal.
pub fn printable(text: impl Display) -> String {
    let escaped = |letter: char| {
        if letter.is_control() {
            letter.escape_default().to_string()
        } else {
            letter.into()
        }
    };
    text.to_string().chars().map(escaped).collect()
}

/// Prints rows, with each column as wide as its widest cell.
pub fn table(rows: &[Vec<String>]) {
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
    };
    let widths: Vec<_> = (0..).map_while(width).collect();
    for row in rows {
        let cells = row.iter().zip(&widths);
        let text: String = cells
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        line(text.trim_end());
    }
}

/// Passes an import's warnings and refusals to `show`, one line at a time.
pub fn findings(report: &Report, show: fn(String)) {
    for group in &report.warnings {
        if !group.kind.is_serious() {
            warnings(group, "warning", show);
        }
    }
    for refusal in report.refusals.iter().take(REFUSALS_SHOWN) {
        show(format!("refused: {}: {}", refusal.place, refusal.cause));
    }
    if report.refusals.len() > REFUSALS_SHOWN {
        show(format!(
            "refused: and {} more, which --json lists",
            report.refusals.len() - REFUSALS_SHOWN
        ));
    }
    // The serious warnings come last, where a long report cannot hide them.
    for group in &report.warnings {
        if group.kind.is_serious() {
            warnings(group, "WARNING", show);
        }
    }
}

fn warnings(group: &Warnings, prefix: &str, show: fn(String)) {
    let shown = &group.examples[..group.examples.len().min(WARNINGS_SHOWN)];
    for warning in shown {
        show(format!("{prefix}: {}: {}", warning.place, warning.cause));
    }
    if group.count > shown.len() as u64 {
        show(format!(
            "{prefix}: and {} more like that",
            group.count - shown.len() as u64
        ));
    }
}

/// Quotes text for a shell. A file's words go into a command that someone will paste, so none may
/// run as code.
pub fn quoted(text: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_./=:".contains(letter);
    if !text.is_empty() && text.chars().all(is_plain) {
        text.into()
    } else if text.contains(['"', '$', '`', '\\', '!']) {
        format!("'{}'", text.replace('\'', "'\\''"))
    } else {
        format!("\"{text}\"")
    }
}
