//! People's passwords and their sessions in the console. Sessions live in memory, so a restart signs everyone out.

use std::{collections::HashMap, io, net::IpAddr, sync::Arc};

use argon2::{Argon2, PasswordHash, PasswordVerifier};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use uuid::Uuid;

use super::{
    AuthError, Caller, OrgId, Role,
    audit::{self, Action, Event, Outcome},
    caller::Actor,
    credentials::{Stored, User},
    manage::{self, Editor, ManageError},
    secret::{new_secret, sha256, sha256_hex},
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
const SHORTEST_PASSWORD: usize = 12;

pub struct Sessions {
    ledger: Arc<Ledger>,
    clock: Clock,
    /// By the digest of its secret.
    open: Mutex<HashMap<[u8; 32], Opened>>,
    /// Locked while a password is checked, so that guesses neither outrun the count nor fill the memory.
    throttle: Mutex<Throttle>,
    set_up_secret: String,
}

#[derive(Clone)]
struct Opened {
    user: Uuid,
    /// A new password ends the session.
    argon2: String,
    end: Timestamp,
}

#[derive(Clone)]
pub struct Session {
    /// `None` in open mode.
    pub user: Option<Uuid>,
    pub caller: Caller,
    pub name: String,
    pub role: Role,
    /// Each form sends this back, which another site cannot.
    pub form_token: String,
}

impl Session {
    /// Everyone's in open mode, where the gate itself keeps other sites out.
    pub fn operator() -> Self {
        Self {
            user: None,
            caller: Caller::operator(None),
            name: "Open mode".into(),
            role: Role::Administrator,
            form_token: String::new(),
        }
    }

    pub fn made(&self, form_token: &str) -> bool {
        sha256(form_token.as_bytes()) == sha256(self.form_token.as_bytes())
    }
}

fn has_administrator(records: &impl Records) -> storage::Result<bool> {
    Ok(User::all(records)?
        .iter()
        .any(|user| user.role == Role::Administrator))
}

/// Gives its hash.
fn chosen_password(password: &str) -> Result<String, ManageError> {
    if password.chars().count() < SHORTEST_PASSWORD {
        return Err(ManageError::Invalid(format!(
            "the password needs at least {SHORTEST_PASSWORD} characters"
        )));
    }
    Ok(manage::hash_password(password).map_err(StorageError::from)?)
}

fn caller_of(user: &User, address: Option<IpAddr>) -> Caller {
    let scopes = match user.role {
        Role::Administrator => "admin",
        Role::Clerk | Role::Reviewer => "review",
        Role::Organization => "",
    };
    let (actor, organization) = (Actor::User(user.id), user.org.or(Some(OrgId::BUILT_IN)));
    Caller {
        actor,
        organization,
        npi: None,
        scopes: Some(Arc::new(scopes.parse().unwrap_or_default())),
        address,
    }
}

impl Sessions {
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

    /// For the link that makes the first administrator, while there is none.
    pub fn set_up_secret(&self) -> storage::Result<Option<&str>> {
        Ok((!has_administrator(&self.ledger.snapshot())?).then_some(&self.set_up_secret))
    }

    pub fn may_set_up(&self, secret: &str) -> storage::Result<bool> {
        Ok(self
            .set_up_secret()?
            .is_some_and(|own| sha256(own.as_bytes()) == sha256(secret.as_bytes())))
    }

    /// Blocks. Gives the new session's secret.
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

        let (hash, name) = (chosen_password(password)?, name.to_owned());
        let add = move |transaction: &mut Transaction| match has_administrator(transaction)? {
            true => Err(spent()),
            false => Editor {
                transaction,
                caller: Caller::operator(address),
            }
            .add_user(&name, Role::Administrator, None, hash),
        };
        Ok(self.start(&self.ledger.commit(add).wait()?, address)?)
    }

    /// Blocks. Gives the new session's secret.
    pub fn sign_in(
        &self,
        name: &str,
        password: &str,
        address: Option<IpAddr>,
    ) -> Result<String, AuthError> {
        Ok(self.start(&self.check(name, password, address)?, address)?)
    }

    /// Blocks. It ends all of the user's sessions, this one too.
    pub fn change_password(
        &self,
        session: &Session,
        old: &str,
        new: &str,
    ) -> Result<(), ManageError> {
        let hash = chosen_password(new)?;
        let user = self
            .check(&session.name, old, session.caller.address)
            .map_err(|refusal| match refusal {
                AuthError::Storage(error) => error.into(),
                AuthError::BadCredentials(_) => {
                    ManageError::Invalid("the current password is wrong".into())
                }
                other => ManageError::Invalid(other.to_string()),
            })?;
        let caller = session.caller.clone();
        self.ledger
            .commit(move |transaction| {
                Editor {
                    transaction,
                    caller,
                }
                .set_password(user.id, hash)
                .map(drop)
            })
            .wait()
    }

    fn check(
        &self,
        name: &str,
        password: &str,
        address: Option<IpAddr>,
    ) -> Result<User, AuthError> {
        let (user, throttle) = (
            User::with(&self.ledger.snapshot(), User::name_handle(name.trim()))?.pop(),
            self.throttle.lock(),
        );
        throttle.check(address, Attempt::Password, self.clock.now())?;
        let is_right = match &user {
            Some(user) => PasswordHash::new(&user.argon2).is_ok_and(|hash| {
                Argon2::default()
                    .verify_password(password.as_bytes(), &hash)
                    .is_ok()
            }),
            // It takes as long, so the time does not tell which names exist.
            None => manage::hash_password(password)
                .map(|_| false)
                .map_err(StorageError::from)?,
        };
        if let Some(user) = user.as_ref().filter(|_| is_right) {
            return Ok(user.clone());
        }
        throttle.count(address, Attempt::Password, self.clock.now());
        drop(throttle);
        let (claimant, cause) = (
            user.map_or(Caller::anonymous(address), |user| caller_of(&user, address)),
            "the name or the password is wrong",
        );
        audit::record_now(
            &self.ledger,
            Event::new(&claimant, Action::Authenticate)
                .on(["console"])
                .ending(Outcome::Refused)
                .saying(cause),
        )?;
        Err(AuthError::BadCredentials(cause.into()))
    }

    fn start(&self, user: &User, address: Option<IpAddr>) -> storage::Result<String> {
        audit::record_now(
            &self.ledger,
            Event::new(&caller_of(user, address), Action::Authenticate).on(["console"]),
        )?;
        let (secret, now, mut open) = (new_secret()?, self.clock.now(), self.open.lock());
        open.retain(|_, opened| now < opened.end);
        open.insert(
            sha256(secret.as_bytes()),
            Opened {
                user: user.id,
                argon2: user.argon2.clone(),
                end: now + LIFETIME,
            },
        );
        Ok(secret)
    }

    /// `None` once it has ended, or its user is removed.
    pub fn find(&self, secret: &str, address: Option<IpAddr>) -> storage::Result<Option<Session>> {
        let found = self
            .open
            .lock()
            .get(&sha256(secret.as_bytes()))
            .cloned()
            .filter(|opened| self.clock.now() < opened.end);
        let user = found
            .as_ref()
            .map(|opened| User::by_id(&self.ledger.snapshot(), opened.user))
            .transpose()?
            .flatten();
        let user = user.filter(|user| found.is_some_and(|opened| opened.argon2 == user.argon2));
        let form_token = sha256_hex(["form ", secret].concat().as_bytes());
        Ok(user.map(|user| Session {
            user: Some(user.id),
            caller: caller_of(&user, address),
            role: user.role,
            name: user.name,
            form_token,
        }))
    }

    pub fn end(&self, secret: &str) {
        self.open.lock().remove(&sha256(secret.as_bytes()));
    }
}
