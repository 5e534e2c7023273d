//! JWK Sets fetched from clients' URLs, kept no longer than their servers allow.

use std::{collections::HashMap, sync::Arc};

use jiff::Timestamp;
use parking_lot::Mutex;
use url::Url;
use uuid::Uuid;

use super::keys::{self, NamedKey};
use crate::system::http_client::{ChosenBy, Outbound};

const SIZE_LIMIT: u64 = 256 << 10;
const DEFAULT_SECONDS: i64 = 60;
const LONGEST_SECONDS: i64 = 3_600;

struct Cached {
    keys: Arc<[NamedKey]>,
    until: i64,
}

#[derive(Default)]
pub struct KeySets(Mutex<HashMap<Uuid, Cached>>);

impl KeySets {
    pub fn cached(&self, client: Uuid, now: Timestamp) -> Option<Arc<[NamedKey]>> {
        self.0
            .lock()
            .get(&client)
            .filter(|cached| now.as_second() < cached.until)
            .map(|cached| cached.keys.clone())
    }

    pub async fn fetch(
        &self,
        outbound: &Outbound,
        (client, url, chosen_by): (Uuid, &Url, ChosenBy),
        now: Timestamp,
    ) -> Result<Arc<[NamedKey]>, String> {
        let failed = |cause: String| format!("the client's JWKS URL cannot be used: {cause}");
        let fetched = outbound
            .get_json(url, chosen_by, SIZE_LIMIT)
            .await
            .map_err(|error| failed(error.to_string()))?;
        let json = serde_json::from_slice(&fetched.body)
            .map_err(|_| failed("its answer is not JSON".into()))?;
        let keys: Arc<[_]> = keys::usable_keys(&json).map_err(failed)?.into();

        let header = |name| {
            fetched
                .headers
                .get_all(name)
                .iter()
                .filter_map(|value| value.to_str().ok())
                .collect::<Vec<_>>()
                .join(",")
        };
        let until = now.as_second() + lifetime(&header("cache-control"))
            - i64::from(header("age").parse().unwrap_or(0_u32));
        let mut sets = self.0.lock();
        sets.retain(|_, cached| now.as_second() < cached.until);
        sets.insert(
            client,
            Cached {
                keys: keys.clone(),
                until,
            },
        );
        Ok(keys)
    }
}

fn lifetime(cache_control: &str) -> i64 {
    let limits = cache_control.split(',').filter_map(|directive| {
        match &*directive.trim().to_ascii_lowercase() {
            "no-store" | "no-cache" => Some(0),
            other => other
                .strip_prefix("max-age=")
                .map(|seconds| seconds.parse().unwrap_or(0)),
        }
    });
    limits
        .min()
        .unwrap_or(DEFAULT_SECONDS)
        .clamp(0, LONGEST_SECONDS)
}
