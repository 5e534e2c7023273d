//! Random secrets, and the digests that are stored in their place.

use std::io;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ring::{
    digest,
    rand::{SecureRandom, SystemRandom},
};

use crate::{storage::log::DataFolder, system};

/// Lets a scanner, or a person, tell that a leaked string is one of our secrets.
const PREFIX: &str = "bf_";
const SECRET_BYTES: usize = 32;

pub type Sha256Digest = [u8; 32];

/// Returns bytes from the operating system's secure generator.
pub fn random_bytes<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| io::Error::other("the system gave no random numbers"))?;
    Ok(bytes)
}

/// Makes a secret of 256 random bits, for use as a token or a password.
pub fn new_secret() -> io::Result<String> {
    Ok([
        PREFIX,
        &URL_SAFE_NO_PAD.encode(random_bytes::<SECRET_BYTES>()?),
    ]
    .concat())
}

/// Computes a SHA-256 digest. Secrets are stored and compared as digests: a fast hash is enough for
/// 256 random bits, and the time that comparing digests takes reveals nothing about the secret.
pub fn sha256(bytes: &[u8]) -> Sha256Digest {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest::digest(&digest::SHA256, bytes).as_ref());
    hash
}

pub fn sha256_hex(bytes: &[u8]) -> String {
    hex(&sha256(bytes))
}

/// Writes bytes as lowercase hexadecimal.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Reads the operator's token from the data folder, first creating it if there is none. Call this
/// only while holding the folder's lock, or two processes could each create one.
pub fn admin_token(folder: &DataFolder) -> io::Result<String> {
    match system::fs::read(&folder.admin_token()) {
        Ok(bytes) if is_usable_token(bytes.trim_ascii()) => {
            return Ok(String::from_utf8_lossy(bytes.trim_ascii()).into());
        }
        Ok(_) => tracing::warn!("admin.token was damaged, so the operator has a new token"),
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        Err(_) => {}
    }
    let token = new_secret()?;
    system::fs::replace_durably(
        &folder.admin_token(),
        token.as_bytes(),
        system::fs::OWNER_ONLY,
    )?;
    Ok(token)
}

/// One of our tokens that was cut short would be easy to guess, so it does not count.
fn is_usable_token(token: &[u8]) -> bool {
    let whole_length = PREFIX.len() + (SECRET_BYTES * 8).div_ceil(6);
    let is_ours = token.starts_with(PREFIX.as_bytes()) || PREFIX.as_bytes().starts_with(token);
    let is_text = token.iter().all(|byte| (b' '..=b'~').contains(byte));
    is_text && (!is_ours || token.len() >= whole_length)
}
