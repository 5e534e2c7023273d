//! Downloading a backup, and seeing the scheduled ones.

use std::io::Seek;

use askama::Template;

use super::{ConsoleLayout, ConsoleRequest, ConsoleResponse, ListItem, request::format_time};
use crate::{
    app::commands::backup::{self, Encryption, ScheduledBackups},
    http::{pages::Frame, support::Problem},
};

#[derive(Template)]
#[template(path = "console/backup.html", config = "assets/askama.toml")]
struct BackupPage {
    frame: Frame,
    layout: ConsoleLayout,
    /// The time between scheduled backups, or 0 if there are none.
    hours: u32,
    folder: String,
    is_encrypted: bool,
    kept: Vec<ListItem>,
}

pub fn page(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let scheduled = ScheduledBackups(&request.context.app);
    let (frame, layout) = request.layout("Backup", "/backup");
    let mut kept = Vec::new();
    for backup in scheduled.kept().unwrap_or_default().into_iter().rev() {
        let mut item = ListItem {
            title: format_time(backup.time),
            ..ListItem::default()
        };
        if scheduled.is_tested(&backup) {
            item.badge = Some(("good", "Tested".into()));
        }
        item.lines.push(backup.name);
        kept.push(item);
    }
    let encryption = Encryption::in_settings(&request.context.app.config)?;
    ConsoleResponse::page(&BackupPage {
        frame,
        layout,
        hours: request.context.app.config.backup_hours,
        folder: scheduled.folder().display().to_string(),
        is_encrypted: !matches!(encryption, Encryption::None),
        kept,
    })
}

pub fn download(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let app = &request.context.app;
    let scratch = app.ledger.folder().scratch();
    let encryption = Encryption::in_settings(&app.config)?;
    let (written, _) = backup::write_in(app, &request.session.caller, &scratch, &encryption)?;
    let mut file = written.into_file();
    file.rewind()?;
    Ok(ConsoleResponse::File {
        name: backup::file_name(app.clock.now(), &encryption),
        file,
    })
}
