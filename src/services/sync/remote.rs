//! A client of Bulk Data's export: kick-off, polling, download and clean-up.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use jiff::{SignedDuration, Timestamp};
use reqwest::{Method, RequestBuilder, Response, StatusCode, header};
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::{OnActivity, Secrets, SyncServices, Upstream, session::SourceSession};
use crate::{
    fhir::TimeRange,
    services::import::Download,
    system::{
        clock::Clock,
        http_client::{self, BACKGROUND, ChosenBy, FetchError, Outbound},
    },
};

const FHIR_JSON: &str = "application/fhir+json";
const ANSWER_LIMIT: u64 = 64 << 20;
const MOST_RETRIES: u32 = 8;
/// A wait starts at one second, and doubles at most this often.
const MOST_DOUBLINGS: u32 = 6;
const SHORTEST_WAIT: Duration = Duration::from_millis(50);
const LONGEST_ISSUE_TEXT: usize = 500;
/// The longest wait for a whole export, and the longest single wait that the server may ask for.
const PATIENCE: SignedDuration = SignedDuration::from_hours(24);

/// The list of a finished export's files.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    pub transaction_time: String,
    #[serde(default)]
    requires_access_token: bool,
    pub output: Vec<ListedFile>,
    #[serde(default)]
    pub deleted: Vec<ListedFile>,
    #[serde(default)]
    pub deletions: Vec<ListedFile>,
    #[serde(default)]
    pub error: Vec<ListedFile>,
    #[serde(default)]
    link: Vec<Value>,
}

#[derive(Deserialize)]
pub struct ListedFile {
    #[serde(rename = "type", default)]
    pub kind: String,
    url: Url,
    pub count: Option<u64>,
}

/// Whether a request carries the token. Even then, it goes only to sites that are entitled to it.
#[derive(Clone, Copy, PartialEq)]
enum SendToken {
    Yes,
    No,
}

/// A connection to the server that is followed.
pub struct Remote {
    base: String,
    outbound: Outbound,
    session: SourceSession,
    clock: Clock,
    scratch: PathBuf,
}

impl Remote {
    pub fn connect(
        services: &SyncServices,
        upstream: &Upstream,
        secrets: &Secrets,
    ) -> Result<Self> {
        let outbound = match &secrets.certificates {
            Some(pem) => services
                .outbound
                .also_trusting(pem)
                .context("the cacert file cannot be used")?,
            None => services.outbound.clone(),
        };
        let session = SourceSession::start(&outbound, upstream, secrets)?;
        Ok(Self {
            base: upstream.base()?,
            outbound,
            session,
            clock: services.clock.clone(),
            scratch: services.ledger.folder().scratch(),
        })
    }

    /// Tells whether the server is another Bonafide. Only such a one keeps its writers from forging
    /// our license and standing extensions.
    pub fn is_bonafide(&mut self, tell: OnActivity) -> Result<bool> {
        let url = format!("{}/metadata", self.base).parse()?;
        let response = self.get(
            &url,
            SendToken::Yes,
            &[(header::ACCEPT.as_str(), FHIR_JSON)],
            tell,
        )?;
        ensure!(
            !response.status().is_server_error(),
            "{url}: {}",
            refusal(response)
        );
        Ok(response.status().is_success() && json_of(response)?["software"]["name"] == "Bonafide")
    }

    /// Starts an export, and returns the job's URL.
    pub fn kick_off(
        &mut self,
        parameters: &[(&str, String)],
        since: Option<&str>,
        tell: OnActivity,
    ) -> Result<Url> {
        let mut url: Url = format!("{}/$export", self.base).parse()?;
        for (name, value) in parameters {
            url.query_pairs_mut().append_pair(name, value);
        }
        if let Some(time) = since {
            url.query_pairs_mut().append_pair("_since", time);
        }
        let response = self.get(
            &url,
            SendToken::Yes,
            &[
                (header::ACCEPT.as_str(), FHIR_JSON),
                ("prefer", "respond-async"),
            ],
            tell,
        )?;
        if response.status() != StatusCode::ACCEPTED {
            let lacks_credentials =
                response.status() == StatusCode::UNAUTHORIZED && !self.session.has_credentials();
            let advice = if lacks_credentials {
                "; give --client-id and --key, or --token-file"
            } else {
                ""
            };
            bail!(
                "{} started no export: {}{advice}",
                http_client::url_without_secrets(&url),
                refusal(response)
            );
        }
        let location = response
            .headers()
            .get(header::CONTENT_LOCATION)
            .and_then(|value| url.join(value.to_str().ok()?).ok());
        location.context("the other server accepted the export, but gave no Content-Location")
    }

    /// Polls the job until it ends, and returns its manifest.
    pub fn manifest(&mut self, job: &Url, tell: OnActivity) -> Result<Manifest> {
        let deadline = self.clock.now() + PATIENCE;
        let mut polls = 0;
        let response = loop {
            let response = self.get(
                job,
                SendToken::Yes,
                &[(header::ACCEPT.as_str(), "application/json")],
                tell,
            )?;
            if response.status() != StatusCode::ACCEPTED {
                break response;
            }
            ensure!(
                self.clock.now() < deadline,
                "the other server's export has not ended after {PATIENCE:#}"
            );
            let progress = response
                .headers()
                .get("x-progress")
                .and_then(|value| value.to_str().ok());
            self.wait(
                &response,
                polls,
                &format!(
                    "the other server is exporting: {}",
                    progress.unwrap_or("no progress is given")
                ),
                tell,
            )?;
            polls += 1;
        };
        ensure!(
            response.status() == StatusCode::OK,
            "the export failed: {}",
            self.refusal_at(job, response)
        );
        let manifest: Manifest = serde_json::from_value(json_of(response)?)
            .context("the export's manifest cannot be read")?;
        ensure!(
            TimeRange::parse(&manifest.transaction_time).is_some(),
            "the manifest's transactionTime is not a time"
        );
        ensure!(
            manifest.link.iter().all(|link| link["relation"] != "next"),
            "the manifest comes in pages, which was not asked for"
        );
        Ok(manifest)
    }

    pub fn download(
        &mut self,
        file: &ListedFile,
        manifest: &Manifest,
        tell: OnActivity,
    ) -> Result<Download> {
        let headers = [
            (header::ACCEPT.as_str(), "application/fhir+ndjson"),
            (header::ACCEPT_ENCODING.as_str(), "gzip"),
        ];
        let token = if manifest.requires_access_token {
            SendToken::Yes
        } else {
            SendToken::No
        };
        let response = self.get(&file.url, token, &headers, tell)?;
        let name = http_client::url_without_secrets(&file.url);
        ensure!(
            response.status() == StatusCode::OK,
            "cannot download {name}: {}",
            self.refusal_at(&file.url, response)
        );
        Download::of(response, name.clone(), &self.scratch)
            .with_context(|| format!("cannot download {name}"))
    }

    /// Asks the server to delete the job. A failure is ignored, since a job that stays expires by
    /// itself.
    pub fn delete(&mut self, job: &Url) {
        let _ = self.session.renew_if_due(&self.outbound, self.clock.now());
        if let Ok(request) = self
            .outbound
            .request(Method::DELETE, job, ChosenBy::Operator)
        {
            let request = self.authorized(request, job);
            let _ = BACKGROUND.block_on(async { request.send().await });
        }
    }

    /// Asks again while the server is busy, and once with a new token if it refuses the old one.
    fn get(
        &mut self,
        url: &Url,
        token: SendToken,
        headers: &[(&str, &str)],
        tell: OnActivity,
    ) -> Result<Response> {
        let mut retries = 0;
        let mut has_renewed = false;
        loop {
            self.session
                .renew_if_due(&self.outbound, self.clock.now())?;
            let prepare = |request: RequestBuilder, url: &Url| {
                let request = headers.iter().fold(request, |request, (name, value)| {
                    request.header(*name, *value)
                });
                if token == SendToken::Yes {
                    self.authorized(request, url)
                } else {
                    request
                }
            };
            let sent = BACKGROUND.block_on(self.outbound.get(url, ChosenBy::Operator, prepare));
            let response = sent.map_err(|error| unreachable_at(url, &error))?;
            match response.status().as_u16() {
                401 if !has_renewed => {
                    has_renewed = true;
                    if !self.session.discard_token() {
                        return Ok(response);
                    }
                }
                429 | 502..=504 if retries < MOST_RETRIES => {
                    self.wait(
                        &response,
                        retries,
                        &format!("the other server answered {}", response.status()),
                        tell,
                    )?;
                    retries += 1;
                }
                _ => return Ok(response),
            }
        }
    }

    fn authorized(&self, request: RequestBuilder, url: &Url) -> RequestBuilder {
        match self.session.token_for(url) {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    /// Sleeps as long as the server asks, or else twice as long each time, up to about a minute.
    fn wait(
        &self,
        response: &Response,
        earlier_waits: u32,
        reason: &str,
        tell: OnActivity,
    ) -> Result<()> {
        let asked = response
            .headers()
            .get(header::RETRY_AFTER)
            .and_then(|value| retry_after(value.to_str().ok()?, self.clock.now()));
        let mut left = asked
            .unwrap_or(Duration::from_secs(1 << earlier_waits.min(MOST_DOUBLINGS)))
            .max(SHORTEST_WAIT);
        ensure!(
            left <= PATIENCE.unsigned_abs(),
            "{reason}, and asks for a wait of more than {PATIENCE:#}"
        );
        // In steps, so that a command that was interrupted is noticed.
        while !left.is_zero() {
            tell(reason.into())?;
            let step = left.min(Duration::from_secs(1));
            self.clock.sleep(step);
            left -= step;
        }
        Ok(())
    }

    /// Describes a refusal, with advice if the token was withheld from that site.
    fn refusal_at(&self, url: &Url, response: Response) -> String {
        let was_withheld = matches!(response.status().as_u16(), 401 | 403)
            && self.session.has_credentials()
            && !self.session.is_entitled(url);
        let advice = format!(
            "; the token is not sent to another site unless you add --token-site {}",
            url.origin().ascii_serialization()
        );
        refusal(response) + if was_withheld { &advice } else { "" }
    }
}

pub fn unreachable_at(url: &Url, error: &FetchError) -> anyhow::Error {
    let advice = if error.to_string().contains("UnknownIssuer") {
        "; to trust its certificate, add --cacert"
    } else {
        ""
    };
    anyhow!(
        "cannot read {}: {error}{advice}",
        http_client::url_without_secrets(url)
    )
}

/// Reads a Retry-After header, which has seconds or a time.
fn retry_after(text: &str, now: Timestamp) -> Option<Duration> {
    if let Ok(seconds) = text.trim().parse() {
        return Some(Duration::from_secs(seconds));
    }
    let time = jiff::fmt::rfc2822::DateTimeParser::new()
        .parse_timestamp(text)
        .ok()?;
    Some(time.duration_since(now).try_into().unwrap_or_default())
}

/// Reads the body as JSON, which is null if it is anything else.
fn json_of(response: Response) -> Result<Value> {
    let mut body = Vec::new();
    BACKGROUND.block_on(http_client::save(response, &mut body, ANSWER_LIMIT))?;
    Ok(
        serde_json::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body))
            .unwrap_or_default(),
    )
}

fn refusal(response: Response) -> String {
    let status = response.status();
    let json = json_of(response).unwrap_or_default();
    match &json["issue"][0] {
        Value::Null => format!("it answered {status}"),
        issue => format!("it answered {status} ({})", issue_text(issue)),
    }
}

pub fn issue_text(issue: &Value) -> String {
    let text = [
        &issue["diagnostics"],
        &issue["details"]["text"],
        &issue["code"],
    ]
    .into_iter()
    .find_map(Value::as_str);
    text.unwrap_or_default()
        .chars()
        .take(LONGEST_ISSUE_TEXT)
        .collect()
}
