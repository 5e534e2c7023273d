//! A job as it is kept in its folder, and the manifest of a finished one.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Content, OutputFile, ScheduleName};
use crate::domain::access::Owner;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub id: Uuid,
    pub owner: Owner,
    /// The URL that asked for it.
    pub request: String,
    pub purpose: Purpose,
    pub submitted: Timestamp,
    pub ended: Option<Timestamp>,
    pub state: State,
    /// `None` while it is unfinished, or kept by its schedule.
    pub expires: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    /// An export or an import.
    Directory,
    Run(ScheduleName),
    Claims,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Unfinished,
    Done(Completion),
    /// With a cause that its owner may read.
    Failed(String),
    /// Its files are gone. Only a claims job is remembered so, since DPC tells this from a job that never was.
    Expired,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Completion {
    pub transaction_time: Timestamp,
    pub files: Vec<OutputFile>,
}

impl Job {
    pub fn schedule(&self) -> Option<&ScheduleName> {
        if let Purpose::Run(name) = &self.purpose {
            Some(name)
        } else {
            None
        }
    }

    pub fn is_unfinished(&self) -> bool {
        matches!(self.state, State::Unfinished)
    }

    pub fn completion(&self) -> Option<&Completion> {
        if let State::Done(completion) = &self.state {
            Some(completion)
        } else {
            None
        }
    }
}

impl Completion {
    /// As Bulk Data defines it. A file's URL is `url_prefix` and its name.
    pub fn manifest(&self, request: &str, url_prefix: &str, requires_token: bool) -> Value {
        let list = |content: Content| -> Vec<Value> {
            let entry = |file: &OutputFile| {
                let kind = if content == Content::Deleted {
                    "Bundle"
                } else {
                    &file.kind
                };
                json!({"type": kind, "url": format!("{url_prefix}{}", file.name()), "count": file.count})
            };
            self.files
                .iter()
                .filter(|file| file.content == content)
                .map(entry)
                .collect()
        };
        json!({
            "transactionTime": format!("{:.6}", self.transaction_time),
            "request": request,
            "requiresAccessToken": requires_token,
            "output": list(Content::Output),
            "deleted": list(Content::Deleted),
            "deletions": list(Content::Deletions),
            "error": list(Content::Error),
        })
    }
}
