//! Downloading a backup, and seeing the scheduled ones.

use std::io::Seek;

use askama::Template;

use super::{Desk, Item, Shown, Visit, visit::when};
use crate::{
    app::commands::backup::{self, Scheduled},
    http::{pages::Frame, support::Problem},
};

#[derive(Template)]
#[template(path = "console/backup.html", config = "assets/askama.toml")]
struct Page {
    frame: Frame,
    desk: Desk,
    hours: u32,
    folder: String,
    kept: Vec<Item>,
}

pub fn page(visit: &Visit) -> Result<Shown, Problem> {
    let (scheduled, (frame, desk)) = (Scheduled(&visit.appliance), visit.desk("Backup", "/backup"));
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
    Shown::page(&Page {
        frame,
        desk,
        hours: visit.appliance.config.backup_hours,
        folder: scheduled.folder().display().to_string(),
        kept,
    })
}

pub fn download(visit: &Visit) -> Result<Shown, Problem> {
    let appliance = &visit.appliance;
    let mut file = backup::write_in(
        appliance,
        &visit.session.caller,
        &appliance.ledger.folder().scratch(),
    )?
    .0
    .into_file();
    file.rewind()?;
    Ok(Shown::File {
        name: backup::file_name(appliance.clock.now()),
        file,
    })
}
