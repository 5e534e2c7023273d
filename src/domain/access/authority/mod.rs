//! Turns a bearer token into a [`Caller`], and limits how often callers may ask and fail.
//!
//! Every protocol's tokens are checked here, and nowhere else.

mod error;
mod exchange;

use std::{collections::HashMap, net::IpAddr, sync::Arc};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

pub use error::AuthError;
use error::CredentialError;
pub use exchange::TokenRequest;

use super::{
    Caller, Denied, StoredToken, TokenKind,
    audit::{self, AuditAction, AuditEvent, AuditOutcome},
    caller::Actor,
    key_sets::KeySetCache,
    secret::{Sha256Digest, sha256},
    throttle::{Attempt, Throttle},
};
use crate::{
    storage::{
        self,
        ledger::{Ledger, Records, Snapshot},
        log::{Key, Seq},
    },
    system::{clock::Clock, http_client::Outbound},
};

/// How long an access token lasts.
pub const ACCESS_TOKEN_SECONDS: i64 = 300;

/// What happens when a client registers itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RegistrationMode {
    /// The client waits for the operator's approval.
    Approval,
    /// The client gets `system/*.*` at once.
    Automatic,
    /// Clients cannot register themselves.
    Off,
}

/// The operator's token, and the rate limits.
pub struct AuthoritySettings {
    pub admin_token: String,
    pub failed_attempts_per_minute: u32,
    /// The limit for each credential. Zero means no limit.
    pub requests_per_minute: u32,
    /// The limit for each address that sends no credentials. Zero means no limit.
    pub public_requests_per_minute: u32,
}

/// A short-lived token that was issued for a signed assertion.
///
/// These are kept only in memory, so a restart ends them and clients ask again.
#[derive(Clone)]
struct AccessToken {
    caller: Caller,
    /// When the token expires, in seconds since 1970.
    expires: i64,
    /// The versions of the credentials that earned it. It ends when any is changed or removed.
    credential_versions: Arc<[(Key, Seq)]>,
}

impl AccessToken {
    fn is_revoked(&self, snapshot: &Snapshot) -> storage::Result<bool> {
        for (key, seq) in self.credential_versions.iter() {
            if snapshot.get(key)?.is_none_or(|entry| entry.seq != *seq) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// What looking up a bearer token found.
enum TokenCheck {
    Valid(Caller),
    /// The token is refused. The caller is its holder as far as known, for the audit trail only.
    Refused(Caller, CredentialError),
}

/// Issues access tokens, and checks every kind of token.
pub struct Authority {
    ledger: Arc<Ledger>,
    outbound: Arc<Outbound>,
    clock: Clock,
    admin_digest: Sha256Digest,
    /// The access tokens that were issued, by the digest of their secret.
    access_tokens: RwLock<HashMap<Sha256Digest, AccessToken>>,
    key_sets: KeySetCache,
    failures: Throttle,
    requests: Throttle,
    public_requests: Throttle,
}

impl Authority {
    pub fn new(
        ledger: Arc<Ledger>,
        outbound: Arc<Outbound>,
        clock: Clock,
        settings: &AuthoritySettings,
    ) -> Self {
        Self {
            ledger,
            outbound,
            clock,
            admin_digest: sha256(settings.admin_token.as_bytes()),
            access_tokens: RwLock::default(),
            key_sets: KeySetCache::default(),
            failures: Throttle::new(settings.failed_attempts_per_minute),
            requests: Throttle::new(settings.requests_per_minute),
            public_requests: Throttle::new(settings.public_requests_per_minute),
        }
    }

    /// Returns the holder of a bearer token. A refusal is audited under the name `route`.
    pub async fn authenticate(
        &self,
        bearer: &str,
        address: Option<IpAddr>,
        route: &str,
    ) -> Result<Caller, AuthError> {
        match self.check_token(bearer)? {
            // Failures from the same address never block a valid token: secrets this long cannot
            // be guessed, and unrelated callers can share an address.
            TokenCheck::Valid(holder) => Ok(Caller { address, ..holder }),
            TokenCheck::Refused(holder, error) => {
                let holder = Caller { address, ..holder };
                let event = AuditEvent::new(&holder, AuditAction::Authenticate).on([route]);
                let cause = error.to_string();
                self.record_failure(event, address, Attempt::Bearer, &cause)
                    .await?;
                Err(AuthError::BadCredentials(cause))
            }
        }
    }

    /// Records that a caller with valid credentials asked for more than they may have.
    pub async fn note_denial(
        &self,
        caller: &Caller,
        route: &str,
        denied: &Denied,
    ) -> Result<(), AuthError> {
        let event = AuditEvent::new(caller, AuditAction::Authorize).on([route]);
        let attempt = Attempt::Denied(caller.credential());
        self.record_failure(event, caller.address, attempt, &denied.to_string())
            .await
    }

    /// Counts a request against the limit of its credential or, without one, of its address. The
    /// operator has no limit.
    pub fn admit_request(&self, caller: &Caller) -> Result<(), AuthError> {
        let (throttle, address) = if caller.is_anonymous() {
            (&self.public_requests, caller.address)
        } else {
            (&self.requests, None)
        };
        if throttle.limit == 0 || caller.actor == Actor::Operator {
            return Ok(());
        }
        let attempt = Attempt::Request(caller.credential());
        let now = self.clock.now();
        throttle
            .check(address, attempt, now)
            .map_err(|retry| AuthError::RateLimited(throttle.limit, retry.seconds))?;
        throttle.count(address, attempt, now);
        Ok(())
    }

    /// Counts a self-registration against the limit for failures, since anyone may send one.
    pub fn admit_registration(&self, address: Option<IpAddr>) -> Result<(), AuthError> {
        self.failures
            .check(address, Attempt::Registration, self.clock.now())?;
        self.failures
            .count(address, Attempt::Registration, self.clock.now());
        Ok(())
    }

    /// Records a token request that was refused before its assertion was looked at.
    pub async fn note_bad_request(
        &self,
        address: Option<IpAddr>,
        route: &str,
        cause: &str,
    ) -> Result<(), AuthError> {
        let event =
            AuditEvent::new(&Caller::anonymous(address), AuditAction::Authenticate).on([route]);
        self.record_failure(event, address, Attempt::Assertion(None), cause)
            .await
    }

    /// Looks a token up as the operator's, then as an access token, and then as a stored token.
    fn check_token(&self, bearer: &str) -> storage::Result<TokenCheck> {
        let digest = sha256(bearer.as_bytes());
        let now = self.clock.now();
        if digest == self.admin_digest {
            return Ok(TokenCheck::Valid(Caller::operator(None)));
        }

        let snapshot = self.ledger.snapshot();
        let access_token = self.access_tokens.read().get(&digest).cloned();
        if let Some(token) = access_token {
            return Ok(if token.is_revoked(&snapshot)? {
                TokenCheck::Refused(token.caller, CredentialError::AccessTokenRevoked)
            } else if now.as_second() >= token.expires {
                TokenCheck::Refused(token.caller, CredentialError::AccessTokenExpired)
            } else {
                TokenCheck::Valid(token.caller)
            });
        }

        let Some(token) = StoredToken::by_secret(&snapshot, bearer)? else {
            return Ok(TokenCheck::Refused(
                Caller::anonymous(None),
                CredentialError::UnknownToken,
            ));
        };
        let has_expired = token.has_expired(now);
        let holder = Caller::member(
            &snapshot,
            Actor::Token(token.id),
            token.org,
            Arc::new(token.scope),
        )?;
        Ok(match token.kind {
            TokenKind::Client => TokenCheck::Refused(holder, CredentialError::ClientTokenAsBearer),
            TokenKind::Bearer if has_expired => {
                TokenCheck::Refused(holder, CredentialError::BearerTokenExpired)
            }
            TokenKind::Bearer => TokenCheck::Valid(holder),
        })
    }

    /// Counts a failure and audits it.
    ///
    /// Once an address has failed too often, this returns [`AuthError::Throttled`] and writes
    /// nothing, which keeps strangers from filling the disk.
    async fn record_failure(
        &self,
        event: AuditEvent,
        address: Option<IpAddr>,
        attempt: Attempt,
        cause: &str,
    ) -> Result<(), AuthError> {
        let now = self.clock.now();
        self.failures.check(address, attempt, now)?;
        let has_reached_limit = self.failures.count(address, attempt, now);
        let note = if has_reached_limit {
            "; further attempts this minute are turned away"
        } else {
            ""
        };
        let event = event
            .with_outcome(AuditOutcome::Refused)
            .saying([cause, note].concat());
        let commit = self
            .ledger
            .commit(move |transaction| audit::record(transaction, &event));
        Ok(commit.done().await?)
    }
}
