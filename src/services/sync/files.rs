//! Downloads the files of a finished export, and applies them to the copies.

use anyhow::{Context, Result};
use serde_json::Value;

use super::{
    Copies, OnActivity, SyncCursor,
    remote::{ListedFile, Manifest, Remote, issue_text},
};
use crate::{
    fhir::{ResourceType, items},
    services::import::PlaceInFile,
};

/// In a server that holds patients, these types are about them. They are copied from such a server
/// only when asked for by name, because everything in the directory is public.
const MAY_NAME_PATIENTS: [ResourceType; 4] = [
    ResourceType::CareTeam,
    ResourceType::Consent,
    ResourceType::Group,
    ResourceType::List,
];

/// What a file of an export holds.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FileRole {
    Errors,
    Deletions,
    Resources,
}

/// Applies the export's files, and tells whether the export was whole and readable.
pub fn store_files(
    remote: &mut Remote,
    manifest: &Manifest,
    cursor: &SyncCursor,
    copies: &mut Copies,
    tell: OnActivity,
) -> Result<bool> {
    let files = files_to_read(manifest, cursor);
    let mut is_sound = true;
    for (at, &(file, role)) in files.iter().enumerate() {
        tell(format!(
            "storing file {} of {}, {}",
            at + 1,
            files.len(),
            file.kind
        ))?;
        let download = remote.download(file, manifest, tell)?;
        let name = &download.input.name;
        let read = download.each_line(&mut |place, line| {
            let fault = match (line, role) {
                (Err(cause), _) => Some(cause.to_string()),
                (Ok(json), FileRole::Errors) => failure_in(&json),
                (Ok(json), FileRole::Deletions) if json["resourceType"] == "Bundle" => {
                    copies.delete_listed(&json)?
                }
                (Ok(json), FileRole::Resources) if json["resourceType"] == *file.kind => {
                    return copies.put(place, json);
                }
                (Ok(_), _) => Some("the line is not of the type that the manifest gives".into()),
            };
            if let Some(cause) = fault {
                is_sound = false;
                copies.report.refuse(place, cause);
            }
            Ok(())
        });
        let count = read.with_context(|| format!("stopped in {name}"))?;
        if role == FileRole::Resources
            && let Some(promised) = file.count
            && count < promised
        {
            let cause = format!("it has {count} lines, and the manifest says {promised}");
            is_sound = false;
            copies.report.refuse(PlaceInFile::file(name), cause);
        }
    }
    Ok(is_sound)
}

/// Lists the files to read, in order. Deletions come before resources, in case a server lists in
/// both a resource that was deleted and made again.
fn files_to_read<'a>(
    manifest: &'a Manifest,
    cursor: &SyncCursor,
) -> Vec<(&'a ListedFile, FileRole)> {
    let deletions = if manifest.deleted.is_empty() {
        &manifest.deletions
    } else {
        &manifest.deleted
    };
    let mut files = Vec::new();
    files.extend(manifest.error.iter().map(|file| (file, FileRole::Errors)));
    files.extend(deletions.iter().map(|file| (file, FileRole::Deletions)));
    for file in &manifest.output {
        if ResourceType::in_directory(&file.kind).is_some_and(|kind| is_wanted(kind, cursor)) {
            files.push((file, FileRole::Resources));
        }
    }
    files
}

fn is_wanted(kind: ResourceType, cursor: &SyncCursor) -> bool {
    if cursor.wanted.types.is_empty() {
        !(cursor.has_patients && MAY_NAME_PATIENTS.contains(&kind))
    } else {
        cursor.wanted.types.contains(&kind)
    }
}

/// Returns the failure that an OperationOutcome reports, if any. Servers also put mere notes in
/// their error files.
fn failure_in(outcome: &Value) -> Option<String> {
    let issue = items(&outcome["issue"])
        .iter()
        .find(|issue| issue["severity"] == "error" || issue["severity"] == "fatal")?;
    Some(format!("the source reports: {}", issue_text(issue)))
}
