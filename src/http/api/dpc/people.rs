//! `Patient` and `Practitioner`.

use serde_json::{Value, json};

use super::{Answer, Exchange, Problem};
use crate::{
    domain::{
        access::audit::Action,
        error::DomainError,
        patient_rosters::{BENE_ID_SYSTEM, MBI_SYSTEM, Patient, PatientId, Person, Practitioner},
    },
    fhir::{self, items},
    storage::ledger::Records,
};

pub fn find<P: Person>(records: &impl Records, exchange: &Exchange) -> Result<P, Problem> {
    P::get_in(records, exchange.organization()?.into(), &exchange.id)?
        .ok_or_else(|| Problem::not_found(format!("your organization has no such {}", P::TYPE)))
}

fn checked<P: Person>(
    exchange: &Exchange,
    json: &Value,
) -> Result<Result<P, Vec<String>>, Problem> {
    Ok(P::read(
        json,
        exchange.organization()?,
        exchange.app.attribution_policy(),
        exchange.app.clock.now(),
    ))
}

fn admitted<P: Person>(exchange: &Exchange, json: &Value, place: &str) -> Result<P, Problem> {
    Ok(checked(exchange, json)?
        .map_err(|faults| DomainError::Unprocessable([place, &faults.join("; ")].concat()))?)
}

/// Gives those that are new, and then those that were known, as they are stored.
fn register<P: Person>(exchange: &Exchange, people: Vec<P>) -> Result<(Vec<P>, Vec<P>), Problem> {
    exchange.commit(move |transaction, own| {
        let (mut new, mut known, mut seen) =
            (Vec::new(), Vec::new(), std::collections::HashSet::new());
        for person in people
            .into_iter()
            .filter(|person| seen.insert(person.identifier().to_owned()))
        {
            match P::identified(transaction, own.organization()?, person.identifier())? {
                Some(stored) => known.push(stored),
                None => person.put(transaction, None).map(|()| new.push(person))?,
            }
        }
        own.audit(
            transaction,
            Action::Create,
            new.iter()
                .map(|person| person.own_key().path().into())
                .collect(),
        )?;
        Ok((new, known))
    })
}

pub fn create<P: Person>(exchange: &Exchange) -> Result<Answer, Problem> {
    let (new, known) = register(
        exchange,
        vec![admitted::<P>(exchange, &exchange.resource(P::TYPE)?, "")?],
    )?;
    let answer = new
        .first()
        .map(|person| exchange.created(person.to_fhir()))
        .or(known.first().map(|person| Answer::ok(person.to_fhir())));
    answer.ok_or_else(|| Problem::internal("a registration gave no record"))
}

pub fn submit<P: Person>(exchange: &Exchange) -> Result<Answer, Problem> {
    let bundle = exchange.resource("Bundle")?;
    let own = items(&bundle["entry"])
        .iter()
        .enumerate()
        .filter(|(_, entry)| entry["resource"]["resourceType"] == P::TYPE);
    let people = own
        .map(|(at, entry)| {
            admitted::<P>(
                exchange,
                &entry["resource"],
                &format!("Bundle.entry[{at}]: "),
            )
        })
        .collect::<Result<Vec<_>, _>>()?;
    if people.is_empty() {
        return Err(DomainError::Unprocessable(format!("the Bundle has no {}", P::TYPE)).into());
    }
    let (new, known) = register(exchange, people)?;
    Ok(exchange.bundle(
        "collection",
        new.len() + known.len(),
        new.iter().chain(&known).map(P::to_fhir),
    ))
}

pub fn validate<P: Person>(exchange: &Exchange) -> Result<Answer, Problem> {
    let faults = checked::<P>(exchange, &exchange.resource(P::TYPE)?)?
        .err()
        .unwrap_or_default();
    Ok(Answer::ok(fhir::outcome(faults.iter().map(|fault| {
        fhir::outcome_issue("error", "invalid", fault)
    }))))
}

pub fn read<P: Person>(exchange: &Exchange) -> Result<Answer, Problem> {
    Ok(Answer::ok(
        find::<P>(&exchange.app.ledger.snapshot(), exchange)?.to_fhir(),
    ))
}

pub fn update_patient(exchange: &Exchange) -> Result<Answer, Problem> {
    update(exchange, Patient::revised)
}

pub fn update_practitioner(exchange: &Exchange) -> Result<Answer, Problem> {
    update(exchange, Practitioner::revised)
}

fn update<P: Person>(exchange: &Exchange, revised: fn(P, P) -> P) -> Result<Answer, Problem> {
    let sent = admitted(exchange, &exchange.resource(P::TYPE)?, "")?;
    exchange.commit(move |transaction, own| {
        let person = revised(find(transaction, own)?, sent);
        person.put(transaction, None)?;
        own.audit(
            transaction,
            Action::Update,
            vec![person.own_key().path().into()],
        )
        .map(|()| Answer::ok(person.to_fhir()))
    })
}

pub fn remove<P: Person>(exchange: &Exchange) -> Result<Answer, Problem> {
    exchange.commit(|transaction, own| {
        let person: P = find(transaction, own)?;
        person.remove(transaction)?;
        own.audit(
            transaction,
            Action::Delete,
            vec![person.own_key().path().into()],
        )
        .map(|()| Answer::ok(Value::Null))
    })
}

pub fn search<P: Person>(exchange: &Exchange) -> Result<Answer, Problem> {
    exchange.take_only(&["identifier", "_id", "_count", "_offset"])?;
    let (snapshot, organization) = (exchange.app.ledger.snapshot(), exchange.organization()?);
    let mut found = match exchange
        .parameter("identifier")
        .map(|token| token.split_once('|').unwrap_or(("", token)))
    {
        None => P::every_in(&snapshot, organization.into())?,
        Some((system, value)) => {
            let is_known = if P::TYPE == Patient::TYPE {
                [MBI_SYSTEM, BENE_ID_SYSTEM].contains(&system)
            } else {
                fhir::is_npi_system(system)
            };
            if !is_known && !system.is_empty() {
                return Err(Problem::bad_request(
                    "identifier: a Patient is found by its MBI or bene id, and a Practitioner by its NPI",
                ));
            }
            let mbi = PatientId::mbi(value);
            Vec::from_iter(P::identified(
                &snapshot,
                organization,
                mbi.as_ref().map_or(value.trim(), PatientId::value),
            )?)
        }
    };
    found.retain(|person| exchange.parameter("_id").is_none_or(|id| id == person.id()));
    let number = |name, default| {
        exchange.parameter(name).map_or(Ok(default), |text| {
            text.parse::<usize>()
                .map_err(|_| Problem::bad_request(format!("{name} must be a whole number from 0")))
        })
    };
    let (skip, size) = (number("_offset", 0)?, number("_count", usize::MAX)?);
    let mut answer = exchange.bundle(
        "searchset",
        found.len(),
        found.iter().skip(skip).take(size).map(P::to_fhir),
    );
    if size > 0 && skip.saturating_add(size) < found.len() {
        answer.body["link"] = json!([{"relation": "next", "url": format!("{}/{}?_count={size}&_offset={}", exchange.base, P::TYPE, skip + size)}]);
    }
    Ok(answer)
}
