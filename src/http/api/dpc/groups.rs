//! `Group`: a provider's roster.

use serde_json::Value;

use super::{Answer, Exchange, Problem};
use crate::{
    domain::{
        access::audit::Action,
        patient_rosters::{Group, Roster, RosterChange},
    },
    storage::ledger::Record,
};

fn change(exchange: &Exchange, change: fn(&str) -> RosterChange) -> Result<Value, Problem> {
    let (group, now) = (
        Group::read(&exchange.resource("Group")?)?,
        exchange.app.clock.now(),
    );
    let roster = exchange.commit(move |transaction, own| {
        let (who, when) = (
            (&own.caller, own.organization()?),
            (own.app.attribution_policy(), transaction.time()),
        );
        Ok(Roster::change(
            transaction,
            who,
            change(&own.id),
            &group,
            own.provenance(),
            when,
        )?)
    })?;
    Ok(roster.to_fhir(now))
}

pub fn create(exchange: &Exchange) -> Result<Answer, Problem> {
    change(exchange, |_| RosterChange::Create).map(|group| exchange.created(group))
}

pub fn replace(exchange: &Exchange) -> Result<Answer, Problem> {
    change(exchange, |id| RosterChange::Replace(id)).map(Answer::ok)
}

pub fn add(exchange: &Exchange) -> Result<Answer, Problem> {
    change(exchange, |id| RosterChange::Add(id)).map(Answer::ok)
}

pub fn remove(exchange: &Exchange) -> Result<Answer, Problem> {
    change(exchange, |id| RosterChange::Remove(id)).map(Answer::ok)
}

pub fn read(exchange: &Exchange) -> Result<Answer, Problem> {
    let roster = Roster::find(
        &exchange.app.ledger.snapshot(),
        exchange.organization()?,
        &exchange.id,
    )?;
    Ok(Answer::ok(roster.to_fhir(exchange.app.clock.now())))
}

pub fn delete(exchange: &Exchange) -> Result<Answer, Problem> {
    exchange.commit(|transaction, own| {
        let roster = Roster::find(transaction, own.organization()?, &own.id)?;
        roster.delete(transaction)?;
        own.audit(
            transaction,
            Action::Delete,
            vec![roster.own_key().path().into()],
        )
        .map(|()| Answer::ok(Value::Null))
    })
}

pub fn search(exchange: &Exchange) -> Result<Answer, Problem> {
    exchange.take_only(&[
        "characteristic-value",
        "characteristic",
        "characteristic-code",
        "value",
        "member",
        "_id",
    ])?;
    let (mut rosters, now) = (
        Roster::every_in(
            &exchange.app.ledger.snapshot(),
            exchange.organization()?.into(),
        )?,
        exchange.app.clock.now(),
    );
    for (name, value) in exchange.query.iter().filter(|(_, value)| !value.is_empty()) {
        match name.as_str() {
            "member" => rosters.retain(|roster| {
                roster.listed(now).any(|member| {
                    value
                        .rsplit('/')
                        .next()
                        .is_some_and(|id| id.parse() == Ok(member.patient))
                })
            }),
            "_id" => rosters.retain(|roster| roster.id() == *value),
            "_format" | "_pretty" => {}
            // The 2019 page spreads the code and the NPI over two parameters. Either may have a system.
            _ => {
                let npis: Vec<_> = value
                    .split('$')
                    .filter_map(|half| half.rsplit('|').next())
                    .filter(|&code| code != "attributed-to")
                    .collect();
                rosters.retain(|roster| npis.iter().all(|&npi| npi == roster.npi));
            }
        }
    }
    Ok(exchange.bundle(
        "searchset",
        rosters.len(),
        rosters.iter().map(|roster| roster.to_fhir(now)),
    ))
}
