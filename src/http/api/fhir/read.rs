//! The interactions that change nothing: read, vread, search, history, `metadata`, `$standing` and
//! `$validate`.
//!
//! A read is first planned, which checks its parameters and the caller's scopes. It is then run
//! against a [`Reader`], which shows only what the caller's visibility allows.

use std::sync::Arc;

use actix_web::http::StatusCode;
use serde_json::Value;

use super::{
    answer::FhirAnswer,
    bundle::{self, BundleWriter, Paging},
    capabilities,
    context::FhirContext,
    history::HistoryQuery,
    interaction::{Interaction, UrlTarget},
    outcome,
    parameters::ParameterPairs,
    standing, validate,
};
use crate::{
    domain::{
        access::{Permissions, audit::AuditAction},
        fhir_search::{Lookup, Reader, Search, VisibleVersion},
    },
    fhir::{ResourceType, Subset},
    http::support::{
        ErrorCode, Problem,
        workload::{on_worker, searching},
    },
    storage::ledger::Transaction,
};

/// About how many bytes an entry of a Bundle takes beside its resource.
const ENTRY_OVERHEAD_BYTES: usize = 192;

/// Plans and runs a read. Restricted content is returned only once the audit trail durably holds
/// who saw it.
pub async fn answer(
    context: Arc<FhirContext>,
    interaction: Interaction,
) -> Result<FhirAnswer, Problem> {
    let plan = ReadPlan::new(&context, interaction)?;
    let is_quick = plan.is_quick();
    let run = {
        let context = context.clone();
        move || {
            let snapshot = context.common.app.ledger.snapshot();
            let visibility = context.common.caller.visibility();
            let reader = Reader::new(&snapshot, &visibility);
            let answer = plan.run(&context, &reader)?;
            Ok((answer, reader.disclosed()))
        }
    };
    let finished_here = if is_quick { on_worker(&run) } else { None };
    let (answer, disclosed) = match finished_here {
        Some(result) => result?,
        None => searching(&context.common.app, &context.common.caller, run).await?,
    };
    if !disclosed.is_empty() {
        let ledger = context.common.app.ledger.clone();
        let audit = move |transaction: &mut Transaction| {
            context.audit(
                transaction,
                AuditAction::ReadRestricted,
                Vec::from_iter(disclosed),
            )
        };
        ledger.commit(audit).done().await?;
    }
    Ok(answer)
}

/// A read that was understood and is within the caller's scopes.
pub struct ReadPlan {
    task: ReadTask,
    /// The parameters that were applied, for the Bundle's links.
    parameters: ParameterPairs,
    subset: Option<Subset>,
    /// An issue for each parameter that lenient handling ignored.
    warnings: Vec<Value>,
}

enum ReadTask {
    Metadata,
    Read {
        kind: ResourceType,
        id: String,
        version: Option<String>,
    },
    Standing {
        id: String,
    },
    Search(Box<Search>),
    History(HistoryQuery),
    Validate(ResourceType, Value),
}

impl ReadPlan {
    pub fn new(context: &FhirContext, interaction: Interaction) -> Result<Self, Problem> {
        let Interaction {
            kind,
            target,
            parameters,
            body,
            ..
        } = interaction;
        let (shaping, mut parameters): (ParameterPairs, _) = parameters
            .into_iter()
            .partition(|(name, _)| name == "_summary" || name == "_elements");
        let ResultShape {
            subset,
            only_counts,
        } = ResultShape::parse(&shaping)?;
        let require = |wanted| match kind {
            Some(kind) => context.common.caller.may(wanted, kind),
            // Only the whole server's history has no type, and it checks each type by itself.
            None => Ok(()),
        };
        let mut ignored = Vec::new();
        let task = match (kind, target) {
            (_, UrlTarget::Metadata) => ReadTask::Metadata,
            (Some(kind), UrlTarget::Validate) => ReadTask::Validate(kind, body),
            (Some(kind), UrlTarget::Resource(id)) => {
                require(Permissions::READ)?;
                ReadTask::Read {
                    kind,
                    id,
                    version: None,
                }
            }
            (Some(kind), UrlTarget::Version { id, version }) => {
                require(Permissions::READ)?;
                ReadTask::Read {
                    kind,
                    id,
                    version: Some(version),
                }
            }
            (_, UrlTarget::Standing(id)) => {
                require(Permissions::READ)?;
                ReadTask::Standing { id }
            }
            (_, UrlTarget::ResourceHistory(id)) => {
                require(Permissions::READ)?;
                let query =
                    HistoryQuery::parse(context, kind, Some(id), &parameters, &mut ignored)?;
                ReadTask::History(query)
            }
            (_, UrlTarget::History) => {
                require(Permissions::SEARCH)?;
                let query = HistoryQuery::parse(context, kind, None, &parameters, &mut ignored)?;
                ReadTask::History(query)
            }
            (Some(kind), UrlTarget::Type | UrlTarget::Search) => {
                require(Permissions::SEARCH)?;
                let mut search = Search::parse(kind, &parameters, context.handling())?;
                if only_counts {
                    search.page_size = 0;
                    search.wants_total = true;
                }
                ignored = std::mem::take(&mut search.ignored);
                ReadTask::Search(search.into())
            }
            _ => return Err(Problem::bad_request("a search needs a resource type")),
        };
        // The self link shows only what was applied. Going backward keeps the positions valid.
        for (position, _) in ignored.iter().rev() {
            parameters.remove(*position);
        }
        parameters.extend(shaping);
        let warnings = ignored
            .iter()
            .map(|(_, cause)| {
                outcome::issue("warning", "not-supported", &format!("ignored {cause}"))
            })
            .collect();
        Ok(Self {
            task,
            parameters,
            subset,
            warnings,
        })
    }

    /// Whether the read is likely to be cheap enough to try on the HTTP worker.
    fn is_quick(&self) -> bool {
        match &self.task {
            ReadTask::Read { version: None, .. } => true,
            ReadTask::Search(search) => search.is_plain(),
            _ => false,
        }
    }

    /// Runs the read. Before the answer is sent, `reader.disclosed()` must be audited.
    pub fn run(&self, context: &FhirContext, reader: &Reader) -> Result<FhirAnswer, Problem> {
        let subset = self.subset.as_ref();
        let mut bundle = match &self.task {
            ReadTask::Metadata => {
                return Ok(FhirAnswer::of_json(&capabilities::statement(context)));
            }
            ReadTask::Validate(kind, body) => {
                return validate::answer(context, *kind, body, &self.parameters);
            }
            ReadTask::Read { kind, id, version } => {
                let resource = read(reader, *kind, id, version.as_deref())?;
                let body = bundle::body(&resource, subset)?;
                return Ok(FhirAnswer::ok(body.into()).with_version_of(&resource.entry));
            }
            ReadTask::Standing { id } => {
                let practitioner = read(reader, ResourceType::Practitioner, id, None)?;
                return standing::answer(context, reader, &practitioner);
            }
            ReadTask::Search(search) => self.run_search(context, reader, search)?,
            ReadTask::History(query) => query.run(context, reader, &self.parameters, subset)?,
        };
        bundle.add_warnings(self.warnings.clone());
        Ok(FhirAnswer::ok(bundle.finish()))
    }

    fn run_search<'a>(
        &'a self,
        context: &'a FhirContext,
        reader: &Reader,
        search: &Search,
    ) -> Result<BundleWriter<'a>, Problem> {
        let found = reader.search(search)?;
        let paging = Paging {
            path: search.kind.name(),
            parameters: &self.parameters,
            total: search.wants_total.then_some(found.total),
            next: found.next,
        };
        let matches = found.matches.iter().map(|matched| &matched.shown);
        let bytes = matches
            .chain(&found.included)
            .map(|resource| resource.body().len() + ENTRY_OVERHEAD_BYTES)
            .sum();
        let subset = self.subset.as_ref();
        let mut bundle = BundleWriter::start("searchset", &context.base, subset, &paging, bytes);
        for matched in &found.matches {
            bundle.add_match(matched)?;
        }
        for included in &found.included {
            bundle.add_included(included)?;
        }
        Ok(bundle)
    }
}

/// What `_summary` and `_elements` ask for.
struct ResultShape {
    /// The part of each resource that is wanted, if not all of it is.
    subset: Option<Subset>,
    /// Whether only the number of matches is wanted.
    only_counts: bool,
}

impl ResultShape {
    fn parse(parameters: &ParameterPairs) -> Result<Self, Problem> {
        let mut subset = None;
        let mut only_counts = false;
        for (name, value) in parameters.iter().filter(|(_, value)| !value.is_empty()) {
            let elements = || value.split(',').map(|name| name.trim().into());
            match (name.as_str(), value.as_str(), &mut subset) {
                ("_summary", "false", _) => {}
                ("_summary", "count", _) => only_counts = true,
                ("_summary", "true", None) => subset = Some(Subset::Summary),
                ("_summary", "text", None) => subset = Some(Subset::Text),
                ("_summary", "data", None) => subset = Some(Subset::Data),
                ("_elements", _, None) => subset = Some(Subset::Elements(elements().collect())),
                ("_elements", _, Some(Subset::Elements(names))) => names.extend(elements()),
                (_, _, None) => {
                    return Err(Problem::bad_request(
                        "_summary: expected true, text, data, count or false",
                    ));
                }
                _ => {
                    return Err(Problem::bad_request(
                        "give either one _summary or _elements",
                    ));
                }
            }
        }
        Ok(Self {
            subset,
            only_counts,
        })
    }
}

/// Reads the given version of a resource, or else its current one.
fn read(
    reader: &Reader,
    kind: ResourceType,
    id: &str,
    version: Option<&str>,
) -> Result<VisibleVersion, Problem> {
    let lookup = match version.map(str::parse) {
        None => reader.read(kind, id)?,
        Some(Ok(version)) => reader.read_version(kind, id, version)?,
        Some(Err(_)) => Lookup::Unknown,
    };
    match lookup {
        Lookup::Found(resource) => Ok(*resource),
        Lookup::Deleted => Err(Problem::new(
            StatusCode::GONE,
            ErrorCode::Deleted,
            format!("{kind}/{id} was deleted"),
        )),
        Lookup::Unknown => Err(Problem::not_found(match version {
            Some(version) => format!("there is no version {version} of {kind}/{id}"),
            None => format!("there is no {kind}/{id}"),
        })),
    }
}
