//! Creates subscriptions on a server, waits for their events, and opens websockets.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::Instant,
};

use reqwest::{Method, header::AUTHORIZATION};
use rustls::{
    ClientConnection, StreamOwned,
    pki_types::{CertificateDer, pem::PemObject},
};
use serde_json::Value;
use tokio_tungstenite::tungstenite::{self, Message, WebSocket, client::IntoClientRequest};

use crate::support::{
    harness::*,
    jobs::Bulk,
    listener::{Listener, PATIENCE},
    subscriber::{Notice, values},
};

/// A subscription, as one caller reaches it.
pub struct Subscribed<'a> {
    pub caller: Bulk<'a>,
    pub id: String,
}

impl<'a> Subscribed<'a> {
    /// Creates a subscription, which the server must accept.
    #[track_caller]
    pub fn to(caller: Bulk<'a>, subscription: &Value) -> Self {
        let answer = caller.post("/fhir/Subscription", subscription);
        assert_eq!(answer.status, 201, "{}", answer.text);
        Self {
            caller,
            id: answer.json["id"].as_str().unwrap().into(),
        }
    }

    /// Returns the subscription's path, followed by `rest`.
    pub fn url(&self, rest: &str) -> String {
        format!("/fhir/Subscription/{}{rest}", self.id)
    }

    /// Reads the subscription, or calls an operation on it such as `/$status`.
    pub fn get(&self, rest: &str) -> Answer {
        self.caller.get(&self.url(rest))
    }

    /// Reads the subscription, applies `change`, and writes it back.
    pub fn update(&self, change: impl FnOnce(&mut Value)) -> Answer {
        let mut resource = self.get("").json;
        change(&mut resource);
        let Bulk(server, token) = self.caller;
        server
            .sending(Method::PUT, &self.url(""), &resource)
            .bearer_auth(token)
            .ask()
    }

    /// Waits until `$status` gives this status and count of events, such as `active 2`.
    #[track_caller]
    pub fn reaches(&self, expected: &str) {
        let started = Instant::now();
        let now = || Notice(self.get("/$status").json).summary();
        while now() != format!("query-status {expected}") {
            assert!(
                started.elapsed() < PATIENCE,
                "{}, expected {expected}",
                now()
            );
        }
    }

    /// Returns what `$events` lists, as [`Notice::events`] describes it.
    pub fn events(&self) -> Vec<String> {
        Notice(self.get("/$events").json).events()
    }

    /// Fetches a token that binds a websocket to the subscription.
    pub fn binding_token(&self) -> String {
        let granted = self.get("/$get-ws-binding-token").json;
        values(granted["parameter"].as_array().unwrap(), "token").concat()
    }
}

impl Listener {
    /// Waits for the request with this number, and parses it as a notification.
    #[track_caller]
    pub fn notice(&self, number: usize) -> Notice {
        Notice::of(&self.request(number).body)
    }
}

/// The client's end of a websocket.
pub struct Socket<S = TcpStream>(pub WebSocket<S>);

impl Socket<StreamOwned<ClientConnection, TcpStream>> {
    /// Opens `/fhir/websocket` over TLS, without a token.
    pub fn over_tls(office: &Office, server: &Server) -> Self {
        let mut trusted = rustls::RootCertStore::empty();
        trusted
            .add(CertificateDer::from_pem_file(office.path("data/tls/cert.pem")).unwrap())
            .unwrap();
        #[expect(deprecated, reason = "ring is the only provider in this build")]
        let config = rustls::ClientConfig::builder()
            .with_root_certificates(trusted)
            .with_no_client_auth();
        let tls = ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap();
        let url = format!("{}/fhir/websocket", server.https.replace("https", "wss"));
        let stream = StreamOwned::new(tls, connect(&server.https));
        let (socket, _) = tungstenite::client(url, stream).unwrap();
        Self(socket)
    }
}

/// Opens a TCP connection to the port of a server's base URL. Reads time out after [`PATIENCE`].
pub fn connect(site: &str) -> TcpStream {
    let port = site.rsplit(':').next().unwrap();
    let stream = TcpStream::connect(format!("127.0.0.1:{port}")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

impl Socket {
    /// Opens `/fhir/websocket` without TLS.
    pub fn to(server: &Server, token: Option<&str>) -> Self {
        Self::at(server, "/fhir/websocket", token)
    }

    /// Opens a websocket at `path` without TLS, sending the bearer token if there is one.
    pub fn at(server: &Server, path: &str, token: Option<&str>) -> Self {
        let url = format!("{}{path}", server.http.replace("http", "ws"));
        let mut request = url.into_client_request().unwrap();
        if let Some(token) = token {
            let value = format!("Bearer {token}").parse().unwrap();
            request.headers_mut().insert(AUTHORIZATION, value);
        }
        let (socket, _) = tungstenite::client(request, connect(&server.http)).unwrap();
        Self(socket)
    }
}

impl<S: Read + Write> Socket<S> {
    /// Sends a text message, and returns the next one that arrives.
    pub fn ask(&mut self, text: &str) -> String {
        self.0.send(Message::text(text)).unwrap();
        self.text()
    }

    /// Waits for the next text message. If the socket closes first, returns `closed` and the code.
    pub fn text(&mut self) -> String {
        loop {
            match self.0.read().unwrap() {
                Message::Text(text) => return text.as_str().into(),
                Message::Close(frame) => return format!("closed {}", frame.unwrap().code),
                _ => {}
            }
        }
    }
}
