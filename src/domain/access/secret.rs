//! Random secrets, and the digests that are stored in their place.

use std::{fs, io};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ring::{
    digest,
    rand::{SecureRandom, SystemRandom},
};

use crate::{storage::log::DataFolder, system};

/// Lets a scanner, or a person, tell that a leaked string is one of our secrets.
const PREFIX: &str = "bf_";

pub fn random_bytes<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| io::Error::other("the system gave no random numbers"))?;
    Ok(bytes)
}

pub fn new_secret() -> io::Result<String> {
    Ok([PREFIX, &URL_SAFE_NO_PAD.encode(random_bytes::<32>()?)].concat())
}

/// A fast hash is enough for 256 random bits, and comparing digests leaks nothing through timing.
pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest::digest(&digest::SHA256, bytes).as_ref());
    hash
}

pub fn sha256_hex(bytes: &[u8]) -> String {
    hex(&sha256(bytes))
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The operator's token, made if the folder has none. Only call this while holding the folder's lock.
pub fn admin_token(folder: &DataFolder) -> io::Result<String> {
    match fs::read_to_string(folder.admin_token()) {
        Ok(token) if !token.trim().is_empty() => Ok(token.trim().into()),
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => {
            let token = new_secret()?;
            system::fs::replace_durably(
                &folder.admin_token(),
                token.as_bytes(),
                system::fs::OWNER_ONLY,
            )?;
            Ok(token)
        }
    }
}
