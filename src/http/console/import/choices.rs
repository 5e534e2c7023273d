//! An import's options as drop-downs, and back.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    domain::registry::{LicenseStatus, LicenseTypes},
    http::{
        console::form::{Fields, choice, name_of},
        support::Problem,
    },
    services::import::{Column, Mapping, Options, Phase, Run},
};

/// Starts a value that is text, which may be empty, so that it differs from "no choice".
const TEXT: &str = "=";
const DATE_QUESTION: &str = "A date such as 03/04 is";
/// Those that a person may want to point elsewhere, in plain words.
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

pub struct DropDown {
    pub label: String,
    pub name: String,
    pub chosen: String,
    /// Values and their words. The first is empty, for no choice.
    pub options: Vec<(String, String)>,
}

pub struct Choices {
    pub license_type: DropDown,
    pub assumed_status: DropDown,
    /// What the file left open.
    pub open: Vec<DropDown>,
    /// Words that were settled for an earlier file.
    pub remembered: Vec<DropDown>,
    /// The columns that were settled without asking.
    pub columns: Vec<DropDown>,
}

fn drop_down(
    label: String,
    name: String,
    chosen: Option<String>,
    none: &str,
    options: &[(String, String)],
) -> DropDown {
    let options = [(String::new(), none.into())]
        .into_iter()
        .chain(options.iter().cloned())
        .collect();
    DropDown {
        label,
        name,
        chosen: chosen.unwrap_or_default(),
        options,
    }
}

impl Choices {
    pub fn of(run: &Run, types: &LicenseTypes) -> Self {
        let (asked, mapping) = (&run.asked, run.options.mapping.clone().unwrap_or_default());
        let text = |value: &str| [TEXT, value].concat();
        let mut professions: Vec<_> = types
            .all()
            .iter()
            .map(|(code, name)| (text(code), format!("{name} ({code})")))
            .collect();
        professions.sort_by(|a, b| a.1.cmp(&b.1));
        let chosen_type = run.options.license_type.as_deref().map(text);
        let license_type = drop_down(
            "License type, if the file has none".into(),
            "type".into(),
            chosen_type,
            "As the file says",
            &professions,
        );
        professions.insert(0, (text(""), "Leave these rows out".into()));

        let (mut open, columns) = columns(run, &mapping);
        let meanings =
            LicenseStatus::CHOICES.map(|status| (name_of(status), status.label().into()));
        let assumed_status = drop_down(
            "Status of every license, if the file has none".into(),
            "assume_status".into(),
            run.options.assumed_status.map(name_of),
            "As the file says",
            &meanings,
        );
        let ignoring = [(
            "ignore".into(),
            "It never bears on the status: ignore it".into(),
        )];
        open.extend(asked.remark_headings.iter().map(|heading| {
            let chosen = mapping.ignore.contains(heading).then(|| "ignore".into());
            let label = format!("The column “{heading}”");
            drop_down(
                label,
                format!("remarks:{heading}"),
                chosen,
                "It may change the status",
                &ignoring,
            )
        }));
        let rows = |count: &u64| {
            if *count == 1 {
                "1 row".into()
            } else {
                format!("{count} rows")
            }
        };
        open.extend(asked.statuses.iter().map(|(word, count)| {
            let (label, chosen) = (
                format!("The status “{word}” ({})", rows(count)),
                mapping.statuses.get(word).map(name_of),
            );
            drop_down(
                label,
                format!("status:{word}"),
                chosen,
                "Undecided: not verified",
                &meanings,
            )
        }));
        open.extend(asked.types.iter().map(|(word, count)| {
            let (label, chosen) = (
                format!("The profession “{word}” ({})", rows(count)),
                mapping.types.get(word).map(|code| text(code)),
            );
            drop_down(
                label,
                format!("profession:{word}"),
                chosen,
                "Undecided: refused",
                &professions,
            )
        }));
        let orders = [("month", "March 4"), ("day", "April 3")]
            .map(|(value, words)| (value.into(), words.into()));
        open.extend(asked.date_order.then(|| {
            let chosen = mapping.first_in_date.map(name_of);
            drop_down(
                DATE_QUESTION.into(),
                "first_in_date".into(),
                chosen,
                "Undecided: left out",
                &orders,
            )
        }));
        let mut in_force = Mapping::default();
        if let Phase::Ended(report) = &run.phase {
            in_force = report
                .files
                .iter()
                .fold(in_force, |all, file| file.mapping.clone().over(all));
        }
        let mut remembered = Vec::new();
        let mut recall = |what: &str,
                          word: &str,
                          before: String,
                          chosen: Option<String>,
                          options: &[(String, String)]| {
            let words = options
                .iter()
                .find(|(value, _)| *value == before && chosen.is_none());
            let none = words.map_or("As before".into(), |(_, words)| {
                format!("As before: {words}")
            });
            remembered.push(drop_down(
                format!("The {what} “{word}”"),
                format!("{what}:{word}"),
                chosen,
                &none,
                options,
            ));
        };
        for (word, meaning) in in_force
            .statuses
            .iter()
            .filter(|(word, _)| !asked.statuses.contains_key(*word))
        {
            recall(
                "status",
                word,
                name_of(meaning),
                mapping.statuses.get(word).map(name_of),
                &meanings,
            );
        }
        for (word, code) in in_force
            .types
            .iter()
            .filter(|(word, _)| !asked.types.contains_key(*word))
        {
            recall(
                "profession",
                word,
                text(code),
                mapping.types.get(word).map(|code| text(code)),
                &professions,
            );
        }
        remembered.extend(
            in_force
                .first_in_date
                .filter(|_| !asked.date_order)
                .map(|first| {
                    let none = format!("As before: the {} comes first", name_of(first));
                    drop_down(
                        DATE_QUESTION.into(),
                        "first_in_date".into(),
                        mapping.first_in_date.map(name_of),
                        &none,
                        &orders,
                    )
                }),
        );
        Self {
            license_type,
            assumed_status,
            open,
            remembered,
            columns,
        }
    }
}

/// Those that were asked about, and the others.
fn columns(run: &Run, mapping: &Mapping) -> (Vec<DropDown>, Vec<DropDown>) {
    let reading = match &run.phase {
        Phase::Ended(report) => report.files.iter().find(|file| !file.headings.is_empty()),
        _ => None,
    };
    let headings = reading
        .map_or(&run.asked.headings, |reading| &reading.headings)
        .iter()
        .filter(|heading| !heading.is_empty());
    let mut options: Vec<_> = headings
        .map(|heading| ([TEXT, heading].concat(), heading.clone()))
        .collect();
    if options.is_empty() {
        return Default::default();
    }
    options.push((TEXT.into(), "The file has none".into()));
    let asked: BTreeSet<_> = run.asked.columns.iter().copied().collect();
    let rarer = asked
        .iter()
        .filter(|&column| COLUMNS.iter().all(|(usual, _)| usual != column))
        .map(|&column| (column, format!("The {}", column.label())));
    let (mut open, mut settled) = (Vec::new(), Vec::new());
    for (column, words) in COLUMNS
        .map(|(column, words)| (column, words.to_owned()))
        .into_iter()
        .chain(rarer)
    {
        let chosen = mapping
            .columns
            .get(&column)
            .map(|heading| [TEXT, heading].concat());
        let found = reading
            .and_then(|reading| reading.columns.get(&column))
            .filter(|_| chosen.is_none());
        let none = found.map_or(
            if chosen.is_none() {
                "Not found"
            } else {
                "Find it by itself"
            }
            .into(),
            |heading| format!("Found: {heading}"),
        );
        let list = if asked.contains(&column) {
            &mut open
        } else {
            &mut settled
        };
        list.push(drop_down(
            format!("{words} column"),
            format!("column:{column}"),
            chosen,
            &none,
            &options,
        ));
    }
    (open, settled)
}

/// For a preview.
pub fn chosen(fields: &Fields) -> Result<Options, Problem> {
    let text = |value: &str| value.strip_prefix(TEXT).unwrap_or(value).to_owned();
    let mapping = Mapping {
        first_in_date: fields.filled("first_in_date").map(choice).transpose()?,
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
            .collect::<BTreeMap<_, _>>(),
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
    Ok(Options {
        state,
        license_type: fields.filled("type").map(text),
        mapping: Some(mapping).filter(|mapping| *mapping != Mapping::default()),
        assumed_status: fields.optional("assume_status")?,
        is_whole: fields.has("whole", true),
        is_dry_run: true,
        ..Options::default()
    })
}
