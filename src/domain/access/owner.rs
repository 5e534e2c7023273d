//! A caller, remembered for work that outlives the request: a job, a schedule or a subscription.

use std::{fmt, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    Caller, Denied, OrgId, Right, Scopes,
    caller::Actor,
    credentials::{Client, Organization, Stored, Token},
};
use crate::storage::{self, ledger::Records};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Owner {
    actor: Actor,
    organization: Option<OrgId>,
    /// Those of the token that asked.
    scopes: Option<Scopes>,
}

impl Owner {
    pub fn of(caller: &Caller) -> Self {
        Self {
            actor: caller.actor,
            organization: caller.organization,
            scopes: caller.scopes.as_deref().cloned(),
        }
    }

    /// Whether both are the same client, the same bearer token, or the operator.
    pub fn is(&self, other: &Self) -> bool {
        self.actor == other.actor
    }

    pub fn organization(&self) -> Option<OrgId> {
        self.organization
    }

    pub fn has_lost_organization(&self, records: &impl Records) -> storage::Result<bool> {
        self.organization.map_or(Ok(false), |id| {
            Ok(Organization::find(records, id)?.is_none())
        })
    }

    /// The owner with the rights that are still theirs, or `None` once their credential is removed or expired.
    pub fn caller(
        &self,
        records: &impl Records,
        now: Timestamp,
    ) -> storage::Result<Option<Caller>> {
        let allowed = match self.actor {
            Actor::Anonymous => return Ok(Some(Caller::anonymous(None))),
            Actor::Operator => return Ok(Some(Caller::operator(None))),
            Actor::User(_) => None,
            Actor::Client(id) => Client::by_id(records, id)?.map(|client| client.scope),
            Actor::Token(id) => Token::by_id(records, id)?
                .filter(|token| !token.has_expired(now))
                .map(|token| token.scope),
        };
        let (Some(allowed), Some(asked), Some(organization)) =
            (allowed, &self.scopes, self.organization)
        else {
            return Ok(None);
        };
        let scopes = if allowed == *asked {
            allowed
        } else {
            allowed.grant(&asked.to_string())
        };
        Caller::member(records, self.actor, organization, Arc::new(scopes)).map(Some)
    }

    pub fn is_operator(&self) -> bool {
        self.actor == Actor::Operator
    }

    /// What was made with the right to restricted content is not handed to a token without it.
    pub fn require_clearance_of(&self, caller: &Caller) -> Result<(), Denied> {
        let was_cleared = self
            .scopes
            .as_ref()
            .is_some_and(|scopes| scopes.has(Right::Restricted));
        if was_cleared {
            caller.require(Right::Restricted)
        } else {
            Ok(())
        }
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.actor.fmt(formatter)
    }
}
