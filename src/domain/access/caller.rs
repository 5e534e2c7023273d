//! Who is asking, and what they may see.

use std::{fmt, net::IpAddr, sync::Arc};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    OrgId, Permissions, Right, Scopes,
    credentials::{AccessRecord, Organization},
};
use crate::{
    domain::{
        fhir_search::{Clearance, Visibility},
        registry::Npi,
    },
    fhir::ResourceType,
    storage::{self, ledger::Records},
};

/// The credential or person behind a request, as the audit trail names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Actor {
    Anonymous,
    /// Whoever holds the data folder or its admin token, or anyone at all in open mode.
    Operator,
    Client(Uuid),
    Token(Uuid),
    /// A person in the console.
    User(Uuid),
}

impl fmt::Display for Actor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Anonymous => formatter.write_str("anonymous"),
            Self::Operator => formatter.write_str("operator"),
            Self::Client(id) => write!(formatter, "client/{id}"),
            Self::Token(id) => write!(formatter, "token/{id}"),
            Self::User(id) => write!(formatter, "user/{id}"),
        }
    }
}

/// The sender of a request, with the organization and the scopes that its credentials give it.
#[derive(Clone, Debug)]
pub struct Caller {
    pub(super) actor: Actor,
    pub(super) organization: Option<OrgId>,
    /// The organization's NPI, as the operator set it.
    pub(super) npi: Option<Npi>,
    /// The credential's scopes. Anonymous callers and the operator have none.
    pub(super) scopes: Option<Arc<Scopes>>,
    pub address: Option<IpAddr>,
}

/// The error for a caller who lacks a right.
#[derive(Debug, thiserror::Error)]
pub enum Denied {
    /// The caller lacks this scope.
    #[error("this needs the scope {0}")]
    Scope(String),
    /// A console user's role does not allow the page.
    #[error("your role does not include this page")]
    Role,
}

impl Denied {
    pub fn for_role() -> Self {
        Self::Role
    }

    /// Names the scope that is needed to read resources of this type.
    pub fn setup(kind: ResourceType) -> Self {
        if kind.is_in_directory() {
            Self::for_permissions(kind.name(), Permissions::READ)
        } else {
            Self::for_right(Right::Admin)
        }
    }

    fn for_right(right: Right) -> Self {
        Self::Scope(right.name().into())
    }

    fn for_permissions(kind: &str, wanted: Permissions) -> Self {
        Self::Scope(format!("system/{kind}.{wanted}"))
    }
}

impl Caller {
    /// Makes a caller who gave no credentials.
    pub fn anonymous(address: Option<IpAddr>) -> Self {
        Self {
            actor: Actor::Anonymous,
            organization: None,
            npi: None,
            scopes: None,
            address,
        }
    }

    /// Makes a caller who has every right, and acts for the built-in organization.
    pub fn operator(address: Option<IpAddr>) -> Self {
        Self {
            actor: Actor::Operator,
            organization: Some(OrgId::BUILT_IN),
            npi: None,
            scopes: None,
            address,
        }
    }

    /// Makes a caller who acts for an organization, within `scopes`.
    pub(super) fn member(
        records: &impl Records,
        actor: Actor,
        organization: OrgId,
        scopes: Arc<Scopes>,
    ) -> storage::Result<Self> {
        let npi = Organization::by_id(records, organization.0)?.and_then(|found| found.npi);
        Ok(Self {
            actor,
            organization: Some(organization),
            npi,
            scopes: Some(scopes),
            address: None,
        })
    }

    /// Returns the id of the client, token or user behind the request.
    pub(super) fn credential(&self) -> Option<Uuid> {
        match self.actor {
            Actor::Client(id) | Actor::Token(id) | Actor::User(id) => Some(id),
            Actor::Anonymous | Actor::Operator => None,
        }
    }

    pub fn is_anonymous(&self) -> bool {
        self.actor == Actor::Anonymous
    }

    /// Fails unless the caller has this right. The operator has them all.
    pub fn require(&self, right: Right) -> Result<(), Denied> {
        if self.has(right) {
            Ok(())
        } else {
            Err(Denied::for_right(right))
        }
    }

    /// Tells whether the token has the `scim-provisioning` scope itself. That scope changes how
    /// SCIM behaves, so being the operator does not imply it.
    pub fn is_provisioning(&self) -> bool {
        self.scopes
            .as_ref()
            .is_some_and(|scopes| scopes.lists(Right::Provisioning))
    }

    /// Fails unless the caller may do this with resources of this type. A token is held to its
    /// scopes even for public data. An anonymous caller passes for every directory type, whatever
    /// `wanted` is, so the route must decide whether to admit one.
    pub fn may(&self, wanted: Permissions, kind: ResourceType) -> Result<(), Denied> {
        if !kind.is_in_directory() {
            self.require(Right::Admin)?;
        }
        if !self.scopes_permit(kind.name(), wanted) {
            return Err(Denied::for_permissions(kind.name(), wanted));
        }
        Ok(())
    }

    /// Returns the caller's organization, if the caller may do `wanted` with that organization's
    /// own records of type `kind`. Use the result to choose the space that is read or written.
    pub fn organization_with(&self, kind: &str, wanted: Permissions) -> Result<OrgId, Denied> {
        match self.organization {
            Some(organization) if self.scopes_permit(kind, wanted) => Ok(organization),
            _ => Err(Denied::for_permissions(kind, wanted)),
        }
    }

    /// Does what [`Self::organization_with`] does, but also accepts a read scope, even for a write.
    /// The clients of the prior-authorization reference server have no other.
    pub fn organization_for(&self, kind: &str, wanted: Permissions) -> Result<OrgId, Denied> {
        self.organization_with(kind, Permissions::READ)
            .or_else(|_| self.organization_with(kind, wanted))
    }

    /// Returns the resource types that the caller may read, and the restricted content it may see.
    pub fn visibility(&self) -> Visibility {
        let is_admin = self.has(Right::Admin);
        let may_read = |kind: &ResourceType| {
            is_admin
                || (kind.is_in_directory() && self.scopes_permit(kind.name(), Permissions::READ))
        };
        let clearance = match self.organization {
            _ if self.has(Right::Restricted) => Clearance::Full,
            Some(organization) => Clearance::Consented {
                organization: organization.to_string(),
                npi: self.npi.map(Into::into),
            },
            None => Clearance::None,
        };
        Visibility {
            kinds: ResourceType::ALL.iter().copied().filter(may_read).collect(),
            clearance,
        }
    }

    /// Tells whether the scopes allow this. It is true for a caller who has none, which includes
    /// an anonymous one.
    fn scopes_permit(&self, kind: &str, wanted: Permissions) -> bool {
        self.scopes
            .as_ref()
            .is_none_or(|scopes| scopes.permit(kind, wanted))
    }

    fn has(&self, right: Right) -> bool {
        self.actor == Actor::Operator
            || self.scopes.as_ref().is_some_and(|scopes| scopes.has(right))
    }
}
