//! What the operator can ask to have done to organizations and credentials.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::domain::{
    access::{Grant, KeySource, OrgId, Role, Scopes},
    registry::Npi,
};

/// A kind of record that the operator manages.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum ManagedKind {
    Organization,
    Client,
    Key,
    Token,
    User,
}

/// A change to the providers for whom an organization is given claims.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ProviderApproval {
    /// Approves these, and from then on no others than the approved.
    Add(Vec<Npi>),
    Remove(Vec<Npi>),
    /// Lifts the limit.
    Any,
}

/// One change or listing, as the command line and the console send it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ManageRequest {
    AddOrganization {
        name: String,
        npi: Option<Npi>,
    },
    /// Gives the grants to an organization, or takes them away if `are_given` is false.
    SetGrants {
        org: OrgId,
        grants: Vec<Grant>,
        are_given: bool,
    },
    SetProviders {
        org: OrgId,
        change: ProviderApproval,
    },
    /// Adds a client that is already approved.
    AddClient {
        org: OrgId,
        keys: KeySource,
        scope: Scopes,
    },
    /// Approves a client. Without a `scope`, an approved client keeps its scope and a pending one
    /// gets `system/*.*`.
    ApproveClient {
        id: Uuid,
        scope: Option<Scopes>,
    },
    /// Adds public keys to a client or, without one, to the organization's client tokens.
    AddKeys {
        org: Option<OrgId>,
        client: Option<Uuid>,
        keys: KeySource,
    },
    /// Adds a bearer token if there is a `scope`, and otherwise a client token. Without `days`, a
    /// bearer token never expires and a client token lasts a year.
    AddToken {
        org: OrgId,
        scope: Option<Scopes>,
        label: Option<String>,
        days: Option<u16>,
    },
    /// Adds a console user with a random password.
    AddUser {
        name: String,
        role: Role,
        org: Option<OrgId>,
    },
    /// Gives a user a new random password, which ends their sessions.
    ResetPassword {
        id: Uuid,
    },
    /// Lists the records of one organization, or of all.
    List {
        noun: ManagedKind,
        org: Option<OrgId>,
    },
    /// Removes a record and everything that it owns.
    Remove {
        noun: ManagedKind,
        id: Uuid,
    },
    /// Lists the credentials that this one made, and those that they made.
    ListMadeBy {
        id: Uuid,
    },
    /// Removes a credential and all that [`Self::ListMadeBy`] lists.
    RemoveWithMade {
        noun: ManagedKind,
        id: Uuid,
    },
}

impl ManageRequest {
    /// Returns the organization whose grants this request changes, or that it removes.
    pub(super) fn affected_organization(&self) -> Option<OrgId> {
        match *self {
            Self::SetGrants { org, .. } => Some(org),
            Self::Remove {
                noun: ManagedKind::Organization,
                id,
            } => Some(OrgId(id)),
            _ => None,
        }
    }
}
