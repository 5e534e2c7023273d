//! Who is asking, and what they may see.

use std::{net::IpAddr, sync::Arc};

use uuid::Uuid;

use super::{OrgId, Permissions, Right, Scopes};
use crate::{fhir::ResourceType, resources::Sight, store::Space};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Actor {
    Anonymous,
    /// Whoever holds the data folder or its admin token, or anyone at all in open mode.
    Operator,
    Client(Uuid),
    Token(Uuid),
}

#[derive(Clone, Debug)]
pub struct Caller {
    pub(super) actor: Actor,
    pub(super) organization: Option<OrgId>,
    pub(super) scopes: Option<Arc<Scopes>>,
    pub address: Option<IpAddr>,
}

/// A caller lacks a right. It names the scope that would give it.
#[derive(Debug, thiserror::Error)]
#[error("this needs the scope {0}")]
pub struct Denied(String);

impl Caller {
    pub fn anonymous(address: Option<IpAddr>) -> Self {
        Self { actor: Actor::Anonymous, organization: None, scopes: None, address }
    }

    pub fn operator(address: Option<IpAddr>) -> Self {
        Self { actor: Actor::Operator, organization: Some(OrgId::BUILT_IN), scopes: None, address }
    }

    /// The id of the client or token that stands behind the call.
    pub(super) fn credential(&self) -> Option<Uuid> {
        match self.actor {
            Actor::Client(id) | Actor::Token(id) => Some(id),
            Actor::Anonymous | Actor::Operator => None,
        }
    }

    pub fn require(&self, right: Right) -> Result<(), Denied> {
        let has_right = self.actor == Actor::Operator || self.scopes.as_ref().is_some_and(|scopes| scopes.has(right));
        if has_right { Ok(()) } else { Err(Denied(right.name().into())) }
    }

    /// A token is held to its scopes even for public data. Whether a caller without one gets this far is the
    /// route's business.
    pub fn sight(&self, kind: ResourceType, wanted: Permissions) -> Result<Sight, Denied> {
        let space = if kind.is_in_directory() {
            Space::Public
        } else {
            self.require(Right::Admin).map(|()| Space::Operator)?
        };
        if self.scopes.as_ref().is_some_and(|scopes| !scopes.permit(kind.name(), wanted)) {
            return Err(Denied(format!("system/{kind}.{wanted}")));
        }
        Ok(Sight { space, sees_restricted: self.require(Right::Restricted).is_ok() })
    }
}
