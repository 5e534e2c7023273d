//! Create, update and delete, with their conditional forms.
//!
//! A write has three steps. It is *checked* before it reaches the ledger's one writer thread. On
//! that thread its *target is resolved*, which runs its condition to find the resource that it
//! concerns, and then it is *applied*. A transaction resolves all targets before it applies any.

use actix_web::http::{Method, StatusCode};
use serde_json::Value;
use uuid::Uuid;

use super::{
    answer::FhirAnswer,
    context::{FhirContext, ReturnPreference},
    interaction::{Interaction, UrlTarget},
    outcome,
    parameters::{self, ParameterPairs},
};
use crate::{
    domain::{
        access::{Right, audit::AuditAction},
        directory::{self, Change},
        fhir_search::{Reader, Search, SearchOptions},
    },
    fhir::{Issue, Resource, ResourceType},
    http::support::{ErrorCode, Problem},
    storage::{
        ledger::{Records, Transaction},
        log::{Key, Space},
    },
};

/// A write that the caller may make, and whose resource is valid.
pub struct CheckedWrite {
    pub kind: ResourceType,
    /// The resource's id. A conditional delete has none until it has found its resource.
    pub id: Option<String>,
    pub step: WriteStep,
    condition: Option<WriteCondition>,
    if_match: Option<String>,
    /// Whether the write must fail if a resource has this id already.
    only_if_new: bool,
    warnings: Vec<Issue>,
}

pub enum WriteStep {
    Create(Resource),
    Update {
        resource: Resource,
        /// Whether the caller chose the id. If not, the resource has a random one.
        has_own_id: bool,
    },
    Delete,
    /// Nothing is written, since a conditional create found its resource.
    Keep,
}

pub struct AppliedWrite {
    pub answer: FhirAnswer,
    /// What must be audited in the same transaction, unless the write changed nothing.
    pub change: Option<AuditedChange>,
}

pub struct AuditedChange {
    pub action: AuditAction,
    pub path: String,
}

/// The search by which a conditional write or reference names one resource.
pub struct WriteCondition {
    search: Search,
    parameters: ParameterPairs,
}

impl WriteCondition {
    pub fn parse(
        context: &FhirContext,
        kind: ResourceType,
        parameters: ParameterPairs,
    ) -> Result<Self, Problem> {
        // A condition that lost a parameter would hit the wrong resource, so none may be ignored.
        let strict = SearchOptions {
            is_lenient: false,
            ..context.handling()
        };
        let mut search = Search::parse(kind, &parameters, strict)?;
        let is_unusable = |(name, value): &(String, String)| {
            value.split(',').all(|item| item.trim().is_empty()) || name == "_after"
        };
        if !search.has_criteria() || parameters.iter().any(is_unusable) {
            return Err(Problem::bad_request(
                "this needs an id, or search parameters that each have a value",
            ));
        }
        search.page_size = 1;
        Ok(Self { search, parameters })
    }

    /// Returns the id of the resource that matches, if any does. Several matches are an error.
    pub fn only_match(
        &self,
        context: &FhirContext,
        transaction: &Transaction,
    ) -> Result<Option<String>, Problem> {
        let visibility = context.common.caller.visibility();
        let found = Reader::new(transaction, &visibility).search(&self.search)?;
        if found.total > 1 {
            let cause = format!(
                "the condition matches {} resources of type {}",
                found.total, self.search.kind
            );
            return Err(failed_precondition(ErrorCode::MultipleMatches, cause));
        }
        let first = found.matches.first();
        Ok(first.map(|matched| matched.shown.entry.header.key.id().into()))
    }
}

/// Whether the value of an `If-Match` header names the version.
pub fn names_version(if_match: &str, version: u64) -> bool {
    let is_same =
        |tag: &str| tag.trim().trim_start_matches("W/").trim_matches('"') == version.to_string();
    if_match == "*" || if_match.split(',').any(is_same)
}

fn failed_precondition(code: ErrorCode, cause: impl ToString) -> Problem {
    Problem::new(StatusCode::PRECONDITION_FAILED, code, cause)
}

/// Reads `If-None-Exist`, which is a query with or without a URL before it.
fn if_none_exist_parameters(header: &str) -> ParameterPairs {
    let query = header.split_once('?').map_or(header, |(_, query)| query);
    parameters::parse(query.as_bytes())
}

impl CheckedWrite {
    /// Checks all that needs no stored data. Only the operator may write. That is checked here,
    /// since any token may send a batch.
    pub fn check(context: &FhirContext, interaction: Interaction) -> Result<Self, Problem> {
        context.common.caller.require(Right::Admin)?;
        let Interaction {
            method,
            kind,
            target,
            parameters,
            body,
            if_match,
            if_none_match,
            if_none_exist,
        } = interaction;
        let (kind, url_id) = match (kind.filter(|kind| kind.is_in_directory()), target) {
            (Some(kind), UrlTarget::Type) => (kind, None),
            (Some(kind), UrlTarget::Resource(id)) if method != Method::POST => (kind, Some(id)),
            _ => {
                return Err(Problem::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    ErrorCode::NotSupported,
                    format!("this URL does not take {method}"),
                ));
            }
        };
        let criteria = match method {
            Method::POST => if_none_exist.as_deref().map(if_none_exist_parameters),
            _ if url_id.is_none() => Some(parameters),
            _ => None,
        };
        let condition = criteria
            .map(|criteria| WriteCondition::parse(context, kind, criteria))
            .transpose()?;
        let mut write = Self {
            kind,
            id: url_id,
            step: WriteStep::Delete,
            condition,
            if_match,
            only_if_new: if_none_match.is_some_and(|tag| tag == "*"),
            warnings: Vec::new(),
        };
        if method != Method::DELETE {
            write.take_resource(context, body, &method)?;
        }
        Ok(write)
    }

    /// Validates the body of a POST or PUT, and gives it an id if it needs one.
    fn take_resource(
        &mut self,
        context: &FhirContext,
        mut body: Value,
        method: &Method,
    ) -> Result<(), Problem> {
        if body["resourceType"] != self.kind.name() {
            return Err(Problem::bad_request(format!(
                "the resource must be a {}, as the URL says",
                self.kind
            )));
        }
        if self.id.as_ref().is_some_and(|id| body["id"] != *id) {
            return Err(Problem::bad_request(
                "the resource's id must be the one in the URL",
            ));
        }
        let is_create = method == Method::POST;
        let has_own_id = !is_create && !body["id"].is_null();
        if !has_own_id && let Some(members) = body.as_object_mut() {
            // The id is the second member, after `resourceType`, unless there is only that one.
            let position = usize::from(members.len() > 1);
            members.shift_insert(position, "id".into(), Uuid::new_v4().to_string().into());
        }
        let (resource, warnings) = context.standards().admit(body)?;
        self.warnings = warnings;
        self.id = Some(resource.id().into());
        self.step = if is_create {
            WriteStep::Create(resource)
        } else {
            WriteStep::Update {
                resource,
                has_own_id,
            }
        };
        Ok(())
    }

    /// Returns the condition's parameters, if the write is conditional and makes a new resource.
    pub fn creating_condition(&self) -> Option<&ParameterPairs> {
        let condition = self.condition.as_ref()?;
        let creates = self.only_if_new && !matches!(self.step, WriteStep::Delete | WriteStep::Keep);
        creates.then_some(&condition.parameters)
    }

    pub fn path(&self) -> Option<String> {
        self.id.as_ref().map(|id| format!("{}/{id}", self.kind))
    }

    pub fn resource_mut(&mut self) -> Option<&mut Resource> {
        match &mut self.step {
            WriteStep::Create(resource) | WriteStep::Update { resource, .. } => Some(resource),
            WriteStep::Delete | WriteStep::Keep => None,
        }
    }

    /// Runs the write's condition, if it has one, to settle which resource it concerns.
    pub fn resolve_target(
        &mut self,
        context: &FhirContext,
        transaction: &Transaction,
    ) -> Result<(), Problem> {
        let Some(condition) = &self.condition else {
            return Ok(());
        };
        let Some(id) = condition.only_match(context, transaction)? else {
            // With no match it is a creation, which must not land on a resource that did not match.
            self.only_if_new = true;
            return Ok(());
        };
        match &mut self.step {
            WriteStep::Update {
                resource,
                has_own_id,
            } => {
                if *has_own_id && id != resource.id() {
                    return Err(Problem::bad_request(format!(
                        "the condition matches {}/{id}, and the resource has another id",
                        self.kind
                    )));
                }
                resource.set_id(&id);
            }
            WriteStep::Create(_) => self.step = WriteStep::Keep,
            WriteStep::Delete | WriteStep::Keep => {}
        }
        self.id = Some(id);
        Ok(())
    }

    /// Makes the write, whose target must have been resolved.
    pub fn apply(
        self,
        context: &FhirContext,
        transaction: &mut Transaction,
        returns: ReturnPreference,
    ) -> Result<AppliedWrite, Problem> {
        let id = self.id.as_deref().unwrap_or_default();
        let key = Key::new(Space::Public, self.kind.name(), id);
        let current = transaction.get(&key)?.map(|entry| entry.header.version);
        if let Some(if_match) = &self.if_match {
            check_if_match(if_match, &key, current)?;
        }
        let (status, action) = match self.step {
            WriteStep::Keep if current.is_none() => {
                return Err(Problem::bad_request(format!(
                    "the condition matches {}, which another entry deletes",
                    key.path()
                )));
            }
            WriteStep::Keep => (StatusCode::OK, None),
            WriteStep::Delete => {
                directory::check_carries_no_standing(transaction, self.kind, key.id())?;
                let was_deleted = directory::delete_resource(transaction, self.kind, key.id())?;
                (
                    StatusCode::NO_CONTENT,
                    was_deleted.then_some(AuditAction::Delete),
                )
            }
            _ if self.only_if_new && current.is_some() => {
                let cause = format!("{} exists already", key.path());
                return Err(failed_precondition(ErrorCode::Conflict, cause));
            }
            WriteStep::Create(resource) | WriteStep::Update { resource, .. } => {
                match directory::put_resource(transaction, resource, None)? {
                    Change::Unchanged => (StatusCode::OK, None),
                    _ if current.is_some() => (StatusCode::OK, Some(AuditAction::Update)),
                    _ => (StatusCode::CREATED, Some(AuditAction::Create)),
                }
            }
        };
        let is_delete = status == StatusCode::NO_CONTENT;

        let mut answer = FhirAnswer {
            status,
            ..FhirAnswer::ok(Vec::new())
        };
        if let Some(entry) = transaction.get(&key)?
            && !is_delete
        {
            answer.location = Some(format!("{}/_history/{}", key.path(), entry.header.version));
            if returns == ReturnPreference::Representation {
                answer.body = entry.body().into();
                // A write that changed nothing is not audited, but its answer is still a read.
                if entry.header.restricted && action.is_none() {
                    context.audit(
                        transaction,
                        AuditAction::ReadRestricted,
                        vec![key.path().into()],
                    )?;
                }
            }
            answer = answer.with_version_of(&entry);
        }
        if returns == ReturnPreference::Outcome {
            let issues = self
                .warnings
                .iter()
                .map(|issue| outcome::about_element("warning", issue));
            answer.body = outcome::of_issues(issues).to_string().into();
            answer.is_outcome = true;
            if is_delete {
                // A 204 cannot have a body.
                answer.status = StatusCode::OK;
            }
        }
        let change = action.map(|action| AuditedChange {
            action,
            path: key.path().into(),
        });
        Ok(AppliedWrite { answer, change })
    }
}

fn check_if_match(if_match: &str, key: &Key, current: Option<u64>) -> Result<(), Problem> {
    let state = match current {
        Some(version) if names_version(if_match, version) => return Ok(()),
        Some(version) => format!("is at version {version}"),
        None => "does not exist".into(),
    };
    let cause = format!("If-Match does not match: {} {state}", key.path());
    Err(failed_precondition(ErrorCode::Conflict, cause))
}
