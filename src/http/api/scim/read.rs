//! Reading and searching Users and Groups.

use actix_web::{
    HttpResponse,
    http::{Method, StatusCode, header},
};
use serde_json::Value;

use super::{MAX_PAGE_SIZE, ScimListPage, Tenant, parameters::ScimParameters, respond};
use crate::{
    domain::scim::{Projection, ScimKind, ScimRenderer, ScimResource, ScimResults, ScimSearch},
    http::support::{Call, Problem, Reply, with_header, workload::off_worker},
    storage::ledger::Records,
};

const DEFAULT_PAGE_SIZE: usize = 100;

/// Answers a search, whether it is sent as a GET or as a POST to `.search`.
pub async fn search(mut call: Call, kinds: Vec<ScimKind>) -> Reply {
    let tenant = Tenant::of(&call)?;
    let snapshot = call.context.app.ledger.snapshot();
    let parameters = if call.request.method() == Method::POST {
        ScimParameters::from_body(&mut call).await?
    } else {
        ScimParameters::from_query(&call)
    };
    let page = off_worker(move || find_page(&snapshot, &tenant, &kinds, &parameters)).await?;
    Ok(page.into_response())
}

fn find_page(
    records: &impl Records,
    tenant: &Tenant,
    kinds: &[ScimKind],
    parameters: &ScimParameters,
) -> Result<ScimListPage, Problem> {
    let is_descending = parameters.is_descending()?;
    let start_index = parameters.number("startIndex")?.unwrap_or(1).max(1);
    let count = parameters.number("count")?.unwrap_or(DEFAULT_PAGE_SIZE);
    let projection = parameters.projection()?;
    let search = ScimSearch {
        kinds,
        filter: parameters.string("filter")?,
        sort_by: parameters.string("sortBy")?,
        is_descending,
        skip: start_index - 1,
        count: count.min(MAX_PAGE_SIZE),
    };

    let base_url = tenant.base_url();
    let viewer = ScimRenderer::new(records, &base_url);
    let ScimResults { total, page } = search.run(&viewer, tenant.organization.into())?;
    let resources = page
        .iter()
        .map(|resource| {
            viewer.project(
                resource,
                viewer.enough_for(resource, &projection)?,
                &projection,
            )
        })
        .collect::<Result<_, _>>()?;
    Ok(ScimListPage {
        total,
        start_index,
        resources,
    })
}

/// Answers a GET of one User or Group.
pub async fn read(call: Call, kind: ScimKind) -> Reply {
    let tenant = Tenant::of(&call)?;
    let projection = ScimParameters::from_query(&call).projection()?;
    let snapshot = call.context.app.ledger.snapshot();
    let id = call.segment(0).to_owned();
    let rendered = off_worker(move || {
        let resource = ScimResource::find(&snapshot, tenant.organization, kind, &id)?;
        RenderedScimResource::new(&snapshot, &tenant, &resource, &projection)
    })
    .await?;
    // A Group's version does not change with its members' details, so it cannot vouch for them.
    if call.has_cached(&rendered.version) && !rendered.embeds_members {
        let response = HttpResponse::NotModified().finish();
        return Ok(with_header(response, header::ETAG, rendered.version));
    }
    Ok(rendered.into_response(StatusCode::OK))
}

/// A resource as the client asked to see it, with what the response's headers need.
pub struct RenderedScimResource {
    json: Value,
    version: String,
    location: String,
    embeds_members: bool,
}

impl RenderedScimResource {
    pub fn new(
        records: &impl Records,
        tenant: &Tenant,
        resource: &ScimResource,
        projection: &Projection,
    ) -> Result<Self, Problem> {
        let base_url = tenant.base_url();
        let viewer = ScimRenderer::new(records, &base_url);
        let whole = viewer.enough_for(resource, projection)?;
        // These are read first, because the projection may leave `meta` out.
        let meta = |name: &str| whole["meta"][name].as_str().unwrap_or_default().to_owned();
        Ok(Self {
            version: meta("version"),
            location: meta("location"),
            json: viewer.project(resource, whole, projection)?,
            embeds_members: projection.embeds(resource),
        })
    }

    pub fn into_response(self, status: StatusCode) -> HttpResponse {
        let location_header = if status == StatusCode::CREATED {
            header::LOCATION
        } else {
            header::CONTENT_LOCATION
        };
        let response = with_header(respond(status, &self.json), header::ETAG, self.version);
        with_header(response, location_header, self.location)
    }
}
