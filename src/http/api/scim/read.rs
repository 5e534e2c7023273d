//! Reading, searching and writing Users and Groups.

use actix_web::{
    HttpResponse,
    http::{Method, StatusCode, header},
};
use serde_json::Value;

use super::{Call, LARGEST_PAGE, Problem, Reply, Tenant, body, list, respond};
use crate::{
    domain::scim::{
        Cause, Editor, Found, Kind, Note, Projection, Resource, Search, Viewer, member,
    },
    fhir::{items, text},
    http::support::{ErrorCode, with_header, workload::off_worker},
    storage::ledger::{Records, Transaction},
};

const DEFAULT_PAGE: i64 = 100;
const MOST_WARNINGS: usize = 20;

/// One write, alone or in a bulk request.
pub struct Write {
    pub method: Method,
    pub kind: Kind,
    pub id: String,
    pub if_match: Option<String>,
    pub body: Value,
}

fn query(call: &Call) -> Value {
    call.query().into_iter().collect()
}

fn wrong(name: &str, wanted: &str) -> Problem {
    Cause::InvalidValue
        .because(format!("{name} must be {wanted}"))
        .into()
}

/// `parameters` are a query or a SearchRequest.
fn projection(parameters: &Value) -> Result<Projection, Problem> {
    let names = |name| {
        items(member(parameters, name))
            .iter()
            .filter_map(text)
            .flat_map(|list| list.split(','))
            .map(|name| name.trim().to_owned())
            .collect()
    };
    let embeds = match member(parameters, "embed") {
        Value::Null => None,
        given => Some(
            given
                .as_bool()
                .or(given.as_str().and_then(|word| word.parse().ok()))
                .ok_or_else(|| wrong("embed", "true or false"))?,
        ),
    };
    Ok(Projection {
        wanted: names("attributes"),
        unwanted: names("excludedAttributes"),
        embeds,
    })
}

fn number(parameters: &Value, name: &str, default: i64) -> Result<usize, Problem> {
    let given = member(parameters, name);
    let number = if given.is_null() {
        Some(default)
    } else {
        given
            .as_i64()
            .or(given.as_str().and_then(|digits| digits.parse().ok()))
    };
    number
        .map(|number| number.max(0) as usize)
        .ok_or_else(|| wrong(name, "a whole number"))
}

pub async fn search(mut call: Call, kinds: &'static [Kind]) -> Reply {
    let (tenant, mut parameters, snapshot) = (
        Tenant::of(&call)?,
        query(&call),
        call.context.app.ledger.snapshot(),
    );
    if call.request.method() == Method::POST {
        let embeds = parameters["embed"].take();
        parameters = body(&mut call).await?;
        parameters["embed"] = if embeds.is_null() {
            parameters["embed"].take()
        } else {
            embeds
        };
    }
    let work = move || {
        let word = |name| match member(&parameters, name) {
            Value::Null => Ok(None),
            given => given
                .as_str()
                .map(|word| Some(word).filter(|word| !word.is_empty()))
                .ok_or_else(|| wrong(name, "a string")),
        };
        let is_descending = match word("sortOrder")?.map(str::to_ascii_lowercase).as_deref() {
            None | Some("ascending") => false,
            Some("descending") => true,
            Some(_) => return Err(wrong("sortOrder", "ascending or descending")),
        };
        let (start, count) = (
            number(&parameters, "startIndex", 1)?.max(1),
            number(&parameters, "count", DEFAULT_PAGE)?.min(LARGEST_PAGE),
        );
        let (viewer, projection) = (
            Viewer::new(&snapshot, &tenant.base),
            projection(&parameters)?,
        );
        let search = Search {
            kinds,
            filter: word("filter")?,
            sort_by: word("sortBy")?,
            is_descending,
            skip: start - 1,
            count,
        };
        let Found { total, page } = search.run(&viewer, tenant.organization.into())?;
        let shown = page
            .iter()
            .map(|resource| viewer.shaped(resource, viewer.whole(resource)?, &projection));
        Ok((total, start, shown.collect::<Result<_, _>>()?))
    };
    off_worker(work)
        .await
        .map(|(total, start, page)| list(total, start, page))
}

/// A resource with its `meta`, which the projection may have left out of it.
struct Shown {
    json: Value,
    meta: Value,
    is_embedding: bool,
}

impl Shown {
    fn of(
        records: &impl Records,
        tenant: &Tenant,
        resource: &Resource,
        projection: &Projection,
    ) -> Result<Self, Problem> {
        let viewer = Viewer::new(records, &tenant.base);
        let whole = viewer.whole(resource)?;
        Ok(Self {
            meta: whole["meta"].clone(),
            json: viewer.shaped(resource, whole, projection)?,
            is_embedding: projection.embeds(resource),
        })
    }

    fn meta(&self, name: &str) -> String {
        self.meta[name].as_str().unwrap_or_default().into()
    }

    fn respond(&self, status: StatusCode) -> HttpResponse {
        let response = with_header(
            respond(status, &self.json),
            header::ETAG,
            self.meta("version"),
        );
        with_header(
            response,
            if status == StatusCode::CREATED {
                header::LOCATION
            } else {
                header::CONTENT_LOCATION
            },
            self.meta("location"),
        )
    }
}

pub async fn read(call: Call, kind: Kind) -> Reply {
    let (tenant, projection) = (Tenant::of(&call)?, projection(&query(&call))?);
    let (snapshot, id) = (
        call.context.app.ledger.snapshot(),
        call.segment(0).to_owned(),
    );
    let shown = off_worker(move || {
        Shown::of(
            &snapshot,
            &tenant,
            &Resource::find(&snapshot, tenant.organization, kind, &id)?,
            &projection,
        )
    })
    .await?;
    // The version does not follow the details of a Group's members.
    Ok(
        match call.has_cached(&shown.meta("version")) && !shown.is_embedding {
            true => with_header(
                HttpResponse::NotModified().finish(),
                header::ETAG,
                shown.meta("version"),
            ),
            false => shown.respond(StatusCode::OK),
        },
    )
}

impl Write {
    pub fn status(&self) -> StatusCode {
        match self.method {
            Method::POST => StatusCode::CREATED,
            Method::DELETE => StatusCode::NO_CONTENT,
            _ => StatusCode::OK,
        }
    }

    /// Gives the resource, which after a deletion is as it last was.
    pub fn apply(
        &self,
        transaction: &mut Transaction,
        tenant: &Tenant,
    ) -> Result<(Resource, Vec<Note>), Problem> {
        let earlier = (self.method != Method::POST)
            .then(|| Resource::find(transaction, tenant.organization, self.kind, &self.id))
            .transpose()?;
        if let Some((earlier, tags)) = earlier
            .as_ref()
            .zip(self.if_match.as_deref().filter(|&tags| tags != "*"))
        {
            let (whole, bare) = (Viewer::new(transaction, "").whole(earlier)?, |tag: &str| {
                tag.trim().trim_start_matches("W/").to_owned()
            });
            if !tags
                .split(',')
                .any(|tag| Some(bare(tag)) == whole["meta"]["version"].as_str().map(bare))
            {
                return Err(Problem::new(
                    StatusCode::PRECONDITION_FAILED,
                    ErrorCode::Conflict,
                    "the resource has changed: read it again",
                ));
            }
        }
        let mut editor = Editor::new(
            transaction,
            &tenant.caller,
            tenant.organization,
            tenant.mode,
        );
        let resource = match (earlier, &self.method) {
            (None, _) => editor.create(self.kind, &self.body)?,
            (Some(earlier), &Method::PUT) => editor.replace(earlier, &self.body)?,
            (Some(earlier), &Method::PATCH) => editor.patch(earlier, &self.body)?,
            (Some(earlier), _) => editor.delete(&earlier).map(|()| earlier)?,
        };
        Ok((resource, editor.notes))
    }
}

pub async fn write(mut call: Call, kind: Kind) -> Reply {
    let (tenant, projection, method) = (
        Tenant::of(&call)?,
        projection(&query(&call))?,
        call.request.method().clone(),
    );
    let body = if method == Method::DELETE {
        Value::Null
    } else {
        body(&mut call).await?
    };
    let write = Write {
        method,
        kind,
        id: call.segment(0).into(),
        if_match: call.header(header::IF_MATCH).map(str::to_owned),
        body,
    };
    let (status, writer) = (write.status(), tenant.clone());
    let (resource, notes) = call
        .context
        .app
        .ledger
        .commit(move |transaction| write.apply(transaction, &writer))
        .done()
        .await?;
    if status == StatusCode::NO_CONTENT {
        return Ok(HttpResponse::NoContent().finish());
    }
    let snapshot = call.context.app.ledger.snapshot();
    let mut response = off_worker(move || Shown::of(&snapshot, &tenant, &resource, &projection))
        .await?
        .respond(status);
    for note in notes.iter().take(MOST_WARNINGS) {
        let plain: String = note
            .to_string()
            .chars()
            .filter(|sign| (' '..='~').contains(sign) && !"\"\\".contains(*sign))
            .take(200)
            .collect();
        format!("299 - \"{plain}\"")
            .try_into()
            .into_iter()
            .for_each(|value| response.headers_mut().append(header::WARNING, value));
    }
    Ok(response)
}
