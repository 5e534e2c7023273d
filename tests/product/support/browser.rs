//! Uses the console as a browser without JavaScript does.

use reqwest::{Method, blocking::Client, redirect::Policy};

use crate::support::harness::*;

/// A page that still shows progress after so many reloads fails the test.
const MOST_RELOADS: usize = 100;
/// The length of a token or a generated password, with its `bf_` prefix.
const SECRET_LENGTH: usize = 46;

/// A browser that keeps its session cookie and follows no redirect by itself. The paths that its
/// methods take are relative to `/console/`.
pub struct Browser<'a> {
    server: &'a Server,
    client: Client,
    pub cookie: String,
}

impl<'a> Browser<'a> {
    /// Opens a browser that is not signed in.
    pub fn new(office: &Office, server: &'a Server) -> Self {
        Self {
            server,
            client: trusting(Some(&office.read("data/tls/cert.pem")))
                .redirect(Policy::none())
                .build()
                .unwrap(),
            cookie: String::new(),
        }
    }

    /// Adds a user who is named after their role, and signs in. `flags` go to `user add`.
    pub fn signed_in(office: &Office, server: &'a Server, role: &str, flags: &[&str]) -> Self {
        let arguments = [&["user", "add", role, "--role", role], flags].concat();
        let password = office.field(&arguments, "password");
        let mut browser = Self::new(office, server);
        let answer = browser.enter("sign-in", &[("name", role), ("password", &password)]);
        assert_eq!(answer.status, 303);
        browser
    }

    /// Prepares a request with the session cookie.
    pub fn request(&self, method: Method, path: &str) -> reqwest::blocking::RequestBuilder {
        self.client
            .request(method, format!("{}/console/{path}", self.server.https))
            .header("cookie", &self.cookie)
    }

    /// Loads a page.
    pub fn get(&self, path: &str) -> Answer {
        self.request(Method::GET, path).ask()
    }

    /// Posts the sign-in or set-up form, and replaces the cookie with whatever the answer sets.
    pub fn enter(&mut self, path: &str, fields: &[(&str, &str)]) -> Answer {
        let answer = self.request(Method::POST, path).form(fields).ask();
        self.cookie = answer
            .header("set-cookie")
            .split(';')
            .next()
            .unwrap()
            .into();
        answer
    }

    /// Loads a page, and returns the value of its first form field with this name.
    pub fn hidden(&self, path: &str, name: &str) -> String {
        let page = self.get(path).text;
        let (_, rest) = page
            .split_once(&format!("name=\"{name}\" value=\""))
            .unwrap();
        let (value, _) = rest.split_once('"').unwrap();
        value.replace("&#34;", "\"")
    }

    /// Posts a form with the session's form token.
    pub fn post(&self, path: &str, fields: &[(&str, &str)]) -> Answer {
        let token = self.hidden("account", "form_token");
        self.request(Method::POST, path)
            .form(&[fields, &[("form_token", &token)]].concat())
            .ask()
    }

    /// Posts a multipart form with the session's form token and a file called `name`.
    pub fn upload(&self, path: &str, fields: &[(&str, &str)], name: &str, content: &str) -> Answer {
        let part = |name: &str, value: &str| {
            format!("--cut\r\nContent-Disposition: form-data; name={name}\r\n\r\n{value}\r\n")
        };
        let mut body: String = fields
            .iter()
            .map(|(name, value)| part(&format!("{name:?}"), value))
            .collect();
        body += &part("\"form_token\"", &self.hidden("account", "form_token"));
        body += &part(&format!("\"file\"; filename={name:?}"), content);
        self.request(Method::POST, path)
            .header("content-type", "multipart/form-data; boundary=cut")
            .body(body + "--cut--\r\n")
            .ask()
    }

    /// Follows a redirect, and returns its path and its HTML once the page shows no work under way.
    /// The server holds each reload for a moment, so this does not spin.
    #[track_caller]
    pub fn follow(&self, answer: Answer) -> (String, String) {
        assert_eq!(answer.status, 303, "{}", answer.text);
        let path = answer.header("location").trim_start_matches("/console/");
        for _ in 0..MOST_RELOADS {
            let page = self.get(path).text;
            if !page.contains("<progress") {
                return (path.into(), page);
            }
        }
        panic!("the work at {path} never ended")
    }
}

/// Returns the token or password that a page shows once.
#[track_caller]
pub fn secret_in(answer: &Answer) -> &str {
    let Some(start) = answer.text.find("bf_") else {
        panic!("{}", answer.text);
    };
    &answer.text[start..start + SECRET_LENGTH]
}
