//! Runs Bulk Data jobs as a client does: it kicks one off, polls it, and downloads its files.

use reqwest::{Method, blocking::RequestBuilder};
use serde_json::Value;

use crate::support::harness::*;

/// A job that still runs after so many polls fails the test.
const MOST_POLLS: usize = 200;

/// A caller: a server, and the bearer token for each request to it. Open mode ignores the token.
/// Tests of other protocols use this too.
#[derive(Clone, Copy)]
pub struct Bulk<'a>(pub &'a Server, pub &'a str);

/// A finished export, with its files downloaded.
pub struct FinishedExport {
    pub manifest: Value,
    pub resources: Vec<Value>,
    /// The sorted `Type/id` of each deleted resource.
    pub deleted: Vec<String>,
}

/// Returns a resource's `Type/id`.
pub fn path_of(resource: &Value) -> String {
    ["resourceType", "id"]
        .map(|name| resource[name].as_str().unwrap())
        .join("/")
}

impl Bulk<'_> {
    /// Prepares a request with the caller's token.
    pub fn request(self, method: Method, target: &str) -> RequestBuilder {
        self.0.request(method, target).bearer_auth(self.1)
    }

    /// Sends a GET with the caller's token.
    pub fn get(self, target: &str) -> Answer {
        self.0.get_as(self.1, target)
    }

    /// Posts FHIR JSON with the caller's token.
    pub fn post(self, target: &str, body: &Value) -> Answer {
        self.0
            .sending(Method::POST, target, body)
            .bearer_auth(self.1)
            .ask()
    }

    /// Asks for a system export, and returns the first answer.
    pub fn kick_off(self, query: &str) -> Answer {
        let request = self.request(Method::GET, &format!("/fhir/$export?{query}"));
        request
            .header("accept", "application/fhir+json")
            .header("prefer", "respond-async")
            .ask()
    }

    /// Polls a job's URL until the job ends, and returns the last answer. The server holds each
    /// poll for a moment, so this does not spin.
    pub fn ending(self, job: &str) -> Answer {
        for _ in 0..MOST_POLLS {
            let answer = self
                .request(Method::GET, job)
                .header("accept", "application/json")
                .ask();
            if answer.status != 202 {
                return answer;
            }
        }
        panic!("the job never ended")
    }

    /// Waits for an accepted job, which must succeed, and downloads its files.
    pub fn collect(self, accepted: &Answer) -> FinishedExport {
        assert_eq!(accepted.status, 202, "{}", accepted.text);
        let answer = self.ending(accepted.header("content-location"));
        assert_eq!(answer.status, 200, "{}", answer.text);
        let manifest = answer.json;
        // Bulk Data and NDH each have a list of deletions, and the two must agree.
        let deleted = self.deleted_paths(&manifest["deleted"]);
        assert_eq!(deleted, self.deleted_paths(&manifest["deletions"]));
        FinishedExport {
            resources: self.lines(&manifest["output"]),
            deleted,
            manifest,
        }
    }

    /// Returns the sorted `Type/id` of each deletion in one of a manifest's lists.
    fn deleted_paths(self, files: &Value) -> Vec<String> {
        let mut paths = Vec::new();
        for bundle in self.lines(files) {
            paths.extend(texts(&bundle["entry"], "/request/url"));
        }
        paths.sort();
        paths
    }

    /// Runs a system export from kick-off to download.
    pub fn export(self, query: &str) -> FinishedExport {
        self.collect(&self.kick_off(query))
    }

    /// Downloads the files in one of a manifest's lists, checks their counts, and parses each line.
    pub fn lines(self, files: &Value) -> Vec<Value> {
        let mut resources = Vec::new();
        for file in files.as_array().unwrap() {
            let text = self.get(file["url"].as_str().unwrap()).text;
            assert_eq!(file["count"], text.lines().count());
            for line in text.lines() {
                resources.push(serde_json::from_str(line).unwrap());
            }
        }
        resources
    }
}

impl FinishedExport {
    /// Returns the transaction time, which the next export can use as `_since`.
    pub fn time(&self) -> &str {
        self.manifest["transactionTime"].as_str().unwrap()
    }

    /// Returns the exported ids, sorted and separated by spaces.
    pub fn ids(&self) -> String {
        let mut ids = texts(&self.resources.clone().into(), "/id");
        ids.sort();
        ids.join(" ")
    }
}
