//! A browser without JavaScript, in the console.

use reqwest::{Method, blocking::Client, redirect::Policy};

use crate::support::harness::*;

pub struct Browser<'a> {
    server: &'a Server,
    client: Client,
    pub cookie: String,
}

impl<'a> Browser<'a> {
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

    pub fn signed_in(office: &Office, server: &'a Server, role: &str, flags: &[&str]) -> Self {
        let password = office.field(
            &[&["user", "add", role, "--role", role], flags].concat(),
            "password",
        );
        let mut browser = Self::new(office, server);
        assert_eq!(
            browser
                .enter("sign-in", &[("name", role), ("password", &password)])
                .status,
            303
        );
        browser
    }

    pub fn request(&self, method: Method, path: &str) -> reqwest::blocking::RequestBuilder {
        self.client
            .request(method, format!("{}/console/{path}", self.server.https))
            .header("cookie", &self.cookie)
    }

    pub fn get(&self, path: &str) -> Answer {
        self.request(Method::GET, path).ask()
    }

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

    pub fn hidden(&self, path: &str, name: &str) -> String {
        self.get(path)
            .text
            .split(&format!("name=\"{name}\" value=\""))
            .nth(1)
            .unwrap()
            .split('"')
            .next()
            .unwrap()
            .replace("&#34;", "\"")
    }

    pub fn post(&self, path: &str, fields: &[(&str, &str)]) -> Answer {
        let token = self.hidden("account", "form_token");
        self.request(Method::POST, path)
            .form(&[fields, &[("form_token", &token)]].concat())
            .ask()
    }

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

    /// The page that an answer leads to, once no work is under way there. The server holds each
    /// look for a moment.
    #[track_caller]
    pub fn follow(&self, answer: Answer) -> (String, String) {
        assert_eq!(answer.status, 303, "{}", answer.text);
        let path = answer.header("location").trim_start_matches("/console/");
        let page = std::iter::repeat_with(|| self.get(path).text)
            .take(100)
            .find(|page| !page.contains("<progress"));
        (path.into(), page.unwrap())
    }
}

/// The token or password that a page shows once.
#[track_caller]
pub fn secret_in(answer: &Answer) -> &str {
    &answer.text[answer
        .text
        .find("bf_")
        .unwrap_or_else(|| panic!("{}", answer.text))..][..46]
}
