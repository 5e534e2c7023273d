//! Keeps a local copy of another server's directory, through its Bulk Data export.

mod copies;
mod cursor;
mod localize;
mod remote;
mod session;
mod upstream;

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use copies::Copies;
pub use cursor::Cursor;
use localize::Localizer;
use remote::{Manifest, Remote};
use serde::{Deserialize, Serialize};
use upstream::Wanted;
pub use upstream::{Secrets, Upstream};
use uuid::Uuid;

use crate::{
    fhir::{ResourceType, items},
    services::import::{Place, Report},
    storage::ledger::{Ledger, Record, RecordKind},
    system::{clock::Clock, http_client::Outbound},
};

/// In a server that holds patients, these are about them, and everything in the directory is public.
const MAY_NAME_PATIENTS: [ResourceType; 4] = [
    ResourceType::CareTeam,
    ResourceType::Consent,
    ResourceType::Group,
    ResourceType::List,
];

#[derive(Debug, Serialize, Deserialize)]
pub struct Synced {
    /// What the local ids start with.
    pub name: String,
    pub is_full: bool,
    /// `None` if the export was faulty, so that the next sync asks for the same changes again.
    pub transaction_time: Option<String>,
    pub report: Report,
    /// The URLs of the other sources that are followed here, by name.
    pub other_sources: BTreeMap<String, String>,
}

pub struct Services<'a> {
    pub ledger: &'a Ledger,
    pub outbound: &'a Outbound,
    pub clock: &'a Clock,
    pub is_strict: bool,
}

/// Is told what is being done. An error stops the sync.
pub type Tell<'a> = &'a mut dyn FnMut(String) -> Result<()>;

/// If it stops early, running it again finishes it.
pub fn run(
    services: &Services,
    upstream: &Upstream,
    secrets: &Secrets,
    tell: Tell,
) -> Result<Synced> {
    let (ledger, mut cursor) = (
        services.ledger,
        Cursor::for_sync(&services.ledger.snapshot(), upstream)?,
    );
    let (mut remote, localizer) = (
        Remote::connect(services, upstream, secrets)?,
        Localizer::new(&cursor.name, &cursor.url),
    );
    let (is_bonafide, is_full) = (remote.is_bonafide(tell)?, cursor.since.is_none());
    let mut copies = Copies::new(services, &localizer, is_bonafide);
    let job = remote.kick_off(
        &cursor.wanted.parameters(is_bonafide),
        cursor.since.as_deref(),
        tell,
    )?;
    let mut store = || {
        let own_job = ledger.folder().jobs().join(
            job.path()
                .rsplit('/')
                .next()
                .filter(|id| id.parse::<Uuid>().is_ok())
                .unwrap_or("none"),
        );
        ensure!(!own_job.exists(), "{} is this very server", cursor.url);
        let manifest = remote.manifest(&job, tell)?;
        cursor.begin(
            ledger,
            manifest.output.iter().any(|file| file.kind == "Patient"),
        )?;
        let is_sound = store_files(&mut remote, &manifest, &cursor, &mut copies, tell)?;
        if is_sound && is_full {
            copies.remove_unseen()?;
        }
        Ok(is_sound.then_some(manifest.transaction_time))
    };
    let stored = store();
    remote.delete(&job);
    let (transaction_time, report) = (stored?, copies.finish()?);
    if let Some(time) = &transaction_time {
        cursor.advance(ledger, time, services.clock.now())?;
    }
    let others = Cursor::every(&ledger.snapshot())?
        .into_iter()
        .filter(|other| other.name != cursor.name);
    let other_sources = others.map(|other| (other.name, other.url)).collect();
    Ok(Synced {
        name: cursor.name,
        is_full,
        transaction_time,
        report,
        other_sources,
    })
}

/// Removes a source's copies, and its cursor.
pub fn forget(services: &Services, upstream: &Upstream) -> Result<Report> {
    let (ledger, base) = (services.ledger, upstream.base()?);
    let is_it = |cursor: &Cursor| {
        upstream
            .name
            .as_ref()
            .map_or(cursor.url == base, |name| cursor.name == *name)
    };
    let mut cursor = Cursor::every(&ledger.snapshot())?
        .into_iter()
        .find(is_it)
        .context("no such source is followed here")?;
    cursor.since = None;
    cursor.begin(ledger, false)?;
    let localizer = Localizer::new(&cursor.name, &cursor.url);
    let mut copies = Copies::new(services, &localizer, false);
    let report = copies.remove_unseen().and_then(|()| copies.finish())?;
    ledger
        .commit(move |transaction| cursor.delete(transaction))
        .wait()?;
    Ok(report)
}

/// Tells whether the export was whole and readable.
fn store_files(
    remote: &mut Remote,
    manifest: &Manifest,
    cursor: &Cursor,
    copies: &mut Copies,
    tell: Tell,
) -> Result<bool> {
    let Cursor {
        wanted,
        has_patients,
        ..
    } = cursor;
    let is_wanted = |kind: ResourceType| match wanted.types.is_empty() {
        true => !(*has_patients && MAY_NAME_PATIENTS.contains(&kind)),
        false => wanted.types.contains(&kind),
    };
    let outputs = manifest
        .output
        .iter()
        .filter(|file| ResourceType::in_directory(&file.kind).is_some_and(is_wanted));
    // Deletions go first, in case a server lists a resource that was deleted and made again in both.
    let deletions = if manifest.deleted.is_empty() {
        &manifest.deletions
    } else {
        &manifest.deleted
    };
    let files: Vec<_> = (manifest.error.iter().map(|file| (file, Part::Errors)))
        .chain(deletions.iter().map(|file| (file, Part::Deletions)))
        .chain(outputs.map(|file| (file, Part::Resources)))
        .collect();
    let mut faults = Vec::new();
    for (at, (file, part)) in files.iter().enumerate() {
        tell(format!(
            "storing file {} of {}, {}",
            at + 1,
            files.len(),
            file.kind
        ))?;
        let download = remote.download(file, manifest, tell)?;
        let read = download.each_line(&mut |place, line| {
            match (line, part) {
                (Err(cause), _) => faults.push((place, cause)),
                (Ok(json), Part::Errors) => {
                    faults.extend(failure_in(&json).map(|cause| (place, cause)))
                }
                (Ok(json), Part::Deletions) if json["resourceType"] == "Bundle" => {
                    faults.extend(copies.delete_listed(&json)?.map(|cause| (place, cause)))
                }
                (Ok(json), Part::Resources) if json["resourceType"] == *file.kind => {
                    copies.put(place, json)?
                }
                (Ok(_), _) => faults.push((
                    place,
                    "the line is not of the type that the manifest gives".into(),
                )),
            }
            Ok(())
        });
        let count = read.with_context(|| format!("stopped in {}", download.0.name))?;
        if let Some(promised) = file
            .count
            .filter(|&promised| count < promised && matches!(part, Part::Resources))
        {
            faults.push((
                Place::file(&download.0.name),
                format!("it has {count} lines, and the manifest says {promised}"),
            ));
        }
    }
    let is_sound = faults.is_empty();
    faults
        .into_iter()
        .for_each(|(place, cause)| copies.report.refuse(place, cause));
    Ok(is_sound)
}

enum Part {
    Errors,
    Deletions,
    Resources,
}

/// Servers also put mere notes in their error files.
fn failure_in(outcome: &serde_json::Value) -> Option<String> {
    let issue = items(&outcome["issue"])
        .iter()
        .find(|issue| issue["severity"] == "error" || issue["severity"] == "fatal")?;
    Some(format!("the source reports: {}", remote::issue_text(issue)))
}

/// The kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![RecordKind::of::<Cursor>()]
}
