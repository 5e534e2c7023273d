//! An import's report as a clerk reads it: what is new, what changed for the worse, and what needs
//! an answer.

use super::output::{self, quoted};
use crate::services::import::{Column, FileReading, Report, Undecided};

const MOST_WORSENED_SHOWN: usize = 20;
/// With more questions than this, editing the mapping file is easier than typing a command.
const MOST_ANSWERS_IN_A_COMMAND: usize = 8;

/// Prints a report.
pub fn show(report: &Report, is_dry_run: bool) {
    if is_dry_run {
        for file in &report.files {
            show_reading(file);
        }
        for change in &report.changes {
            output::line(format_args!("would change: {change}"));
        }
    }
    output::findings(report, output::line);
    if let Some(new_licenses) = report.describe_new_licenses() {
        output::line(format_args!("New: {new_licenses}."));
    }
    for list in &report.lists {
        output::line(format_args!("{list}."));
    }
    show_worsened(report);
    for rows in &report.left_out {
        output::line(format_args!("Left out: {rows}."));
    }
    for undecided in &report.undecided {
        show_questions(undecided);
    }
    if is_dry_run {
        output::line(format_args!("{report} (dry run: nothing was stored)"));
    } else {
        output::line(report);
    }
}

/// Prints how a file was read: its kind, and the heading taken for each column.
fn show_reading(file: &FileReading) {
    match file.header_line {
        Some(line) => output::line(format_args!(
            "{}: {}, header on line {line}",
            file.file, file.kind
        )),
        None => output::line(format_args!("{}: {}", file.file, file.kind)),
    }
    let row =
        |(column, heading): (&Column, &String)| vec![format!("  {column}"), format!("{heading:?}")];
    output::table(&file.columns.iter().map(row).collect::<Vec<_>>());
}

fn show_worsened(report: &Report) {
    if report.worsened == 0 {
        return;
    }
    output::line(format_args!("Changed for the worse ({}):", report.worsened));
    let shown = &report.worst_changes[..report.worst_changes.len().min(MOST_WORSENED_SHOWN)];
    for change in shown {
        output::line(format_args!("  {change}"));
    }
    if report.worsened > shown.len() as u64 {
        output::line(format_args!(
            "  and {} more",
            report.worsened - shown.len() as u64
        ));
    }
}

/// One question, and the flag that answers it. Capitals in the flag stand for the answer.
struct RosterQuestion {
    text: String,
    flag: String,
}

fn show_questions(undecided: &Undecided) {
    let questions = questions(undecided);
    output::line(format_args!("Needs an answer, for {}:", undecided.file));
    for question in &questions {
        output::line(format_args!("  {}", question.text));
    }
    if !undecided.columns.is_empty() {
        let headings: Vec<_> = undecided
            .headings
            .iter()
            .map(|heading| format!("{heading:?}"))
            .collect();
        output::line(format_args!("  Its headings are {}.", headings.join(", ")));
    }
    if !undecided.statuses.is_empty() {
        output::line(
            "  A STATUS is active, restricted, probation, expired, inactive, retired, canceled, \
             suspended,",
        );
        output::line("  surrendered, revoked, deceased, applicant or review.");
    }
    if !undecided.types.is_empty() {
        output::line(
            "  A TYPE is a code such as RNU, from the manual's page on licenses. An empty one \
             leaves the rows out.",
        );
    }
    for heading in &undecided.remark_headings {
        let flag = format!("--ignore-column {}", quoted(heading));
        output::line(format_args!(
            "  If the column {heading:?} never bears on the status, add {flag} instead."
        ));
    }
    let mapping_file = quoted(undecided.mapping_file.as_deref().unwrap_or_default());
    if questions.len() > MOST_ANSWERS_IN_A_COMMAND {
        output::line(format_args!("To answer, edit {mapping_file} and run:"));
        output::line(format_args!("  {} --map {mapping_file}", this_command()));
        return;
    }
    let flags: Vec<_> = questions
        .iter()
        .map(|question| question.flag.as_str())
        .collect();
    output::line("To answer, put your answers in place of the capitals and run:");
    output::line(format_args!("  {} {}", this_command(), flags.join(" ")));
}

fn questions(undecided: &Undecided) -> Vec<RosterQuestion> {
    let rows = |count: u64| {
        if count == 1 {
            "1 row".into()
        } else {
            format!("{count} rows")
        }
    };
    let mut questions = Vec::new();
    let mut ask = |text: String, flag: String| questions.push(RosterQuestion { text, flag });
    if undecided.state {
        ask(
            "Which state issued these licenses?".into(),
            "--state STATE".into(),
        );
    }
    for &column in &undecided.columns {
        let which = format!("Which column holds the {}?", column.label());
        let by_heading = format!("--column \"{column}=HEADING\"");
        match column {
            Column::Status if undecided.lacks_status => ask(
                format!(
                    "Are all of these licenses active? If a column says so instead, name it with \
                     {by_heading}."
                ),
                "--assume-status active".into(),
            ),
            Column::LicenseType => ask(
                format!(
                    "Which type of license are these, such as MDR or RNU? Or name its column with \
                     {by_heading}."
                ),
                "--type TYPE".into(),
            ),
            Column::Number | Column::Status => ask(which, by_heading),
            _ => ask(
                format!("{which} If none does, leave the heading empty."),
                by_heading,
            ),
        }
    }
    for (word, &count) in &undecided.statuses {
        let text = format!(
            "What does the status {word:?} mean? Until you say, {} cannot count as active.",
            rows(count)
        );
        ask(
            text,
            format!("--status {}", quoted(&format!("{word}=STATUS"))),
        );
    }
    for (label, &count) in &undecided.types {
        let text = format!(
            "Which profession is {label:?}? Until you say, {} cannot be stored.",
            rows(count)
        );
        ask(
            text,
            format!("--profession {}", quoted(&format!("{label}=TYPE"))),
        );
    }
    if undecided.date_order {
        ask(
            "In a date such as 03/04/2026, does the month or the day come first?".into(),
            "--first-in-date MONTH-OR-DAY".into(),
        );
    }
    if let Some(example) = &undecided.name_order {
        ask(
            format!("In {example:?}, does the given name or the surname come first?"),
            "--first-in-name GIVEN-OR-SURNAME".into(),
        );
    }
    questions
}

/// Gives the command line that started this process, quoted for a shell.
fn this_command() -> String {
    let mut words = vec!["bonafide".to_owned()];
    for argument in std::env::args_os().skip(1) {
        words.push(quoted(&argument.to_string_lossy()));
    }
    words.join(" ")
}
