//! The one HTTP client for requests to other servers, with limits on time, size and destination.

mod rule;

use std::{
    io::{self, Write},
    net::IpAddr,
    path::Path,
    sync::{Arc, LazyLock},
    time::Duration,
};

use anyhow::Context;
use reqwest::{
    Certificate, Method, RequestBuilder, Response,
    dns::{Addrs, Name, Resolve, Resolving},
    header::{self, HeaderMap},
    redirect,
};
pub use rule::{AddressRange, AddressRule, Forbidden};
use serde::{Deserialize, Serialize};
use tokio::runtime::{self, Runtime};
use url::Url;

/// For connecting, and for the whole of a small fetch.
const TIME_LIMIT: Duration = Duration::from_secs(10);
/// A download may take any time, but not stall.
const LONGEST_SILENCE: Duration = Duration::from_secs(120);
const MOST_REDIRECTS: usize = 3;

/// Carries the requests that no HTTP worker makes, so that a slow server holds up none of those.
pub static BACKGROUND: LazyLock<Runtime> = LazyLock::new(|| {
    let built = runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("outbound")
        .enable_all()
        .build();
    built.expect("the system can start a thread")
});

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
    TooLarge(u64),
    #[error("it did not answer in time")]
    TimedOut,
    #[error("{0}")]
    Failed(String),
    #[error(transparent)]
    NotSaved(#[from] io::Error),
}

impl From<reqwest::Error> for FetchError {
    fn from(error: reqwest::Error) -> Self {
        if error.is_timeout() {
            return Self::TimedOut;
        }
        // Only the innermost cause says anything, and the outer ones repeat the URL, which may hold a secret.
        Self::Failed(
            anyhow::Error::new(error.without_url())
                .root_cause()
                .to_string(),
        )
    }
}

pub struct Fetched {
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

#[derive(Clone)]
pub struct Outbound {
    rule: Arc<AddressRule>,
    authorities: Vec<Certificate>,
    guarded: reqwest::Client,
    unguarded: reqwest::Client,
}

impl Outbound {
    /// `ca_certificates` is a PEM file, or empty.
    pub fn new(rule: AddressRule, ca_certificates: &Path) -> anyhow::Result<Self> {
        let mut authorities = Vec::new();
        if !ca_certificates.as_os_str().is_empty() {
            let read = || {
                anyhow::Ok(Certificate::from_pem_bundle(&std::fs::read(
                    ca_certificates,
                )?)?)
            };
            authorities = read().with_context(|| {
                format!(
                    "cannot read outbound_ca_certificates {}",
                    ca_certificates.display()
                )
            })?;
        }
        Self::trusting(Arc::new(rule), authorities)
    }

    pub fn also_trusting(&self, pem: &str) -> anyhow::Result<Self> {
        let more = Certificate::from_pem_bundle(pem.as_bytes())?;
        anyhow::ensure!(!more.is_empty(), "it holds no PEM certificate");
        Self::trusting(self.rule.clone(), [&self.authorities[..], &more].concat())
    }

    fn trusting(rule: Arc<AddressRule>, authorities: Vec<Certificate>) -> anyhow::Result<Self> {
        let builder = || {
            // A proxy from the environment would do the resolving, out of the rule's sight.
            let builder = reqwest::Client::builder()
                .no_proxy()
                .http1_only()
                .redirect(redirect::Policy::none())
                .user_agent("bonafide");
            let builder = builder
                .connect_timeout(TIME_LIMIT)
                .read_timeout(LONGEST_SILENCE);
            authorities
                .iter()
                .cloned()
                .fold(builder, reqwest::ClientBuilder::add_root_certificate)
        };
        let guarded = builder()
            .dns_resolver(Arc::new(CheckedResolver(rule.clone())))
            .build()?;
        Ok(Self {
            guarded,
            unguarded: builder().build()?,
            rule,
            authorities,
        })
    }

    /// Refuses at once a caller's URL that could never be fetched.
    pub fn check(&self, url: &Url) -> Result<(), Forbidden> {
        self.rule.check_url(url)
    }

    /// It follows no redirect.
    pub fn request(
        &self,
        method: Method,
        url: &Url,
        chosen_by: ChosenBy,
    ) -> Result<RequestBuilder, Forbidden> {
        let client = match chosen_by {
            ChosenBy::Operator => &self.unguarded,
            ChosenBy::Caller => self.check(url).map(|()| &self.guarded)?,
        };
        Ok(client.request(method, url.clone()))
    }

    /// Follows redirects. `prepare` is given each request with its URL, and so decides where a secret goes.
    pub async fn get(
        &self,
        url: &Url,
        chosen_by: ChosenBy,
        prepare: impl Fn(RequestBuilder, &Url) -> RequestBuilder,
    ) -> Result<Response, FetchError> {
        let mut url = url.clone();
        for _ in 0..=MOST_REDIRECTS {
            let response = prepare(self.request(Method::GET, &url, chosen_by)?, &url)
                .send()
                .await?;
            let location = response
                .headers()
                .get(header::LOCATION)
                .filter(|_| response.status().is_redirection());
            match location.and_then(|location| url.join(location.to_str().ok()?).ok()) {
                Some(next) => url = next,
                None => return Ok(response),
            }
        }
        Err(FetchError::Failed("it redirects too often".into()))
    }

    pub async fn get_json(
        &self,
        url: &Url,
        chosen_by: ChosenBy,
        size_limit: u64,
    ) -> Result<Fetched, FetchError> {
        let fetch = async {
            let response = self
                .get(url, chosen_by, |request, _| {
                    request.header(header::ACCEPT, "application/json")
                })
                .await?;
            let (headers, mut body) = (response.headers().clone(), Vec::new());
            save(successful(response)?, &mut body, size_limit)
                .await
                .map(|()| Fetched { headers, body })
        };
        tokio::time::timeout(TIME_LIMIT, fetch)
            .await
            .map_err(|_| FetchError::TimedOut)?
    }
}

pub fn successful(response: Response) -> Result<Response, FetchError> {
    if response.status().is_success() {
        Ok(response)
    } else {
        Err(FetchError::Status(response.status()))
    }
}

pub async fn save(
    mut response: Response,
    out: &mut impl Write,
    size_limit: u64,
) -> Result<(), FetchError> {
    let mut size = 0;
    while let Some(chunk) = response.chunk().await? {
        size += chunk.len() as u64;
        if size > size_limit {
            return Err(FetchError::TooLarge(size_limit));
        }
        out.write_all(&chunk)?;
    }
    Ok(out.flush()?)
}

/// A web address that paths can be added to, without its final slash.
pub fn base_url(text: &str) -> Option<String> {
    let is_plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && url.query().or(url.fragment()).is_none()
    };
    Some(
        Url::parse(text)
            .ok()
            .filter(is_plain)?
            .as_str()
            .trim_end_matches('/')
            .into(),
    )
}

/// Whether a secret sent there cannot be read on the way.
pub fn is_private_route(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    url.scheme() == "https"
        || host == "localhost"
        || host
            .trim_matches(['[', ']'])
            .parse()
            .is_ok_and(|ip: IpAddr| ip.is_loopback())
}

/// A URL as reports and the audit trail name it: without the parts that can hold a secret.
pub fn shown(url: &Url) -> String {
    [&url.origin().ascii_serialization(), url.path()].concat()
}

/// Hands the connector only addresses that passed, so a name cannot change its answer between check and use.
struct CheckedResolver(Arc<AddressRule>);

impl Resolve for CheckedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let rule = self.0.clone();
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let passed: Vec<_> = found
                .filter(|address| rule.check_address(name.as_str(), address.ip()).is_ok())
                .collect();
            if passed.is_empty() {
                Err(Forbidden::NotPublic.into())
            } else {
                Ok(Box::new(passed.into_iter()) as Addrs)
            }
        })
    }
}
