//! Keeps a local copy of another server's directory, through its Bulk Data export.

mod copies;
mod cursor;
mod files;
mod localize;
mod remote;
mod session;
mod upstream;

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use copies::Copies;
pub use cursor::SyncCursor;
use files::store_files;
use localize::Localizer;
use remote::Remote;
use serde::{Deserialize, Serialize};
use upstream::WantedPart;
pub use upstream::{Secrets, Upstream};
use url::Url;
use uuid::Uuid;

use crate::{
    services::import::{Report, UnusualShare},
    storage::ledger::{Ledger, Record, RecordKind},
    system::{clock::Clock, http_client::Outbound},
};

/// What one sync did.
#[derive(Debug, Serialize, Deserialize)]
pub struct Synced {
    /// What the local ids start with.
    pub name: String,
    /// Whether everything was fetched, as opposed to the changes since the last sync.
    pub is_full: bool,
    /// The source's time for the export. It is `None` if the export was faulty, so that the next
    /// sync asks for the same changes again.
    pub transaction_time: Option<String>,
    /// The removal that was not made, because a person must confirm it. The next sync is a full one
    /// again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unconfirmed: Option<UnusualShare>,
    pub report: Report,
    /// The URLs of the other sources that are followed here, by name.
    pub other_sources: BTreeMap<String, String>,
}

/// What a sync needs from the application.
pub struct SyncServices<'a> {
    pub ledger: &'a Ledger,
    pub outbound: &'a Outbound,
    pub clock: &'a Clock,
    /// Whether a resource that breaks NDH's profiles is refused.
    pub is_strict: bool,
}

/// A function that is told what is being done. An error from it stops the sync.
pub type OnActivity<'a> = &'a mut dyn FnMut(String) -> Result<()>;

/// Brings the copy of a source up to date. If it stops early, running it again finishes it.
pub fn run(
    services: &SyncServices,
    upstream: &Upstream,
    secrets: &Secrets,
    tell: OnActivity,
) -> Result<Synced> {
    let ledger = services.ledger;
    let mut cursor = SyncCursor::for_sync(&ledger.snapshot(), upstream)?;
    let mut remote = Remote::connect(services, upstream, secrets)?;
    let localizer = Localizer::new(&cursor.name, &cursor.url);
    let is_bonafide = remote.is_bonafide(tell)?;
    let is_full = cursor.since.is_none();
    let mut copies = Copies::new(services, &localizer, is_bonafide);
    let job = remote.kick_off(
        &cursor.wanted.parameters(is_bonafide),
        cursor.since.as_deref(),
        tell,
    )?;
    let mut unconfirmed = None;
    let mut store = || {
        ensure!(
            !is_own_job(ledger, &job),
            "{} is this very server",
            cursor.url
        );
        let manifest = remote.manifest(&job, tell)?;
        let has_patients = manifest.output.iter().any(|file| file.kind == "Patient");
        cursor.begin(ledger, has_patients)?;
        let is_sound = store_files(&mut remote, &manifest, &cursor, &mut copies, tell)?;
        if is_sound && is_full {
            let unseen = copies.unseen()?;
            if !upstream.yes {
                unconfirmed = copies.unusual_share(&unseen);
            }
            if unconfirmed.is_some() {
                return Ok(None);
            }
            copies.remove(unseen)?;
        }
        Ok(is_sound.then_some(manifest.transaction_time))
    };
    let stored = store();
    // The job is deleted even if storing failed.
    remote.delete(&job);
    let transaction_time = stored?;
    // The cursor may move only once all the copies are on disk.
    let report = copies.finish()?;
    if let Some(time) = &transaction_time {
        cursor.advance(ledger, time, services.clock.now())?;
    }
    let others = SyncCursor::every(&ledger.snapshot())?
        .into_iter()
        .filter(|other| other.name != cursor.name);
    let other_sources = others.map(|other| (other.name, other.url)).collect();
    Ok(Synced {
        name: cursor.name,
        is_full,
        transaction_time,
        unconfirmed,
        report,
        other_sources,
    })
}

/// Tells whether the export job at this URL is one of this server's own.
fn is_own_job(ledger: &Ledger, job: &Url) -> bool {
    let id = job.path().rsplit('/').next().unwrap_or_default();
    id.parse::<Uuid>().is_ok() && ledger.folder().jobs().join(id).exists()
}

/// Removes a source's copies, and its cursor.
pub fn forget(services: &SyncServices, upstream: &Upstream) -> Result<Report> {
    let ledger = services.ledger;
    let base = upstream.base()?;
    let is_it = |cursor: &SyncCursor| match &upstream.name {
        Some(name) => cursor.name == *name,
        None => cursor.url == base,
    };
    let mut cursor = SyncCursor::every(&ledger.snapshot())?
        .into_iter()
        .find(is_it)
        .context("no such source is followed here")?;
    cursor.since = None;
    cursor.begin(ledger, false)?;
    let localizer = Localizer::new(&cursor.name, &cursor.url);
    let mut copies = Copies::new(services, &localizer, false);
    let all = copies.unseen()?;
    copies.remove(all)?;
    let report = copies.finish()?;
    ledger
        .commit(move |transaction| cursor.delete(transaction))
        .wait()?;
    Ok(report)
}

/// The kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![RecordKind::of::<SyncCursor>()]
}
