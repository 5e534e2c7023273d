//! Making backups, by hand or on a schedule, and restoring them.

mod encryption;
mod restore;
mod scheduled;

use std::path::Path;

use anyhow::{Context, Result};
pub use encryption::{BackupKey, Encryption, is_encrypted};
use jiff::Timestamp;
pub use restore::restore;
pub use scheduled::ScheduledBackups;
use tempfile::NamedTempFile;

use crate::{
    app::App,
    domain::access::{
        Caller,
        audit::{self, AuditAction, AuditEvent},
    },
    storage::{StorageError, log::BackupSummary},
    system::{self, fs::ReserveKeepingWriter},
};

const NAME_FORMAT: &str = "bonafide-%Y%m%dT%H%M%SZ.backup";
const ENCRYPTED_SUFFIX: &str = ".age";
const UNFINISHED_PREFIX: &str = ".unfinished-backup";

/// Returns the name of a backup made at `time`.
pub fn file_name(time: Timestamp, encryption: &Encryption) -> String {
    let suffix = match encryption {
        Encryption::None => "",
        _ => ENCRYPTED_SUFFIX,
    };
    format!("{}{suffix}", time.strftime(NAME_FORMAT))
}

/// Writes a backup to a temporary file in `folder`. The file is whole and on disk, and is removed
/// unless the caller keeps it.
pub fn write_in(
    app: &App,
    caller: &Caller,
    folder: &Path,
    encryption: &Encryption,
) -> Result<(NamedTempFile, BackupSummary)> {
    let ledger = &app.ledger;
    let file = tempfile::Builder::new()
        .prefix(UNFINISHED_PREFIX)
        .tempfile_in(folder)
        .map_err(StorageError::from)
        .with_context(|| format!("cannot write in {}", folder.display()))?;
    // First, so that the backup tells of its own making. A record that takes no more writes needs
    // saving most of all.
    if let Err(error) = audit::record_now(
        ledger,
        AuditEvent::new(caller, AuditAction::Export).on(["backup"]),
    ) {
        tracing::warn!("this backup is not in the audit trail: {error}");
    }
    let settings = system::fs::read(&ledger.folder().settings()).ok();
    let settings = settings.as_deref();
    let output = ReserveKeepingWriter(file.as_file());
    let summary = match encryption.encryptor()? {
        None => ledger.freeze().write_backup(settings, output)?,
        Some(encryptor) => {
            let mut output = encryptor.wrap_output(output).map_err(StorageError::from)?;
            let summary = ledger.freeze().write_backup(settings, &mut output)?;
            output.finish().map_err(StorageError::from)?;
            summary
        }
    };
    file.as_file().sync_all().map_err(StorageError::from)?;
    Ok((file, summary))
}
