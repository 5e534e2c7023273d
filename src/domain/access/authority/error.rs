//! Why a request's credentials were refused.

use crate::{
    domain::access::{
        Algorithm, Scopes, assertion::AssertionError, key_sets::KeySetError, throttle::RetryAfter,
    },
    storage::StorageError,
};

/// Why a caller is not let in, or gets no token.
#[derive(Debug, thiserror::Error)]
pub enum AuthError {
    #[error("{0}")]
    BadCredentials(String),
    /// None of the requested scopes is among these, which the client may have.
    #[error("none of the requested scopes is allowed; this client may ask for: {0}")]
    NoScope(Scopes),
    /// The address failed too often, and must wait this many seconds.
    #[error("too many failed attempts: wait {0} seconds")]
    Throttled(u32),
    /// The caller is over this limit of requests per minute, and must wait this many seconds.
    #[error("more than {0} requests in a minute: wait {1} seconds")]
    RateLimited(u32, u32),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// What is wrong with a token, or with the client or key that an assertion names.
#[derive(Debug, thiserror::Error)]
pub(super) enum CredentialError {
    #[error("the token is unknown, expired or removed")]
    UnknownToken,
    #[error("the token has expired")]
    BearerTokenExpired,
    #[error("the access token has expired: ask for a new one")]
    AccessTokenExpired,
    #[error("the credential behind this access token was removed or changed")]
    AccessTokenRevoked,
    #[error("a client token is no access token: exchange a signed assertion at /auth/token")]
    ClientTokenAsBearer,
    #[error("the client token has expired")]
    ClientTokenExpired,
    #[error("iss is neither a registered client's id nor a client token")]
    UnknownIssuer,
    #[error("this client awaits the operator's approval")]
    ClientPending,
    #[error("the client's JWKS URL cannot be used: {0}")]
    KeySet(KeySetError),
    #[error("kid names none of the client's {} keys, by kid, id or thumbprint", .0.name())]
    UnknownKid(Algorithm),
    #[error("kid names more than one of the client's keys")]
    AmbiguousKid,
    #[error("the signature does not match the key that kid names")]
    BadSignature,
    #[error("jti was used before: give each assertion a new one")]
    Replayed,
    // Only DPC's dry run reports the rest.
    #[error("kid must be the id of a Key")]
    KidIsNotAnId,
    #[error("iss must be the client token itself, not its id")]
    IssuerIsAnId,
    #[error("jti was used before")]
    WouldBeReplayed,
}

impl From<CredentialError> for AuthError {
    fn from(error: CredentialError) -> Self {
        Self::BadCredentials(error.to_string())
    }
}

impl From<AssertionError> for AuthError {
    fn from(error: AssertionError) -> Self {
        Self::BadCredentials(error.to_string())
    }
}

impl From<RetryAfter> for AuthError {
    fn from(retry: RetryAfter) -> Self {
        Self::Throttled(retry.seconds)
    }
}
