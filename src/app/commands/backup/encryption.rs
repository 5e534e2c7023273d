//! Encrypts and decrypts backups in the age format, so that the age program can open them too.

#![expect(
    deprecated,
    reason = "the age programs that users have make only classic keys"
)]

use std::{fmt, fs::File, io::Read, path::Path};

use age::{
    DecryptError, Decryptor, Encryptor, IdentityFile, armor::ArmoredReader, pq, scrypt, x25519,
};
use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::{app::config::Config, system};

/// How an age file starts: in its usual form, and as text.
const AGE_STARTS: [&str; 2] = [
    "age-encryption.org/v1\n",
    "-----BEGIN AGE ENCRYPTED FILE-----",
];
/// The effort that a guess of the passphrase takes, as a power of two. It is the age program's own
/// choice, and takes 256 MB for about a second.
const WORK_FACTOR: u8 = 18;
/// A file that asks for more would need over 1 GB.
const LARGEST_WORK_FACTOR: u8 = 20;

/// How a backup is to be encrypted.
#[derive(Clone, Serialize, Deserialize)]
pub enum Encryption {
    None,
    Passphrase(String),
    /// Public keys, any of whose private keys opens it.
    Recipients(Vec<String>),
}

impl fmt::Debug for Encryption {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Encryption")
    }
}

impl Encryption {
    /// Takes a passphrase or public keys, either of which may be empty.
    pub fn new(passphrase: &str, recipients: &[String]) -> Result<Self> {
        ensure!(
            passphrase.is_empty() || recipients.is_empty(),
            "a backup is encrypted with a passphrase or with public keys, not with both"
        );
        if !passphrase.is_empty() {
            return Ok(Self::Passphrase(passphrase.into()));
        }
        if recipients.is_empty() {
            return Ok(Self::None);
        }
        let encryption = Self::Recipients(recipients.into());
        encryption.encryptor()?;
        Ok(encryption)
    }

    pub fn in_settings(config: &Config) -> Result<Self> {
        Self::new(&config.backup_passphrase, &config.backup_recipients)
            .context("backup_passphrase and backup_recipients")
    }

    pub(super) fn encryptor(&self) -> Result<Option<Encryptor>> {
        let encryptor = match self {
            Self::None => return Ok(None),
            Self::Passphrase(passphrase) => {
                let mut recipient = scrypt::Recipient::new(passphrase.clone().into());
                recipient.set_work_factor(WORK_FACTOR);
                Encryptor::with_recipients([&recipient as _].into_iter())?
            }
            Self::Recipients(keys) => {
                let recipients = parse_recipients(keys)?;
                Encryptor::with_recipients(recipients.iter().map(|key| &**key as _))?
            }
        };
        Ok(Some(encryptor))
    }

    /// Returns what opens such a backup, or `None` if that takes a private key.
    pub(super) fn key(&self) -> Option<BackupKey> {
        match self {
            Self::None => Some(BackupKey::None),
            Self::Passphrase(passphrase) => Some(BackupKey::Passphrase(passphrase.clone())),
            Self::Recipients(_) => None,
        }
    }

    /// Returns an encryption that we can open too, and its key. Public keys get one more, whose
    /// private key is never stored.
    pub(super) fn with_own_key(&self) -> (Self, BackupKey) {
        let Self::Recipients(keys) = self else {
            return (self.clone(), self.key().unwrap_or(BackupKey::None));
        };
        // A file's keys must all be post-quantum, or none.
        let is_post_quantum = keys
            .iter()
            .any(|key| key.trim().parse::<pq::Recipient>().is_ok());
        let mut keys = keys.clone();
        let identity: Box<dyn age::Identity + Send + Sync> = if is_post_quantum {
            let identity = pq::Identity::generate();
            keys.push(identity.to_public().to_string());
            Box::new(identity)
        } else {
            let identity = x25519::Identity::generate();
            keys.push(identity.to_public().to_string());
            Box::new(identity)
        };
        (
            Self::Recipients(keys),
            BackupKey::Identities(vec![identity]),
        )
    }
}

/// The key itself is left out of an error, since a private one may have been given by mistake.
fn parse_recipients(keys: &[String]) -> Result<Vec<Box<dyn age::Recipient>>> {
    let mut recipients: Vec<Box<dyn age::Recipient>> = Vec::new();
    for (at, key) in keys.iter().enumerate() {
        if let Ok(recipient) = key.trim().parse::<x25519::Recipient>() {
            recipients.push(Box::new(recipient));
        } else if let Ok(recipient) = key.trim().parse::<pq::Recipient>() {
            recipients.push(Box::new(recipient));
        } else {
            bail!(
                "key {} is not an age public key, which starts with age1",
                at + 1
            );
        }
    }
    Ok(recipients)
}

/// What opens a backup.
pub enum BackupKey {
    None,
    Passphrase(String),
    Identities(Vec<Box<dyn age::Identity + Send + Sync>>),
}

impl BackupKey {
    /// Reads a file of private keys, as `age-keygen` writes it.
    pub fn from_identity_file(path: &Path) -> Result<Self> {
        let text = system::fs::read_text(path)
            .with_context(|| format!("cannot read {}", path.display()))?;
        let identities = IdentityFile::from_buffer(text.as_bytes())
            .ok()
            .and_then(|file| file.into_identities().ok())
            .filter(|identities| !identities.is_empty())
            .with_context(|| {
                format!(
                    "{} is not a file of age private keys, which start with AGE-SECRET-KEY-",
                    path.display()
                )
            })?;
        Ok(Self::Identities(identities))
    }

    /// Opens a backup, and decrypts it if it is encrypted.
    pub(super) fn open(&self, path: &Path) -> Result<Box<dyn Read>> {
        let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        if !is_encrypted(path) {
            return Ok(Box::new(file));
        }
        let decryptor = Decryptor::new_buffered(ArmoredReader::new(file)).map_err(explain)?;
        let opened = match (self, decryptor.is_scrypt()) {
            (Self::Passphrase(passphrase), true) => {
                let mut identity = scrypt::Identity::new(passphrase.clone().into());
                identity.set_max_work_factor(LARGEST_WORK_FACTOR);
                decryptor.decrypt([&identity as _].into_iter())
            }
            (Self::Identities(identities), false) => {
                decryptor.decrypt(identities.iter().map(|identity| &**identity as _))
            }
            (_, true) => bail!(
                "it is encrypted with a passphrase: put that in a file, and name the file with \
                 --passphrase-file"
            ),
            (_, false) => {
                bail!(
                    "it is encrypted to a public key: name the private key's file with --identity"
                )
            }
        };
        Ok(Box::new(opened.map_err(explain)?))
    }
}

fn explain(error: DecryptError) -> anyhow::Error {
    match error {
        DecryptError::DecryptionFailed | DecryptError::KeyDecryptionFailed => {
            anyhow!("the passphrase is wrong, or the file is damaged")
        }
        DecryptError::NoMatchingKeys => anyhow!("it was not encrypted for that key"),
        DecryptError::ExcessiveWork { .. } => {
            anyhow!("its passphrase takes too much memory to try: decrypt it with age first")
        }
        _ => anyhow!("it is damaged or cut short"),
    }
}

/// Tells whether a file starts as one in the age format does.
pub fn is_encrypted(path: &Path) -> bool {
    let is_start = |start: &&str| system::fs::starts_with(path, start.as_bytes());
    AGE_STARTS.iter().any(is_start)
}
