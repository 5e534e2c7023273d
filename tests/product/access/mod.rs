//! Credentials, tokens, open mode and the audit trail.

mod audit;
mod credentials;
mod open_mode;
mod tokens;
