//! Stores and removes one source's copies, in batches. No other record is ever touched.

use anyhow::Result;
use serde_json::Value;

use super::{Localizer, SyncServices};
use crate::{
    domain::{
        directory::{self, Change, Standards, WriteError},
        fhir_search::Restriction,
    },
    fhir::{Resource, ResourceType, Structure, items, size},
    services::import::{BatchWriter, PlaceInFile, Report, UnusualShare},
    storage::{
        self,
        index::{Field, Pattern, Query},
        ledger::{Ledger, Records, Transaction},
        log::{Entry, Key, Origin, Space},
    },
};

enum CopyChange {
    Put(PlaceInFile, Resource),
    Delete(ResourceType, String),
}

enum CopyOutcome {
    Stored(Change),
    Deleted,
    Absent,
    Refused(PlaceInFile, String),
}

impl CopyOutcome {
    fn count_in(self, report: &mut Report) {
        match self {
            Self::Stored(change) => report.count(change),
            Self::Deleted => report.withdrawn += 1,
            Self::Absent => {}
            Self::Refused(place, cause) => report.refuse(place, cause),
        }
    }
}

/// How one source's copies are written.
struct CopyWriter {
    /// Whether the source's word on licenses and standing is kept.
    is_vouched: bool,
    localizer: Localizer,
}

/// The resources with a source's prefix that its export did not hold.
#[derive(Default)]
pub struct UnseenCopies {
    ids: Vec<(ResourceType, String)>,
    /// How many of them that source wrote.
    own_count: usize,
}

/// The local copies of one source's resources, while a sync changes them.
pub struct Copies<'a> {
    ledger: &'a Ledger,
    localizer: Localizer,
    standards: Standards,
    batches: BatchWriter<'a, CopyChange, CopyOutcome>,
    /// A hash of each key that the export held.
    seen: Vec<u64>,
    pub report: Report,
}

impl<'a> Copies<'a> {
    /// Starts on a source's copies. With `is_vouched`, its word on licenses and standing is kept.
    pub fn new(services: &SyncServices<'a>, localizer: &Localizer, is_vouched: bool) -> Self {
        let writer = CopyWriter {
            is_vouched,
            localizer: localizer.clone(),
        };
        let batches = BatchWriter::new(services.ledger, move |transaction, changes| {
            changes
                .into_iter()
                .map(|change| writer.apply(transaction, change))
                .collect()
        });
        Self {
            ledger: services.ledger,
            localizer: localizer.clone(),
            standards: Standards {
                forgives_untidy: true,
                is_strict: services.is_strict,
            },
            batches,
            seen: Vec::new(),
            report: Report::default(),
        }
    }

    /// Stores a copy of one of the source's resources, or notes in the report why not.
    pub fn put(&mut self, place: PlaceInFile, remote: Value) -> Result<()> {
        let kind = remote["resourceType"]
            .as_str()
            .and_then(ResourceType::in_directory);
        let remote_id = crate::fhir::text(&remote["id"]).map(str::to_owned);
        let (Some(kind), Some(remote_id)) = (kind, remote_id) else {
            self.report.refuse(place, "the resource has no id");
            return Ok(());
        };
        // The source has it from here, as when two servers follow each other.
        if self.localizer.is_tagged(&remote) {
            self.report.skipped += 1;
            return Ok(());
        }
        let id = self.localizer.id(&remote_id);
        let is_restricted = Restriction::of(&remote).is_some();
        self.seen.push(hash(&key(kind, &id)));
        let local = self.localizer.resource(remote, kind, &remote_id);
        match self.standards.admit(local) {
            Ok((resource, _)) => self.add(CopyChange::Put(place, resource)),
            Err(issues) => {
                self.report
                    .refuse(place, format_args!("{kind}/{remote_id}: {}", issues[0]));
                // An earlier copy would go on showing what the source now hides.
                if is_restricted {
                    self.add(CopyChange::Delete(kind, id))
                } else {
                    Ok(())
                }
            }
        }
    }

    /// Removes the copies that a Bundle of Bulk Data's `deleted` or NDH's `deletions` names.
    /// Returns a fault if any entry cannot be read.
    pub fn delete_listed(&mut self, bundle: &Value) -> Result<Option<String>> {
        let mut fault = None;
        for entry in items(&bundle["entry"]) {
            let Some((type_name, remote_id)) = deletion_target(&entry["request"]) else {
                fault = Some("an entry is not a DELETE of Type/id".into());
                continue;
            };
            if let Some(kind) = ResourceType::in_directory(type_name) {
                self.add(CopyChange::Delete(kind, self.localizer.id(remote_id)))?;
            }
        }
        Ok(fault)
    }

    /// Finds the copies that were not given to [`Self::put`].
    pub fn unseen(&mut self) -> Result<UnseenCopies> {
        self.seen.sort_unstable();
        let snapshot = self.ledger.snapshot();
        let mut unseen = UnseenCopies::default();
        for kind in ResourceType::directory() {
            let start = Pattern::Prefix(format!("{kind}/{}", self.localizer.name).into());
            let mut found = Vec::new();
            snapshot.values(
                Space::Public,
                &Query::kind(kind.name()),
                (Field::KEY, &start),
                &mut |seq, path| {
                    let id = String::from_utf8_lossy(&path[kind.name().len() + "/".len()..]);
                    if self.seen.binary_search(&hash(&key(kind, &id))).is_err() {
                        found.push((seq, id.into_owned()));
                    }
                },
            )?;
            for (seq, id) in found {
                // Another source's name may start with this one's.
                unseen.own_count += usize::from(is_from(&snapshot.entry(seq)?, &self.localizer));
                unseen.ids.push((kind, id));
            }
        }
        Ok(unseen)
    }

    /// Tells whether so many copies would go that a person should look first.
    pub fn unusual_share(&self, unseen: &UnseenCopies) -> Option<UnusualShare> {
        let total = self.seen.len() + unseen.own_count;
        UnusualShare::of("the export", "resources", unseen.own_count, total)
    }

    /// Removes copies. Call it only after a whole, sound export, or to remove all of them.
    pub fn remove(&mut self, unseen: UnseenCopies) -> Result<()> {
        for (kind, id) in unseen.ids {
            self.add(CopyChange::Delete(kind, id))?;
        }
        Ok(())
    }

    /// Returns the report, once everything is on disk.
    pub fn finish(mut self) -> Result<Report> {
        self.batches
            .finish(|outcome| outcome.count_in(&mut self.report))?;
        Ok(self.report)
    }

    fn add(&mut self, change: CopyChange) -> Result<()> {
        let bytes = match &change {
            CopyChange::Put(_, resource) => size::memory_of(resource.json()),
            CopyChange::Delete(..) => 0,
        };
        self.batches
            .push(change, bytes, |outcome| outcome.count_in(&mut self.report))?;
        Ok(())
    }
}

impl CopyWriter {
    fn apply(
        &self,
        transaction: &mut Transaction,
        change: CopyChange,
    ) -> storage::Result<CopyOutcome> {
        match change {
            CopyChange::Put(place, resource) => self.put(transaction, place, resource),
            CopyChange::Delete(kind, id) => self.delete(transaction, kind, &id),
        }
    }

    fn put(
        &self,
        transaction: &mut Transaction,
        place: PlaceInFile,
        resource: Resource,
    ) -> storage::Result<CopyOutcome> {
        let key = key(resource.kind(), resource.id());
        if transaction
            .get(&key)?
            .is_some_and(|entry| !is_from(&entry, &self.localizer))
        {
            let cause = format!(
                "{} was written here, and stays: delete it and sync with --full to follow the \
                 source again",
                key.path()
            );
            return Ok(CopyOutcome::Refused(place, cause));
        }
        let origin = Some(Origin {
            file: origin_of(&self.localizer),
            row: 0,
        });
        let written = if self.is_vouched {
            directory::put_vouched(transaction, resource, origin)
        } else {
            directory::put_resource(transaction, resource, origin)
        };
        match written {
            Ok(change) => Ok(CopyOutcome::Stored(change)),
            Err(WriteError::Storage(error)) => Err(error),
            Err(cause) => Ok(CopyOutcome::Refused(place, cause.to_string())),
        }
    }

    fn delete(
        &self,
        transaction: &mut Transaction,
        kind: ResourceType,
        id: &str,
    ) -> storage::Result<CopyOutcome> {
        let Some(entry) = transaction.get(&key(kind, id))? else {
            return Ok(CopyOutcome::Absent);
        };
        if is_from(&entry, &self.localizer) {
            return match directory::delete_resource(transaction, kind, id) {
                Err(WriteError::Storage(error)) => Err(error),
                Ok(true) => Ok(CopyOutcome::Deleted),
                Ok(false) | Err(_) => Ok(CopyOutcome::Absent),
            };
        }
        if self.localizer.is_tagged(&entry.parse()?) {
            let place = PlaceInFile::file(entry.header.key.path());
            let cause = "the source no longer shows it, but it was edited here and stays: \
                         delete it yourself";
            return Ok(CopyOutcome::Refused(place, cause.into()));
        }
        Ok(CopyOutcome::Absent)
    }
}

/// Returns what a source's entries give as their origin. Anyone else's write replaces it, and makes
/// the record a local one.
fn origin_of(source: &Localizer) -> String {
    format!("sync:{}", source.name)
}

/// Tells whether the source wrote the entry. Only such an entry may be replaced or deleted.
fn is_from(entry: &Entry, source: &Localizer) -> bool {
    let origin = entry.header.origin.as_ref();
    origin.is_some_and(|origin| origin.file == origin_of(source))
}

/// Returns the type and id that a Bundle entry's request deletes, or `None` if it is no such
/// request.
fn deletion_target(request: &Value) -> Option<(&str, &str)> {
    // Behind a proxy, a server may know itself by another base, so only the URL's end counts.
    let without_version = request["url"].as_str()?.split("/_history/").next()?;
    let mut segments = without_version.rsplit('/');
    let id = segments.next()?;
    let type_name = segments.next()?;
    let is_deletion = request["method"] == "DELETE" && Structure::of_resource(type_name).is_some();
    is_deletion.then_some((type_name, id))
}

fn key(kind: ResourceType, id: &str) -> Key {
    Key::new(Space::Public, kind.name(), id)
}

fn hash(key: &Key) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key.path().as_bytes())
}
