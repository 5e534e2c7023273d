//! The part of the STOMP messaging protocol, 1.0 to 1.2, that carries `bind:` in and `ping:` out.
//!
//! The prior-authorization reference server's clients wrap their websocket messages in it.

pub const SUBPROTOCOLS: [&str; 3] = ["v12.stomp", "v11.stomp", "v10.stomp"];
const VERSIONS: [&str; 3] = ["1.2", "1.1", "1.0"];
const DESTINATION: &str = "/private/notification";

/// The STOMP state of one websocket.
#[derive(Default)]
pub struct StompSession {
    is_connected: bool,
    /// What the client's SUBSCRIBE frame asked for, which each MESSAGE frame repeats.
    subscription: Option<StompSubscription>,
    messages: u64,
}

struct StompSubscription {
    id: String,
    destination: String,
}

/// What a frame from the client holds, and what must be sent back.
#[derive(Default)]
pub struct ReceivedFrame<'a> {
    /// The bearer token of a CONNECT frame. It has not been checked.
    pub token: Option<String>,
    /// The body of a SEND frame.
    pub body: Option<&'a str>,
    pub reply: Option<String>,
}

/// Splits a websocket message into frames. Line ends between them are heartbeats, and skipped.
pub fn frames(text: &str) -> impl Iterator<Item = &str> {
    text.split('\0')
        .map(|frame| frame.trim_start_matches(['\r', '\n']))
        .filter(|frame| !frame.is_empty())
}

/// Writes a frame. A header's value must hold no line end, so a client's values are echoed as they
/// came, with their escapes never decoded.
fn frame(command: &str, headers: &[(&str, &str)], body: &str) -> String {
    let lines: String = headers
        .iter()
        .map(|(name, value)| format!("{name}:{value}\n"))
        .collect();
    format!("{command}\n{lines}\n{body}\0")
}

/// Splits a frame into its head and its body, at the first blank line.
fn split_frame(text: &str) -> (&str, &str) {
    let splits = ["\n\n", "\n\r\n"]
        .into_iter()
        .filter_map(|blank| text.split_once(blank));
    splits
        .min_by_key(|(head, _)| head.len())
        .unwrap_or((text, ""))
}

impl StompSession {
    /// Whether a message is STOMP: the client has connected with it, or the text has a frame's end.
    pub fn handles(&self, text: &str) -> bool {
        self.is_connected || text.contains('\0')
    }

    /// Handles one frame from the client.
    pub fn receive<'a>(&mut self, text: &'a str) -> ReceivedFrame<'a> {
        let (head, body) = split_frame(text);
        let mut lines = head.split(['\r', '\n']);
        let command = lines.next().unwrap_or_default();
        let header = |wanted: &str| {
            lines
                .clone()
                .filter_map(|line| line.split_once(':'))
                .find(|(name, _)| name.eq_ignore_ascii_case(wanted))
                .map(|(_, value)| value)
        };
        let error = |cause| ReceivedFrame {
            reply: Some(frame("ERROR", &[("message", cause)], "")),
            ..ReceivedFrame::default()
        };
        let mut received = ReceivedFrame {
            reply: header("receipt").map(|id| frame("RECEIPT", &[("receipt-id", id)], "")),
            ..ReceivedFrame::default()
        };
        match command {
            "CONNECT" | "STOMP" => {
                let offered = header("accept-version").unwrap_or("1.0");
                let Some(version) = VERSIONS
                    .into_iter()
                    .find(|own| offered.split(',').any(|name| name.trim() == *own))
                else {
                    return error("the versions spoken are 1.0 to 1.2");
                };
                self.is_connected = true;
                let bearer = header("authorization")
                    .map(|value| value.trim().rsplit(' ').next().unwrap_or_default());
                received.token = bearer
                    .or(header("passcode"))
                    .filter(|token| !token.is_empty())
                    .map(str::to_owned);
                received.reply = Some(frame(
                    "CONNECTED",
                    &[("version", version), ("heart-beat", "0,0")],
                    "",
                ));
            }
            _ if !self.is_connected => return error("send CONNECT first"),
            "SUBSCRIBE" => match header("destination")
                .filter(|destination| destination.ends_with(DESTINATION))
            {
                Some(destination) => {
                    self.subscription = Some(StompSubscription {
                        id: header("id").unwrap_or("0").into(),
                        destination: destination.into(),
                    });
                }
                None => {
                    return error("the only destination to subscribe to is /private/notification");
                }
            },
            "SEND" => received.body = Some(body),
            "UNSUBSCRIBE" | "DISCONNECT" | "ACK" | "NACK" => {}
            _ => return error("this command is not supported"),
        }
        received
    }

    /// Wraps text in a MESSAGE frame, or leaves it bare if the client does not use STOMP.
    pub fn wrap(&mut self, text: String) -> String {
        if !self.is_connected {
            return text;
        }
        self.messages += 1;
        let (id, destination) = match &self.subscription {
            Some(subscription) => (subscription.id.as_str(), subscription.destination.as_str()),
            None => ("0", DESTINATION),
        };
        let number = self.messages.to_string();
        let length = text.len().to_string();
        let headers = [
            ("destination", destination),
            ("subscription", id),
            ("message-id", &number),
            ("content-type", "text/plain;charset=UTF-8"),
            ("content-length", &length),
        ];
        frame("MESSAGE", &headers, &text)
    }
}
