//! Files of SCIM Users and Groups, for one organization. Each document, with all that it nests, is
//! stored whole or not at all.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, value::RawValue};

use super::{
    Input, Report,
    report::{FileReading, PlaceInFile, WarningKind},
};
use crate::{
    domain::{
        access::{Caller, OrgId, Organization},
        scim::{self, ScimEditor, ScimMode, ScimWarning},
    },
    fhir::size::ResourceTooLarge,
    storage::ledger::{Ledger, Transaction},
    system,
};

const DOCUMENTS_PER_COMMIT: usize = 500;
const MOST_DOCUMENTS: usize = 1_000_000;

/// Stores the files' Users and Groups as `organization`'s. The caller must have been allowed to act
/// for it.
pub fn import(
    ledger: &Ledger,
    inputs: &[Input],
    caller: &Caller,
    organization: OrgId,
    mode: ScimMode,
    is_dry_run: bool,
) -> Result<Report> {
    ensure!(
        Organization::find(&ledger.snapshot(), organization)?.is_some(),
        "there is no organization {organization}; `bonafide org list` shows them"
    );
    let mut report = Report::default();
    let mut documents = Vec::new();
    for input in inputs {
        report.files.push(FileReading {
            file: input.name.clone(),
            kind: "SCIM resources".into(),
            ..FileReading::default()
        });
        for (row, document) in (1..).zip(read(input)?) {
            documents.push((PlaceInFile::row(&input.name, row), document));
        }
    }
    // A dry run is one batch, since each batch is undone and a later one would not see it.
    let batch_size = if is_dry_run {
        usize::MAX
    } else {
        DOCUMENTS_PER_COMMIT
    };
    for batch in documents.chunks(batch_size) {
        let batch = batch.to_vec();
        let caller = caller.clone();
        let store = move |transaction: &mut Transaction| {
            for (place, document) in batch {
                let document: Value = match serde_json::from_str(document.get()) {
                    Ok(document) => document,
                    Err(cause) => {
                        report.refuse(place, cause);
                        continue;
                    }
                };
                let stored = transaction.attempt(|transaction| {
                    let mut editor = ScimEditor::new(transaction, &caller, organization, mode);
                    editor
                        .import(&document)
                        .map(|_| (editor.changes, editor.notes))
                });
                match stored {
                    Ok((changes, notes)) => {
                        for change in changes {
                            report.count(change);
                        }
                        for note in &notes {
                            report.warn(kind_of(note), &place, note);
                        }
                    }
                    Err(scim::ScimError::Refused(_, cause)) => report.refuse(place, cause),
                    Err(scim::ScimError::Storage(error)) => return Err(error),
                }
            }
            Ok(report)
        };
        report = ledger
            .commit(move |transaction| {
                if is_dry_run {
                    transaction.rehearse(store)
                } else {
                    store(transaction)
                }
            })
            .wait()?;
    }
    Ok(report)
}

fn kind_of(note: &ScimWarning) -> WarningKind {
    match note {
        ScimWarning::BadNpi(_) | ScimWarning::NoNpi => WarningKind::BadNpi,
        ScimWarning::Renamed(_) => WarningKind::Repeated,
        ScimWarning::UnknownChild(..) | ScimWarning::Departed(_) => WarningKind::Superseded,
        ScimWarning::UnknownAttribute(_) => WarningKind::UnknownElement,
    }
}

/// Returns a file's documents, which may stand one after another, in a list, or in a ListResponse.
/// They stay text until they are stored, since parsed JSON takes many times the memory.
fn read(input: &Input) -> Result<Vec<Box<RawValue>>> {
    let text = system::fs::read_text(&input.path)
        .with_context(|| format!("cannot read {}", input.name))?;
    if let Some(at) = text.find(char::REPLACEMENT_CHARACTER) {
        anyhow::bail!(
            "{}, line {}: this is not UTF-8. Save the file as UTF-8; nothing was imported",
            input.name,
            system::fs::line_at(&text, at)
        );
    }
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_end_matches('\u{1a}');
    let invalid = || format!("{} is not valid JSON, and nothing was imported", input.name);
    let mut documents = Vec::new();
    for value in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
        for document in documents_in(value.with_context(invalid)?)? {
            ResourceTooLarge::check(document.get().as_bytes())
                .with_context(|| format!("{} was not imported", input.name))?;
            documents.push(document.to_owned());
            ensure!(
                documents.len() <= MOST_DOCUMENTS,
                "{} has more than {MOST_DOCUMENTS} Users and Groups: split it",
                input.name
            );
        }
    }
    ensure!(
        !documents.is_empty(),
        "{} holds no User or Group",
        input.name
    );
    Ok(documents)
}

/// Returns the items of a list or a ListResponse, or else the value itself.
fn documents_in(value: &RawValue) -> serde_json::Result<Vec<&RawValue>> {
    let is_list = |value: &RawValue| value.get().starts_with('[');
    let mut list = value;
    if let Ok(members) = serde_json::from_str::<BTreeMap<String, &RawValue>>(value.get()) {
        for (name, member) in members {
            if name.eq_ignore_ascii_case("Resources") && is_list(member) {
                list = member;
            }
        }
    }
    if is_list(list) {
        serde_json::from_str(list.get())
    } else if list.get() == "null" {
        Ok(Vec::new())
    } else {
        Ok(vec![list])
    }
}
