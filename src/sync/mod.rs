//! Keeps a local copy of another server's directory, through its Bulk Data export.

mod copies;
mod localize;
mod remote;
mod session;
mod upstream;

use anyhow::{Context, Result, ensure};
use copies::Copies;
use jiff::Timestamp;
use localize::Localizer;
use remote::{Manifest, Remote};
use serde::{Deserialize, Serialize};
use upstream::Wanted;
pub use upstream::{Secrets, Upstream};

use crate::{
    clock::Clock,
    fhir::{ResourceType, items},
    ingest::{Place, Report},
    ledger::{Ledger, Record},
    outbound::Outbound,
    store::{self, Space},
};

/// In a server that holds patients, these are about them, and everything in the directory is public.
const MAY_NAME_PATIENTS: [ResourceType; 4] =
    [ResourceType::CareTeam, ResourceType::Consent, ResourceType::Group, ResourceType::List];

/// How far a source has been copied.
#[derive(Serialize, Deserialize)]
pub struct Cursor {
    name: String,
    wanted: Wanted,
    /// The source's own `transactionTime`, exactly as it wrote it. `None` until a whole export is stored.
    since: Option<String>,
    pub stored_at: Option<Timestamp>,
}

impl Record for Cursor {
    const KIND: &str = "sync-cursor";
    const SPACE: Space = Space::Operator;

    fn id(&self) -> String {
        self.name.clone()
    }
}

impl Cursor {
    fn store(self, ledger: &Ledger) -> store::Result<()> {
        ledger.commit(move |transaction| self.put(transaction, None)).wait()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Synced {
    /// What the local ids start with.
    pub name: String,
    pub is_full: bool,
    /// `None` if the export was faulty, so that the next sync asks for the same changes again.
    pub transaction_time: Option<String>,
    pub report: Report,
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
pub fn run(services: &Services, upstream: &Upstream, secrets: &Secrets, is_full: bool, tell: Tell) -> Result<Synced> {
    let (base, name, wanted, ledger) = (upstream.base()?, upstream.name()?, upstream.wanted()?, services.ledger);
    let earlier = Cursor::get(&ledger.snapshot(), &name)?;
    if let Some(earlier) = earlier.as_ref().filter(|earlier| !is_full && earlier.wanted != wanted) {
        ensure!(
            earlier.stored_at.is_none(),
            "the copy here holds {}: ask for the same, or sync once with --full to replace it",
            earlier.wanted
        );
    }
    let (since, stored_at) =
        earlier.map_or((None, None), |earlier| (earlier.since.filter(|_| !is_full), earlier.stored_at));
    let mut remote = Remote::connect(services, upstream, secrets)?;
    let localizer = Localizer::new(&name, &base);
    let mut copies = Copies::new(services, &localizer, remote.is_bonafide(tell)?);
    let job = remote.kick_off(&wanted, since.as_deref(), tell)?;
    let stored = remote.manifest(&job, tell).and_then(|manifest| {
        if since.is_none() {
            // From here on the copy is no longer what the old cursor describes.
            Cursor { name: name.clone(), wanted: wanted.clone(), since: None, stored_at }.store(ledger)?;
        }
        let is_sound = store_files(&mut remote, &manifest, &wanted, &mut copies, tell)?;
        if is_sound && since.is_none() {
            copies.remove_unseen()?;
        }
        Ok((copies.finish()?, is_sound.then_some(manifest.transaction_time)))
    });
    remote.delete(&job);
    let (report, transaction_time) = stored?;
    if transaction_time.is_some() {
        Cursor { name: name.clone(), wanted, since: transaction_time.clone(), stored_at: Some(services.clock.now()) }
            .store(ledger)?;
    }
    Ok(Synced { name, is_full: since.is_none(), transaction_time, report })
}

/// Tells whether the export was whole and readable.
fn store_files(
    remote: &mut Remote,
    manifest: &Manifest,
    wanted: &Wanted,
    copies: &mut Copies,
    tell: Tell,
) -> Result<bool> {
    let has_patients = manifest.output.iter().any(|file| file.kind == "Patient");
    let is_wanted = |kind: ResourceType| match wanted.types.is_empty() {
        true => !(has_patients && MAY_NAME_PATIENTS.contains(&kind)),
        false => wanted.types.contains(&kind),
    };
    let outputs = manifest.output.iter().filter(|file| ResourceType::in_directory(&file.kind).is_some_and(is_wanted));
    // Deletions go first, in case a server lists a resource that was deleted and made again in both.
    let deletions = if manifest.deleted.is_empty() { &manifest.deletions } else { &manifest.deleted };
    let files: Vec<_> = (manifest.error.iter().map(|file| (file, Part::Errors)))
        .chain(deletions.iter().map(|file| (file, Part::Deletions)))
        .chain(outputs.map(|file| (file, Part::Resources)))
        .collect();
    let mut faults = Vec::new();
    for (at, (file, part)) in files.iter().enumerate() {
        tell(format!("storing file {} of {}, {}", at + 1, files.len(), file.kind))?;
        let download = remote.download(file, manifest, tell)?;
        let read = download.each_line(&mut |place, line| {
            match (line, part) {
                (Err(cause), _) => faults.push((place, cause)),
                (Ok(json), Part::Errors) => faults.extend(failure_in(&json).map(|cause| (place, cause))),
                (Ok(json), Part::Deletions) if json["resourceType"] == "Bundle" => copies.delete_listed(&json)?,
                (Ok(json), Part::Resources) if json["resourceType"] == *file.kind => copies.put(place, json)?,
                (Ok(_), _) => faults.push((place, "the line is not of the type that the manifest gives".into())),
            }
            Ok(())
        });
        let count = read.with_context(|| format!("stopped in {}", download.0.name))?;
        if let Some(promised) = file.count.filter(|&promised| count < promised && matches!(part, Part::Resources)) {
            faults.push((
                Place::file(&download.0.name),
                format!("it has {count} lines, and the manifest says {promised}"),
            ));
        }
    }
    let is_sound = faults.is_empty();
    faults.into_iter().for_each(|(place, cause)| copies.report.refuse(place, cause));
    Ok(is_sound)
}

enum Part {
    Errors,
    Deletions,
    Resources,
}

/// Servers also put mere notes in their error files.
fn failure_in(outcome: &serde_json::Value) -> Option<String> {
    let issue =
        items(&outcome["issue"]).iter().find(|issue| issue["severity"] == "error" || issue["severity"] == "fatal")?;
    Some(format!("the source reports: {}", remote::issue_text(issue)))
}
