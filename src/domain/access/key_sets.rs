//! A cache of the JWK Sets at clients' URLs, which keeps each no longer than its server allows.

use std::{collections::HashMap, sync::Arc};

use jiff::Timestamp;
use parking_lot::Mutex;
use url::Url;
use uuid::Uuid;

use super::{
    credentials::SmartClient,
    keys::{self, NamedKey, PublicKeyError},
};
use crate::system::http_client::{FetchError, Fetched, Outbound};

const MAX_KEY_SET_BYTES: u64 = 256 << 10;
const DEFAULT_CACHE_SECONDS: i64 = 60;
const MAX_CACHE_SECONDS: i64 = 3_600;

/// Why a client's JWKS URL gave no keys.
#[derive(Debug, thiserror::Error)]
pub enum KeySetError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error("its answer is not JSON")]
    NotJson,
    #[error(transparent)]
    Keys(#[from] PublicKeyError),
}

struct CachedKeySet {
    keys: Arc<[NamedKey]>,
    /// When the set goes stale, in seconds since 1970.
    expires: i64,
}

/// The key sets that were fetched, by client id.
#[derive(Default)]
pub struct KeySetCache(Mutex<HashMap<Uuid, CachedKeySet>>);

impl KeySetCache {
    /// Returns the client's keys if they are cached and still fresh.
    pub fn get(&self, client: Uuid, now: Timestamp) -> Option<Arc<[NamedKey]>> {
        self.0
            .lock()
            .get(&client)
            .filter(|cached| now.as_second() < cached.expires)
            .map(|cached| cached.keys.clone())
    }

    /// Fetches the client's keys from `url`, and caches them in place of any earlier ones.
    pub async fn fetch(
        &self,
        outbound: &Outbound,
        client: &SmartClient,
        url: &Url,
        now: Timestamp,
    ) -> Result<Arc<[NamedKey]>, KeySetError> {
        let fetched = outbound
            .get_json(url, client.registered_by, MAX_KEY_SET_BYTES)
            .await?;
        let json = serde_json::from_slice(&fetched.body).map_err(|_| KeySetError::NotJson)?;
        let keys: Arc<[_]> = keys::usable_keys(&json)?.into();

        let lifetime = cache_seconds(&joined_header(&fetched, "cache-control"));
        let age: u32 = joined_header(&fetched, "age").parse().unwrap_or(0);
        let entry = CachedKeySet {
            keys: keys.clone(),
            expires: now.as_second() + lifetime - i64::from(age),
        };
        let mut sets = self.0.lock();
        sets.retain(|_, cached| now.as_second() < cached.expires);
        sets.insert(client.client_id, entry);
        Ok(keys)
    }
}

/// Joins all the values of a response header with commas.
fn joined_header(fetched: &Fetched, name: &str) -> String {
    let values = fetched.headers.get_all(name);
    let texts: Vec<_> = values
        .iter()
        .filter_map(|value| value.to_str().ok())
        .collect();
    texts.join(",")
}

/// Returns how long a response may be cached. The strictest directive wins.
fn cache_seconds(cache_control: &str) -> i64 {
    cache_control
        .split(',')
        .filter_map(seconds_allowed_by)
        .min()
        .unwrap_or(DEFAULT_CACHE_SECONDS)
        .clamp(0, MAX_CACHE_SECONDS)
}

fn seconds_allowed_by(directive: &str) -> Option<i64> {
    match directive.trim().to_ascii_lowercase().as_str() {
        "no-store" | "no-cache" => Some(0),
        other => Some(other.strip_prefix("max-age=")?.parse().unwrap_or(0)),
    }
}
