//! Who is asking, and what they may see.

use std::{fmt, net::IpAddr, sync::Arc};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    OrgId, Permissions, Right, Scopes,
    credentials::{Organization, Stored},
};
use crate::{
    domain::{
        fhir_search::{Clearance, Visibility},
        registry::Npi,
    },
    fhir::ResourceType,
    storage::{self, ledger::Records},
};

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

#[derive(Clone, Debug)]
pub struct Caller {
    pub(super) actor: Actor,
    pub(super) organization: Option<OrgId>,
    /// The organization's, as the operator set it.
    pub(super) npi: Option<Npi>,
    pub(super) scopes: Option<Arc<Scopes>>,
    pub address: Option<IpAddr>,
}

/// A caller lacks a right. It names the scope that would give it, if one would.
#[derive(Debug, thiserror::Error)]
#[error("{}", if .0.is_empty() { "your role does not include this page".into() } else { format!("this needs the scope {}", .0) })]
pub struct Denied(String);

impl Denied {
    pub fn for_role() -> Self {
        Self(String::new())
    }

    pub fn reading(kind: ResourceType) -> Self {
        Self(if kind.is_in_directory() {
            format!("system/{kind}.{}", Permissions::READ)
        } else {
            Right::Admin.name().into()
        })
    }
}

impl Caller {
    pub fn anonymous(address: Option<IpAddr>) -> Self {
        Self {
            actor: Actor::Anonymous,
            organization: None,
            npi: None,
            scopes: None,
            address,
        }
    }

    pub fn operator(address: Option<IpAddr>) -> Self {
        Self {
            actor: Actor::Operator,
            organization: Some(OrgId::BUILT_IN),
            npi: None,
            scopes: None,
            address,
        }
    }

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

    /// The id of the client or token that stands behind the call.
    pub(super) fn credential(&self) -> Option<Uuid> {
        match self.actor {
            Actor::Client(id) | Actor::Token(id) | Actor::User(id) => Some(id),
            Actor::Anonymous | Actor::Operator => None,
        }
    }

    pub fn is_anonymous(&self) -> bool {
        self.actor == Actor::Anonymous
    }

    pub fn require(&self, right: Right) -> Result<(), Denied> {
        if self.has(right) {
            Ok(())
        } else {
            Err(Denied(right.name().into()))
        }
    }

    /// A mode more than a right, so the operator's does not imply it.
    pub fn is_provisioning(&self) -> bool {
        self.scopes
            .as_ref()
            .is_some_and(|scopes| scopes.names(Right::Provisioning))
    }

    /// A token is held to its scopes even for public data. Whether a caller without one gets this far is the
    /// route's business.
    pub fn may(&self, wanted: Permissions, kind: ResourceType) -> Result<(), Denied> {
        if !kind.is_in_directory() {
            self.require(Right::Admin)?;
        }
        match &self.scopes {
            Some(scopes) if !scopes.permit(kind.name(), wanted) => {
                Err(Denied(format!("system/{kind}.{wanted}")))
            }
            _ => Ok(()),
        }
    }

    /// The organization with whose own records of this type the caller may do that.
    pub fn organization_with(&self, kind: &str, wanted: Permissions) -> Result<OrgId, Denied> {
        let organization = self.organization.filter(|_| {
            self.scopes
                .as_ref()
                .is_none_or(|scopes| scopes.permit(kind, wanted))
        });
        organization.ok_or_else(|| Denied(format!("system/{kind}.{wanted}")))
    }

    /// Likewise, but a read scope will do: the prior-authorization reference server's clients have no other.
    pub fn organization_for(&self, kind: &str, wanted: Permissions) -> Result<OrgId, Denied> {
        self.organization_with(kind, Permissions::READ)
            .or_else(|_| self.organization_with(kind, wanted))
    }

    pub fn visibility(&self) -> Visibility {
        let is_operator = self.has(Right::Admin);
        let may_read = |kind: &ResourceType| {
            is_operator
                || kind.is_in_directory()
                    && self
                        .scopes
                        .as_ref()
                        .is_none_or(|scopes| scopes.permit(kind.name(), Permissions::READ))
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

    fn has(&self, right: Right) -> bool {
        self.actor == Actor::Operator
            || self.scopes.as_ref().is_some_and(|scopes| scopes.has(right))
    }
}
