//! Create, update and delete, with their conditional forms.
//!
//! A write is checked before it reaches the writer. There it is first aimed, which settles the resource that it
//! concerns, and then applied. A transaction aims all of its writes before it applies any.

use actix_web::http::{Method, StatusCode};
use serde_json::Value;
use uuid::Uuid;

use super::{
    Answer, Context, Problem, Return, outcome,
    request::{self, Parameters, Request, Target},
};
use crate::{
    domain::{
        access::{Right, audit::Action},
        directory::{self, Change, Standards},
        fhir_search::{Handling, Reader, Search},
    },
    fhir::{Issue, Resource, ResourceType},
    http::support::ErrorCode,
    storage::{
        ledger::{Records, Transaction},
        log::{Key, Space},
    },
};

pub struct Write {
    pub kind: ResourceType,
    /// `None` for a conditional delete until it has found its resource.
    pub id: Option<String>,
    pub step: Step,
    /// What a conditional write searches for, and as it was asked.
    condition: Option<(Search, Parameters)>,
    if_match: Option<String>,
    only_if_new: bool,
    warnings: Vec<Issue>,
}

pub enum Step {
    Create(Resource),
    /// The flag says whether the caller chose the id.
    Update(Resource, bool),
    Delete,
    /// A conditional create found its resource.
    Keep,
}

/// A write's answer, and what the audit trail is to say of it.
pub type Applied = (Answer, Option<(Action, String)>);

/// Whether an `If-Match` header names the version.
pub fn is_version(tags: &str, version: u64) -> bool {
    tags == "*"
        || tags
            .split(',')
            .any(|tag| tag.trim().trim_start_matches("W/").trim_matches('"') == version.to_string())
}

fn failed_precondition(code: ErrorCode, cause: impl ToString) -> Problem {
    Problem::new(StatusCode::PRECONDITION_FAILED, code, cause)
}

impl Context {
    pub fn standards(&self) -> Standards {
        Standards {
            forgives_untidy: false,
            is_strict: self.app.config.strict_profiles,
        }
    }

    /// Never lenient: a condition that lost a parameter would hit the wrong resource.
    pub fn condition(
        &self,
        kind: ResourceType,
        parameters: &Parameters,
    ) -> Result<Search, Problem> {
        let mut search = Search::parse(
            kind,
            parameters,
            Handling {
                is_lenient: false,
                ..self.handling()
            },
        )?;
        if !search.has_criteria()
            || parameters.iter().any(|(name, value)| {
                value.split(',').all(|item| item.trim().is_empty()) || name == "_after"
            })
        {
            return Err(Problem::bad_request(
                "this needs an id, or search parameters that each have a value",
            ));
        }
        search.page_size = 1;
        Ok(search)
    }

    /// The id of the one resource that matches, if any does.
    pub fn only_match(
        &self,
        records: &Transaction,
        search: &Search,
    ) -> Result<Option<String>, Problem> {
        let found = Reader::new(records, &self.caller.visibility()).search(search)?;
        if found.total > 1 {
            return Err(failed_precondition(
                ErrorCode::MultipleMatches,
                format!(
                    "the condition matches {} resources of type {}",
                    found.total, search.kind
                ),
            ));
        }
        Ok(found
            .matches
            .first()
            .map(|found| found.shown.entry.header.key.id().into()))
    }
}

impl Write {
    pub fn check(context: &Context, request: Request) -> Result<Self, Problem> {
        context.caller.require(Right::Admin)?;
        let Request {
            method,
            kind,
            target,
            parameters,
            body,
            if_match,
            if_none_match,
            if_none_exist,
        } = request;
        let (kind, url_id) = match (kind.filter(|kind| kind.is_in_directory()), target) {
            (Some(kind), Target::Type) => (kind, None),
            (Some(kind), Target::Resource(id)) if method != Method::POST => (kind, Some(id)),
            _ => {
                return Err(Problem::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    ErrorCode::NotSupported,
                    format!("this URL does not take {method}"),
                ));
            }
        };
        let criteria = match method {
            Method::POST => if_none_exist.map(|query| {
                request::parameters(
                    query
                        .split_once('?')
                        .map_or(&*query, |(_, rest)| rest)
                        .as_bytes(),
                )
            }),
            _ => url_id.is_none().then_some(parameters),
        };
        let condition = criteria
            .map(|asked| {
                context
                    .condition(kind, &asked)
                    .map(|search| (search, asked))
            })
            .transpose()?;
        let only_if_new = if_none_match.is_some_and(|tag| tag == "*");
        let mut write = Self {
            kind,
            id: url_id,
            step: Step::Delete,
            condition,
            if_match,
            only_if_new,
            warnings: Vec::new(),
        };
        if method != Method::DELETE {
            write.admit(context, body, method == Method::POST)?;
        }
        Ok(write)
    }

    fn admit(
        &mut self,
        context: &Context,
        mut body: Value,
        is_create: bool,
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
        let has_own_id = !is_create && !body["id"].is_null();
        if let Some(members) = body.as_object_mut().filter(|_| !has_own_id) {
            members.shift_insert(
                usize::from(members.len() > 1),
                "id".into(),
                Uuid::new_v4().to_string().into(),
            );
        }
        let resource;
        (resource, self.warnings) = context.standards().admit(body)?;
        self.id = Some(resource.id().into());
        self.step = if is_create {
            Step::Create(resource)
        } else {
            Step::Update(resource, has_own_id)
        };
        Ok(())
    }

    pub fn criteria(&self) -> Option<&Parameters> {
        self.condition.as_ref().map(|(_, asked)| asked)
    }

    /// Whether its condition found nothing, so that it makes a new resource.
    pub fn creates_for_condition(&self) -> bool {
        self.only_if_new && !matches!(self.step, Step::Delete | Step::Keep)
    }

    pub fn path(&self) -> Option<String> {
        self.id.as_ref().map(|id| format!("{}/{id}", self.kind))
    }

    pub fn resource(&mut self) -> Option<&mut Resource> {
        if let Step::Create(resource) | Step::Update(resource, _) = &mut self.step {
            Some(resource)
        } else {
            None
        }
    }

    pub fn aim(&mut self, context: &Context, transaction: &Transaction) -> Result<(), Problem> {
        let Some((search, _)) = &self.condition else {
            return Ok(());
        };
        match (context.only_match(transaction, search)?, &mut self.step) {
            (Some(id), Step::Update(resource, true)) if id != resource.id() => {
                return Err(Problem::bad_request(format!(
                    "the condition matches {}/{id}, and the resource has another id",
                    self.kind
                )));
            }
            (Some(id), step) => {
                match step {
                    Step::Update(resource, _) => resource.set_id(&id),
                    Step::Create(_) => *step = Step::Keep,
                    Step::Delete | Step::Keep => {}
                }
                self.id = Some(id);
            }
            // With no match it is a creation, which must not land on a resource that did not match.
            (None, _) => self.only_if_new = true,
        }
        Ok(())
    }

    pub fn apply(
        self,
        context: &Context,
        transaction: &mut Transaction,
        returns: Return,
    ) -> Result<Applied, Problem> {
        let Self {
            kind,
            id,
            step,
            if_match,
            only_if_new,
            warnings,
            ..
        } = self;
        let key = Key::new(
            Space::Public,
            kind.name(),
            id.as_deref().unwrap_or_default(),
        );
        let current = transaction.get(&key)?.map(|entry| entry.header.version);
        if if_match.is_some_and(|tags| current.is_none_or(|version| !is_version(&tags, version))) {
            let now = current.map_or("does not exist".into(), |version| {
                format!("is at version {version}")
            });
            return Err(failed_precondition(
                ErrorCode::Conflict,
                format!("If-Match does not match: {} {now}", key.path()),
            ));
        }
        let (status, action) = match step {
            Step::Keep if current.is_none() => {
                return Err(Problem::bad_request(format!(
                    "the condition matches {}, which another entry deletes",
                    key.path()
                )));
            }
            Step::Keep => (StatusCode::OK, None),
            Step::Delete => (
                StatusCode::NO_CONTENT,
                directory::delete_resource(transaction, kind, key.id())?.then_some(Action::Delete),
            ),
            _ if only_if_new && current.is_some() => {
                return Err(failed_precondition(
                    ErrorCode::Conflict,
                    format!("{} exists already", key.path()),
                ));
            }
            Step::Create(resource) | Step::Update(resource, _) => {
                match directory::put_resource(transaction, resource, None)? {
                    Change::Unchanged => (StatusCode::OK, None),
                    _ if current.is_some() => (StatusCode::OK, Some(Action::Update)),
                    _ => (StatusCode::CREATED, Some(Action::Create)),
                }
            }
        };

        let mut answer = Answer {
            status,
            ..Answer::ok(Vec::new())
        };
        if let Some(entry) = transaction
            .get(&key)?
            .filter(|_| status != StatusCode::NO_CONTENT)
        {
            answer.location = Some(format!("{}/_history/{}", key.path(), entry.header.version));
            if returns == Return::Representation {
                answer.body = entry.body().into();
                if entry.header.restricted && action.is_none() {
                    context.audit(transaction, Action::ReadRestricted, vec![key.path().into()])?;
                }
            }
            answer = answer.of_version(&entry);
        }
        if returns == Return::Outcome {
            let outcome = outcome::of_issues(
                warnings
                    .iter()
                    .map(|issue| outcome::about_element("warning", issue)),
            );
            (answer.body, answer.is_outcome) = (outcome.to_string().into(), true);
            answer.status = if status == StatusCode::NO_CONTENT {
                StatusCode::OK
            } else {
                status
            };
        }
        Ok((answer, action.map(|action| (action, key.path().into()))))
    }
}
