//! Checks a data folder, and mends what one sound copy can.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::{app::App, domain::access::audit, storage::log::Seq};

/// What checking a data folder found.
#[derive(Debug, Serialize, Deserialize)]
pub struct Verification {
    pub entries: Seq,
    /// The head of the audit trail, which is absent if its chain is broken.
    pub audit: Option<audit::AuditHead>,
    /// The faults that this check found, whether or not it could mend them.
    pub findings: Vec<String>,
    /// What had been mended before this check, since the folder was opened.
    pub mended_earlier: Vec<String>,
}

/// Checks both copies of the log, the index and the audit trail. `pause` is called after each short
/// stretch of work.
pub fn run(app: &App, rebuilds_index: bool, pause: &dyn Fn()) -> Result<Verification> {
    let mended_earlier = app.ledger.health().mended();
    if rebuilds_index {
        app.ledger.rebuild_index()?;
    }
    let (entries, mut findings) = app.ledger.verify(pause)?;
    let audit = match audit::verify(&app.ledger.snapshot()) {
        Ok(Ok(head)) => Some(head),
        Ok(Err(broken)) => {
            findings.push(broken.to_string());
            None
        }
        Err(error) => {
            findings.push(format!("the audit trail cannot be read: {error}"));
            None
        }
    };
    Ok(Verification {
        entries,
        audit,
        findings,
        mended_earlier,
    })
}
