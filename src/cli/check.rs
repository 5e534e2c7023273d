//! The command `check`, which gives one provider's standing or screens a staff list.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow};
use jiff::civil::Date;
use serde::Serialize;

use super::{
    CommandContext, Ending,
    dispatch::{ask, even_if_unwritable},
    output, review,
};
use crate::{
    app::commands::{Command, CommandEvent},
    domain::registry::{Assessment, Subject},
    services::{
        import,
        screening::{ScreenedPerson, Screening, ScreeningResult},
    },
};

/// What `--json` prints for one provider.
#[derive(Serialize)]
struct ProviderCheckJson<'a> {
    #[serde(flatten)]
    assessment: &'a Assessment,
    checked_on: Date,
    result: ScreeningResult,
    expiring: &'a [String],
    notes: &'a [String],
    caveat: Option<String>,
}

/// What `--json` prints for a staff list.
#[derive(Serialize)]
struct ListCheckJson<'a> {
    report: Option<&'a Path>,
    need_attention: usize,
    caveat: Option<String>,
    screening: &'a Screening,
}

/// A finished check, ready to print.
struct FinishedCheck {
    screening: Screening,
    /// Whether a file was screened, and not a single NPI or license.
    is_list: bool,
    /// Where the report was written, if one was.
    report: Option<PathBuf>,
}

/// Checks `what`, which is a staff list if such a file exists, and otherwise an NPI or a license.
pub fn check(context: &CommandContext, what: &str, out: Option<PathBuf>) -> Result<Ending> {
    let is_list = Path::new(what).exists();
    let pick = |event| match event {
        CommandEvent::Screened(screening) => Some(screening),
        _ => None,
    };
    let mut subject = None;
    let mut inputs = Vec::new();
    if is_list {
        inputs = import::inputs_at(&[what.into()])?;
    } else {
        let parsed = what.parse::<Subject>();
        subject = Some(parsed.map_err(|cause| anyhow!("{cause}; nor is it a file"))?);
    }
    let (screening, _) = even_if_unwritable(context, |context| {
        ask(context, Command::Check(subject.clone()), &inputs, pick)
    })?;
    let report = if is_list || out.is_some() {
        Some(write_report(&screening, out)?)
    } else {
        None
    };

    let check = FinishedCheck {
        screening,
        is_list,
        report,
    };
    if context.json {
        check.print_json()?;
    } else {
        check.print_text();
    }
    if check.screening.is_all_clear() {
        Ok(Ending::Done)
    } else {
        Ok(Ending::DoneWithFindings)
    }
}

impl FinishedCheck {
    /// Gives the provider who was asked about, unless a list was screened.
    fn single_provider(&self) -> Option<&ScreenedPerson> {
        match &self.screening.people[..] {
            [only] if !self.is_list => Some(only),
            _ => None,
        }
    }

    fn print_json(&self) -> serde_json::Result<()> {
        match self.single_provider() {
            Some(provider) => output::json(&ProviderCheckJson {
                assessment: &provider.assessment,
                checked_on: self.screening.checked_on,
                result: provider.result,
                expiring: &provider.expiring,
                notes: &provider.notes,
                caveat: self.screening.coverage.caveat(),
            }),
            None => output::json(&ListCheckJson {
                report: self.report.as_deref(),
                need_attention: self.screening.need_attention(),
                caveat: self.screening.coverage.caveat(),
                screening: &self.screening,
            }),
        }
    }

    fn print_text(&self) {
        let screening = &self.screening;
        if self.is_list {
            for omission in screening.omissions() {
                output::line(format_args!("NOT SCREENED: {omission}"));
            }
        }
        if let Some(caveat) = screening.coverage.caveat() {
            output::line(caveat);
        }
        for person in screening.worst_first() {
            let has_news = !person.expiring.is_empty() || !person.remarks.is_empty();
            if !self.is_list {
                print_person(person, "", &person.assessment.cause);
            } else if person.needs_attention() || has_news {
                print_person(person, &format!("{}: ", person.place()), person.finding());
            }
        }
        for row in &screening.passed_over {
            output::line(format_args!("Taken for a note: {row}"));
        }
        if !screening.unused_columns.is_empty() {
            output::line(format_args!(
                "Columns not used: {}",
                screening.unused_columns.join(", ")
            ));
        }
        for list in &screening.coverage.lists {
            output::line(format_args!("Checked against {list}"));
        }
        let sources = match self.single_provider() {
            Some(provider) => &provider.assessment.sources,
            None => &screening.sources,
        };
        for source in sources {
            let age = source.describe_age(screening.checked_on);
            output::line(format_args!("Source: {age}"));
        }
        if let Some(path) = &self.report {
            output::line(format_args!(
                "{} screened, {} need attention; the report is {}",
                screening.people.len(),
                self.screening.need_attention(),
                path.display()
            ));
        }
    }
}

fn print_person(person: &ScreenedPerson, prefix: &str, finding: &str) {
    let assessment = &person.assessment;
    let name = if person.listed_name.is_empty() {
        &assessment.name
    } else {
        &person.listed_name
    };
    output::line(format_args!(
        "{prefix}{}: {finding} (standing: {})",
        format!("{} {name}", person.asked_as_text()).trim(),
        assessment.standing
    ));
    for reason in person.reasons() {
        output::line(format_args!("  {reason}"));
    }
    for note in person
        .expiring
        .iter()
        .chain(&person.notes)
        .chain(&person.remarks)
    {
        output::line(format_args!("  {note}"));
    }
    for (question, _) in person.open_matches() {
        output::line(format_args!(
            "  To decide: {}",
            review::command_for(&question)
        ));
    }
}

/// Writes the report as CSV, to `out` or else to a new file in the current folder.
fn write_report(screening: &Screening, out: Option<PathBuf>) -> Result<PathBuf> {
    let path = out.unwrap_or_else(|| unused_report_path(screening.checked_on));
    screening
        .to_csv()
        .and_then(|report| fs::write(&path, report))
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(path)
}

/// Finds a name that no file has, since an earlier report of the same day may be someone's
/// evidence.
fn unused_report_path(today: Date) -> PathBuf {
    let mut path = PathBuf::from(format!("screening-{today}.csv"));
    let mut count = 1;
    while path.exists() {
        count += 1;
        path = format!("screening-{today}-{count}.csv").into();
    }
    path
}
