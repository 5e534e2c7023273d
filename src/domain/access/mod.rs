//! Who may do what: organizations, their credentials, the one token check, and the audit trail.

mod assertion;
pub mod audit;
mod authority;
mod caller;
mod credentials;
mod key_sets;
mod keys;
pub mod manage;
mod owner;
mod scopes;
mod seal;
mod secret;
pub mod self_service;
mod sessions;
mod signing;
mod throttle;

use crate::storage::ledger::RecordKind;
pub use assertion::{Algorithm, JWT_BEARER, check_form};
pub use authority::{
    ACCESS_TOKEN_SECONDS, AuthError, Authority, AuthoritySettings, Registration, TokenRequest,
};
pub use caller::{Caller, Denied};
pub use credentials::{
    ClientStatus, Grant, OrgId, Organization, Role, StoredKey, Token, TokenKind,
};
pub use keys::{KeySource, is_elliptic};
pub use owner::Owner;
pub use scopes::{Permissions, Right, Scopes};
pub use seal::Seal;
pub use secret::{admin_token, hex, sha256_hex};
pub use sessions::{Session, Sessions};
pub use signing::SigningKey;
pub use throttle::network;

/// The kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![
        RecordKind::of::<credentials::Organization>(),
        RecordKind::of::<credentials::Client>(),
        RecordKind::of::<credentials::StoredKey>(),
        RecordKind::of::<credentials::Token>(),
        RecordKind::of::<credentials::User>(),
        RecordKind::without_terms(audit::HEAD_KIND),
        RecordKind::without_terms(audit::UNFINISHED_KIND),
    ]
}
