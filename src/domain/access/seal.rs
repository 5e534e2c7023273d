//! Signed, short-lived tickets. They carry their own content, so the server stores nothing.

use std::io;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jiff::Timestamp;
use ring::hmac;
use serde::{Serialize, de::DeserializeOwned};

use super::{keys::decode_base64url, secret::random_bytes};

const KEY_BYTES: usize = 32;
/// The length of the HMAC-SHA256 tag with which a ticket starts.
const TAG_BYTES: usize = 32;

/// Signs and verifies tickets. Its key is new at each start, which ends all earlier tickets.
pub struct TicketSigner(hmac::Key);

impl TicketSigner {
    pub fn new() -> io::Result<Self> {
        Ok(Self(hmac::Key::new(
            hmac::HMAC_SHA256,
            &random_bytes::<KEY_BYTES>()?,
        )))
    }

    /// Makes a ticket. It is not encrypted: its holder can read the content, but not alter it.
    pub fn ticket(
        &self,
        content: &impl Serialize,
        expires: Timestamp,
    ) -> serde_json::Result<String> {
        let json = serde_json::to_vec(&(expires, content))?;
        let tag = hmac::sign(&self.0, &json);
        Ok(URL_SAFE_NO_PAD.encode([tag.as_ref(), &json].concat()))
    }

    /// Returns a ticket's content, or `None` if the ticket is forged, malformed or expired.
    pub fn open<T: DeserializeOwned>(&self, ticket: &str, now: Timestamp) -> Option<T> {
        let bytes = decode_base64url(ticket)?;
        let (tag, json) = bytes.split_at_checked(TAG_BYTES)?;
        hmac::verify(&self.0, json, tag).ok()?;
        let (expires, content): (Timestamp, T) = serde_json::from_slice(json).ok()?;
        (now < expires).then_some(content)
    }
}
