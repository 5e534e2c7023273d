//! Brings an approval back to the queue when one of its providers is barred or suspended later.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::{Authorization, AuthorizationChange, Decider, ItemDecision, decision::Verdict};
use crate::{
    domain::{
        access::{
            Caller, Organization,
            audit::{self, AuditAction, AuditEvent},
        },
        registry::{AskedParty, Audience, Provider, Reliance, StandingChange, Subject},
    },
    storage::{
        Result,
        ledger::{Ledger, Record, Records, Transaction},
    },
    system::clock::utc_date,
};

/// Why a provider's approvals no longer hold, and since when that is so.
#[derive(Clone)]
struct Objection {
    since: Timestamp,
    text: String,
}

/// Pends the approvals in force that were given before their provider lost their standing. One
/// that a reviewer gave afterward stays.
pub fn recall_approvals(ledger: &Ledger, now: Timestamp) -> Result<()> {
    let snapshot = ledger.snapshot();
    let today = utc_date(now);
    let mut due = Vec::new();
    for organization in Organization::all_ids(&snapshot)? {
        let mut by_provider = BTreeMap::<Subject, Vec<_>>::new();
        for (provider, seq) in Authorization::providers_of_grants(&snapshot, organization, today)? {
            by_provider.entry(provider).or_default().push(seq);
        }
        for (provider, seqs) in by_provider {
            let Some(objection) = objection_to(&snapshot, provider)? else {
                continue;
            };
            for seq in seqs {
                let number = snapshot.entry(seq)?.header.key.id().to_owned();
                due.push((organization, number, objection.clone()));
            }
        }
    }
    ledger.commit_in_batches(due, |transaction, (organization, number, objection)| {
        match Authorization::get_in(transaction, organization.into(), &number)? {
            Some(authorization) => recall(transaction, authorization, &objection),
            None => Ok(()),
        }
    })
}

fn objection_to(records: &impl Records, subject: Subject) -> Result<Option<Objection>> {
    let provider = Provider::gather(records, std::slice::from_ref(&subject))?;
    let known_as = provider
        .npis
        .first()
        .map_or(subject, |&npi| Subject::Npi(npi));
    let Some(change) = records.get(&StandingChange::key(&known_as.to_string()))? else {
        return Ok(None);
    };
    let assessment = provider.assess(records, Audience::Public, &AskedParty::default())?;
    Ok(assessment
        .objection(Reliance::KeepingAnApproval)
        .map(|reason| Objection {
            since: change.time(),
            text: format!(
                "the standing of {known_as} changed after the approval: {}",
                reason.text
            ),
        }))
}

fn recall(
    transaction: &mut Transaction,
    mut authorization: Authorization,
    objection: &Objection,
) -> Result<()> {
    let at = transaction.time();
    let current = authorization.current_mut();
    let mut is_recalled = false;
    for line in &mut current.lines {
        let is_in_force = line
            .decision
            .verdict
            .grant()
            .is_some_and(|grant| grant.end >= utc_date(at));
        // A decision that is dated in the future was made by a wrong clock, so its time proves nothing.
        let knew_of_it = line.decision.is_reviewed()
            && line.decision.at > objection.since
            && line.decision.at <= at;
        if is_in_force && !knew_of_it {
            line.decide(ItemDecision {
                holds: vec![objection.text.clone()],
                note: Some("This approval is under review again.".into()),
                ..ItemDecision::new(Verdict::Pended, Decider::Recall, at)
            });
            is_recalled = true;
        }
    }
    if !is_recalled {
        return Ok(());
    }
    current.answered = at;
    current.revision += 1;
    authorization.save(transaction, AuthorizationChange::Decided)?;
    let event = AuditEvent::new(&Caller::operator(None), AuditAction::Decide)
        .on([authorization.audit_name()])
        .saying("brought back to the queue, because a provider's standing changed");
    audit::record(transaction, &event)
}
