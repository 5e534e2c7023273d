//! The command `watch`, which subscribes over a websocket and prints each change. It can watch the
//! server on the data folder, or another Bonafide.

use std::{
    fmt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context as _, Result, bail, ensure};
use futures_util::{SinkExt, StreamExt};
use jiff::{SignedDuration, Timestamp};
use reqwest::{Method, RequestBuilder, StatusCode, Upgraded, header};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::{
    signal::unix::{SignalKind, signal},
    time::{Instant, timeout},
};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{Message, handshake::client::generate_key, protocol::Role},
};

use super::{
    CommandContext, Ending,
    dispatch::{self, FolderHolder},
    output,
};
use crate::{
    fhir::{items, text},
    http::api::fhir::CONTROL_BASE,
    services::subscriptions::{BACKPORT, Topic},
    storage::log::DataFolder,
    system::{
        self,
        http_client::{self, AddressRule, BACKGROUND, ChosenBy, FetchError, Outbound},
    },
};

/// How long the subscription lasts unless it is renewed, so that one left by a killed command ends
/// by itself.
const LEASE: SignedDuration = SignedDuration::from_hours(2);
const RENEW_EVERY: Duration = Duration::from_secs(1_200);
/// After this long with no message, the server counts as lost. It pings more often.
const LONGEST_SILENCE: Duration = Duration::from_secs(90);

#[derive(clap::Args)]
pub struct WatchArguments {
    /// A topic, such as practitioner-create-or-delete, or a search, such as
    /// 'Location?address-state=WV'
    #[arg(value_name = "TOPIC|SEARCH", default_value = "standing-changed")]
    what: String,
    /// Narrow a topic, as with npi=1234567893,1245319599 or _list=staff
    #[arg(long = "filter", value_name = "FILTER")]
    filters: Vec<String>,
    /// Another Bonafide's FHIR base, in place of the server on the data folder
    #[arg(long)]
    url: Option<String>,
    /// A file that holds a bearer token for that server
    #[arg(long, value_name = "FILE", requires = "url")]
    token_file: Option<PathBuf>,
    /// A PEM certificate to trust, such as that server's tls/cert.pem
    #[arg(long, value_name = "FILE", requires = "url")]
    cacert: Option<PathBuf>,
}

/// One change, which is printed as one line.
#[derive(Serialize)]
struct WatchedChange {
    number: u64,
    time: String,
    /// One of `created`, `updated`, `deleted` and `standing`, or `hidden` for what may no longer be
    /// seen.
    change: &'static str,
    resource: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    provider: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<String>,
}

struct WatchedServer {
    outbound: Outbound,
    base: String,
    token: Option<String>,
}

pub fn watch(context: &CommandContext, watch: WatchArguments) -> Result<Ending> {
    let wanted = subscription(&watch)?;
    let server = WatchedServer::find(context, &watch)?;
    BACKGROUND.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let created = server
            .ask(Method::POST, "Subscription", Some(&wanted))
            .await?;
        let id = created["id"]
            .as_str()
            .context("the server gave the subscription no id")?;
        let path = format!("Subscription/{id}");
        let ended = tokio::select! {
            ended = server.follow(&path, created, &watch.what, context.json) => ended,
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
            _ = hangup.recv() => Ok(()),
        };
        let _ = server.ask(Method::DELETE, &path, None).await;
        ended.map(|()| Ending::Done)
    })
}

/// Writes the FHIR Subscription that asks for what is to be watched.
fn subscription(watch: &WatchArguments) -> Result<Value> {
    let WatchArguments { what, filters, .. } = watch;
    let topic = Topic::named(what).map(|topic| topic.urls().remove(0));
    if topic.is_none() && !what.starts_with(char::is_uppercase) && !what.starts_with("http") {
        let names: Vec<_> = Topic::all()
            .iter()
            .map(|topic| topic.name.as_str())
            .collect();
        bail!(
            "{what:?} is neither a search nor a topic; the topics are {}",
            names.join(", ")
        );
    }
    let mut json = json!({
        "resourceType": "Subscription",
        "status": "requested",
        "end": Timestamp::now() + LEASE,
        "reason": "bonafide watch",
        "criteria": topic.as_ref().unwrap_or(what),
        "channel": {"type": "websocket"},
    });
    if !filters.is_empty() {
        let url = format!("{BACKPORT}/backport-filter-criteria");
        let filter = |text| json!({"url": url, "valueString": text});
        json["_criteria"]["extension"] = filters.iter().map(filter).collect();
    }
    Ok(json)
}

impl WatchedServer {
    fn find(context: &CommandContext, watch: &WatchArguments) -> Result<Self> {
        let outbound = Outbound::new(
            AddressRule::default(),
            &context.config.outbound_ca_certificates,
        )?;
        let Some(url) = &watch.url else {
            dispatch::require_folder(context)?;
            let folder = DataFolder::prepare(&context.data)?;
            let FolderHolder::Server(address) = dispatch::claim(&folder)? else {
                bail!(
                    "no server runs on {}: start one with bonafide serve, or name another with \
                     --url",
                    context.data.display()
                );
            };
            return Ok(Self {
                outbound,
                base: format!("http://{address}{CONTROL_BASE}"),
                token: Some(dispatch::server_token(&folder)?),
            });
        };
        let base = http_client::base_url(url)
            .context("the URL must look like https://directory.example.org/fhir")?;
        let read = |path: &Path| {
            system::fs::read_text(path).with_context(|| format!("cannot read {}", path.display()))
        };
        let token = match &watch.token_file {
            Some(path) => Some(read(path)?.trim().to_owned()),
            None => None,
        };
        ensure!(
            token.is_none() || http_client::is_private_route(&base.parse()?),
            "{base} is plain HTTP, where anyone on the network could read the token"
        );
        let outbound = match &watch.cacert {
            Some(path) => outbound
                .also_trusting(&read(path)?)
                .with_context(|| format!("cannot use {}", path.display()))?,
            None => outbound,
        };
        Ok(Self {
            outbound,
            base,
            token,
        })
    }

    fn request(&self, method: Method, path: &str) -> Result<RequestBuilder> {
        let request = self.outbound.request(
            method,
            &format!("{}/{path}", self.base).parse()?,
            ChosenBy::Operator,
        )?;
        Ok(match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        })
    }

    /// Sends a FHIR request and gives the answer's JSON. A status other than success is an error.
    async fn ask(&self, method: Method, path: &str, body: Option<&Value>) -> Result<Value> {
        let mut request = self.request(method, path)?;
        if let Some(body) = body {
            request = request.json(body);
        }
        let response = request
            .send()
            .await
            .map_err(FetchError::from)
            .with_context(|| format!("cannot reach {}", self.base))?;
        let status = response.status();
        let json: Value = response.json().await.unwrap_or_default();
        ensure!(
            status.is_success(),
            "the server answered {status}: {}",
            json["issue"][0]["diagnostics"]
                .as_str()
                .unwrap_or("is the URL a FHIR base, such as https://directory.example.org/fhir?")
        );
        Ok(json)
    }

    async fn connect(&self) -> Result<WebSocketStream<Upgraded>> {
        let request = self.request(Method::GET, "websocket")?;
        let request = request
            .header(header::CONNECTION, "upgrade")
            .header(header::UPGRADE, "websocket")
            .header(header::SEC_WEBSOCKET_VERSION, 13);
        let response = request
            .header(header::SEC_WEBSOCKET_KEY, generate_key())
            .send()
            .await
            .map_err(FetchError::from)?;
        ensure!(
            response.status() == StatusCode::SWITCHING_PROTOCOLS,
            "the server answered {} to a websocket",
            response.status()
        );
        Ok(WebSocketStream::from_raw_socket(response.upgrade().await?, Role::Client, None).await)
    }

    /// Prints the subscription's changes, and renews it. It returns `Ok` only once nobody reads the
    /// output.
    async fn follow(
        &self,
        path: &str,
        mut subscription: Value,
        what: &str,
        as_json: bool,
    ) -> Result<()> {
        let mut socket = self.connect().await?;
        let mut renewed = Instant::now();
        socket.send(Message::text(format!("bind {path}"))).await?;
        let mut last_number = 0;
        loop {
            let received = timeout(LONGEST_SILENCE, socket.next()).await;
            let Ok(Some(Ok(message))) = received else {
                bail!("lost the server");
            };
            let bundle = match message {
                Message::Close(frame) => bail!(
                    "the server closed the connection: {}",
                    frame.map_or("it gives no reason".into(), |frame| frame.reason)
                ),
                Message::Text(text) if text.starts_with("error") => {
                    bail!("{}", text.split_once(": ").unwrap_or_default().1)
                }
                Message::Text(text) if text.starts_with("bound") => {
                    output::note(format_args!("Watching {what} until you press Ctrl-C"));
                    continue;
                }
                // A ping does not say what changed.
                Message::Text(text) if text.starts_with("ping") => {
                    let since = last_number + 1;
                    let query = format!("{path}/$events?content=id-only&eventsSinceNumber={since}");
                    self.ask(Method::GET, &query, None).await?
                }
                Message::Text(text) => serde_json::from_str(&text)?,
                _ => Value::Null,
            };
            for change in changes_in(&bundle)? {
                last_number = change.number;
                let line = if as_json {
                    serde_json::to_string(&change)?
                } else {
                    output::printable(&change)
                };
                if output::raw_line(&line).is_err() {
                    return Ok(());
                }
            }
            if renewed.elapsed() >= RENEW_EVERY {
                subscription["end"] = json!(Timestamp::now() + LEASE);
                renewed = Instant::now();
                self.ask(Method::PUT, path, Some(&subscription)).await?;
            }
        }
    }
}

/// Reads the changes in a notification. It fails if the notification says that the subscription has
/// failed.
fn changes_in(bundle: &Value) -> Result<Vec<WatchedChange>> {
    let parameters = items(&bundle["entry"][0]["resource"]["parameter"]);
    if let Some(error) = parameters
        .iter()
        .find(|parameter| parameter["name"] == "error")
    {
        bail!(
            "{}",
            text(&error["valueCodeableConcept"]["text"]).unwrap_or("the subscription has failed")
        );
    }
    // Each focus has an entry of its own, in the order of the events.
    let mut focus_entries = items(&bundle["entry"])
        .iter()
        .filter(|entry| entry["request"]["method"] != "GET");
    let mut changes = Vec::new();
    for parameter in parameters {
        if parameter["name"] == "notification-event" {
            changes.push(read_event(parameter, &mut focus_entries));
        }
    }
    Ok(changes)
}

/// Reads one event. If it has a focus, it takes the next of `focus_entries`, whose method says what
/// was done.
fn read_event<'a>(
    event: &Value,
    focus_entries: &mut impl Iterator<Item = &'a Value>,
) -> WatchedChange {
    let part = |name: &str| {
        items(&event["part"])
            .iter()
            .find(|part| part["name"] == name)
            .unwrap_or(&Value::Null)
    };
    let value = |name: &str, key: &str| text(&part(name)[key]).map(str::to_owned);
    let url = text(&part("focus")["valueReference"]["reference"]);
    let entry = if url.is_some() {
        focus_entries.next()
    } else {
        None
    };
    let method = entry.and_then(|entry| entry["request"]["method"].as_str());
    let to = value("standing", "valueCode");
    WatchedChange {
        number: value("event-number", "valueString")
            .and_then(|number| number.parse().ok())
            .unwrap_or_default(),
        time: value("timestamp", "valueInstant").unwrap_or_default(),
        change: match method {
            _ if to.is_some() => "standing",
            Some("POST") => "created",
            Some("DELETE") => "deleted",
            Some(_) => "updated",
            None => "hidden",
        },
        resource: url.and_then(type_and_id).map(str::to_owned),
        provider: value("npi", "valueString").or(value("license", "valueString")),
        from: value("previous-standing", "valueCode"),
        to,
    }
}

/// Gives the last two segments of a resource's URL, such as `Practitioner/1`.
fn type_and_id(url: &str) -> Option<&str> {
    let (slash, _) = url.rmatch_indices('/').nth(1)?;
    Some(&url[slash + 1..])
}

impl fmt::Display for WatchedChange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let change = match (&self.provider, &self.from, &self.to) {
            (Some(provider), Some(from), Some(to)) => format!("{provider}: {from} -> {to}"),
            _ => self.change.into(),
        };
        let time = self.time.split(['.', 'Z']).next().unwrap_or_default();
        let resource = self.resource.as_deref().unwrap_or_default();
        formatter.write_str(format!("{time}Z  {change}  {resource}").trim_end())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_printed_to_the_second_with_or_without_a_fraction() {
        for time in ["2026-01-02T03:04:05.678Z", "2026-01-02T03:04:05Z"] {
            let change = WatchedChange {
                number: 1,
                time: time.into(),
                change: "deleted",
                resource: None,
                provider: None,
                from: None,
                to: None,
            };
            assert_eq!(change.to_string(), "2026-01-02T03:04:05Z  deleted");
        }
    }
}
