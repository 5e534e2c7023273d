//! The one token check, and the exchange of a signed assertion for an access token.

use std::{collections::HashMap, net::IpAddr, sync::Arc};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    Caller, Denied, OrgId, Scopes,
    assertion::{Assertion, Checked},
    audit::{self, Action, Event, Outcome},
    caller::Actor,
    credentials::{Client, ClientStatus, Stored, StoredKey, Token, TokenKind},
    key_sets::KeySets,
    keys::{NamedKey, PublicKey},
    secret::{new_secret, sha256, sha256_hex},
    throttle::{Attempt, Throttle, Wait},
};
use crate::{
    storage::{
        self, StorageError,
        ledger::{Ledger, Record, Records, Snapshot},
        log::{ExpiringKey, Key, Seq},
    },
    system::{clock::Clock, http_client::Outbound},
};

pub const ACCESS_TOKEN_SECONDS: i64 = 300;
/// A used `jti` is remembered this long after its assertion expired, in case the clock is then set back.
const REPLAY_MARGIN_SECONDS: i64 = 3_600;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Registration {
    Approval,
    Automatic,
    Off,
}

#[derive(Debug, thiserror::Error)]
pub enum AuthError {
    #[error("{0}")]
    BadCredentials(String),
    #[error("none of the requested scopes is allowed; this client may ask for: {0}")]
    NoScope(Scopes),
    #[error("too many failed attempts: wait {0} seconds")]
    Throttled(u32),
    #[error("more than {0} requests in a minute: wait {1} seconds")]
    Hurried(u32, u32),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

impl From<String> for AuthError {
    fn from(cause: String) -> Self {
        Self::BadCredentials(cause)
    }
}

impl From<Wait> for AuthError {
    fn from(wait: Wait) -> Self {
        Self::Throttled(wait.0)
    }
}

pub struct AuthoritySettings {
    pub admin_token: String,
    pub failed_attempts_per_minute: u32,
    pub requests_per_minute: u32,
    pub public_requests_per_minute: u32,
}

pub struct TokenRequest<'a> {
    pub assertion: &'a str,
    /// Without one, all that the client may have.
    pub scope: Option<&'a str>,
    /// The URLs by which this token endpoint is known, the usual one first.
    pub audiences: &'a [String],
    pub address: Option<IpAddr>,
}

pub struct Issued {
    pub access_token: String,
    pub scope: Arc<Scopes>,
}

/// An access token. They live in memory only, so a restart ends them and clients simply ask again.
#[derive(Clone)]
struct Grant {
    caller: Caller,
    expires: i64,
    /// The versions of the credentials that earned it. It ends when any is changed or removed.
    rests_on: Arc<[(Key, Seq)]>,
}

/// Whom an assertion claims to come from.
enum Issuer {
    Client(Client),
    Token(Token),
}

pub struct Authority {
    ledger: Arc<Ledger>,
    outbound: Arc<Outbound>,
    clock: Clock,
    admin_digest: [u8; 32],
    grants: RwLock<HashMap<[u8; 32], Grant>>,
    key_sets: KeySets,
    throttle: Throttle,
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
        let (admin_digest, throttle) = (
            sha256(settings.admin_token.as_bytes()),
            Throttle::new(settings.failed_attempts_per_minute),
        );
        Self {
            ledger,
            outbound,
            clock,
            admin_digest,
            grants: RwLock::default(),
            key_sets: KeySets::default(),
            requests: Throttle::new(settings.requests_per_minute),
            public_requests: Throttle::new(settings.public_requests_per_minute),
            throttle,
        }
    }

    /// `route` is what the audit trail names if the token is refused.
    pub async fn authenticate(
        &self,
        bearer: &str,
        address: Option<IpAddr>,
        route: &str,
    ) -> Result<Caller, AuthError> {
        // A good token is never throttled: secrets this long cannot be guessed, and neighbors share addresses.
        let (holder, fault) = self.identify(bearer)?;
        let holder = Caller { address, ..holder };
        let Some(cause) = fault else {
            return Ok(holder);
        };
        self.count_failure(
            Event::new(&holder, Action::Authenticate).on([route]),
            address,
            Attempt::Bearer,
            cause,
        )
        .await?;
        Err(AuthError::BadCredentials(cause.into()))
    }

    /// Records that good credentials asked for more than they may have.
    pub async fn note_denial(
        &self,
        caller: &Caller,
        route: &str,
        denied: &Denied,
    ) -> Result<(), AuthError> {
        let event = Event::new(caller, Action::Authorize).on([route]);
        self.count_failure(
            event,
            caller.address,
            Attempt::Overreach(caller.credential()),
            &denied.to_string(),
        )
        .await
    }

    pub fn admit_request(&self, caller: &Caller) -> Result<(), AuthError> {
        let (throttle, address) = if caller.is_anonymous() {
            (&self.public_requests, caller.address)
        } else {
            (&self.requests, None)
        };
        if throttle.limit > 0 && caller.actor != Actor::Operator {
            let (attempt, now) = (Attempt::Request(caller.credential()), self.clock.now());
            throttle
                .check(address, attempt, now)
                .map_err(|wait| AuthError::Hurried(throttle.limit, wait.0))?;
            throttle.count(address, attempt, now);
        }
        Ok(())
    }

    /// Registrations are limited like failures, since anyone may send them.
    pub fn admit_registration(&self, address: Option<IpAddr>) -> Result<(), AuthError> {
        self.throttle
            .check(address, Attempt::Registration, self.clock.now())?;
        self.throttle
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
        let event = Event::new(&Caller::anonymous(address), Action::Authenticate).on([route]);
        self.count_failure(event, address, Attempt::Assertion(None), cause)
            .await
    }

    pub async fn issue(
        &self,
        request: &TokenRequest<'_>,
        route: &str,
    ) -> Result<Issued, AuthError> {
        let snapshot = self.ledger.snapshot();
        let mut claimant = Caller::anonymous(request.address);
        let issued = async {
            let assertion = Assertion::parse(request.assertion)?;
            let issuer = Issuer::named(&snapshot, assertion.issuer()?)?;
            (claimant.actor, claimant.organization) = (issuer.actor(), Some(issuer.org()));
            self.throttle.check(
                request.address,
                Attempt::Assertion(claimant.credential()),
                self.clock.now(),
            )?;
            self.exchange(&snapshot, request, &assertion, &issuer).await
        };
        let issued = issued.await;
        if let Err(refusal @ (AuthError::BadCredentials(_) | AuthError::NoScope(_))) = &issued {
            let event = Event::new(&claimant, Action::Authenticate).on([route]);
            self.count_failure(
                event,
                request.address,
                Attempt::Assertion(claimant.credential()),
                &refusal.to_string(),
            )
            .await?;
        }
        issued
    }

    /// DPC's dry run. It does not verify the signature or spend the `jti`, and does not tell whether a token exists.
    pub fn validate(&self, jwt: &str, audiences: &[String]) -> Result<(), AuthError> {
        let assertion = Assertion::parse(jwt)?;
        let (checked, issuer) = (
            assertion.check(audiences, None, self.clock.now())?,
            assertion.issuer()?,
        );
        let token = Token::with(&self.ledger.snapshot(), sha256_hex(issuer.as_bytes()))?.pop();
        let faults = [
            (
                checked.kid.parse::<Uuid>().is_err(),
                "kid must be the id of a Key",
            ),
            (
                issuer.parse::<Uuid>().is_ok(),
                "iss must be the client token itself, not its id",
            ),
            (
                token.is_some_and(|token| {
                    self.ledger
                        .has_expiring_key(&jti_mark(&token.own_key(), &checked))
                }),
                "jti was used before",
            ),
        ];
        faults
            .into_iter()
            .find(|(is_so, _)| *is_so)
            .map_or(Ok(()), |(_, cause)| Err(cause.to_owned().into()))
    }

    /// The token's holder as far as known, and what is wrong with the token if anything.
    fn identify(&self, bearer: &str) -> storage::Result<(Caller, Option<&'static str>)> {
        let (digest, now) = (sha256(bearer.as_bytes()), self.clock.now());
        if digest == self.admin_digest {
            return Ok((Caller::operator(None), None));
        }
        let snapshot = self.ledger.snapshot();
        let grant = self.grants.read().get(&digest).cloned();
        if let Some(Grant {
            caller,
            expires,
            rests_on,
        }) = grant
        {
            for (key, seq) in rests_on.iter() {
                if snapshot.get(key)?.is_none_or(|entry| entry.seq != *seq) {
                    return Ok((
                        caller,
                        Some("the credential behind this access token was removed or changed"),
                    ));
                }
            }
            return Ok((
                caller,
                (now.as_second() >= expires)
                    .then_some("the access token has expired: ask for a new one"),
            ));
        }
        let Some(token) = Token::with(&snapshot, sha256_hex(bearer.as_bytes()))?.pop() else {
            return Ok((
                Caller::anonymous(None),
                Some("the token is unknown, expired or removed"),
            ));
        };
        let fault = match token.kind {
            TokenKind::Client => Some(
                "a client token is no access token: exchange a signed assertion at /auth/token",
            ),
            TokenKind::Bearer => token.has_expired(now).then_some("the token has expired"),
        };
        Ok((
            Caller::member(
                &snapshot,
                Actor::Token(token.id),
                token.org,
                Arc::new(token.scope),
            )?,
            fault,
        ))
    }

    async fn exchange(
        &self,
        snapshot: &Snapshot,
        request: &TokenRequest<'_>,
        assertion: &Assertion<'_>,
        issuer: &Issuer,
    ) -> Result<Issued, AuthError> {
        let now = self.clock.now();
        let (own_key, allowed, key_set) = match issuer {
            Issuer::Client(client) if client.status == ClientStatus::Pending => {
                return Err("this client awaits the operator's approval"
                    .to_owned()
                    .into());
            }
            Issuer::Token(token) if token.has_expired(now) => {
                return Err("the client token has expired".to_owned().into());
            }
            Issuer::Client(client) => (
                Client::key(&client.id()),
                &client.scope,
                client.jwks_url.as_ref(),
            ),
            Issuer::Token(token) => (Token::key(&token.id()), &token.scope, None),
        };
        let checked = assertion.check(request.audiences, key_set, now)?;
        let (key, stored_as) = self.signing_key(snapshot, issuer, &checked).await?;
        if !assertion.is_signed_by(&key) {
            return Err("the signature does not match the key that kid names"
                .to_owned()
                .into());
        }

        let mark = jti_mark(&own_key, &checked);
        if !self
            .ledger
            .commit(move |transaction| storage::Result::Ok(transaction.mark(mark)))
            .done()
            .await?
        {
            return Err("jti was used before: give each assertion a new one"
                .to_owned()
                .into());
        }
        let scope = Arc::new(
            request
                .scope
                .map_or_else(|| allowed.clone(), |asked| allowed.grant(asked)),
        );
        if scope.is_empty() {
            return Err(AuthError::NoScope(allowed.clone()));
        }

        let version = |key: Key| {
            snapshot
                .latest(&key)
                .map(|entry| (key, entry.map_or(0, |entry| entry.seq)))
        };
        let rests_on = [own_key]
            .into_iter()
            .chain(stored_as.map(|id| StoredKey::key(&id.to_string())))
            .map(version)
            .collect::<storage::Result<_>>()?;
        let caller = Caller::member(snapshot, issuer.actor(), issuer.org(), scope.clone())?;
        let access_token = new_secret().map_err(StorageError::from)?;
        let mut grants = self.grants.write();
        if grants.len() == grants.capacity() {
            grants.retain(|_, grant| now.as_second() < grant.expires);
        }
        grants.insert(
            sha256(access_token.as_bytes()),
            Grant {
                caller,
                expires: now.as_second() + ACCESS_TOKEN_SECONDS,
                rests_on,
            },
        );
        Ok(Issued {
            access_token,
            scope,
        })
    }

    /// The key that the assertion names, and its id if it is one of those stored here.
    async fn signing_key(
        &self,
        snapshot: &Snapshot,
        issuer: &Issuer,
        checked: &Checked<'_>,
    ) -> Result<(PublicKey, Option<Uuid>), AuthError> {
        let now = self.clock.now();
        let client = match issuer {
            Issuer::Client(Client {
                client_id,
                jwks_url: Some(url),
                registered_by,
                ..
            }) => {
                let choose = |keys: &[NamedKey]| {
                    only_match(keys.iter().map(|named| (named.clone(), None)), checked)
                };
                // A key that the cached set lacks may have been added since.
                return match self
                    .key_sets
                    .cached(*client_id, now)
                    .map(|keys| choose(&keys))
                {
                    Some(Ok(found)) => Ok(found),
                    _ => choose(
                        &self
                            .key_sets
                            .fetch(&self.outbound, (*client_id, url, *registered_by), now)
                            .await?,
                    ),
                };
            }
            Issuer::Client(client) => Some(client.client_id),
            Issuer::Token(_) => None,
        };
        let stored = StoredKey::owned_by(snapshot, issuer.org(), client)?.into_iter();
        only_match(
            stored.map(|StoredKey { id, kid, key, .. }| (NamedKey { kid, key }, Some(id))),
            checked,
        )
    }

    /// Audits a failure, or refuses to hear of it if its address has failed too often, which keeps strangers from
    /// filling the disk.
    async fn count_failure(
        &self,
        event: Event,
        address: Option<IpAddr>,
        attempt: Attempt,
        cause: &str,
    ) -> Result<(), AuthError> {
        let now = self.clock.now();
        self.throttle.check(address, attempt, now)?;
        let note = if self.throttle.count(address, attempt, now) {
            "; further attempts this minute are turned away"
        } else {
            ""
        };
        let event = event
            .ending(Outcome::Refused)
            .saying([cause, note].concat());
        Ok(self
            .ledger
            .commit(move |transaction| audit::record(transaction, &event))
            .done()
            .await?)
    }
}

impl Issuer {
    /// `name` is a client's id, or the secret of a client token.
    fn named(snapshot: &Snapshot, name: &str) -> Result<Self, AuthError> {
        let found = match name.parse() {
            Ok(id) => Client::by_id(snapshot, id)?.map(Self::Client),
            Err(_) => Token::with(snapshot, sha256_hex(name.as_bytes()))?
                .pop()
                .filter(|t| t.kind == TokenKind::Client)
                .map(Self::Token),
        };
        found.ok_or_else(|| {
            "iss is neither a registered client's id nor a client token"
                .to_owned()
                .into()
        })
    }

    fn actor(&self) -> Actor {
        match self {
            Self::Client(client) => Actor::Client(client.client_id),
            Self::Token(token) => Actor::Token(token.id),
        }
    }

    fn org(&self) -> OrgId {
        match self {
            Self::Client(Client { org, .. }) | Self::Token(Token { org, .. }) => *org,
        }
    }
}

fn jti_mark(issuer: &Key, checked: &Checked) -> ExpiringKey {
    ExpiringKey {
        until: checked.expires + REPLAY_MARGIN_SECONDS,
        digest: sha256([issuer.path(), "/", checked.jti].concat().as_bytes()),
    }
}

fn only_match(
    keys: impl Iterator<Item = (NamedKey, Option<Uuid>)>,
    checked: &Checked,
) -> Result<(PublicKey, Option<Uuid>), AuthError> {
    let mut matches = keys.filter(|(named, id)| {
        let is_named = named.kid.as_deref() == Some(checked.kid)
            || named.key.thumbprint() == checked.kid
            || id.is_some_and(|id| id.to_string() == checked.kid);
        is_named && named.key.algorithm() == checked.algorithm
    });
    match (matches.next(), matches.next()) {
        (Some((named, id)), None) => Ok((named.key, id)),
        (None, _) => Err(format!(
            "kid names none of the client's {} keys, by kid, id or thumbprint",
            checked.algorithm.name()
        )
        .into()),
        _ => Err("kid names more than one of the client's keys"
            .to_owned()
            .into()),
    }
}
