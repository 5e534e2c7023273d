//! A client's side of Bulk Data.

use reqwest::{Method, blocking::RequestBuilder};
use serde_json::Value;

use crate::support::harness::*;

/// A server and a token, which in open mode is not looked at.
#[derive(Clone, Copy)]
pub struct Bulk<'a>(pub &'a Server, pub &'a str);

pub struct Export {
    pub manifest: Value,
    pub resources: Vec<Value>,
    /// `Type/id`, in order.
    pub deleted: Vec<String>,
}

pub fn path_of(resource: &Value) -> String {
    ["resourceType", "id"]
        .map(|name| resource[name].as_str().unwrap())
        .join("/")
}

impl Bulk<'_> {
    pub fn request(self, method: Method, target: &str) -> RequestBuilder {
        self.0.request(method, target).bearer_auth(self.1)
    }

    pub fn get(self, target: &str) -> Answer {
        self.0.get_as(self.1, target)
    }

    pub fn post(self, target: &str, body: &Value) -> Answer {
        self.0
            .sending(Method::POST, target, body)
            .bearer_auth(self.1)
            .ask()
    }

    pub fn kick_off(self, query: &str) -> Answer {
        let request = self.request(Method::GET, &format!("/fhir/$export?{query}"));
        request
            .header("accept", "application/fhir+json")
            .header("prefer", "respond-async")
            .ask()
    }

    /// The job's last word. The server holds each poll for a moment, so this does not spin.
    pub fn ending(self, job: &str) -> Answer {
        let poll = || {
            self.request(Method::GET, job)
                .header("accept", "application/json")
                .ask()
        };
        std::iter::repeat_with(poll)
            .take(200)
            .find(|answer| answer.status != 202)
            .expect("the job never ended")
    }

    pub fn collect(self, accepted: &Answer) -> Export {
        assert_eq!(accepted.status, 202, "{}", accepted.text);
        let answer = self.ending(accepted.header("content-location"));
        assert_eq!(answer.status, 200, "{}", answer.text);
        let manifest = answer.json;
        let [mut deleted, mut deletions] = ["deleted", "deletions"].map(|list| {
            self.lines(&manifest[list])
                .iter()
                .flat_map(|bundle| texts(&bundle["entry"], "/request/url"))
                .collect::<Vec<_>>()
        });
        deleted.sort();
        deletions.sort();
        assert_eq!(deleted, deletions);
        Export {
            resources: self.lines(&manifest["output"]),
            deleted,
            manifest,
        }
    }

    pub fn export(self, query: &str) -> Export {
        self.collect(&self.kick_off(query))
    }

    /// The lines of the files in one of a manifest's lists.
    pub fn lines(self, files: &Value) -> Vec<Value> {
        let read = |file: &Value| {
            let text = self.get(file["url"].as_str().unwrap()).text;
            assert_eq!(file["count"], text.lines().count());
            text.lines()
                .map(|line| serde_json::from_str(line).unwrap())
                .collect::<Vec<_>>()
        };
        files.as_array().unwrap().iter().flat_map(read).collect()
    }
}

impl Export {
    pub fn time(&self) -> &str {
        self.manifest["transactionTime"].as_str().unwrap()
    }

    /// The ids, sorted and separated by spaces.
    pub fn ids(&self) -> String {
        let mut ids = texts(&self.resources.clone().into(), "/id");
        ids.sort();
        ids.join(" ")
    }
}
