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

pub use assertion::{Algorithm, JWT_BEARER, check_form};
pub use authority::{
    ACCESS_TOKEN_SECONDS, AuthError, Authority, AuthoritySettings, Registration, TokenRequest,
};
pub use caller::{Caller, Denied};
pub use credentials::{
    ClientStatus, Grant, OrgId, Organization, Role, StoredKey, Token, TokenKind, credential_terms,
};
pub use keys::{KeySource, is_elliptic};
pub use owner::Owner;
pub use scopes::{Permissions, Right, Scopes};
pub use seal::Seal;
pub use secret::{admin_token, hex, sha256_hex};
pub use sessions::{Session, Sessions};
pub use signing::SigningKey;
pub use throttle::network;
