//! CMS's Data at the Point of Care (DPC), at `/api/v1`: FHIR STU3, in JSON.
//!
//! An organization registers its patients and practitioners, groups them into rosters, and exports
//! the members' claims. Each of these records is stored in the space of the caller's organization.
//!
//! Most routes are in one table, which also drives batches, the CapabilityStatement and the OpenAPI
//! description.

mod answer;
mod batch;
mod credentials;
mod description;
mod export;
mod groups;
mod jobs;
mod openapi;
mod organization;
mod people;
mod request;
mod route;

pub use answer::PROTOCOL;
use route::{
    DpcAccess::{self, AllScopes, Anyone, Operator, Token},
    DpcRoute,
};

use crate::{
    domain::{
        access::Permissions,
        patient_rosters::{Patient, Practitioner},
    },
    http::support::Route,
};

const CREATE: DpcAccess = DpcAccess::Scope(Permissions::CREATE);
const READ: DpcAccess = DpcAccess::Scope(Permissions::READ);
const UPDATE: DpcAccess = DpcAccess::Scope(Permissions::UPDATE);
const DELETE: DpcAccess = DpcAccess::Scope(Permissions::DELETE);
const SEARCH: DpcAccess = DpcAccess::Scope(Permissions::SEARCH);

pub fn routes() -> Vec<Route> {
    let listed = table().into_iter().map(DpcRoute::into_http_route);
    listed.chain(jobs::routes()).collect()
}

/// Lists the routes, in the order in which the API's descriptions show them.
fn table() -> Vec<DpcRoute> {
    let groups = [
        system_routes(),
        credential_routes(),
        organization_routes(),
        patient_routes(),
        practitioner_routes(),
        group_routes(),
    ];
    groups.into_iter().flatten().collect()
}

fn system_routes() -> Vec<DpcRoute> {
    vec![
        DpcRoute::get("/metadata", Anyone, description::metadata)
            .summary("The CapabilityStatement"),
        DpcRoute::get("/version", Anyone, description::version).summary("The server's version"),
        DpcRoute::get("/openapi.json", Anyone, openapi::document).summary("This description"),
        DpcRoute::get("/StructureDefinition", Anyone, description::profiles)
            .summary("The profiles"),
        DpcRoute::get("/StructureDefinition/{id}", Anyone, description::profiles)
            .summary("One profile"),
        DpcRoute::post("", Token, batch::run).summary("A batch Bundle of these requests"),
    ]
}

fn credential_routes() -> Vec<DpcRoute> {
    vec![
        DpcRoute::get("/Token", AllScopes, credentials::tokens).summary("List client tokens"),
        DpcRoute::post("/Token", AllScopes, credentials::add_token)
            .summary("Create a client token"),
        DpcRoute::get("/Token/{id}", AllScopes, credentials::tokens).summary("Read a client token"),
        DpcRoute::delete("/Token/{id}", AllScopes, credentials::remove_token)
            .summary("Delete a client token"),
        DpcRoute::get("/Key", AllScopes, credentials::keys).summary("List public keys"),
        DpcRoute::post("/Key", AllScopes, credentials::add_key).summary("Upload a public key"),
        DpcRoute::get("/Key/{id}", AllScopes, credentials::keys).summary("Read a public key"),
        DpcRoute::delete("/Key/{id}", AllScopes, credentials::remove_key)
            .summary("Delete a public key"),
    ]
}

fn organization_routes() -> Vec<DpcRoute> {
    vec![
        DpcRoute::get("/Organization", SEARCH, organization::list)
            .summary("Your organization, in a Bundle"),
        DpcRoute::post("/Organization/$submit", Operator, organization::create)
            .summary("Create an organization"),
        DpcRoute::get("/Organization/{id}", READ, organization::read)
            .summary("Read your organization"),
        DpcRoute::put("/Organization/{id}", UPDATE, organization::update)
            .summary("Change its name and address"),
        DpcRoute::delete("/Organization/{id}", Operator, organization::remove)
            .summary("Remove an organization"),
        DpcRoute::get("/Endpoint", SEARCH, organization::endpoints).summary("List endpoints"),
        DpcRoute::post("/Endpoint", CREATE, organization::put_endpoint)
            .summary("Create an endpoint"),
        DpcRoute::get("/Endpoint/{id}", READ, organization::endpoints).summary("Read an endpoint"),
        DpcRoute::put("/Endpoint/{id}", UPDATE, organization::put_endpoint)
            .summary("Replace an endpoint"),
        DpcRoute::delete("/Endpoint/{id}", DELETE, organization::remove_endpoint)
            .summary("Delete an endpoint"),
    ]
}

fn patient_routes() -> Vec<DpcRoute> {
    vec![
        DpcRoute::get("/Patient", SEARCH, people::search::<Patient>)
            .summary("Search patients by MBI or bene id"),
        DpcRoute::post("/Patient", CREATE, people::create::<Patient>).summary("Register a patient"),
        DpcRoute::post("/Patient/$submit", CREATE, people::submit::<Patient>)
            .summary("Register a Bundle of patients, all or none"),
        DpcRoute::post("/Patient/$validate", Token, people::validate::<Patient>)
            .summary("Check a patient"),
        DpcRoute::get("/Patient/{id}", READ, people::read::<Patient>).summary("Read a patient"),
        DpcRoute::put("/Patient/{id}", UPDATE, people::update_patient)
            .summary("Change a patient's names, birth date and gender"),
        DpcRoute::delete("/Patient/{id}", DELETE, people::remove::<Patient>)
            .summary("Erase a patient"),
        DpcRoute::get("/Patient/{id}/$everything", READ, export::everything)
            .summary("One patient's claims"),
        DpcRoute::get("/Patient/{id}/$export", Token, export::patient)
            .summary("Export one patient's claims"),
    ]
}

fn practitioner_routes() -> Vec<DpcRoute> {
    vec![
        DpcRoute::get("/Practitioner", SEARCH, people::search::<Practitioner>)
            .summary("Search practitioners by NPI"),
        DpcRoute::post("/Practitioner", CREATE, people::create::<Practitioner>)
            .summary("Register a practitioner"),
        DpcRoute::post(
            "/Practitioner/$submit",
            CREATE,
            people::submit::<Practitioner>,
        )
        .summary("Register a Bundle of practitioners, all or none"),
        DpcRoute::post(
            "/Practitioner/$validate",
            Token,
            people::validate::<Practitioner>,
        )
        .summary("Check a practitioner"),
        DpcRoute::get("/Practitioner/{id}", READ, people::read::<Practitioner>)
            .summary("Read a practitioner"),
        DpcRoute::put("/Practitioner/{id}", UPDATE, people::update_practitioner)
            .summary("Change a practitioner's name"),
        DpcRoute::delete("/Practitioner/{id}", DELETE, people::remove::<Practitioner>)
            .summary("Delete a practitioner, with their roster"),
    ]
}

fn group_routes() -> Vec<DpcRoute> {
    vec![
        DpcRoute::get("/Group", SEARCH, groups::search)
            .summary("Search rosters by provider or member"),
        DpcRoute::post("/Group", CREATE, groups::create).summary("Create a roster"),
        DpcRoute::get("/Group/{id}", READ, groups::read).summary("Read a roster"),
        DpcRoute::put("/Group/{id}", UPDATE, groups::replace).summary("Replace a roster's members"),
        DpcRoute::delete("/Group/{id}", DELETE, groups::delete).summary("Delete a roster"),
        DpcRoute::post("/Group/{id}/$add", UPDATE, groups::add).summary("Add or renew members"),
        DpcRoute::post("/Group/{id}/$remove", UPDATE, groups::remove).summary("End memberships"),
        DpcRoute::get("/Group/{id}/$export", Token, export::group)
            .summary("Export the active members' claims"),
    ]
}
