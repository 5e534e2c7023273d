//! A directory export: one snapshot, written as one caller may see it.

use anyhow::Result;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::{Content, Output, Request, Task};
use crate::{
    domain::{
        access::{
            Caller,
            audit::{self, Action, Event},
        },
        fhir_search::{Criteria, Handling, Reader, SearchError, Selection, Shown, Visibility},
    },
    fhir::{self, ResourceType, Subset},
    storage::{
        ledger::{Ledger, Records, Snapshot},
        log::Seq,
    },
};

/// Resources between two reports of progress, and the most that one audit event names.
const STRIDE: usize = 5_000;
const DELETIONS_PER_BUNDLE: usize = 100;

/// A request that was understood and is within the caller's sight.
pub struct Plan {
    request: Request,
    visibility: Visibility,
    criteria: Vec<Criteria>,
}

impl Plan {
    pub fn new(
        request: Request,
        visibility: Visibility,
        records: &Snapshot,
        handling: Handling,
    ) -> Result<Self, SearchError> {
        let mut kinds = request.types.clone();
        if kinds.is_empty() {
            kinds.extend(ResourceType::directory().filter(|kind| visibility.kinds.contains(kind)));
        }
        let unreadable = kinds
            .iter()
            .copied()
            .find(|kind| !visibility.kinds.contains(kind));
        if let Some(kind) = unreadable.or(kinds.is_empty().then_some(ResourceType::Practitioner)) {
            return Err(SearchError::OutOfScope(kind));
        }
        let in_filter = |error: SearchError| error.in_parameter("_typeFilter");
        let filters = request
            .filters
            .iter()
            .map(|text| Criteria::parse(text, handling).map_err(in_filter));
        let mut filters = filters.collect::<Result<Vec<_>, _>>()?;
        let mut criteria = Vec::new();
        for kind in kinds {
            let own = filters
                .extract_if(.., |filter| filter.kind == kind)
                .reduce(Criteria::or);
            let own = request
                .list
                .iter()
                .fold(own.unwrap_or(Criteria::everything(kind)), |own, id| {
                    own.in_list(id)
                });
            // Finds a join beyond the caller's scopes, or a missing List, while the caller still waits for an answer.
            Reader::new(records, &visibility).query(&own)?;
            criteria.push(own);
        }
        Ok(Self {
            request,
            visibility,
            criteria,
        })
    }

    /// Gives the time of the snapshot.
    pub fn run(&self, ledger: &Ledger, caller: &Caller, task: &mut Task) -> Result<Timestamp> {
        // This commit also brings the end of the log, and with it the snapshot's time, up to the present.
        let kinds = self.criteria.iter().map(|criteria| criteria.kind.name());
        audit::record_now(ledger, Event::new(caller, Action::Export).on(kinds))?;
        let (snapshot, since) = (
            ledger.snapshot(),
            self.request.since.map(Timestamp::as_microsecond),
        );
        for (at, criteria) in self.criteria.iter().enumerate() {
            let kind = criteria.kind.name();
            let stage = format!("type {} of {}, {kind}", at + 1, self.criteria.len());
            (task.progress)(stage.clone())?;
            let Selection { current, gone } =
                Selection::of(&snapshot, &self.visibility, criteria, since)?;
            for (strides, seqs) in current.chunks(STRIDE).enumerate() {
                (task.progress)(format!(
                    "{stage}: {} of {}",
                    strides * STRIDE,
                    current.len()
                ))?;
                let reader = Reader::new(&snapshot, &self.visibility);
                for &seq in seqs {
                    if let Some(shown) = reader.show(snapshot.entry(seq)?)? {
                        self.write_resource(&mut task.output, kind, &shown)?;
                    }
                }
                let disclosed = reader.disclosed();
                if !disclosed.is_empty() {
                    audit::record_now(
                        ledger,
                        Event::new(caller, Action::ReadRestricted).on(disclosed),
                    )?;
                }
            }
            write_deletions(&mut task.output, &snapshot, kind, &gone)?;
        }
        for cause in &self.request.ignored {
            let outcome = fhir::outcome([fhir::outcome_issue(
                "warning",
                "not-supported",
                &format!("ignored {cause}"),
            )]);
            task.output.write(
                Content::Error,
                "OperationOutcome",
                outcome.to_string().as_bytes(),
            )?;
        }
        Ok(snapshot.time())
    }

    fn write_resource(&self, output: &mut Output, kind: &str, shown: &Shown) -> Result<()> {
        // A restriction may rest on any element, so restricted values leave only with all of them.
        if self.request.elements.is_empty() || shown.entry.header.restricted && !shown.is_redacted()
        {
            return Ok(output.write(Content::Output, kind, shown.body())?);
        }
        let mut json = shown.json()?;
        Subset::Elements(self.request.elements.clone()).apply(&mut json);
        Ok(output.write(Content::Output, kind, &serde_json::to_vec(&json)?)?)
    }
}

fn write_deletions(
    output: &mut Output,
    snapshot: &Snapshot,
    kind: &str,
    gone: &[Seq],
) -> Result<()> {
    for content in [Content::Deleted, Content::Deletions] {
        for seqs in gone.chunks(DELETIONS_PER_BUNDLE) {
            let mut entries: Vec<Value> = Vec::new();
            for &seq in seqs {
                let entry = snapshot.entry(seq)?;
                let mut deletion =
                    json!({"request": {"method": "DELETE", "url": entry.header.key.path()}});
                if content == Content::Deletions {
                    // When a resource last changed out of sight is not the caller's to know.
                    let time = if entry.is_deleted() && !entry.header.restricted {
                        entry.time()
                    } else {
                        snapshot.time()
                    };
                    deletion["response"] =
                        json!({"status": "204", "lastModified": format!("{time:.6}")});
                }
                entries.push(deletion);
            }
            let bundle = match content {
                Content::Deleted => {
                    json!({"resourceType": "Bundle", "type": "transaction", "entry": entries})
                }
                _ => {
                    json!({"resourceType": "Bundle", "type": "collection", "total": entries.len(), "entry": entries})
                }
            };
            output.write(content, kind, bundle.to_string().as_bytes())?;
        }
    }
    Ok(())
}
