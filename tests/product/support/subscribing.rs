//! Drives a server's subscriptions.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::Instant,
};

use reqwest::Method;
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
    #[track_caller]
    pub fn to(caller: Bulk<'a>, subscription: &Value) -> Self {
        let answer = caller.post("/fhir/Subscription", subscription);
        assert_eq!(answer.status, 201, "{}", answer.text);
        Self {
            caller,
            id: answer.json["id"].as_str().unwrap().into(),
        }
    }

    pub fn url(&self, rest: &str) -> String {
        format!("/fhir/Subscription/{}{rest}", self.id)
    }

    pub fn get(&self, rest: &str) -> Answer {
        self.caller.get(&self.url(rest))
    }

    pub fn update(&self, change: impl FnOnce(&mut Value)) -> Answer {
        let mut resource = self.get("").json;
        change(&mut resource);
        self.caller
            .0
            .sending(Method::PUT, &self.url(""), &resource)
            .bearer_auth(self.caller.1)
            .ask()
    }

    /// Waits until `$status` gives this status and count.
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

    pub fn events(&self) -> Vec<String> {
        Notice(self.get("/$events").json).events()
    }

    pub fn binding_token(&self) -> String {
        values(
            self.get("/$get-ws-binding-token").json["parameter"]
                .as_array()
                .unwrap(),
            "token",
        )
        .concat()
    }
}

impl Listener {
    #[track_caller]
    pub fn notice(&self, number: usize) -> Notice {
        Notice::of(&self.request(number).body)
    }
}

pub struct Socket<S = TcpStream>(pub WebSocket<S>);

impl Socket<StreamOwned<ClientConnection, TcpStream>> {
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
        Self(
            tungstenite::client(url, StreamOwned::new(tls, connect(&server.https)))
                .unwrap()
                .0,
        )
    }
}

pub fn connect(site: &str) -> TcpStream {
    let stream =
        TcpStream::connect(format!("127.0.0.1:{}", site.rsplit(':').next().unwrap())).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

impl Socket {
    pub fn to(server: &Server, token: Option<&str>) -> Self {
        Self::at(server, "/fhir/websocket", token)
    }

    pub fn at(server: &Server, path: &str, token: Option<&str>) -> Self {
        let mut request = format!("{}{path}", server.http.replace("http", "ws"))
            .into_client_request()
            .unwrap();
        request.headers_mut().extend(token.map(|token| {
            (
                reqwest::header::AUTHORIZATION,
                format!("Bearer {token}").parse().unwrap(),
            )
        }));
        Self(
            tungstenite::client(request, connect(&server.http))
                .unwrap()
                .0,
        )
    }
}

impl<S: Read + Write> Socket<S> {
    pub fn ask(&mut self, text: &str) -> String {
        self.0.send(Message::text(text)).unwrap();
        self.text()
    }

    /// The next text, or `closed` with the code.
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
