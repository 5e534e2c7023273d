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
pub use rule::{AddressRange, AddressRule, ForbiddenUrl};
use serde::{Deserialize, Serialize};
use tokio::runtime::{self, Runtime};
use url::Url;

/// The time allowed for connecting, and for the whole of [`Outbound::get_json`].
const TIME_LIMIT: Duration = Duration::from_secs(10);
/// How long a download may stall. Its total time is not limited.
const LONGEST_SILENCE: Duration = Duration::from_secs(120);
const MOST_REDIRECTS: usize = 3;

/// The runtime for requests that no HTTP worker makes, so that a slow server holds up no worker.
pub static BACKGROUND: LazyLock<Runtime> = LazyLock::new(|| {
    let built = runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("outbound")
        .enable_all()
        .build();
    built.expect("the system can start a thread")
});

/// Who chose a URL, which decides where it may lead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ChosenBy {
    /// The URL may lead anywhere, including the private network. Never use this for a URL that an
    /// API caller supplied.
    Operator,
    /// The URL, and each redirect, must pass the [`AddressRule`].
    Caller,
}

/// Why a request failed. Each message is a clause that follows the name of the URL.
#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error(transparent)]
    Forbidden(#[from] ForbiddenUrl),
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
        // Only the innermost cause says anything, and the outer ones repeat the URL, which may hold
        // a secret.
        let error = anyhow::Error::new(error.without_url());
        Self::Failed(error.root_cause().to_string())
    }
}

/// A successful response, read to its end.
pub struct Fetched {
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// The client for requests to other servers.
#[derive(Clone)]
pub struct Outbound {
    rule: Arc<AddressRule>,
    /// The certificate authorities that are trusted beside the usual ones.
    authorities: Vec<Certificate>,
    /// The client for callers' URLs, which resolves names only to addresses that the rule allows.
    guarded: reqwest::Client,
    /// The client for the operator's URLs.
    unguarded: reqwest::Client,
}

impl Outbound {
    /// Creates the client. `ca_certificates` is a PEM file of further authorities to trust, or an
    /// empty path.
    pub fn new(rule: AddressRule, ca_certificates: &Path) -> anyhow::Result<Self> {
        let mut authorities = Vec::new();
        if !ca_certificates.as_os_str().is_empty() {
            authorities = read_certificates(ca_certificates).with_context(|| {
                format!(
                    "cannot read outbound_ca_certificates {}",
                    ca_certificates.display()
                )
            })?;
        }
        Self::trusting(Arc::new(rule), authorities)
    }

    /// Returns a client that also trusts the authorities in this PEM text.
    pub fn also_trusting(&self, pem: &str) -> anyhow::Result<Self> {
        let more = Certificate::from_pem_bundle(pem.as_bytes())?;
        anyhow::ensure!(!more.is_empty(), "it holds no PEM certificate");
        Self::trusting(self.rule.clone(), [&self.authorities[..], &more].concat())
    }

    fn trusting(rule: Arc<AddressRule>, authorities: Vec<Certificate>) -> anyhow::Result<Self> {
        let builder = || {
            // A proxy from the environment would do the resolving, and so bypass the rule.
            let builder = reqwest::Client::builder()
                .no_proxy()
                .http1_only()
                .redirect(redirect::Policy::none())
                .user_agent("bonafide")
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

    /// Refuses a caller's URL that could never be fetched. Host names are not resolved here, so a
    /// URL that passes can still be refused when it is used.
    pub fn check(&self, url: &Url) -> Result<(), ForbiddenUrl> {
        self.rule.check_url(url)
    }

    /// Starts one request, which follows no redirect.
    pub fn request(
        &self,
        method: Method,
        url: &Url,
        chosen_by: ChosenBy,
    ) -> Result<RequestBuilder, ForbiddenUrl> {
        let client = match chosen_by {
            ChosenBy::Operator => &self.unguarded,
            ChosenBy::Caller => {
                self.check(url)?;
                &self.guarded
            }
        };
        Ok(client.request(method, url.clone()))
    }

    /// Sends a GET and follows redirects. The response may have any status.
    ///
    /// `prepare` is called for each request with its URL. A redirect can lead to another host, so
    /// `prepare` must check that URL before it adds a secret.
    pub async fn get(
        &self,
        url: &Url,
        chosen_by: ChosenBy,
        prepare: impl Fn(RequestBuilder, &Url) -> RequestBuilder,
    ) -> Result<Response, FetchError> {
        let mut url = url.clone();
        for _ in 0..=MOST_REDIRECTS {
            let request = self.request(Method::GET, &url, chosen_by)?;
            let response = prepare(request, &url).send().await?;
            match redirect_target(&response, &url) {
                Some(next) => url = next,
                None => return Ok(response),
            }
        }
        Err(FetchError::Failed("it redirects too often".into()))
    }

    /// Fetches a small JSON document within [`TIME_LIMIT`], without parsing it.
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
            let headers = response.headers().clone();
            let mut body = Vec::new();
            save(successful(response)?, &mut body, size_limit).await?;
            Ok(Fetched { headers, body })
        };
        tokio::time::timeout(TIME_LIMIT, fetch)
            .await
            .map_err(|_| FetchError::TimedOut)?
    }
}

fn read_certificates(path: &Path) -> anyhow::Result<Vec<Certificate>> {
    let pem = std::fs::read(path)?;
    Ok(Certificate::from_pem_bundle(&pem)?)
}

/// Returns where the response to `url` redirects, if it is a redirect with a usable location.
fn redirect_target(response: &Response, url: &Url) -> Option<Url> {
    if !response.status().is_redirection() {
        return None;
    }
    let location = response.headers().get(header::LOCATION)?.to_str().ok()?;
    url.join(location).ok()
}

/// Turns a response whose status is not 2xx into an error.
pub fn successful(response: Response) -> Result<Response, FetchError> {
    if response.status().is_success() {
        Ok(response)
    } else {
        Err(FetchError::Status(response.status()))
    }
}

/// Writes the response's body to `out`. After an error, `out` may hold a part of it.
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

/// Returns a web address that paths can be added to, without its final slash. It returns `None`
/// unless `text` is an HTTP or HTTPS URL without credentials, a query or a fragment.
pub fn base_url(text: &str) -> Option<String> {
    let url = Url::parse(text).ok()?;
    let is_plain = matches!(url.scheme(), "http" | "https")
        && url.username().is_empty()
        && url.password().is_none()
        && url.query().is_none()
        && url.fragment().is_none();
    if !is_plain {
        return None;
    }
    Some(url.as_str().trim_end_matches('/').into())
}

/// Tells whether a secret sent to the URL is safe on the way: it uses HTTPS, or stays on this
/// computer.
pub fn is_private_route(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    url.scheme() == "https"
        || host == "localhost"
        || host
            .trim_matches(['[', ']'])
            .parse()
            .is_ok_and(|ip: IpAddr| ip.is_loopback())
}

/// Returns a URL as reports and the audit trail name it: without the credentials, query and
/// fragment, which can hold a secret.
pub fn url_without_secrets(url: &Url) -> String {
    [&url.origin().ascii_serialization(), url.path()].concat()
}

/// Hands the connector only addresses that passed, so a name cannot change its answer between check
/// and use.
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
                Err(ForbiddenUrl::NotPublic.into())
            } else {
                Ok(Box::new(passed.into_iter()) as Addrs)
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_base_url_holds_no_credentials() {
        assert_eq!(
            base_url("https://a.example/x/").unwrap(),
            "https://a.example/x"
        );
        assert_eq!(base_url("https://name@a.example"), None);
        assert_eq!(base_url("https://:password@a.example"), None);
    }
}
