//! Signing in to the console. Sessions are kept only in memory, so a restart signs everyone out.

use std::{collections::HashMap, io, net::IpAddr, sync::Arc};

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use uuid::Uuid;

use super::{
    AuthError, Caller, OrgId, Role,
    audit::{self, AuditAction, AuditEvent, AuditOutcome},
    caller::Actor,
    credentials::{AccessRecord, User},
    manage::{CredentialEditor, ManageError},
    password::{hash_password, verify_password},
    secret::{Sha256Digest, new_secret, sha256, sha256_hex},
    throttle::{Attempt, Throttle},
};
use crate::{
    storage::{
        self, StorageError,
        ledger::{Ledger, Records, Transaction},
    },
    system::clock::Clock,
};

const LIFETIME: SignedDuration = SignedDuration::from_hours(12);
const MIN_PASSWORD_CHARS: usize = 12;

/// Checks passwords, and keeps the console's open sessions.
pub struct ConsoleSessions {
    ledger: Arc<Ledger>,
    clock: Clock,
    /// The open sessions, by the digest of their secret.
    open: Mutex<HashMap<Sha256Digest, OpenSession>>,
    /// Counts wrong passwords. It stays locked while a password is checked, so that parallel
    /// guesses neither get past the limit nor fill the memory with Argon2's buffers.
    throttle: Mutex<Throttle>,
    set_up_secret: String,
}

#[derive(Clone)]
struct OpenSession {
    user: Uuid,
    /// The hash of the user's password at sign-in. The session ends when that changes.
    argon2: String,
    end: Timestamp,
}

/// The person behind a request to the console.
#[derive(Clone)]
pub struct ConsoleSession {
    /// The user's id, which is `None` in open mode.
    pub user: Option<Uuid>,
    pub caller: Caller,
    pub name: String,
    pub role: Role,
    /// The token that each form must send back, against cross-site request forgery.
    pub form_token: String,
}

impl ConsoleSession {
    /// Returns the session that everyone has in open mode. Its form token is empty, so it relies on
    /// the server refusing requests from other sites.
    pub fn operator() -> Self {
        Self {
            user: None,
            caller: Caller::operator(None),
            name: "Open mode".into(),
            role: Role::Administrator,
            form_token: String::new(),
        }
    }

    /// Tells whether a submitted form has this session's token, which another site cannot know.
    pub fn has_form_token(&self, form_token: &str) -> bool {
        sha256(form_token.as_bytes()) == sha256(self.form_token.as_bytes())
    }
}

fn has_administrator(records: &impl Records) -> storage::Result<bool> {
    Ok(User::all(records)?
        .iter()
        .any(|user| user.role == Role::Administrator))
}

/// Checks that a password is long enough, and returns its hash.
fn hash_chosen_password(password: &str) -> Result<String, ManageError> {
    if password.chars().count() < MIN_PASSWORD_CHARS {
        return Err(ManageError::Invalid(format!(
            "the password needs at least {MIN_PASSWORD_CHARS} characters"
        )));
    }
    Ok(hash_password(password).map_err(StorageError::from)?)
}

fn caller_of(user: &User, address: Option<IpAddr>) -> Caller {
    let scopes = match user.role {
        Role::Administrator => "admin",
        Role::Clerk | Role::Reviewer => "review",
        Role::Organization => "",
    };
    Caller {
        actor: Actor::User(user.id),
        organization: Some(user.org.unwrap_or(OrgId::BUILT_IN)),
        npi: None,
        scopes: Some(Arc::new(scopes.parse().unwrap_or_default())),
        address,
    }
}

impl ConsoleSessions {
    pub fn new(
        ledger: Arc<Ledger>,
        clock: Clock,
        failed_attempts_per_minute: u32,
    ) -> io::Result<Self> {
        Ok(Self {
            ledger,
            clock,
            open: Mutex::default(),
            throttle: Mutex::new(Throttle::new(failed_attempts_per_minute)),
            set_up_secret: new_secret()?,
        })
    }

    /// Returns the secret of the link that creates the first administrator, until there is one.
    pub fn set_up_secret(&self) -> storage::Result<Option<&str>> {
        if has_administrator(&self.ledger.snapshot())? {
            return Ok(None);
        }
        Ok(Some(&self.set_up_secret))
    }

    /// Tells whether `secret` can still create the first administrator.
    pub fn may_set_up(&self, secret: &str) -> storage::Result<bool> {
        Ok(self
            .set_up_secret()?
            .is_some_and(|own| sha256(own.as_bytes()) == sha256(secret.as_bytes())))
    }

    /// Creates the first administrator and returns the secret of their new session. This blocks.
    pub fn set_up(
        &self,
        secret: &str,
        name: &str,
        password: &str,
        address: Option<IpAddr>,
    ) -> Result<String, ManageError> {
        let spent = || ManageError::Invalid("this link is used up or out of date".into());
        if !self.may_set_up(secret)? {
            return Err(spent());
        }

        let hash = hash_chosen_password(password)?;
        let name = name.to_owned();
        let add = move |transaction: &mut Transaction| {
            // Another request may have used the link while the password was being hashed.
            if has_administrator(transaction)? {
                return Err(spent());
            }
            let mut editor = CredentialEditor::new(transaction, Caller::operator(address));
            editor.add_user(&name, Role::Administrator, None, hash)
        };
        let user = self.ledger.commit(add).wait()?;
        Ok(self.start(&user, address)?)
    }

    /// Checks a password and returns the secret of a new session. This blocks.
    pub fn sign_in(
        &self,
        name: &str,
        password: &str,
        address: Option<IpAddr>,
    ) -> Result<String, AuthError> {
        let user = self.check_password(name, password, address)?;
        Ok(self.start(&user, address)?)
    }

    /// Changes the user's password, which ends all their sessions, including this one. This blocks.
    pub fn change_password(
        &self,
        session: &ConsoleSession,
        old: &str,
        new: &str,
    ) -> Result<(), ManageError> {
        let hash = hash_chosen_password(new)?;
        let user = self
            .check_password(&session.name, old, session.caller.address)
            .map_err(|error| match error {
                AuthError::Storage(error) => error.into(),
                AuthError::BadCredentials(_) => {
                    ManageError::Invalid("the current password is wrong".into())
                }
                other => ManageError::Invalid(other.to_string()),
            })?;
        let caller = session.caller.clone();
        let change = move |transaction: &mut Transaction| {
            CredentialEditor::new(transaction, caller).set_password(user.id, hash)
        };
        self.ledger.commit(change).wait()?;
        Ok(())
    }

    /// Returns the user who has this name and password. A failure is counted and audited.
    fn check_password(
        &self,
        name: &str,
        password: &str,
        address: Option<IpAddr>,
    ) -> Result<User, AuthError> {
        let user = User::find_by(&self.ledger.snapshot(), User::name_handle(name.trim()))?.pop();
        let throttle = self.throttle.lock();
        throttle.check(address, Attempt::Password, self.clock.now())?;
        match &user {
            Some(user) if verify_password(password, &user.argon2) => return Ok(user.clone()),
            Some(_) => {}
            None => {
                // Hashing takes as long as verifying, so timing does not reveal which names exist.
                hash_password(password).map_err(StorageError::from)?;
            }
        }
        throttle.count(address, Attempt::Password, self.clock.now());
        drop(throttle);

        let claimant = match &user {
            Some(user) => caller_of(user, address),
            None => Caller::anonymous(address),
        };
        let cause = "the name or the password is wrong";
        let event = AuditEvent::new(&claimant, AuditAction::Authenticate)
            .on(["console"])
            .with_outcome(AuditOutcome::Refused)
            .saying(cause);
        audit::record_now(&self.ledger, event)?;
        Err(AuthError::BadCredentials(cause.into()))
    }

    /// Audits a sign-in, opens a session and returns its secret.
    fn start(&self, user: &User, address: Option<IpAddr>) -> storage::Result<String> {
        audit::record_now(
            &self.ledger,
            AuditEvent::new(&caller_of(user, address), AuditAction::Authenticate).on(["console"]),
        )?;
        let secret = new_secret()?;
        let now = self.clock.now();
        let mut open = self.open.lock();
        open.retain(|_, session| now < session.end);
        open.insert(
            sha256(secret.as_bytes()),
            OpenSession {
                user: user.id,
                argon2: user.argon2.clone(),
                end: now + LIFETIME,
            },
        );
        Ok(secret)
    }

    /// Returns the session that has this secret, unless it has ended, its user is removed, or their
    /// password has changed.
    pub fn find(
        &self,
        secret: &str,
        address: Option<IpAddr>,
    ) -> storage::Result<Option<ConsoleSession>> {
        let session = self.open.lock().get(&sha256(secret.as_bytes())).cloned();
        let Some(session) = session.filter(|session| self.clock.now() < session.end) else {
            return Ok(None);
        };
        let Some(user) = User::by_id(&self.ledger.snapshot(), session.user)? else {
            return Ok(None);
        };
        if user.argon2 != session.argon2 {
            return Ok(None);
        }
        Ok(Some(ConsoleSession {
            user: Some(user.id),
            caller: caller_of(&user, address),
            role: user.role,
            name: user.name,
            form_token: sha256_hex(["form ", secret].concat().as_bytes()),
        }))
    }

    /// Signs out of the session that has this secret.
    pub fn end(&self, secret: &str) {
        self.open.lock().remove(&sha256(secret.as_bytes()));
    }
}
