//! Drives a server's subscriptions.

use std::{net::TcpStream, time::Instant};

use reqwest::Method;
use serde_json::Value;
use tokio_tungstenite::tungstenite::{self, Message, WebSocket, client::IntoClientRequest};

use crate::{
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
        Self { caller, id: answer.json["id"].as_str().unwrap().into() }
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
        self.caller.0.sending(Method::PUT, &self.url(""), &resource).bearer_auth(self.caller.1).ask()
    }

    /// Waits until `$status` gives this status and count.
    #[track_caller]
    pub fn reaches(&self, expected: &str) {
        let (started, now) = (Instant::now(), || Notice(self.get("/$status").json).summary());
        while now() != format!("query-status {expected}") {
            assert!(started.elapsed() < PATIENCE, "{}, expected {expected}", now());
        }
    }

    pub fn events(&self) -> Vec<String> {
        Notice(self.get("/$events").json).events()
    }

    pub fn binding_token(&self) -> String {
        values(self.get("/$get-ws-binding-token").json["parameter"].as_array().unwrap(), "token").concat()
    }
}

impl Listener {
    #[track_caller]
    pub fn notice(&self, number: usize) -> Notice {
        Notice::of(&self.request(number).body)
    }
}

pub struct Socket(pub WebSocket<TcpStream>);

impl Socket {
    pub fn to(server: &Server, token: Option<&str>) -> Self {
        Self::at(server, "/fhir/websocket", token)
    }

    pub fn at(server: &Server, path: &str, token: Option<&str>) -> Self {
        let mut request = format!("{}{path}", server.http.replace("http", "ws")).into_client_request().unwrap();
        request
            .headers_mut()
            .extend(token.map(|token| (reqwest::header::AUTHORIZATION, format!("Bearer {token}").parse().unwrap())));
        let stream = TcpStream::connect(server.http.replace("http://localhost", "127.0.0.1")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(tungstenite::client(request, stream).unwrap().0)
    }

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
