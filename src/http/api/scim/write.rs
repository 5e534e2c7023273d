//! Creating, replacing, patching and deleting one User or Group.

use actix_web::{
    HttpResponse,
    http::{
        Method, StatusCode,
        header::{self, HeaderValue},
    },
};
use serde_json::Value;

use super::{Tenant, parameters::ScimParameters, read::RenderedScimResource, read_body};
use crate::{
    domain::{
        access::{Caller, OrgId},
        scim::{ScimEditor, ScimKind, ScimMode, ScimRenderer, ScimResource, ScimWarning},
    },
    http::support::{Call, ErrorCode, Problem, Reply, workload::off_worker},
    storage::ledger::Transaction,
};

const MAX_WARNINGS: usize = 20;
const MAX_WARNING_CHARS: usize = 200;

/// One write, which is sent alone or as an operation of a bulk request.
pub struct ScimWrite {
    pub method: Method,
    pub kind: ScimKind,
    /// The id of the resource to change. A POST does not use it.
    pub id: String,
    /// The versions that the resource must have one of, as in an `If-Match` header.
    pub if_match: Option<String>,
    pub body: Value,
}

/// The part of a [`Tenant`] that is sent to the ledger's writer thread.
///
/// It must not hold the `App`. If that thread dropped the last reference, closing the ledger would
/// make it wait for itself.
pub struct ScimAuthor {
    caller: Caller,
    organization: OrgId,
    mode: ScimMode,
}

impl ScimAuthor {
    pub fn of(tenant: &Tenant) -> Self {
        Self {
            caller: tenant.context.caller.clone(),
            organization: tenant.organization,
            mode: tenant.mode(),
        }
    }
}

/// Answers a POST, PUT, PATCH or DELETE.
pub async fn write(mut call: Call, kind: ScimKind) -> Reply {
    let tenant = Tenant::of(&call)?;
    let projection = ScimParameters::from_query(&call).projection()?;
    let method = call.request.method().clone();
    let body = if method == Method::DELETE {
        Value::Null
    } else {
        read_body(&mut call).await?
    };
    let write = ScimWrite {
        method,
        kind,
        id: call.segment(0).into(),
        if_match: call.header(header::IF_MATCH).map(str::to_owned),
        body,
    };
    let status = write.success_status();

    let ledger = &call.context.app.ledger;
    let author = ScimAuthor::of(&tenant);
    let commit = ledger.commit(move |transaction| write.apply(transaction, &author));
    let (resource, notes) = commit.done().await?;
    if status == StatusCode::NO_CONTENT {
        return Ok(HttpResponse::NoContent().finish());
    }

    let snapshot = ledger.snapshot();
    let render = move || RenderedScimResource::new(&snapshot, &tenant, &resource, &projection);
    let mut response = off_worker(render).await?.into_response(status);
    for warning in notes.iter().take(MAX_WARNINGS).filter_map(warning_header) {
        response.headers_mut().append(header::WARNING, warning);
    }
    Ok(response)
}

/// Makes the value of a `Warning` header. A note can quote the client's text, so this keeps only
/// the characters that are safe within a quoted string.
fn warning_header(note: &ScimWarning) -> Option<HeaderValue> {
    let is_safe = |sign: &char| matches!(sign, ' '..='~') && !matches!(sign, '"' | '\\');
    let text: String = note
        .to_string()
        .chars()
        .filter(is_safe)
        .take(MAX_WARNING_CHARS)
        .collect();
    // 299 is HTTP's code for a miscellaneous warning, and the hyphen stands for the server's name.
    format!("299 - \"{text}\"").try_into().ok()
}

impl ScimWrite {
    pub fn success_status(&self) -> StatusCode {
        match self.method {
            Method::POST => StatusCode::CREATED,
            Method::DELETE => StatusCode::NO_CONTENT,
            _ => StatusCode::OK,
        }
    }

    /// Makes the write in the author's own organization, and returns the resource with any
    /// warnings. After a deletion, the resource is as it last was.
    pub fn apply(
        &self,
        transaction: &mut Transaction,
        author: &ScimAuthor,
    ) -> Result<(ScimResource, Vec<ScimWarning>), Problem> {
        let earlier = if self.method == Method::POST {
            None
        } else {
            let found = ScimResource::find(transaction, author.organization, self.kind, &self.id)?;
            self.check_version(transaction, &found)?;
            Some(found)
        };
        let mut editor = ScimEditor::new(
            transaction,
            &author.caller,
            author.organization,
            author.mode,
        );
        let resource = match (earlier, &self.method) {
            (None, _) => editor.create(self.kind, &self.body)?,
            (Some(earlier), &Method::PUT) => editor.replace(earlier, &self.body)?,
            (Some(earlier), &Method::PATCH) => editor.patch(earlier, &self.body)?,
            (Some(earlier), _) => {
                editor.delete(&earlier)?;
                earlier
            }
        };
        Ok((resource, editor.notes))
    }

    /// Fails if the client named versions and the resource has none of them.
    fn check_version(
        &self,
        transaction: &Transaction,
        resource: &ScimResource,
    ) -> Result<(), Problem> {
        let tags = match self.if_match.as_deref() {
            None | Some("*") => return Ok(()),
            Some(tags) => tags,
        };
        // The version does not depend on the base URL.
        let meta = ScimRenderer::new(transaction, "").meta(resource)?;
        let version = meta["version"].as_str().map(without_weak_prefix);
        if tags
            .split(',')
            .any(|tag| Some(without_weak_prefix(tag)) == version)
        {
            return Ok(());
        }
        Err(Problem::new(
            StatusCode::PRECONDITION_FAILED,
            ErrorCode::Conflict,
            "the resource has changed: read it again",
        ))
    }
}

fn without_weak_prefix(tag: &str) -> &str {
    tag.trim().trim_start_matches("W/")
}
