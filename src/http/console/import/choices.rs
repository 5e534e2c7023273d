//! Shows an import's options as drop-downs, and reads them back from the form.

use std::collections::BTreeSet;

use crate::{
    domain::registry::{LicenseStatus, LicenseTypes},
    http::{
        console::form::{FormFields, choice, name_of},
        support::Problem,
    },
    services::import::{
        Column, FileKind, FileReading, ImportOptions, Mapping, Undecided, UploadPhase, UploadRun,
    },
};

/// This starts a value that is text, so that empty text differs from no choice.
const TEXT: &str = "=";
/// The columns that a person may want to point elsewhere, in plain words.
const COLUMNS: [(Column, &str); 12] = [
    (Column::Number, "License number"),
    (Column::Status, "Status"),
    (Column::LicenseType, "Profession"),
    (Column::State, "Issuing state"),
    (Column::FirstName, "First name"),
    (Column::LastName, "Last name"),
    (Column::FullName, "Whole name"),
    (Column::Npi, "NPI"),
    (Column::DateIssued, "Date issued"),
    (Column::DateExpires, "Expiration date"),
    (Column::UpdatedAt, "Date updated"),
    (Column::IssuedBy, "Issuing board"),
];

/// The value and the words of one entry in a drop-down.
type DropDownEntry = (String, String);

pub struct DropDown {
    pub label: String,
    pub name: String,
    /// The value of the selected entry.
    pub chosen: String,
    /// The entries. The first has an empty value, for no choice.
    pub options: Vec<DropDownEntry>,
}

impl DropDown {
    fn new(
        label: impl Into<String>,
        name: impl Into<String>,
        chosen: Option<String>,
        words_for_no_choice: &str,
        entries: &[DropDownEntry],
    ) -> Self {
        let mut options = vec![(String::new(), words_for_no_choice.into())];
        options.extend_from_slice(entries);
        Self {
            label: label.into(),
            name: name.into(),
            chosen: chosen.unwrap_or_default(),
            options,
        }
    }
}

/// All the drop-downs of the review page.
pub struct ImportChoices {
    pub kind: DropDown,
    pub license_type: DropDown,
    pub assumed_status: DropDown,
    /// What the file left open.
    pub open: Vec<DropDown>,
    /// Words that were settled for an earlier file.
    pub remembered: Vec<DropDown>,
    /// The columns that were settled without asking.
    pub columns: Vec<DropDown>,
}

impl ImportChoices {
    pub fn of(run: &UploadRun, types: &LicenseTypes) -> Self {
        let mut professions: Vec<_> = types
            .all()
            .iter()
            .map(|(code, name)| (text_value(code), format!("{name} ({code})")))
            .collect();
        professions.sort_by(|(_, words), (_, other_words)| words.cmp(other_words));
        let license_type = DropDown::new(
            "License type, if the file has none",
            "type",
            run.options.license_type.as_deref().map(text_value),
            "As the file says",
            &professions,
        );
        professions.insert(0, (text_value(""), "Leave these rows out".into()));

        let statuses =
            LicenseStatus::CHOICES.map(|status| (name_of(status), status.label().into()));
        let assumed_status = DropDown::new(
            "Status of every license, if the file has none",
            "assume_status",
            run.options.assumed_status.map(name_of),
            "As the file says",
            &statuses,
        );

        let answers = run.options.mapping.clone().unwrap_or_default();
        let words = WordQuestions {
            asked: &run.asked,
            answers: &answers,
            statuses: &statuses,
            professions: &professions,
        };
        let ColumnDropDowns { mut open, settled } = ColumnDropDowns::of(run, &answers);
        open.extend(words.open());
        let kinds = [
            (name_of(FileKind::Roster), "A board's roster".into()),
            (
                name_of(FileKind::Exclusions),
                "A state's Medicaid exclusion list".into(),
            ),
        ];
        let kind = run.options.kind.map(name_of);
        Self {
            kind: DropDown::new(
                "What the file is",
                "kind",
                kind,
                "As its content shows",
                &kinds,
            ),
            license_type,
            assumed_status,
            open,
            remembered: words.remembered(&mapping_in_force(run)),
            columns: settled,
        }
    }
}

fn text_value(text: &str) -> String {
    [TEXT, text].concat()
}

/// Returns how the run's files were read, once it has ended.
fn files_read(run: &UploadRun) -> &[FileReading] {
    match &run.phase {
        UploadPhase::Ended(report) => &report.files,
        _ => &[],
    }
}

/// Merges the mappings, given or remembered, with which the run's files were read.
fn mapping_in_force(run: &UploadRun) -> Mapping {
    let mut in_force = Mapping::default();
    for file in files_read(run) {
        in_force = file.mapping.clone().over(in_force);
    }
    in_force
}

/// Makes the drop-downs about what a roster's words and dates mean.
struct WordQuestions<'a> {
    asked: &'a Undecided,
    /// What the user has chosen for this upload.
    answers: &'a Mapping,
    statuses: &'a [DropDownEntry],
    professions: &'a [DropDownEntry],
}

impl WordQuestions<'_> {
    /// Returns a drop-down for each thing that the file left open.
    fn open(&self) -> Vec<DropDown> {
        let mut open = Vec::new();
        for heading in &self.asked.remark_headings {
            let is_ignored = self.answers.ignore.contains(heading);
            let entry = (
                "ignore".into(),
                "It never bears on the status: ignore it".into(),
            );
            open.push(DropDown::new(
                format!("The column “{heading}”"),
                format!("remarks:{heading}"),
                is_ignored.then(|| "ignore".into()),
                "It may change the status",
                &[entry],
            ));
        }
        for (word, &count) in &self.asked.statuses {
            open.push(DropDown::new(
                format!("The status “{word}” ({})", rows(count)),
                format!("status:{word}"),
                self.chosen_status(word),
                "Undecided: not verified",
                self.statuses,
            ));
        }
        for (word, &count) in &self.asked.types {
            open.push(DropDown::new(
                format!("The profession “{word}” ({})", rows(count)),
                format!("profession:{word}"),
                self.chosen_type(word),
                "Undecided: refused",
                self.professions,
            ));
        }
        if self.asked.date_order {
            open.push(self.date_order("Undecided: left out"));
        }
        if let Some(example) = &self.asked.name_order {
            open.push(self.name_order(&format!("“{example}”"), "Undecided: the given name"));
        }
        open
    }

    /// Returns a drop-down for each answer in force that this upload did not ask for.
    fn remembered(&self, in_force: &Mapping) -> Vec<DropDown> {
        let mut remembered = Vec::new();
        for (word, status) in &in_force.statuses {
            if !self.asked.statuses.contains_key(word) {
                remembered.push(earlier_answer(
                    "status",
                    word,
                    &name_of(status),
                    self.chosen_status(word),
                    self.statuses,
                ));
            }
        }
        for (word, code) in &in_force.types {
            if !self.asked.types.contains_key(word) {
                remembered.push(earlier_answer(
                    "profession",
                    word,
                    &text_value(code),
                    self.chosen_type(word),
                    self.professions,
                ));
            }
        }
        if !self.asked.date_order
            && let Some(first) = in_force.first_in_date
        {
            let as_before = format!("As before: the {} comes first", name_of(first));
            remembered.push(self.date_order(&as_before));
        }
        if self.asked.name_order.is_none()
            && let Some(first) = in_force.first_in_name
        {
            let as_before = format!("As before: {}", name_of(first));
            remembered.push(self.name_order("A name without a comma", &as_before));
        }
        remembered
    }

    fn chosen_status(&self, word: &str) -> Option<String> {
        self.answers.statuses.get(word).map(name_of)
    }

    fn chosen_type(&self, word: &str) -> Option<String> {
        self.answers.types.get(word).map(|code| text_value(code))
    }

    fn name_order(&self, example: &str, words_for_no_choice: &str) -> DropDown {
        let orders = [
            ("given".into(), "The given name".into()),
            ("surname".into(), "The surname".into()),
        ];
        DropDown::new(
            format!("{example} starts with"),
            "first_in_name",
            self.answers.first_in_name.map(name_of),
            words_for_no_choice,
            &orders,
        )
    }

    fn date_order(&self, words_for_no_choice: &str) -> DropDown {
        let orders = [
            ("month".into(), "March 4".into()),
            ("day".into(), "April 3".into()),
        ];
        DropDown::new(
            "A date such as 03/04 is",
            "first_in_date",
            self.answers.first_in_date.map(name_of),
            words_for_no_choice,
            &orders,
        )
    }
}

fn rows(count: u64) -> String {
    if count == 1 {
        "1 row".into()
    } else {
        format!("{count} rows")
    }
}

/// Makes the drop-down for a word that an earlier file settled. `what` is "status" or "profession".
fn earlier_answer(
    what: &str,
    word: &str,
    value_in_force: &str,
    chosen: Option<String>,
    entries: &[DropDownEntry],
) -> DropDown {
    // Once the user has chosen, the value in force is that choice and no longer the earlier one.
    let as_before = match entries.iter().find(|(value, _)| value == value_in_force) {
        Some((_, words)) if chosen.is_none() => format!("As before: {words}"),
        _ => "As before".into(),
    };
    DropDown::new(
        format!("The {what} “{word}”"),
        format!("{what}:{word}"),
        chosen,
        &as_before,
        entries,
    )
}

/// The drop-downs that say which heading holds each column.
#[derive(Default)]
struct ColumnDropDowns {
    /// Those for the columns that the import asked about.
    open: Vec<DropDown>,
    settled: Vec<DropDown>,
}

impl ColumnDropDowns {
    fn of(run: &UploadRun, answers: &Mapping) -> Self {
        let mut drop_downs = Self::default();
        let setup = files_read(run)
            .iter()
            .find(|file| !file.headings.is_empty());
        let headings = setup.map_or(&run.asked.headings, |setup| &setup.headings);
        let mut entries: Vec<_> = headings
            .iter()
            .filter(|heading| !heading.is_empty())
            .map(|heading| (text_value(heading), heading.clone()))
            .collect();
        if entries.is_empty() {
            return drop_downs;
        }
        entries.push((text_value(""), "The file has none".into()));

        let asked: BTreeSet<_> = run.asked.columns.iter().copied().collect();
        let mut columns = COLUMNS
            .map(|(column, words)| (column, words.to_owned()))
            .to_vec();
        for &column in &asked {
            if COLUMNS.iter().all(|&(usual, _)| usual != column) {
                columns.push((column, format!("The {}", column.label())));
            }
        }
        for (column, words) in columns {
            let chosen = answers
                .columns
                .get(&column)
                .map(|heading| text_value(heading));
            let found = setup.and_then(|setup| setup.columns.get(&column));
            let words_for_no_choice = match (&chosen, found) {
                (Some(_), _) => "Find it by itself".into(),
                (None, Some(heading)) => format!("Found: {heading}"),
                (None, None) => "Not found".into(),
            };
            let drop_down = DropDown::new(
                format!("{words} column"),
                format!("column:{column}"),
                chosen,
                &words_for_no_choice,
                &entries,
            );
            if asked.contains(&column) {
                drop_downs.open.push(drop_down);
            } else {
                drop_downs.settled.push(drop_down);
            }
        }
        drop_downs
    }
}

/// Reads the options from the form. They are always those of a dry run.
pub fn chosen(fields: &FormFields) -> Result<ImportOptions, Problem> {
    let text = |value: &str| value.strip_prefix(TEXT).unwrap_or(value).to_owned();
    let mapping = Mapping {
        first_in_date: fields.filled("first_in_date").map(choice).transpose()?,
        first_in_name: fields.filled("first_in_name").map(choice).transpose()?,
        ignore: fields
            .starting("remarks:")
            .map(|(heading, _)| heading.into())
            .collect(),
        columns: fields
            .starting("column:")
            .map(|(column, heading)| Ok((choice(column)?, text(heading))))
            .collect::<Result<_, Problem>>()?,
        statuses: fields
            .starting("status:")
            .map(|(word, meaning)| Ok((word.into(), choice(meaning)?)))
            .collect::<Result<_, Problem>>()?,
        types: fields
            .starting("profession:")
            .map(|(word, code)| (word.into(), text(code)))
            .collect(),
    };
    let state = fields.filled("state").map(str::to_ascii_uppercase);
    if state
        .as_ref()
        .is_some_and(|code| code.len() != 2 || !code.bytes().all(|byte| byte.is_ascii_alphabetic()))
    {
        return Err(Problem::bad_request(
            "the state must be two letters, such as WV",
        ));
    }
    let as_of = fields.filled("as_of").map(str::parse).transpose();
    Ok(ImportOptions {
        kind: fields.filled("kind").map(choice).transpose()?,
        as_of: as_of.map_err(|_| Problem::bad_request("the list's date is not a date"))?,
        state,
        license_type: fields.filled("type").map(text),
        mapping: Some(mapping).filter(|mapping| *mapping != Mapping::default()),
        assumed_status: fields.optional("assume_status")?,
        is_whole: fields.has("whole", true),
        is_dry_run: true,
        ..ImportOptions::default()
    })
}
