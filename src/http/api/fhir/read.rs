//! The interactions that change nothing: read, vread, search, history, `metadata` and `$validate`.

use actix_web::http::StatusCode;
use serde_json::Value;

use super::{
    Answer, Context, Problem,
    bundle::{self, Bundle, Paging},
    capabilities, outcome,
    request::{Parameters, Request, Target},
    standing,
};
use crate::{
    domain::{
        access::Permissions,
        directory,
        fhir_search::{HistoryOf, Lookup, Reader, Search, SearchError, Shown},
    },
    fhir::{ResourceType, Subset, TimeRange, items},
    http::support::ErrorCode,
    storage::log::Seq,
};

/// A request that was understood and is within the caller's rights.
pub struct Reading {
    task: Task,
    parameters: Parameters,
    subset: Option<Subset>,
    /// What lenient handling ignored.
    warnings: Vec<Value>,
}

enum Task {
    Metadata,
    Read {
        kind: ResourceType,
        id: String,
        version: Option<String>,
    },
    Standing(String),
    Search(Box<Search>),
    History(History),
    Validate(ResourceType, Value),
}

struct History {
    kind: Option<ResourceType>,
    id: Option<String>,
    since: i64,
    before: Seq,
    size: usize,
}

impl Reading {
    pub fn plan(context: &Context, request: Request) -> Result<Self, Problem> {
        let Request {
            kind,
            target,
            parameters,
            body,
            ..
        } = request;
        let (shaping, mut parameters): (Parameters, _) = parameters
            .into_iter()
            .partition(|(name, _)| name == "_summary" || name == "_elements");
        let (subset, only_counts) = shape(&shaping)?;
        let permit = |wanted| kind.map_or(Ok(()), |kind| context.caller.may(wanted, kind));
        let mut ignored = Vec::new();
        let task = match (kind, target) {
            (_, Target::Metadata) => Task::Metadata,
            (Some(kind), Target::Validate) => Task::Validate(kind, body),
            (Some(kind), Target::Resource(id)) => {
                permit(Permissions::READ).map(|()| Task::Read {
                    kind,
                    id,
                    version: None,
                })?
            }
            (Some(kind), Target::Version(id, version)) => {
                permit(Permissions::READ).map(|()| Task::Read {
                    kind,
                    id,
                    version: Some(version),
                })?
            }
            (_, Target::Standing(id)) => permit(Permissions::READ).map(|()| Task::Standing(id))?,
            (_, Target::ResourceHistory(id)) => {
                permit(Permissions::READ)?;
                Task::History(History::parse(
                    context,
                    kind,
                    Some(id),
                    &parameters,
                    &mut ignored,
                )?)
            }
            (_, Target::History) => {
                permit(Permissions::SEARCH)?;
                Task::History(History::parse(
                    context,
                    kind,
                    None,
                    &parameters,
                    &mut ignored,
                )?)
            }
            (Some(kind), Target::Type | Target::Search) => {
                permit(Permissions::SEARCH)?;
                let mut search = Search::parse(kind, &parameters, context.handling())?;
                if only_counts {
                    (search.page_size, search.wants_total) = (0, true);
                }
                ignored = std::mem::take(&mut search.ignored);
                Task::Search(search.into())
            }
            _ => return Err(Problem::bad_request("a search needs a resource type")),
        };
        // The self link shows what was really applied.
        ignored
            .iter()
            .rev()
            .for_each(|(at, _)| drop(parameters.remove(*at)));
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

    pub fn is_quick(&self) -> bool {
        matches!(&self.task, Task::Read { version: None, .. })
            || matches!(&self.task, Task::Search(search) if search.is_plain())
    }

    pub fn run(&self, context: &Context, reader: &Reader) -> Result<Answer, Problem> {
        let (base, subset, parameters) = (&context.base, self.subset.as_ref(), &self.parameters);
        let mut bundle = match &self.task {
            Task::Metadata => return Ok(Answer::of_json(&capabilities::statement(context))),
            Task::Validate(kind, body) => return validate(context, *kind, body, parameters),
            Task::Read { kind, id, version } => {
                let shown = read(reader, *kind, id, version.as_deref())?;
                return Ok(
                    Answer::ok(bundle::body(&shown, subset)?.into()).of_version(&shown.entry)
                );
            }
            Task::Standing(id) => {
                return standing::answer(
                    context,
                    reader,
                    &read(reader, ResourceType::Practitioner, id, None)?,
                );
            }
            Task::Search(search) => {
                let found = reader.search(search)?;
                let paging = Paging {
                    path: search.kind.name(),
                    parameters,
                    total: search.wants_total.then_some(found.total),
                    next: found.next,
                };
                let size = found
                    .matches
                    .iter()
                    .map(|found| &found.shown)
                    .chain(&found.included)
                    .map(|shown| shown.body().len() + 192)
                    .sum();
                let mut bundle = Bundle::start("searchset", base, subset, &paging, size);
                found
                    .matches
                    .iter()
                    .try_for_each(|found| bundle.add_match(found))?;
                found
                    .included
                    .iter()
                    .try_for_each(|shown| bundle.add_included(shown))?;
                bundle
            }
            &Task::History(History {
                kind,
                ref id,
                since,
                before,
                size,
            }) => {
                let is_open = |kind: &ResourceType| {
                    kind.is_in_directory() && context.caller.may(Permissions::SEARCH, *kind).is_ok()
                };
                let of = match (kind, id) {
                    (Some(kind), Some(id)) => HistoryOf::Resource(kind, id),
                    (Some(kind), None) => HistoryOf::Types(vec![kind]),
                    (None, _) => HistoryOf::Types(
                        ResourceType::ALL.iter().copied().filter(is_open).collect(),
                    ),
                };
                let path = [
                    kind.map(ResourceType::name),
                    id.as_deref(),
                    Some("_history"),
                ]
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join("/");
                let page = reader
                    .history(&of, since, before, size)?
                    .ok_or_else(|| Problem::not_found(format!("there is no {path}")))?;
                let paging = Paging {
                    path: &path,
                    parameters,
                    total: page.total,
                    next: page.next.map(|seq| seq.to_string()),
                };
                let mut bundle = Bundle::start("history", base, subset, &paging, 0);
                page.versions
                    .iter()
                    .try_for_each(|shown| bundle.add_version(shown))?;
                bundle
            }
        };
        bundle.add_warnings(self.warnings.clone());
        Ok(Answer::ok(bundle.finish()))
    }
}

impl History {
    fn parse(
        context: &Context,
        kind: Option<ResourceType>,
        id: Option<String>,
        parameters: &Parameters,
        ignored: &mut Vec<(usize, String)>,
    ) -> Result<Self, Problem> {
        let mut history = Self {
            kind,
            id,
            since: i64::MIN,
            before: Seq::MAX,
            size: Search::page_size("")?,
        };
        for (at, (name, value)) in parameters.iter().enumerate() {
            let bad = |expected| {
                Problem::bad_request(format!("{name}: expected {expected}, and found {value:?}"))
            };
            let unknown = format!("{name}: history takes only _since and _count");
            match name.as_str() {
                "_count" => {
                    history.size = Search::page_size(value).map_err(|_| bad("a whole number"))?
                }
                "_since" => {
                    history.since = TimeRange::parse(&value.replace(' ', "+"))
                        .ok_or_else(|| bad("a time such as 2026-03-01T12:00:00Z"))?
                        .start
                }
                "_after" => {
                    history.before = value
                        .parse()
                        .map_err(|_| bad("the value from a next link"))?
                }
                _ if context.is_lenient => ignored.push((at, unknown)),
                _ => return Err(SearchError::Unknown(unknown).into()),
            }
        }
        Ok(history)
    }
}

/// The part of each resource that is wanted, and whether only the total is.
fn shape(parameters: &Parameters) -> Result<(Option<Subset>, bool), Problem> {
    let (mut subset, mut only_counts) = (None, false);
    for (name, value) in parameters.iter().filter(|(_, value)| !value.is_empty()) {
        match (name.as_str(), value.as_str(), &mut subset) {
            ("_summary", "false", _) => {}
            ("_summary", "count", _) => only_counts = true,
            ("_summary", "true", None) => subset = Some(Subset::Summary),
            ("_summary", "text", None) => subset = Some(Subset::Text),
            ("_summary", "data", None) => subset = Some(Subset::Data),
            ("_elements", _, None) => {
                subset = Some(Subset::Elements(
                    value.split(',').map(|name| name.trim().into()).collect(),
                ))
            }
            ("_elements", _, Some(Subset::Elements(names))) => {
                names.extend(value.split(',').map(|name| name.trim().into()))
            }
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
    Ok((subset, only_counts))
}

fn read(
    reader: &Reader,
    kind: ResourceType,
    id: &str,
    version: Option<&str>,
) -> Result<Shown, Problem> {
    let lookup = match version.map(str::parse) {
        None => reader.read(kind, id)?,
        Some(Ok(version)) => reader.read_version(kind, id, version)?,
        Some(Err(_)) => Lookup::Unknown,
    };
    let name = || {
        version.map_or(format!("{kind}/{id}"), |version| {
            format!("version {version} of {kind}/{id}")
        })
    };
    match lookup {
        Lookup::Found(shown) => Ok(*shown),
        Lookup::Deleted => Err(Problem::new(
            StatusCode::GONE,
            ErrorCode::Deleted,
            format!("{kind}/{id} was deleted"),
        )),
        Lookup::Unknown => Err(Problem::not_found(format!("there is no {}", name()))),
    }
}

/// Errors are what a write would be refused for. The answer is 200 either way, as FHIR has it.
fn validate(
    context: &Context,
    kind: ResourceType,
    body: &Value,
    query: &Parameters,
) -> Result<Answer, Problem> {
    let given = |name: &str| {
        items(&body["parameter"])
            .iter()
            .find(|parameter| body["resourceType"] == "Parameters" && parameter["name"] == name)
    };
    let mut resource = given("resource")
        .map_or(body, |parameter| &parameter["resource"])
        .clone();
    if resource["resourceType"] != kind.name() {
        return Err(Problem::bad_request(format!(
            "the body must be a {kind}, or Parameters with one named resource"
        )));
    }
    let in_body = given("profile").and_then(|parameter| {
        parameter["valueUri"]
            .as_str()
            .or(parameter["valueCanonical"].as_str())
    });
    if let Some(profile) = in_body.or(query
        .iter()
        .find(|(name, _)| name == "profile")
        .map(|(_, url)| url.as_str()))
    {
        if !profile.starts_with("http://hl7.org/fhir/us/ndh/StructureDefinition/ndh-") {
            return Err(Problem::new(
                StatusCode::BAD_REQUEST,
                ErrorCode::NotSupported,
                "only NDH's base profiles can be checked",
            ));
        }
        if resource["meta"].is_null() || resource["meta"].is_object() {
            resource["meta"]["profile"] = vec![profile].into();
        }
    }
    let severity = |issue| {
        if context.standards().refuses(issue) {
            "error"
        } else {
            "warning"
        }
    };
    Ok(Answer::of_json(&outcome::of_issues(
        directory::issues(&resource)
            .iter()
            .map(|issue| outcome::about_element(severity(issue), issue)),
    )))
}
