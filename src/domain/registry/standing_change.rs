//! A provider's public standing as it last changed. Its versions in the log are what subscribers
//! hear of.

use serde::{Deserialize, Serialize};

use super::{Standing, Subject};
use crate::storage::{
    Result,
    index::Query,
    ledger::{Record, Records},
    log::Seq,
};

/// The last change of one provider's public standing. A provider who has always been `unknown` has
/// no such record.
#[derive(Serialize, Deserialize)]
pub struct StandingChange {
    /// The provider's NPI, or the code of a license that is linked to no NPI.
    pub subject: Subject,
    pub from: Standing,
    pub to: Standing,
    /// The id of a public Practitioner that stood for the provider then.
    pub practitioner: Option<String>,
    /// Whether it replaces a version of the same commit, which nobody ever saw. `from` is then that
    /// version's.
    pub amends: bool,
}

impl StandingChange {
    /// Whether any standing has changed from this entry of the log on.
    pub fn any_from(records: &impl Records, from: Seq) -> Result<bool> {
        let query = Query::All(vec![Query::kind(Self::KIND), Query::From(from)]);
        Ok(records.search(Self::SPACE, &query, 0, 0)?.total > 0)
    }
}

impl Record for StandingChange {
    const KIND: &str = "standing";

    fn id(&self) -> String {
        self.subject.to_string()
    }
}
