//! The command `history`, which shows how a license has changed.

use anyhow::{Result, ensure};

use super::{CommandContext, Ending, dispatch::ask, output};
use crate::{
    app::commands::{Command, CommandEvent},
    domain::registry::LicenseCode,
};

pub fn run(context: &CommandContext, code: LicenseCode) -> Result<Ending> {
    let revisions = ask(
        context,
        Command::History(code.clone()),
        &[],
        |event| match event {
            CommandEvent::History(all) => Some(all),
            _ => None,
        },
    )?;
    ensure!(!revisions.is_empty(), "no license {code} is on file");
    if context.json {
        output::json(&revisions)?;
        return Ok(Ending::Done);
    }
    for revision in &revisions {
        let origin = revision
            .origin
            .as_ref()
            .map_or(String::new(), |origin| format!("  {origin}"));
        output::line(format_args!("{:.0}{origin}", revision.time));
        for change in &revision.changes {
            let from = if change.from.is_null() {
                String::new()
            } else {
                format!("{} -> ", change.from)
            };
            output::line(format_args!("  {}: {from}{}", change.field, change.to));
        }
    }
    Ok(Ending::Done)
}
