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
mod signing;
mod throttle;

pub use assertion::{Algorithm, JWT_BEARER};
pub use authority::{ACCESS_TOKEN_SECONDS, Authority, AuthoritySettings, Refusal, Registration, TokenRequest};
pub use caller::{Caller, Denied};
pub use credentials::{OrgId, Role, credential_terms};
pub use keys::KeySource;
pub use owner::Owner;
pub use scopes::{Permissions, Right, Scopes};
pub use seal::Seal;
pub use secret::{admin_token, hex, sha256_hex};
pub use signing::SigningKey;
