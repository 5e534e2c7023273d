//! As much of STOMP 1.0 to 1.2 as carries `bind:` in and `ping:` out.

pub const SUBPROTOCOLS: [&str; 3] = ["v12.stomp", "v11.stomp", "v10.stomp"];
const VERSIONS: [&str; 3] = ["1.2", "1.1", "1.0"];
const DESTINATION: &str = "/private/notification";

#[derive(Default)]
pub struct Session {
    is_connected: bool,
    /// The id of the client's SUBSCRIBE, and where to.
    subscription: Option<(String, String)>,
    messages: u64,
}

/// What a frame brings.
#[derive(Default)]
pub struct Heard<'a> {
    pub token: Option<String>,
    /// A SEND's.
    pub body: Option<&'a str>,
    pub reply: Option<String>,
}

/// A line end between frames is a heartbeat.
pub fn frames(text: &str) -> impl Iterator<Item = &str> {
    text.split('\0')
        .map(|frame| frame.trim_start_matches(['\r', '\n']))
        .filter(|frame| !frame.is_empty())
}

/// Values go back as they came, escapes and all, so that none can hold a line end.
fn frame(command: &str, headers: &[(&str, &str)], body: &str) -> String {
    let lines: String = headers
        .iter()
        .map(|(name, value)| format!("{name}:{value}\n"))
        .collect();
    format!("{command}\n{lines}\n{body}\0")
}

impl Session {
    pub fn speaks(&self, text: &str) -> bool {
        self.is_connected || text.contains('\0')
    }

    pub fn hear<'a>(&mut self, text: &'a str) -> Heard<'a> {
        let blank = ["\n\n", "\n\r\n"]
            .iter()
            .filter_map(|blank| Some((text.find(blank)?, blank.len())))
            .min();
        let (head, body) = blank.map_or((text, ""), |(at, length)| {
            (&text[..at], &text[at + length..])
        });
        let mut lines = head.split(['\r', '\n']);
        let command = lines.next().unwrap_or_default();
        let header = |wanted: &str| {
            lines
                .clone()
                .filter_map(|line| line.split_once(':'))
                .find(|(name, _)| name.eq_ignore_ascii_case(wanted))
                .map(|(_, value)| value)
        };
        let error = |cause| Heard {
            reply: Some(frame("ERROR", &[("message", cause)], "")),
            ..Heard::default()
        };
        let mut heard = Heard {
            reply: header("receipt").map(|id| frame("RECEIPT", &[("receipt-id", id)], "")),
            ..Heard::default()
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
                heard.token = bearer
                    .or(header("passcode"))
                    .filter(|token| !token.is_empty())
                    .map(str::to_owned);
                heard.reply = Some(frame(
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
                    self.subscription =
                        Some((header("id").unwrap_or("0").into(), destination.into()))
                }
                None => {
                    return error("the only destination to subscribe to is /private/notification");
                }
            },
            "SEND" => heard.body = Some(body),
            "UNSUBSCRIBE" | "DISCONNECT" | "ACK" | "NACK" => {}
            _ => return error("this command is not supported"),
        }
        heard
    }

    /// Leaves the text bare unless the client spoke STOMP.
    pub fn wrap(&mut self, text: String) -> String {
        if !self.is_connected {
            return text;
        }
        self.messages += 1;
        let (id, destination) = self
            .subscription
            .as_ref()
            .map_or(("0", DESTINATION), |(id, destination)| (id, destination));
        let (number, length) = (self.messages.to_string(), text.len().to_string());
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
