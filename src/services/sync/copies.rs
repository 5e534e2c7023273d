//! Stores and removes one source's copies, in batches. No other record is ever touched.

use std::sync::Arc;

use anyhow::Result;
use serde_json::Value;

use super::{Localizer, Services};
use crate::{
    domain::{
        directory::{self, Change, Standards, WriteError},
        fhir_search::Restriction,
    },
    fhir::{Resource, ResourceType, Structure, items},
    services::import::{Place, Report},
    storage::{
        self, StorageError,
        index::{Field, Pattern, Query},
        ledger::{BATCH_ROWS, Ledger, Pending, Records, Transaction},
        log::{Entry, Key, Origin, Space},
    },
};

enum Step {
    Put(Place, Resource),
    Delete(ResourceType, String),
}

enum Outcome {
    Stored(Change),
    Deleted,
    Absent,
    Refused(Place, String),
}

/// How one source's copies are written.
struct Source {
    /// What their entries give as their origin. Anyone else's write replaces it, and makes the record a local one.
    origin: String,
    is_vouched: bool,
    localizer: Localizer,
}

pub struct Copies<'a> {
    ledger: &'a Ledger,
    source: Arc<Source>,
    standards: Standards,
    steps: Vec<Step>,
    in_flight: Option<Pending<Vec<Outcome>, StorageError>>,
    /// A hash of each key that the export held.
    seen: Vec<u64>,
    pub report: Report,
}

impl<'a> Copies<'a> {
    /// With `is_vouched`, the source's word on licenses and standing is kept.
    pub fn new(services: &Services<'a>, localizer: &Localizer, is_vouched: bool) -> Self {
        Self {
            ledger: services.ledger,
            source: Arc::new(Source {
                origin: format!("sync:{}", localizer.name),
                is_vouched,
                localizer: localizer.clone(),
            }),
            standards: Standards {
                forgives_untidy: true,
                is_strict: services.is_strict,
            },
            steps: Vec::new(),
            in_flight: None,
            seen: Vec::new(),
            report: Report::default(),
        }
    }

    pub fn put(&mut self, place: Place, remote: Value) -> Result<()> {
        let kind = remote["resourceType"]
            .as_str()
            .and_then(ResourceType::in_directory);
        let Some((kind, remote_id)) = kind.zip(crate::fhir::text(&remote["id"]).map(str::to_owned))
        else {
            self.report.refuse(place, "the resource has no id");
            return Ok(());
        };
        // The source has it from here, as when two servers follow each other.
        if self.source.localizer.is_tagged(&remote) {
            self.report.skipped += 1;
            return Ok(());
        }
        let (id, is_restricted) = (
            self.source.localizer.id(&remote_id),
            Restriction::of(&remote).is_some(),
        );
        self.seen.push(hash(&key(kind, &id)));
        match self
            .standards
            .admit(self.source.localizer.resource(remote, kind, &remote_id))
        {
            Ok((resource, _)) => self.add(Step::Put(place, resource)),
            Err(issues) => {
                self.report
                    .refuse(place, format_args!("{kind}/{remote_id}: {}", issues[0]));
                // An earlier copy would go on showing what the source now hides.
                if is_restricted {
                    self.add(Step::Delete(kind, id))
                } else {
                    Ok(())
                }
            }
        }
    }

    /// Takes a Bundle of Bulk Data's `deleted` or NDH's `deletions`, and tells what in it cannot be read.
    pub fn delete_listed(&mut self, bundle: &Value) -> Result<Option<String>> {
        let mut fault = None;
        for request in items(&bundle["entry"])
            .iter()
            .map(|entry| &entry["request"])
        {
            // Behind a proxy, a server may know itself by another base.
            let url = request["url"].as_str().unwrap_or_default();
            let mut steps = url
                .split("/_history/")
                .next()
                .unwrap_or_default()
                .rsplit('/');
            match (
                steps.next(),
                steps.next().filter(|name| {
                    request["method"] == "DELETE" && Structure::of_resource(name).is_some()
                }),
            ) {
                (Some(id), Some(name)) => ResourceType::in_directory(name)
                    .map_or(Ok(()), |kind| {
                        self.add(Step::Delete(kind, self.source.localizer.id(id)))
                    })?,
                _ => fault = Some("an entry is not a DELETE of Type/id".into()),
            }
        }
        Ok(fault)
    }

    /// After a whole export: removes the copies of what it did not hold.
    pub fn remove_unseen(&mut self) -> Result<()> {
        self.seen.sort_unstable();
        let snapshot = self.ledger.snapshot();
        for kind in ResourceType::directory() {
            let (start, mut unseen) = (
                Pattern::Prefix(format!("{kind}/{}", self.source.localizer.name).into()),
                Vec::new(),
            );
            snapshot.values(
                Space::Public,
                &Query::kind(kind.name()),
                (Field::KEY, &start),
                &mut |_, path| {
                    let key = key(
                        kind,
                        &String::from_utf8_lossy(&path[kind.name().len() + 1..]),
                    );
                    unseen.extend(self.seen.binary_search(&hash(&key)).is_err().then_some(key));
                },
            )?;
            unseen
                .into_iter()
                .try_for_each(|key| self.add(Step::Delete(kind, key.id().into())))?;
        }
        Ok(())
    }

    /// Returns once everything is on disk.
    pub fn finish(mut self) -> Result<Report> {
        while !self.steps.is_empty() || self.in_flight.is_some() {
            self.advance()?;
        }
        Ok(self.report)
    }

    fn add(&mut self, step: Step) -> Result<()> {
        self.steps.push(step);
        if self.steps.len() >= BATCH_ROWS {
            self.advance()
        } else {
            Ok(())
        }
    }

    /// Hands the gathered steps to the writer, and waits for the batch before them.
    fn advance(&mut self) -> Result<()> {
        let (steps, source) = (std::mem::take(&mut self.steps), self.source.clone());
        let next = (!steps.is_empty()).then(|| {
            self.ledger.commit(move |transaction| {
                steps
                    .into_iter()
                    .map(|step| source.apply(transaction, step))
                    .collect()
            })
        });
        for outcome in std::mem::replace(&mut self.in_flight, next)
            .map(Pending::wait)
            .transpose()?
            .unwrap_or_default()
        {
            match outcome {
                Outcome::Stored(change) => self.report.count(change),
                Outcome::Deleted => self.report.withdrawn += 1,
                Outcome::Absent => {}
                Outcome::Refused(place, cause) => self.report.refuse(place, cause),
            }
        }
        Ok(())
    }
}

impl Source {
    fn apply(&self, transaction: &mut Transaction, step: Step) -> storage::Result<Outcome> {
        let is_own = |entry: &Entry| {
            entry
                .header
                .origin
                .as_ref()
                .is_some_and(|origin| origin.file == self.origin)
        };
        match step {
            Step::Delete(kind, id) => match transaction.get(&key(kind, &id))? {
                Some(entry) if is_own(&entry) => {
                    match directory::delete_resource(transaction, kind, &id) {
                        Err(WriteError::Storage(error)) => Err(error),
                        deleted => Ok(if deleted.unwrap_or_default() {
                            Outcome::Deleted
                        } else {
                            Outcome::Absent
                        }),
                    }
                }
                Some(entry) if self.localizer.is_tagged(&entry.parse()?) => {
                    let cause = "the source no longer shows it, but it was edited here and stays: delete it yourself";
                    Ok(Outcome::Refused(
                        Place::file(entry.header.key.path()),
                        cause.into(),
                    ))
                }
                _ => Ok(Outcome::Absent),
            },
            Step::Put(place, resource) => {
                let key = key(resource.kind(), resource.id());
                if transaction.get(&key)?.is_some_and(|entry| !is_own(&entry)) {
                    let cause = format!(
                        "{} was written here, and stays: delete it and sync with --full to follow the source again",
                        key.path()
                    );
                    return Ok(Outcome::Refused(place, cause));
                }
                let put = if self.is_vouched {
                    directory::put_vouched
                } else {
                    directory::put_resource
                };
                match put(
                    transaction,
                    resource,
                    Some(Origin {
                        file: self.origin.clone(),
                        row: 0,
                    }),
                ) {
                    Ok(change) => Ok(Outcome::Stored(change)),
                    Err(WriteError::Storage(error)) => Err(error),
                    Err(cause) => Ok(Outcome::Refused(place, cause.to_string())),
                }
            }
        }
    }
}

fn key(kind: ResourceType, id: &str) -> Key {
    Key::new(Space::Public, kind.name(), id)
}

fn hash(key: &Key) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key.path().as_bytes())
}
