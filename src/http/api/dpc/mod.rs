//! CMS's Data at the Point of Care, at `/api/v1`: FHIR STU3, in JSON.
//!
//! Most routes are lines of one table, which also drives batches, the CapabilityStatement and the OpenAPI description.

mod batch;
mod credentials;
mod description;
mod exchange;
mod export;
mod groups;
mod jobs;
mod organization;
mod people;

use actix_web::{HttpResponse, http::Method};
use exchange::{Answer, Exchange, FHIR_JSON};
use serde_json::json;

use crate::{
    domain::{
        access::Permissions,
        patient_rosters::{Patient, Practitioner},
    },
    fhir,
    http::support::{Access, Call, Problem, Protocol, Reply, Route, workload::off_worker},
};

const BASE: &str = "/api/v1";

pub static PROTOCOL: Protocol = Protocol {
    render_problem: |problem, _, _| {
        HttpResponse::build(problem.status)
            .content_type(FHIR_JSON)
            .body(outcome(problem).to_string())
    },
};

fn outcome(problem: &Problem) -> serde_json::Value {
    let mut issue = fhir::outcome_issue("error", problem.issue_code(), &problem.message);
    if problem.status == 401 {
        issue["details"]["coding"] = json!([{"system": "http://hl7.org/fhir/operation-outcome", "code": "MSG_AUTH_REQUIRED"}]);
    }
    fhir::outcome([issue])
}

type Handler = fn(&Exchange) -> Result<Answer, Problem>;

#[derive(Clone, Copy)]
enum Needs {
    Nothing,
    /// Any token. The handler checks the rest.
    Token,
    /// On the type that the path starts with.
    Scope(Permissions),
    /// `system/*.*`, since a new client token has that much.
    AllScopes,
    Operator,
}

#[derive(Clone)]
struct Line {
    method: Method,
    /// Below the base.
    path: &'static str,
    needs: Needs,
    summary: &'static str,
    handler: Handler,
}

#[rustfmt::skip]
fn table() -> Vec<Line> {
    use Needs::{AllScopes, Nothing, Operator, Scope, Token};
    let [get, post, put, delete] = [Method::GET, Method::POST, Method::PUT, Method::DELETE];
    let [create, read, update, remove, search] =
        [Permissions::CREATE, Permissions::READ, Permissions::UPDATE, Permissions::DELETE, Permissions::SEARCH].map(Scope);
    let line = |method: &Method, path, needs, summary, handler| Line { method: method.clone(), path, needs, summary, handler };
    vec![
        line(&get, "/metadata", Nothing, "The CapabilityStatement", description::metadata as Handler),
        line(&get, "/version", Nothing, "The server's version", description::version),
        line(&get, "/openapi.json", Nothing, "This description", description::openapi),
        line(&get, "/StructureDefinition", Nothing, "The profiles", description::profiles),
        line(&get, "/StructureDefinition/{id}", Nothing, "One profile", description::profiles),
        line(&post, "", Token, "A batch Bundle of these requests", batch::run),
        line(&get, "/Token", AllScopes, "List client tokens", credentials::tokens),
        line(&post, "/Token", AllScopes, "Create a client token", credentials::add_token),
        line(&get, "/Token/{id}", AllScopes, "Read a client token", credentials::tokens),
        line(&delete, "/Token/{id}", AllScopes, "Delete a client token", credentials::remove_token),
        line(&get, "/Key", AllScopes, "List public keys", credentials::keys),
        line(&post, "/Key", AllScopes, "Upload a public key", credentials::add_key),
        line(&get, "/Key/{id}", AllScopes, "Read a public key", credentials::keys),
        line(&delete, "/Key/{id}", AllScopes, "Delete a public key", credentials::remove_key),
        line(&get, "/Organization", search, "Your organization, in a Bundle", organization::list),
        line(&post, "/Organization/$submit", Operator, "Create an organization", organization::create),
        line(&get, "/Organization/{id}", read, "Read your organization", organization::read),
        line(&put, "/Organization/{id}", update, "Change its name and address", organization::update),
        line(&delete, "/Organization/{id}", Operator, "Remove an organization", organization::remove),
        line(&get, "/Endpoint", search, "List endpoints", organization::endpoints),
        line(&post, "/Endpoint", create, "Create an endpoint", organization::put_endpoint),
        line(&get, "/Endpoint/{id}", read, "Read an endpoint", organization::endpoints),
        line(&put, "/Endpoint/{id}", update, "Replace an endpoint", organization::put_endpoint),
        line(&delete, "/Endpoint/{id}", remove, "Delete an endpoint", organization::remove_endpoint),
        line(&get, "/Patient", search, "Search patients by MBI or bene id", people::search::<Patient>),
        line(&post, "/Patient", create, "Register a patient", people::create::<Patient>),
        line(&post, "/Patient/$submit", create, "Register a Bundle of patients, all or none", people::submit::<Patient>),
        line(&post, "/Patient/$validate", Token, "Check a patient", people::validate::<Patient>),
        line(&get, "/Patient/{id}", read, "Read a patient", people::read::<Patient>),
        line(&put, "/Patient/{id}", update, "Change a patient's names, birth date and gender", people::update_patient),
        line(&delete, "/Patient/{id}", remove, "Erase a patient", people::remove::<Patient>),
        line(&get, "/Patient/{id}/$everything", read, "One patient's claims", export::everything),
        line(&get, "/Patient/{id}/$export", Token, "Export one patient's claims", export::patient),
        line(&get, "/Practitioner", search, "Search practitioners by NPI", people::search::<Practitioner>),
        line(&post, "/Practitioner", create, "Register a practitioner", people::create::<Practitioner>),
        line(&post, "/Practitioner/$submit", create, "Register a Bundle of practitioners, all or none", people::submit::<Practitioner>),
        line(&post, "/Practitioner/$validate", Token, "Check a practitioner", people::validate::<Practitioner>),
        line(&get, "/Practitioner/{id}", read, "Read a practitioner", people::read::<Practitioner>),
        line(&put, "/Practitioner/{id}", update, "Change a practitioner's name", people::update_practitioner),
        line(&delete, "/Practitioner/{id}", remove, "Delete a practitioner, with their roster", people::remove::<Practitioner>),
        line(&get, "/Group", search, "Search rosters by provider or member", groups::search),
        line(&post, "/Group", create, "Create a roster", groups::create),
        line(&get, "/Group/{id}", read, "Read a roster", groups::read),
        line(&put, "/Group/{id}", update, "Replace a roster's members", groups::replace),
        line(&delete, "/Group/{id}", remove, "Delete a roster", groups::delete),
        line(&post, "/Group/{id}/$add", update, "Add or renew members", groups::add),
        line(&post, "/Group/{id}/$remove", update, "End memberships", groups::remove),
        line(&get, "/Group/{id}/$export", Token, "Export the active members' claims", export::group),
    ]
}

impl Line {
    fn kind(&self) -> &'static str {
        self.path.split('/').nth(1).unwrap_or_default()
    }

    fn run(&self, exchange: &Exchange) -> Result<Answer, Problem> {
        match self.needs {
            Needs::Nothing | Needs::Token => {}
            Needs::Scope(wanted) => _ = exchange.caller.organization_with(self.kind(), wanted)?,
            Needs::AllScopes => _ = exchange.caller.organization_with("*", Permissions::ALL)?,
            Needs::Operator => exchange
                .caller
                .require(crate::domain::access::Right::Admin)?,
        }
        (self.handler)(exchange)
    }
}

pub fn routes() -> Vec<Route> {
    let route = |line: Line| {
        let access = if matches!(line.needs, Needs::Nothing) {
            Access::Anyone
        } else {
            Access::Token
        };
        Route::new(
            &PROTOCOL,
            line.method.clone(),
            &[BASE, line.path].concat(),
            move |call| handle(call, line.clone()),
        )
        .access(access)
    };
    table()
        .into_iter()
        .map(route)
        .chain(jobs::routes())
        .collect()
}

async fn handle(mut call: Call, line: Line) -> Reply {
    // These have bodies and answers that are not FHIR, or start a job and answer with none.
    let is_fhir =
        !matches!(line.needs, Needs::AllScopes | Needs::Nothing) && !line.path.ends_with("$export");
    let exchange = Exchange::of(&mut call, is_fhir).await?;
    Ok(off_worker(move || line.run(&exchange))
        .await?
        .into_response())
}
