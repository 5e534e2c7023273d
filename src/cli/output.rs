//! Writing to the terminal. Text from files and callers is shown with its control characters escaped.

use std::{
    fmt::Display,
    io::{self, Write},
};

use serde::Serialize;

use crate::services::import::{Report, Warnings};

/// Refusals beyond these are only in the JSON report.
const REFUSALS_SHOWN: usize = 200;
const WARNINGS_SHOWN: usize = 3;

// Write errors are ignored here: a reader that has left, as `head` does, is no reason to fail or panic.

pub fn line(text: impl Display) {
    let _ = writeln!(io::stdout(), "{}", printable(text));
}

/// For standard error.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

pub fn json(value: &impl Serialize) -> serde_json::Result<()> {
    let _ = writeln!(io::stdout(), "{}", serde_json::to_string_pretty(value)?);
    Ok(())
}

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

/// Columns as wide as their content.
pub fn table(rows: &[Vec<String>]) {
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
    };
    let widths: Vec<_> = (0..).map_while(width).collect();
    for row in rows {
        line(
            row.iter()
                .zip(&widths)
                .map(|(cell, width)| format!("{cell:width$}  "))
                .collect::<String>()
                .trim_end(),
        );
    }
}

pub fn findings(report: &Report, show: fn(String)) {
    let (serious, others): (Vec<_>, Vec<_>) = report
        .warnings
        .iter()
        .partition(|group| group.kind.is_serious());
    others
        .into_iter()
        .for_each(|group| warnings(group, "warning", show));
    for refusal in report.refusals.iter().take(REFUSALS_SHOWN) {
        show(format!("refused: {}: {}", refusal.place, refusal.cause));
    }
    if report.refusals.len() > REFUSALS_SHOWN {
        show(format!(
            "refused: and {} more, which --json lists",
            report.refusals.len() - REFUSALS_SHOWN
        ));
    }
    // These come last, where a long report cannot hide them.
    serious
        .into_iter()
        .for_each(|group| warnings(group, "WARNING", show));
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
