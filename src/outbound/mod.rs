//! The one HTTP client for requests to other servers, with limits on time, size and destination.

mod rule;

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::Context;
use reqwest::{
    dns::{Addrs, Name, Resolve, Resolving},
    header::{self, HeaderMap},
    redirect,
};
pub use rule::{AddressRange, AddressRule, Forbidden};
use serde::{Deserialize, Serialize};
use url::Url;

const TIME_LIMIT: Duration = Duration::from_secs(10);
const MOST_REDIRECTS: usize = 3;

/// Who chose a URL. Only the operator may point anywhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ChosenBy {
    Operator,
    Caller,
}

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error(transparent)]
    Forbidden(#[from] Forbidden),
    #[error("it answered {0}")]
    Status(reqwest::StatusCode),
    #[error("its answer is larger than {0} bytes")]
    TooLarge(usize),
    #[error("it did not answer within {} seconds", TIME_LIMIT.as_secs())]
    TimedOut,
    #[error("{0}")]
    Failed(String),
}

impl From<reqwest::Error> for FetchError {
    fn from(error: reqwest::Error) -> Self {
        if error.is_timeout() {
            return Self::TimedOut;
        }
        // Only the innermost cause says anything, and the outer ones repeat the URL, which may hold a secret.
        Self::Failed(anyhow::Error::new(error.without_url()).root_cause().to_string())
    }
}

pub struct Fetched {
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

pub struct Outbound {
    rule: Arc<AddressRule>,
    guarded: reqwest::Client,
    unguarded: reqwest::Client,
}

impl Outbound {
    /// `ca_certificates` is a PEM file, or empty.
    pub fn new(rule: AddressRule, ca_certificates: &Path) -> anyhow::Result<Self> {
        let rule = Arc::new(rule);
        let mut authorities = Vec::new();
        if !ca_certificates.as_os_str().is_empty() {
            let read = || anyhow::Ok(reqwest::Certificate::from_pem_bundle(&std::fs::read(ca_certificates)?)?);
            authorities = read()
                .with_context(|| format!("cannot read outbound_ca_certificates {}", ca_certificates.display()))?;
        }
        let builder = || {
            // A proxy from the environment would do the resolving, out of the rule's sight.
            let builder = reqwest::Client::builder().no_proxy().timeout(TIME_LIMIT).user_agent("bonafide");
            authorities.iter().cloned().fold(builder, reqwest::ClientBuilder::add_root_certificate)
        };
        let redirect_rule = rule.clone();
        let checked_redirects = redirect::Policy::custom(move |attempt| match redirect_rule.check_url(attempt.url()) {
            Err(forbidden) => attempt.error(forbidden),
            Ok(()) if attempt.previous().len() > MOST_REDIRECTS => attempt.error("it redirects too often"),
            Ok(()) => attempt.follow(),
        });
        Ok(Self {
            guarded: builder()
                .redirect(checked_redirects)
                .dns_resolver(Arc::new(CheckedResolver(rule.clone())))
                .build()?,
            unguarded: builder().redirect(redirect::Policy::limited(MOST_REDIRECTS)).build()?,
            rule,
        })
    }

    /// Refuses at once a caller's URL that could never be fetched.
    pub fn check(&self, url: &Url) -> Result<(), Forbidden> {
        self.rule.check_url(url)
    }

    pub async fn get_json(&self, url: &Url, chosen_by: ChosenBy, size_limit: usize) -> Result<Fetched, FetchError> {
        let client = match chosen_by {
            ChosenBy::Operator => &self.unguarded,
            ChosenBy::Caller => self.check(url).map(|()| &self.guarded)?,
        };
        let mut response = client.get(url.clone()).header(header::ACCEPT, "application/json").send().await?;
        if !response.status().is_success() {
            return Err(FetchError::Status(response.status()));
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await? {
            if body.len() + chunk.len() > size_limit {
                return Err(FetchError::TooLarge(size_limit));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(Fetched { headers: response.headers().clone(), body })
    }
}

/// Hands the connector only addresses that passed, so a name cannot change its answer between check and use.
struct CheckedResolver(Arc<AddressRule>);

impl Resolve for CheckedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let rule = self.0.clone();
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let passed: Vec<_> =
                found.filter(|address| rule.check_address(name.as_str(), address.ip()).is_ok()).collect();
            if passed.is_empty() { Err(Forbidden::NotPublic.into()) } else { Ok(Box::new(passed.into_iter()) as Addrs) }
        })
    }
}
