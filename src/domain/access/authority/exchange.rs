//! Exchanges a signed assertion for an access token, as SMART Backend Services and DPC describe.

use std::{net::IpAddr, sync::Arc};

use jiff::Timestamp;
use url::Url;
use uuid::Uuid;

use super::{ACCESS_TOKEN_SECONDS, AccessToken, AuthError, Authority, CredentialError};
use crate::{
    domain::access::{
        Caller, ClientStatus, OrgId, Scopes, StoredKey, StoredToken, TokenKind,
        assertion::{Assertion, CheckedClaims},
        audit::{AuditAction, AuditEvent},
        caller::Actor,
        credentials::{AccessRecord, SmartClient},
        keys::NamedKey,
        secret::{new_secret, sha256},
        throttle::Attempt,
    },
    storage::{
        self, StorageError,
        ledger::{Record, Records, Snapshot},
        log::{ExpiringKey, Key, Seq},
    },
};

/// How long a used `jti` is remembered after its assertion expires, in case the clock is set back.
const REPLAY_MARGIN_SECONDS: i64 = 3_600;

/// A client's request for an access token.
pub struct TokenRequest<'a> {
    pub assertion: &'a str,
    /// The scopes asked for. `None` asks for all that the client may have.
    pub scope: Option<&'a str>,
    /// The URLs by which this token endpoint is known, the usual one first.
    pub audiences: &'a [String],
    pub address: Option<IpAddr>,
}

/// A new access token, with the scopes that it was granted.
pub struct IssuedToken {
    pub access_token: String,
    pub scope: Arc<Scopes>,
}

/// The credential that an assertion claims to come from.
enum Issuer {
    Client(SmartClient),
    ClientToken(StoredToken),
}

/// One of an issuer's keys, which an assertion's `kid` may name.
struct IssuerKey {
    named: NamedKey,
    /// The id of the [`StoredKey`], or `None` for a key from a JWKS URL.
    stored_id: Option<Uuid>,
}

impl Authority {
    /// Issues an access token for a valid assertion. A refusal is audited under the name `route`.
    pub async fn issue(
        &self,
        request: &TokenRequest<'_>,
        route: &str,
    ) -> Result<IssuedToken, AuthError> {
        let snapshot = self.ledger.snapshot();
        let mut claimant = Caller::anonymous(request.address);
        let issued = self.try_issue(&snapshot, request, &mut claimant).await;
        if let Err(error @ (AuthError::BadCredentials(_) | AuthError::NoScope(_))) = &issued {
            let event = AuditEvent::new(&claimant, AuditAction::Authenticate).on([route]);
            let attempt = Attempt::Assertion(claimant.credential());
            self.record_failure(event, request.address, attempt, &error.to_string())
                .await?;
        }
        issued
    }

    /// Checks an assertion for DPC's dry run.
    ///
    /// This authenticates no one. It does not verify the signature, use up the `jti`, or tell
    /// whether the client token exists.
    pub fn validate(&self, jwt: &str, audiences: &[String]) -> Result<(), AuthError> {
        let assertion = Assertion::parse(jwt)?;
        let claims = assertion.check(audiences, None, self.clock.now())?;
        let issuer = assertion.issuer()?;
        let token = StoredToken::by_secret(&self.ledger.snapshot(), issuer)?;
        if claims.kid.parse::<Uuid>().is_err() {
            return Err(CredentialError::KidIsNotAnId.into());
        }
        if issuer.parse::<Uuid>().is_ok() {
            return Err(CredentialError::IssuerIsAnId.into());
        }
        if let Some(token) = token
            && self
                .ledger
                .has_expiring_key(&replay_key(&token.own_key(), &claims))
        {
            return Err(CredentialError::WouldBeReplayed.into());
        }
        Ok(())
    }

    /// Does the work of [`Self::issue`]. It sets `claimant` as soon as the assertion names a known
    /// issuer, so that a later refusal is counted and audited against that issuer.
    async fn try_issue(
        &self,
        snapshot: &Snapshot,
        request: &TokenRequest<'_>,
        claimant: &mut Caller,
    ) -> Result<IssuedToken, AuthError> {
        let assertion = Assertion::parse(request.assertion)?;
        let issuer = Issuer::find(snapshot, assertion.issuer()?)?;
        claimant.actor = issuer.actor();
        claimant.organization = Some(issuer.org());
        let attempt = Attempt::Assertion(claimant.credential());
        self.failures
            .check(request.address, attempt, self.clock.now())?;

        let now = self.clock.now();
        issuer.check_usable(now)?;
        let claims = assertion.check(request.audiences, issuer.jwks_url(), now)?;
        let key = self.find_key(snapshot, &issuer, &claims).await?;
        if !assertion.is_signed_by(&key.named.key) {
            return Err(CredentialError::BadSignature.into());
        }
        let issuer_record = issuer.record_key();
        self.use_up_jti(&issuer_record, &claims).await?;

        let allowed = issuer.scope();
        let scope = Arc::new(match request.scope {
            Some(asked) => allowed.grant(asked),
            None => allowed.clone(),
        });
        if scope.is_empty() {
            return Err(AuthError::NoScope(allowed.clone()));
        }

        let mut versions = vec![with_version(snapshot, issuer_record)?];
        if let Some(id) = key.stored_id {
            versions.push(with_version(snapshot, StoredKey::key(&id.to_string()))?);
        }
        let token = AccessToken {
            caller: Caller::member(snapshot, issuer.actor(), issuer.org(), scope.clone())?,
            expires: now.as_second() + ACCESS_TOKEN_SECONDS,
            credential_versions: versions.into(),
        };
        let access_token = self.remember(token, now)?;
        Ok(IssuedToken {
            access_token,
            scope,
        })
    }

    /// Records a `jti` as used, or fails if it already was.
    ///
    /// The record is on disk before a token is issued, so a restart allows no replay.
    async fn use_up_jti(&self, issuer: &Key, claims: &CheckedClaims<'_>) -> Result<(), AuthError> {
        let key = replay_key(issuer, claims);
        let is_first_use = self
            .ledger
            .commit(move |transaction| storage::Result::Ok(transaction.insert_expiring_key(key)))
            .done()
            .await?;
        if !is_first_use {
            return Err(CredentialError::Replayed.into());
        }
        Ok(())
    }

    /// Keeps an access token under a new secret, and returns that secret.
    fn remember(&self, token: AccessToken, now: Timestamp) -> Result<String, StorageError> {
        let secret = new_secret()?;
        let mut tokens = self.access_tokens.write();
        // Pruning only when the map would otherwise grow keeps the average cost constant.
        if tokens.len() == tokens.capacity() {
            tokens.retain(|_, token| now.as_second() < token.expires);
        }
        tokens.insert(sha256(secret.as_bytes()), token);
        Ok(secret)
    }

    /// Finds the key that an assertion names, among its issuer's keys only.
    async fn find_key(
        &self,
        snapshot: &Snapshot,
        issuer: &Issuer,
        claims: &CheckedClaims<'_>,
    ) -> Result<IssuerKey, AuthError> {
        let client_id = match issuer {
            Issuer::Client(client) => match &client.jwks_url {
                Some(url) => return Ok(self.find_key_at(client, url, claims).await?),
                None => Some(client.client_id),
            },
            Issuer::ClientToken(_) => None,
        };
        let keys = StoredKey::owned_by(snapshot, issuer.org(), client_id)?
            .into_iter()
            .map(|StoredKey { id, kid, key, .. }| IssuerKey {
                named: NamedKey { kid, key },
                stored_id: Some(id),
            });
        Ok(only_match(keys, claims)?)
    }

    /// Finds the key that an assertion names in the JWK Set at the client's URL.
    async fn find_key_at(
        &self,
        client: &SmartClient,
        url: &Url,
        claims: &CheckedClaims<'_>,
    ) -> Result<IssuerKey, CredentialError> {
        let now = self.clock.now();
        let choose = |keys: &[NamedKey]| {
            let keys = keys.iter().map(|named| IssuerKey {
                named: named.clone(),
                stored_id: None,
            });
            only_match(keys, claims)
        };
        if let Some(cached) = self.key_sets.get(client.client_id, now)
            && let Ok(key) = choose(&cached)
        {
            return Ok(key);
        }
        // A key that the cached set lacks may have been added since.
        let fetched = self.key_sets.fetch(&self.outbound, client, url, now).await;
        choose(&fetched.map_err(CredentialError::KeySet)?)
    }
}

impl Issuer {
    /// Finds the issuer that `iss` names, by a client's id or by the secret of a client token.
    fn find(snapshot: &Snapshot, iss: &str) -> Result<Self, AuthError> {
        let found = match iss.parse::<Uuid>() {
            Ok(id) => SmartClient::by_id(snapshot, id)?.map(Self::Client),
            Err(_) => StoredToken::by_secret(snapshot, iss)?
                .filter(|token| token.kind == TokenKind::Client)
                .map(Self::ClientToken),
        };
        Ok(found.ok_or(CredentialError::UnknownIssuer)?)
    }

    fn check_usable(&self, now: Timestamp) -> Result<(), CredentialError> {
        match self {
            Self::Client(client) if client.status == ClientStatus::Pending => {
                Err(CredentialError::ClientPending)
            }
            Self::ClientToken(token) if token.has_expired(now) => {
                Err(CredentialError::ClientTokenExpired)
            }
            _ => Ok(()),
        }
    }

    fn actor(&self) -> Actor {
        match self {
            Self::Client(client) => Actor::Client(client.client_id),
            Self::ClientToken(token) => Actor::Token(token.id),
        }
    }

    fn org(&self) -> OrgId {
        match self {
            Self::Client(client) => client.org,
            Self::ClientToken(token) => token.org,
        }
    }

    fn scope(&self) -> &Scopes {
        match self {
            Self::Client(client) => &client.scope,
            Self::ClientToken(token) => &token.scope,
        }
    }

    fn jwks_url(&self) -> Option<&Url> {
        match self {
            Self::Client(client) => client.jwks_url.as_ref(),
            Self::ClientToken(_) => None,
        }
    }

    /// Returns the key under which the issuer's record is stored.
    fn record_key(&self) -> Key {
        match self {
            Self::Client(client) => SmartClient::key(&client.id()),
            Self::ClientToken(token) => StoredToken::key(&token.id()),
        }
    }
}

/// Pairs a record's key with its current version.
fn with_version(snapshot: &Snapshot, key: Key) -> storage::Result<(Key, Seq)> {
    let seq = snapshot.latest(&key)?.map_or(0, |entry| entry.seq);
    Ok((key, seq))
}

/// Makes the key whose presence in the ledger says that this issuer has used this `jti`.
fn replay_key(issuer: &Key, claims: &CheckedClaims) -> ExpiringKey {
    ExpiringKey {
        until: claims.expires + REPLAY_MARGIN_SECONDS,
        digest: sha256([issuer.path(), "/", claims.jti].concat().as_bytes()),
    }
}

/// Picks the one key that fits the assertion's `alg` and has its `kid` as name, id or thumbprint.
fn only_match(
    keys: impl Iterator<Item = IssuerKey>,
    claims: &CheckedClaims,
) -> Result<IssuerKey, CredentialError> {
    let mut matches = keys.filter(|IssuerKey { named, stored_id }| {
        let is_named = named.kid.as_deref() == Some(claims.kid)
            || named.key.thumbprint() == claims.kid
            || stored_id.is_some_and(|id| id.to_string() == claims.kid);
        is_named && named.key.algorithm() == claims.algorithm
    });
    let key = matches
        .next()
        .ok_or(CredentialError::UnknownKid(claims.algorithm))?;
    if matches.next().is_some() {
        return Err(CredentialError::AmbiguousKid);
    }
    Ok(key)
}
