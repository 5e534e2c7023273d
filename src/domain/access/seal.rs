//! Short-lived tickets that carry their own content, so that handing them out costs no memory.

use std::io;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jiff::Timestamp;
use ring::hmac;
use serde::{Serialize, de::DeserializeOwned};

use super::{keys::decode, secret::random_bytes};

/// Its key is new at each start, which ends all earlier tickets.
pub struct Seal(hmac::Key);

impl Seal {
    pub fn new() -> io::Result<Self> {
        Ok(Self(hmac::Key::new(
            hmac::HMAC_SHA256,
            &random_bytes::<32>()?,
        )))
    }

    /// The holder can read the content, but not alter it.
    pub fn ticket(
        &self,
        content: &impl Serialize,
        expires: Timestamp,
    ) -> serde_json::Result<String> {
        let json = serde_json::to_vec(&(expires, content))?;
        Ok(URL_SAFE_NO_PAD.encode([hmac::sign(&self.0, &json).as_ref(), &json].concat()))
    }

    pub fn open<T: DeserializeOwned>(&self, ticket: &str, now: Timestamp) -> Option<T> {
        let bytes = decode(ticket)?;
        let (tag, json) = bytes.split_at_checked(32)?;
        hmac::verify(&self.0, json, tag).ok()?;
        let (expires, content): (Timestamp, T) = serde_json::from_slice(json).ok()?;
        (now < expires).then_some(content)
    }
}
