//! `watch`: a websocket subscriber, of the server on the data folder or of another Bonafide.

use std::{
    fmt,
    io::{self, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context as _, Result, bail, ensure};
use futures_util::{SinkExt, StreamExt};
use jiff::{SignedDuration, Timestamp};
use reqwest::{Method, RequestBuilder, StatusCode, Upgraded, header};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{Message, handshake::client::generate_key, protocol::Role},
};

use super::{
    Context, Ending,
    dispatch::{self, Holder},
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

/// The subscription is renewed as it runs, so that one left by a killed command ends by itself.
const LEASE: SignedDuration = SignedDuration::from_hours(2);
const RENEW_EVERY: Duration = Duration::from_secs(1_200);
/// The server pings more often than this.
const LONGEST_SILENCE: Duration = Duration::from_secs(90);

#[derive(clap::Args)]
pub struct Watch {
    /// A topic, such as practitioner-create-or-delete, or a search, such as 'Location?address-state=WV'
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

/// One line of output.
#[derive(Serialize)]
struct Heard {
    number: u64,
    time: String,
    /// `created`, `updated`, `deleted` or `standing`; or `hidden` for what may no longer be seen.
    change: &'static str,
    resource: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    provider: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<String>,
}

struct Server {
    outbound: Outbound,
    base: String,
    token: Option<String>,
}

pub fn watch(context: &Context, watch: Watch) -> Result<Ending> {
    let (wanted, server) = (subscription(&watch)?, Server::find(context, &watch)?);
    BACKGROUND.block_on(async {
        let (mut interrupt, mut terminate) = (
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        );
        let mut hangup = signal(SignalKind::hangup())?;
        let created = server
            .ask(Method::POST, "Subscription", Some(&wanted))
            .await?;
        let path = format!(
            "Subscription/{}",
            created["id"]
                .as_str()
                .context("the server gave the subscription no id")?
        );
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

fn subscription(Watch { what, filters, .. }: &Watch) -> Result<Value> {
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
        let filter = |text| json!({"url": format!("{BACKPORT}/backport-filter-criteria"), "valueString": text});
        json["_criteria"]["extension"] = filters.iter().map(filter).collect();
    }
    Ok(json)
}

impl Server {
    fn find(context: &Context, watch: &Watch) -> Result<Self> {
        let outbound = Outbound::new(
            AddressRule::default(),
            &context.config.outbound_ca_certificates,
        )?;
        let Some(url) = &watch.url else {
            dispatch::require_folder(context)?;
            let folder = DataFolder::prepare(&context.data)?;
            let Holder::Server(address) = dispatch::claim(&folder)? else {
                bail!(
                    "no server runs on {}: start one with bonafide serve, or name another with --url",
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
        let token = watch
            .token_file
            .as_deref()
            .map(read)
            .transpose()?
            .map(|token| token.trim().to_owned());
        ensure!(
            token.is_none() || http_client::is_private_route(&base.parse()?),
            "{base} is plain HTTP, where anyone on the network could read the token"
        );
        let trusting = |path: &Path| {
            outbound
                .also_trusting(&read(path)?)
                .with_context(|| format!("cannot use {}", path.display()))
        };
        Ok(Self {
            outbound: watch
                .cacert
                .as_deref()
                .map_or(Ok(outbound.clone()), trusting)?,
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
        Ok(self.token.iter().fold(request, RequestBuilder::bearer_auth))
    }

    async fn ask(&self, method: Method, path: &str, body: Option<&Value>) -> Result<Value> {
        let request = body
            .into_iter()
            .fold(self.request(method, path)?, RequestBuilder::json);
        let response = request
            .send()
            .await
            .map_err(FetchError::from)
            .with_context(|| format!("cannot reach {}", self.base))?;
        let (status, json): (_, Value) =
            (response.status(), response.json().await.unwrap_or_default());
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

    /// Returns once nobody reads the output.
    async fn follow(
        &self,
        path: &str,
        mut subscription: Value,
        what: &str,
        as_json: bool,
    ) -> Result<()> {
        let (mut socket, mut renewed) = (self.connect().await?, tokio::time::Instant::now());
        socket.send(Message::text(format!("bind {path}"))).await?;
        let mut last = 0;
        loop {
            let message = tokio::time::timeout(LONGEST_SILENCE, socket.next())
                .await
                .ok()
                .flatten()
                .and_then(Result::ok);
            let bundle = match message.context("lost the server")? {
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
                    self.ask(
                        Method::GET,
                        &format!(
                            "{path}/$events?content=id-only&eventsSinceNumber={}",
                            last + 1
                        ),
                        None,
                    )
                    .await?
                }
                Message::Text(text) => serde_json::from_str(&text)?,
                _ => Value::Null,
            };
            for heard in events(&bundle)? {
                last = heard.number;
                let line = if as_json {
                    serde_json::to_string(&heard)?
                } else {
                    output::printable(&heard)
                };
                if writeln!(io::stdout(), "{line}").is_err() {
                    return Ok(());
                }
            }
            if renewed.elapsed() >= RENEW_EVERY {
                (subscription["end"], renewed) =
                    (json!(Timestamp::now() + LEASE), tokio::time::Instant::now());
                self.ask(Method::PUT, path, Some(&subscription)).await?;
            }
        }
    }
}

/// Fails if the notification says that the subscription has.
fn events(bundle: &Value) -> Result<Vec<Heard>> {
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
    let heard = |event: &Value| {
        let part = |name: &str| {
            items(&event["part"])
                .iter()
                .find(|part| part["name"] == name)
                .unwrap_or(&Value::Null)
        };
        let value = |name: &str, key: &str| text(&part(name)[key]).map(str::to_owned);
        let url = text(&part("focus")["valueReference"]["reference"]);
        let method = url.and_then(|_| focus_entries.next()?["request"]["method"].as_str());
        let to = value("standing", "valueCode");
        Heard {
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
            resource: url.and_then(|url| Some(url[url.rmatch_indices('/').nth(1)?.0 + 1..].into())),
            provider: value("npi", "valueString").or(value("license", "valueString")),
            from: value("previous-standing", "valueCode"),
            to,
        }
    };
    Ok(parameters
        .iter()
        .filter(|parameter| parameter["name"] == "notification-event")
        .map(heard)
        .collect())
}

impl fmt::Display for Heard {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let change = match (&self.provider, &self.from, &self.to) {
            (Some(provider), Some(from), Some(to)) => format!("{provider}: {from} -> {to}"),
            _ => self.change.into(),
        };
        let time = self.time.split('.').next().unwrap_or_default();
        formatter.write_str(
            format!(
                "{time}Z  {change}  {}",
                self.resource.as_deref().unwrap_or_default()
            )
            .trim_end(),
        )
    }
}
