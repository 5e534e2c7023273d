//! A job as it is kept in its folder, and the manifest of a finished one.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{OutputContent, OutputFile, ScheduleName};
use crate::domain::{access::Owner, patient_rosters::ClaimsReceipt};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BulkJob {
    pub id: Uuid,
    /// Who asked for the job. [`Jobs`](super::Jobs) does not check it, so its callers must.
    pub owner: Owner,
    /// The URL that asked for it.
    pub request: String,
    pub purpose: JobPurpose,
    pub submitted: Timestamp,
    pub ended: Option<Timestamp>,
    pub state: JobState,
    /// When the job is removed. This is `None` while it is unfinished, or kept by its schedule.
    pub expires: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JobPurpose {
    /// An export or an import of the directory.
    Directory,
    /// One run of a scheduled export.
    Run(ScheduleName),
    /// An export of patients' claims.
    Claims,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JobState {
    Unfinished,
    Done(Completion),
    /// The job failed, for a cause that its owner may read.
    Failed(String),
    /// The job's files are gone. Only a claims job is remembered in this state, since the Data at
    /// the Point of Care API answers differently for a job that never existed.
    Expired,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Completion {
    /// The time as of which the files hold.
    pub transaction_time: Timestamp,
    pub files: Vec<OutputFile>,
    /// The patients whose claims are in the files.
    #[serde(default)]
    pub receipts: Vec<ClaimsReceipt>,
}

impl BulkJob {
    /// Returns the name of the schedule that this job is a run of.
    pub fn schedule(&self) -> Option<&ScheduleName> {
        if let JobPurpose::Run(name) = &self.purpose {
            Some(name)
        } else {
            None
        }
    }

    pub fn is_unfinished(&self) -> bool {
        matches!(self.state, JobState::Unfinished)
    }

    pub fn completion(&self) -> Option<&Completion> {
        if let JobState::Done(completion) = &self.state {
            Some(completion)
        } else {
            None
        }
    }
}

impl Completion {
    /// Makes the manifest that the Bulk Data guide defines. A file's URL is `url_prefix` followed
    /// by its name.
    pub fn manifest(&self, request: &str, url_prefix: &str, requires_token: bool) -> Value {
        let list = |content: OutputContent| -> Vec<Value> {
            let entry = |file: &OutputFile| {
                let kind = if content == OutputContent::Deleted {
                    "Bundle"
                } else {
                    &file.kind
                };
                let url = format!("{url_prefix}{}", file.name());
                json!({"type": kind, "url": url, "count": file.count})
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
            "output": list(OutputContent::Output),
            "deleted": list(OutputContent::Deleted),
            "deletions": list(OutputContent::Deletions),
            "error": list(OutputContent::Error),
        })
    }
}
