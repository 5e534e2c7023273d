//! The token for another server, and where it may go.

use anyhow::{Context, Result, anyhow, ensure};
use jiff::{SignedDuration, Timestamp};
use reqwest::{Method, header};
use serde_json::Value;
use url::Url;

use super::{Secrets, Upstream, remote::unreachable_at};
use crate::{
    domain::access::{JWT_BEARER, SigningKey},
    system::http_client::{self, BACKGROUND, ChosenBy, Outbound},
};

const DEFAULT_SCOPE: &str = "system/*.read";
const ANSWER_LIMIT: u64 = 1 << 20;
const ASSUMED_TOKEN_SECONDS: i64 = 60;
const LONGEST_TOKEN_SECONDS: i64 = 3_600;

/// The credentials for one source: a fixed token, a SMART client that gets tokens, or neither.
pub struct SourceSession {
    /// The sites that may be sent the token: the directory's own, and those that the operator
    /// added.
    entitled: Vec<Url>,
    client: Option<UpstreamClient>,
    token: Option<String>,
    renew_at: Timestamp,
}

struct UpstreamClient {
    id: String,
    key: SigningKey,
    scope: String,
    token_url: Url,
}

impl SourceSession {
    pub fn start(outbound: &Outbound, upstream: &Upstream, secrets: &Secrets) -> Result<Self> {
        let base = upstream.base()?;
        let entitled = [base.parse()?]
            .into_iter()
            .chain(upstream.token_sites.iter().cloned())
            .collect();
        let token = secrets.token.as_ref().map(|token| token.trim().into());
        let mut session = Self {
            entitled,
            client: None,
            token,
            renew_at: Timestamp::MIN,
        };
        if secrets.key.is_some() || secrets.token.is_some() {
            for url in session.entitled.iter().chain(&upstream.token_url) {
                ensure!(
                    http_client::is_private_route(url),
                    "{} is plain HTTP, where anyone on the network could read the token",
                    http_client::url_without_secrets(url)
                );
            }
        }
        if let Some(id) = upstream.client_id.clone()
            && let Some(key) = &secrets.key
        {
            let key = SigningKey::from_text(key, upstream.kid.as_deref())
                .map_err(|cause| anyhow!("the key file cannot be used: {cause}"))?;
            let token_url = match &upstream.token_url {
                Some(url) => url.clone(),
                None => session.discover(outbound, &base)?,
            };
            session.client = Some(UpstreamClient {
                id,
                key,
                scope: upstream.scope.as_deref().unwrap_or(DEFAULT_SCOPE).into(),
                token_url,
            });
        }
        Ok(session)
    }

    pub fn is_entitled(&self, url: &Url) -> bool {
        self.entitled
            .iter()
            .any(|site| site.origin() == url.origin())
    }

    /// Returns the token, but only if `url` is on a site that is entitled to it.
    pub fn token_for(&self, url: &Url) -> Option<&str> {
        if self.is_entitled(url) {
            self.token.as_deref()
        } else {
            None
        }
    }

    pub fn has_credentials(&self) -> bool {
        self.client.is_some() || self.token.is_some()
    }

    /// Marks the token for renewal, after the server has refused it early. Tells whether another
    /// can be had.
    pub fn discard_token(&mut self) -> bool {
        self.renew_at = Timestamp::MIN;
        self.client.is_some()
    }

    pub fn renew_if_due(&mut self, outbound: &Outbound, now: Timestamp) -> Result<()> {
        let Some(client) = &self.client else {
            return Ok(());
        };
        if now < self.renew_at {
            return Ok(());
        }
        let answer = client.ask(outbound, now).with_context(|| {
            format!(
                "no token from {}",
                http_client::url_without_secrets(&client.token_url)
            )
        })?;
        let cause = || {
            answer["error_description"]
                .as_str()
                .or(answer["error"].as_str())
                .unwrap_or("its answer has no access_token")
        };
        let token = answer["access_token"]
            .as_str()
            .with_context(|| format!("the other server gave no token: {}", cause()))?;
        let life = answer["expires_in"]
            .as_i64()
            .unwrap_or(ASSUMED_TOKEN_SECONDS)
            .clamp(0, LONGEST_TOKEN_SECONDS);
        self.token = Some(token.into());
        // It is renewed with a fifth of its life left.
        self.renew_at = now + SignedDuration::from_secs(life * 4 / 5);
        Ok(())
    }

    /// Finds the server's token endpoint, which must be on an entitled site. A server that named
    /// someone else's would be handed our token for that other server.
    fn discover(&self, outbound: &Outbound, base: &str) -> Result<Url> {
        let url = format!("{base}/.well-known/smart-configuration").parse()?;
        let fetched =
            BACKGROUND.block_on(outbound.get_json(&url, ChosenBy::Operator, ANSWER_LIMIT));
        let json: Value =
            serde_json::from_slice(&fetched.map_err(|error| unreachable_at(&url, &error))?.body)
                .unwrap_or_default();
        let endpoint = json["token_endpoint"]
            .as_str()
            .and_then(|text| url.join(text).ok());
        let endpoint = endpoint
            .with_context(|| format!("{url} names no token_endpoint: give it with --token-url"))?;
        ensure!(
            self.is_entitled(&endpoint),
            "the server's token endpoint is on another site: if you trust it, add --token-url \
             {endpoint}"
        );
        Ok(endpoint)
    }
}

impl UpstreamClient {
    fn ask(&self, outbound: &Outbound, now: Timestamp) -> Result<Value> {
        let assertion = self
            .key
            .assertion(&self.id, self.token_url.as_str(), now)
            .map_err(anyhow::Error::msg)?;
        let form = [
            ("grant_type", "client_credentials"),
            ("scope", &self.scope),
            ("client_assertion_type", JWT_BEARER),
            ("client_assertion", &assertion),
        ];
        let request = outbound.request(Method::POST, &self.token_url, ChosenBy::Operator)?;
        let mut body = Vec::new();
        let status = BACKGROUND.block_on(async {
            let response = request
                .header(header::ACCEPT, "application/json")
                .form(&form)
                .send()
                .await?;
            let status = response.status();
            http_client::save(response, &mut body, ANSWER_LIMIT)
                .await
                .map(|()| status)
        })?;
        serde_json::from_slice(&body).map_err(|_| anyhow!("it answered {status}, and not in JSON"))
    }
}
