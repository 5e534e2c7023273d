//! `Organization` and `Endpoint`: what an organization says of itself.

use actix_web::http::StatusCode;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Answer, Exchange, Problem};
use crate::{
    domain::{
        access::{
            OrgId, Organization,
            audit::Action,
            manage::{Noun, Request, Shown},
        },
        error::DomainError,
        patient_rosters::{PROFILES, SelfDescription},
    },
    fhir::{self, NPI_SYSTEM, items, pruned, text},
    http::support::ErrorCode,
    storage::ledger::{Record, Records},
};

const LARGEST_BYTES: usize = 64 << 10;
const MOST_ENDPOINTS: usize = 100;

fn breach(cause: &str) -> Problem {
    DomainError::Unprocessable(cause.into()).into()
}

fn store(
    exchange: &Exchange,
    organization: OrgId,
    id: String,
    mut resource: Value,
) -> Result<Value, Problem> {
    if resource.to_string().len() > LARGEST_BYTES {
        return Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            ErrorCode::InvalidRequest,
            format!("the resource may have {LARGEST_BYTES} bytes"),
        ));
    }
    (resource["id"], resource["meta"]) = (
        id.into(),
        json!({"lastUpdated": format!("{:.3}", exchange.app.clock.now())}),
    );
    exchange.commit(move |transaction, own| {
        let stated = SelfDescription {
            organization,
            resource,
        };
        stated.put(transaction, None)?;
        own.audit(
            transaction,
            Action::Update,
            vec![stated.own_key().path().into()],
        )
        .map(|()| stated.resource)
    })
}

fn render(records: &impl Records, id: OrgId) -> Result<Value, Problem> {
    let organization = Organization::find(records, id)?
        .ok_or_else(|| Problem::not_found("the organization was removed"))?;
    let stated = SelfDescription::get_in(records, id.into(), &id.to_string())?
        .map(|stated| stated.resource)
        .unwrap_or_default();
    Ok(pruned(json!({
        "resourceType": "Organization",
        "id": id,
        "meta": {"profile": [format!("{PROFILES}/dpc-profile-organization")]},
        "identifier": organization.npi.map(|npi| [json!({"system": NPI_SYSTEM, "value": npi})]),
        "name": text(&stated["name"]).unwrap_or(&organization.name),
        "address": stated["address"],
        "contact": stated["contact"],
        "endpoint": own_endpoints(records, id)?.iter().map(|endpoint| json!({"reference": format!("Endpoint/{}", endpoint.id())})).collect::<Vec<_>>(),
    })))
}

/// DPC answers 401 for any other.
fn named(exchange: &Exchange) -> Result<OrgId, Problem> {
    let own = exchange.organization()?;
    if exchange.id.parse() == Ok(own) {
        Ok(own)
    } else {
        Err(Problem::new(
            StatusCode::UNAUTHORIZED,
            ErrorCode::Unauthorized,
            "this is not your organization",
        ))
    }
}

pub fn list(exchange: &Exchange) -> Result<Answer, Problem> {
    Ok(exchange.bundle(
        "collection",
        1,
        [render(
            &exchange.app.ledger.snapshot(),
            exchange.organization()?,
        )?],
    ))
}

pub fn read(exchange: &Exchange) -> Result<Answer, Problem> {
    render(&exchange.app.ledger.snapshot(), named(exchange)?).map(Answer::ok)
}

pub fn update(exchange: &Exchange) -> Result<Answer, Problem> {
    let (id, sent) = (named(exchange)?, exchange.resource("Organization")?);
    let stored = render(&exchange.app.ledger.snapshot(), id)?;
    if fhir::npis(&sent).any(|npi| fhir::npis(&stored).next().is_some_and(|own| own != npi)) {
        return Err(breach("only the operator sets an organization's NPI"));
    }
    store(exchange, id, id.to_string(), sent).and_then(|_| read(exchange))
}

pub fn create(exchange: &Exchange) -> Result<Answer, Problem> {
    let bundle = exchange.resource("Bundle")?;
    let of_type = |kind| {
        items(&bundle["entry"])
            .iter()
            .map(|entry| &entry["resource"])
            .filter(move |resource| resource["resourceType"] == kind)
    };
    let [sent] = of_type("Organization").collect::<Vec<_>>()[..] else {
        return Err(breach("the Bundle must have one Organization"));
    };
    let npi = fhir::npis(sent)
        .next()
        .map(str::parse)
        .transpose()
        .map_err(|fault| breach(&format!("the Organization's NPI {fault}")))?;
    let request = Request::AddOrganization {
        name: text(&sent["name"]).unwrap_or_default().into(),
        npi,
    };
    let Some(Shown::Organization(added)) = exchange.app.manage(&exchange.caller, request)?.pop()
    else {
        return Err(Problem::internal("an organization was not added"));
    };
    store(exchange, added.id, added.id.to_string(), sent.clone())?;
    of_type("Endpoint")
        .take(MOST_ENDPOINTS)
        .try_for_each(|endpoint| {
            store(
                exchange,
                added.id,
                Uuid::new_v4().to_string(),
                endpoint.clone(),
            )
            .map(drop)
        })?;
    Ok(exchange.created(render(&exchange.app.ledger.snapshot(), added.id)?))
}

pub fn remove(exchange: &Exchange) -> Result<Answer, Problem> {
    let id = exchange
        .id
        .parse()
        .map_err(|_| Problem::not_found("there is no such organization"))?;
    exchange.app.manage(
        &exchange.caller,
        Request::Remove {
            noun: Noun::Organization,
            id,
        },
    )?;
    Ok(Answer::ok(Value::Null))
}

fn own_endpoints(
    records: &impl Records,
    organization: OrgId,
) -> Result<Vec<SelfDescription>, Problem> {
    Ok(SelfDescription::every_in(records, organization.into())?
        .into_iter()
        .filter(|stated| stated.resource["resourceType"] == "Endpoint")
        .collect())
}

fn endpoint(records: &impl Records, exchange: &Exchange) -> Result<SelfDescription, Problem> {
    let found = own_endpoints(records, exchange.organization()?)?
        .into_iter()
        .find(|endpoint| endpoint.id() == exchange.id);
    found.ok_or_else(|| Problem::not_found("your organization has no such Endpoint"))
}

pub fn endpoints(exchange: &Exchange) -> Result<Answer, Problem> {
    let snapshot = exchange.app.ledger.snapshot();
    if !exchange.id.is_empty() {
        return endpoint(&snapshot, exchange).map(|found| Answer::ok(found.resource));
    }
    let all = own_endpoints(&snapshot, exchange.organization()?)?;
    Ok(exchange.bundle(
        "searchset",
        all.len(),
        all.into_iter().map(|endpoint| endpoint.resource),
    ))
}

pub fn put_endpoint(exchange: &Exchange) -> Result<Answer, Problem> {
    let (mut sent, organization, snapshot) = (
        exchange.resource("Endpoint")?,
        exchange.organization()?,
        exchange.app.ledger.snapshot(),
    );
    if text(&sent["address"]).and(text(&sent["status"])).is_none() {
        return Err(breach("an Endpoint needs an address and a status"));
    }
    sent["managingOrganization"] = json!({"reference": format!("Organization/{organization}")});
    if !exchange.id.is_empty() {
        return store(
            exchange,
            organization,
            endpoint(&snapshot, exchange)?.id(),
            sent,
        )
        .map(Answer::ok);
    }
    if own_endpoints(&snapshot, organization)?.len() >= MOST_ENDPOINTS {
        return Err(breach(&format!(
            "an organization may have {MOST_ENDPOINTS} Endpoints"
        )));
    }
    store(exchange, organization, Uuid::new_v4().to_string(), sent)
        .map(|stored| exchange.created(stored))
}

pub fn remove_endpoint(exchange: &Exchange) -> Result<Answer, Problem> {
    exchange.commit(|transaction, own| {
        let found = endpoint(transaction, own)?;
        found.delete(transaction)?;
        own.audit(
            transaction,
            Action::Delete,
            vec![found.own_key().path().into()],
        )
        .map(|()| Answer::ok(Value::Null))
    })
}
