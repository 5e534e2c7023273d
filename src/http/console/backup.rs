//! Downloading a backup, and seeing the scheduled ones.

use std::io::Seek;

use askama::Template;

use super::{ConsoleLayout, ConsoleRequest, ConsoleResponse, Item, visit::when};
use crate::{
    app::commands::backup::{self, Scheduled},
    http::{pages::Frame, support::Problem},
};

#[derive(Template)]
#[template(path = "console/backup.html", config = "assets/askama.toml")]
struct Page {
    frame: Frame,
    desk: ConsoleLayout,
    hours: u32,
    folder: String,
    kept: Vec<Item>,
}

pub fn page(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (scheduled, (frame, desk)) = (Scheduled(&visit.app), visit.desk("Backup", "/backup"));
    let item = |time| Item {
        title: when(time),
        lines: vec![backup::file_name(time)],
        ..Item::default()
    };
    let kept = scheduled
        .kept()
        .unwrap_or_default()
        .into_iter()
        .rev()
        .map(item)
        .collect();
    ConsoleResponse::page(&Page {
        frame,
        desk,
        hours: visit.app.config.backup_hours,
        folder: scheduled.folder().display().to_string(),
        kept,
    })
}

pub fn download(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let app = &visit.app;
    let mut file = backup::write_in(app, &visit.session.caller, &app.ledger.folder().scratch())?
        .0
        .into_file();
    file.rewind()?;
    Ok(ConsoleResponse::File {
        name: backup::file_name(app.clock.now()),
        file,
    })
}
