//! Who may do what: organizations, their credentials, token checks and the audit trail.
//!
//! [`Authority`] turns a token into a [`Caller`], and [`ConsoleSessions`] does the same for a
//! person in the console. A caller's organization comes from its credentials, never from the
//! request.

mod assertion;
pub mod audit;
mod authority;
mod caller;
mod credentials;
#[cfg(any(test, fuzzing))]
mod fuzz_targets;
mod key_sets;
mod keys;
pub mod manage;
mod owner;
mod password;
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
    ACCESS_TOKEN_SECONDS, AuthError, Authority, AuthoritySettings, RegistrationMode, TokenRequest,
};
pub use caller::{Caller, Denied};
pub use credentials::{
    ClientStatus, Grant, OrgId, Organization, Role, StoredKey, StoredToken, TokenKind,
};
#[cfg(any(test, fuzzing))]
pub use fuzz_targets::{fuzz_jwt, fuzz_keys};
pub use keys::{KeySource, is_elliptic};
pub use owner::Owner;
pub use scopes::{Permissions, Right, Scopes};
pub use seal::TicketSigner;
pub use secret::{admin_token, hex, sha256_hex};
pub use sessions::{ConsoleSession, ConsoleSessions};
pub use signing::SigningKey;
pub use throttle::network;

/// Lists the kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![
        RecordKind::of::<credentials::Organization>(),
        RecordKind::of::<credentials::SmartClient>(),
        RecordKind::of::<credentials::StoredKey>(),
        RecordKind::of::<credentials::StoredToken>(),
        RecordKind::of::<credentials::User>(),
        RecordKind::without_terms(audit::HEAD_KIND),
        RecordKind::without_terms(audit::UNFINISHED_KIND),
    ]
}
