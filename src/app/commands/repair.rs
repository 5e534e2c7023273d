//! Saves what can be saved of a data folder that cannot mend itself.

use anyhow::{Context, Result};
use serde::Serialize;
use uuid::Uuid;

use crate::{
    app::{App, config::Config},
    domain::{
        access::{
            Caller,
            audit::{self, AuditAction, AuditEvent},
        },
        directory,
        registry::{Reach, Shortfall, ShortfallCause},
    },
    storage::{
        self, StorageError,
        index::Index,
        ledger::{Ledger, Record, Transaction},
        log::{self, FolderLock, SALVAGED_KEY, Salvage, StateUpdate},
    },
    system::clock::Clock,
};

#[derive(Debug, Serialize)]
pub struct Repair {
    /// What was mended with nothing lost.
    pub mended: Vec<String>,
    /// What was saved and lost, if the folder could not be mended.
    pub salvage: Option<Salvage>,
}

/// Mends the folder if one sound copy of each entry is left, and otherwise salvages it.
pub fn run(lock: FolderLock, config: &Config, clock: &Clock) -> Result<Repair> {
    let folder = lock.folder.clone();
    match mend(lock, config, clock) {
        Ok(mended) => {
            return Ok(Repair {
                mended,
                salvage: None,
            });
        }
        Err(error) if is_beyond_mending(&error) => {}
        Err(error) => return Err(error),
    }

    let lock = folder
        .try_lock()?
        .context("another process has taken the folder")?;
    let indexed = Index::saved_end(&folder.index());
    let salvage = log::salvage(&lock, indexed, clock.now())?;
    App::open(lock, config.clone(), clock.clone())?
        .ledger
        .close(true);
    Ok(Repair {
        mended: Vec::new(),
        salvage: Some(salvage),
    })
}

fn mend(lock: FolderLock, config: &Config, clock: &Clock) -> Result<Vec<String>> {
    let app = App::open(lock, config.clone(), clock.clone())?;
    app.ledger.verify(&|| ())?;
    app.ledger.health().check_whole()?;
    Ok(app.ledger.health().mended())
}

fn is_beyond_mending(error: &anyhow::Error) -> bool {
    let mut causes = error.chain();
    causes.any(|cause| matches!(cause.downcast_ref(), Some(StorageError::BeyondMending(_))))
}

/// After a salvage, brings what is published in line with the facts that are left, and makes every
/// answer say that the record is not whole. At any other start it does nothing.
pub fn finish_salvage(ledger: &Ledger) -> storage::Result<()> {
    if ledger.read_state(SALVAGED_KEY).is_none() {
        return Ok(());
    }
    directory::publish_all_again(ledger)?;
    let note_loss = |transaction: &mut Transaction| {
        let shortfall = Shortfall {
            id: Uuid::new_v4(),
            since: transaction.time(),
            reach: Reach::Everyone,
            cause: ShortfallCause::Loss,
        };
        shortfall.put(transaction, None)?;
        transaction.update_state([StateUpdate {
            key: SALVAGED_KEY.into(),
            value: None,
        }]);
        let event = AuditEvent::new(&Caller::operator(None), AuditAction::Update)
            .on(["data folder"])
            .saying("repaired, without the changes that were lost");
        audit::record(transaction, &event)
    };
    ledger.commit(note_loss).wait()
}

/// Takes the record as it is, without what an interrupted import or a loss has left out. It returns
/// the warnings that end with this.
pub fn accept_shortfalls(app: &App, caller: &Caller) -> Result<Vec<String>> {
    let event = AuditEvent::new(caller, AuditAction::Decide).on(["data folder"]);
    let accept = move |transaction: &mut Transaction| -> storage::Result<_> {
        let mut warnings = Vec::new();
        for shortfall in Shortfall::all(transaction)? {
            if !shortfall.is_under_way() {
                warnings.extend(shortfall.caveat());
                shortfall.delete(transaction)?;
            }
        }
        if !warnings.is_empty() {
            let text = format!("accepted as it is, despite: {}", warnings.join(". "));
            audit::record(transaction, &event.saying(text))?;
        }
        Ok(warnings)
    };
    Ok(app.ledger.commit(accept).wait()?)
}
