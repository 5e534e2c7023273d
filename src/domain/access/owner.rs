//! A caller, remembered for work that outlives the request: a job, a schedule or a subscription.

use std::{fmt, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    Caller, Denied, OrgId, Right, Scopes,
    caller::Actor,
    credentials::{AccessRecord, Organization, SmartClient, StoredToken},
};
use crate::storage::{self, ledger::Records};

/// The stored identity of whoever started some work. It gives no rights by itself:
/// [`Owner::caller`] works out what they may still do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Owner {
    actor: Actor,
    organization: Option<OrgId>,
    /// The scopes of the token that started the work.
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

    /// Tells whether both have the same credential, or both are the operator. Any two anonymous
    /// owners also count as the same.
    pub fn is(&self, other: &Self) -> bool {
        self.actor == other.actor
    }

    pub fn organization(&self) -> Option<OrgId> {
        self.organization
    }

    /// Tells whether the owner's organization has been removed.
    pub fn has_lost_organization(&self, records: &impl Records) -> storage::Result<bool> {
        match self.organization {
            Some(id) => Ok(Organization::find(records, id)?.is_none()),
            None => Ok(false),
        }
    }

    /// Returns the owner as a caller, with those of its scopes that its credential still has.
    /// Returns `None` once that credential is removed or expired, and always for a console user.
    pub fn caller(
        &self,
        records: &impl Records,
        now: Timestamp,
    ) -> storage::Result<Option<Caller>> {
        let allowed = match self.actor {
            Actor::Anonymous => return Ok(Some(Caller::anonymous(None))),
            Actor::Operator => return Ok(Some(Caller::operator(None))),
            Actor::User(_) => None,
            Actor::Client(id) => SmartClient::by_id(records, id)?.map(|client| client.scope),
            Actor::Token(id) => StoredToken::by_id(records, id)?
                .filter(|token| !token.has_expired(now))
                .map(|token| token.scope),
        };
        let Some(allowed) = allowed else {
            return Ok(None);
        };
        let Some(asked) = &self.scopes else {
            return Ok(None);
        };
        let Some(organization) = self.organization else {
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

    /// Fails if the owner could see restricted content and `caller` cannot, so that what was made
    /// with that right is not handed to a token without it.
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
