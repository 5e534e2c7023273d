//! A directory export: one snapshot, written as one caller may see it.

use anyhow::Result;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::{ExportRequest, JobTask, Output, OutputContent};
use crate::{
    domain::{
        access::{
            Caller,
            audit::{self, AuditAction, AuditEvent},
        },
        fhir_search::{
            Criteria, ExportSelection, Reader, SearchError, SearchOptions, Visibility,
            VisibleVersion,
        },
    },
    fhir::{self, ResourceType, Subset},
    storage::{
        ledger::{Ledger, Records, Snapshot},
        log::Seq,
    },
};

/// Progress is reported, and disclosures are audited, once for this many resources.
const RESOURCES_PER_BATCH: usize = 5_000;
/// Beyond what a search may, an export may take this much work for each entry of the log, which is
/// enough to select all of them and to read each a few times.
const COST_FOR_EACH_ENTRY: usize = 2_000;
const DELETIONS_PER_BUNDLE: usize = 100;

/// An export request that was understood, and asks for nothing beyond the caller's scopes.
pub struct ExportPlan {
    request: ExportRequest,
    visibility: Visibility,
    /// The criteria of each type that is exported.
    criteria: Vec<Criteria>,
}

impl ExportPlan {
    pub fn new(
        request: ExportRequest,
        visibility: Visibility,
        records: &Snapshot,
        handling: SearchOptions,
    ) -> Result<Self, SearchError> {
        let mut kinds = request.types.clone();
        if kinds.is_empty() {
            kinds.extend(ResourceType::directory().filter(|kind| visibility.kinds.contains(kind)));
        }
        if let Some(&unreadable) = kinds.iter().find(|kind| !visibility.kinds.contains(kind)) {
            return Err(SearchError::OutOfScope(unreadable));
        }
        if kinds.is_empty() {
            // The caller may read no type at all, and the error has to name one.
            return Err(SearchError::OutOfScope(ResourceType::Practitioner));
        }
        let in_filter = |error: SearchError| error.in_parameter("_typeFilter");
        let filters = request
            .filters
            .iter()
            .map(|text| Criteria::parse(text, handling).map_err(in_filter));
        let mut filters = filters.collect::<Result<Vec<_>, _>>()?;
        let mut criteria = Vec::new();
        for kind in kinds {
            let mut of_kind = filters
                .extract_if(.., |filter| filter.kind == kind)
                .reduce(Criteria::or)
                .unwrap_or(Criteria::everything(kind));
            if let Some(id) = &request.list {
                of_kind = of_kind.in_list(id);
            }
            // Building the query now finds a missing List, or a join beyond the caller's scopes,
            // while the caller still waits for an answer.
            records.filtering(0, || Reader::new(records, &visibility).query(&of_kind))?;
            criteria.push(of_kind);
        }
        Ok(Self {
            request,
            visibility,
            criteria,
        })
    }

    /// Writes the export, and returns the time of the snapshot that was read. `caller` is only
    /// named in the audit trail: what is written depends on the plan's visibility.
    pub fn run(&self, ledger: &Ledger, caller: &Caller, task: &mut JobTask) -> Result<Timestamp> {
        // This commit also brings the end of the log, and with it the snapshot's time, up to the
        // present.
        let kinds = self.criteria.iter().map(|criteria| criteria.kind.name());
        audit::record_now(
            ledger,
            AuditEvent::new(caller, AuditAction::Export).on(kinds),
        )?;
        let snapshot = ledger.snapshot();
        let since = self.request.since.map(Timestamp::as_microsecond);
        for (at, criteria) in self.criteria.iter().enumerate() {
            let kind = criteria.kind.name();
            let stage = format!("type {} of {}, {kind}", at + 1, self.criteria.len());
            (task.progress)(stage.clone())?;
            let select = || ExportSelection::of(&snapshot, &self.visibility, criteria, since);
            let more_cost = snapshot.end() as usize * COST_FOR_EACH_ENTRY;
            let ExportSelection { current, gone } = snapshot.filtering(more_cost, select)?;
            for (batch, seqs) in current.chunks(RESOURCES_PER_BATCH).enumerate() {
                let done = batch * RESOURCES_PER_BATCH;
                (task.progress)(format!("{stage}: {done} of {}", current.len()))?;
                let reader = Reader::new(&snapshot, &self.visibility);
                for &seq in seqs {
                    if let Some(resource) = reader.show(snapshot.entry(seq)?)? {
                        self.write_resource(&mut task.output, kind, &resource)?;
                    }
                }
                let disclosed = reader.disclosed();
                if !disclosed.is_empty() {
                    audit::record_now(
                        ledger,
                        AuditEvent::new(caller, AuditAction::ReadRestricted).on(disclosed),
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
                OutputContent::Error,
                "OperationOutcome",
                outcome.to_string().as_bytes(),
            )?;
        }
        Ok(snapshot.time())
    }

    fn write_resource(
        &self,
        output: &mut Output,
        kind: &str,
        resource: &VisibleVersion,
    ) -> Result<()> {
        // A restriction may be stated in any element, so a resource with restricted values is never
        // cut down to `_elements`.
        let has_restricted_values = resource.entry.header.restricted && !resource.is_redacted();
        if self.request.elements.is_empty() || has_restricted_values {
            return Ok(output.write(OutputContent::Output, kind, resource.body())?);
        }
        let mut json = resource.json()?;
        Subset::Elements(self.request.elements.clone()).apply(&mut json);
        Ok(output.write(OutputContent::Output, kind, &serde_json::to_vec(&json)?)?)
    }
}

/// Lists the resources that are `gone` twice: in the form of the Bulk Data guide, and in that of
/// the National Directory guide.
fn write_deletions(
    output: &mut Output,
    snapshot: &Snapshot,
    kind: &str,
    gone: &[Seq],
) -> Result<()> {
    for content in [OutputContent::Deleted, OutputContent::Deletions] {
        for seqs in gone.chunks(DELETIONS_PER_BUNDLE) {
            let mut entries: Vec<Value> = Vec::new();
            for &seq in seqs {
                let entry = snapshot.entry(seq)?;
                let mut deletion =
                    json!({"request": {"method": "DELETE", "url": entry.header.key.path()}});
                if content == OutputContent::Deletions {
                    // The caller must not learn when a resource that is hidden from them last
                    // changed.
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
            let bundle = if content == OutputContent::Deleted {
                json!({"resourceType": "Bundle", "type": "transaction", "entry": entries})
            } else {
                json!({
                    "resourceType": "Bundle",
                    "type": "collection",
                    "total": entries.len(),
                    "entry": entries,
                })
            };
            output.write(content, kind, bundle.to_string().as_bytes())?;
        }
    }
    Ok(())
}
