//! Making and checking the Argon2 hashes of console passwords. Both are slow by design, and block.

use std::io;

use argon2::{
    Argon2, PasswordHash, PasswordHasher, PasswordVerifier,
    password_hash::{self, SaltString},
};

use super::secret::{new_secret, random_bytes};

const SALT_BYTES: usize = 16;

/// A random password with its hash.
#[derive(Default)]
pub struct GeneratedPassword {
    pub text: String,
    pub hash: String,
}

impl GeneratedPassword {
    pub fn new() -> io::Result<Self> {
        let text = new_secret()?;
        let hash = hash_password(&text)?;
        Ok(Self { text, hash })
    }
}

/// Hashes a password with a new salt.
pub fn hash_password(password: &str) -> io::Result<String> {
    let failed = |error: password_hash::Error| io::Error::other(error.to_string());
    let salt = SaltString::encode_b64(&random_bytes::<SALT_BYTES>()?).map_err(failed)?;
    let hash = Argon2::default()
        .hash_password(password.as_bytes(), &salt)
        .map_err(failed)?;
    Ok(hash.to_string())
}

/// Tells whether `hash` was made from `password`. A malformed hash matches nothing.
pub fn verify_password(password: &str, hash: &str) -> bool {
    PasswordHash::new(hash).is_ok_and(|hash| {
        Argon2::default()
            .verify_password(password.as_bytes(), &hash)
            .is_ok()
    })
}
