//! The commands `verify` and `repair`.

use anyhow::{Result, bail};

use super::{
    CommandContext, Ending,
    dispatch::{self, FolderHolder, WorkedOn},
    output,
};
use crate::{
    app::commands::{Command, CommandEvent, repair},
    storage::log::{DataFolder, Gap, Salvage},
    system::clock::Clock,
};

pub fn verify(context: &CommandContext, rebuilds_index: bool) -> Result<Ending> {
    let ask = |context: &CommandContext| {
        let pick = |event| match event {
            CommandEvent::Verified(verification) => Some(verification),
            _ => None,
        };
        dispatch::ask(context, Command::Verify { rebuilds_index }, &[], pick)
    };
    let (mut verification, worked_on) = if rebuilds_index {
        (ask(context)?, WorkedOn::Folder)
    } else {
        dispatch::even_if_unwritable(context, ask)?
    };
    if worked_on == WorkedOn::Copy {
        let mended = std::mem::take(&mut verification.mended_earlier);
        verification.findings.extend(mended);
        for finding in &mut verification.findings {
            finding.insert_str(0, "In the temporary copy: ");
        }
    }

    if context.json {
        output::json(&verification)?;
    } else {
        for finding in &verification.findings {
            output::line(finding);
        }
        if verification.findings.is_empty() {
            output::line(format_args!(
                "The log's {} entries are in order, and the journal and the index agree with them",
                verification.entries
            ));
        }
        if let Some(head) = &verification.audit {
            output::line(format_args!(
                "The audit trail is whole: {} events, ending in {}",
                head.events, head.sha256
            ));
        }
    }
    Ok(if verification.findings.is_empty() {
        Ending::Done
    } else {
        Ending::DoneWithFindings
    })
}

pub fn repair(context: &CommandContext) -> Result<Ending> {
    dispatch::require_folder(context)?;
    let FolderHolder::ThisProcess(lock) = dispatch::claim(&DataFolder::prepare(&context.data)?)?
    else {
        bail!("a server runs on {}: stop it first", context.data.display());
    };
    let repair = repair::run(lock, &context.config, &Clock::system())?;
    if context.json {
        output::json(&repair)?;
    } else if let Some(salvage) = &repair.salvage {
        print_salvage(salvage);
    } else if repair.mended.is_empty() {
        output::line("Nothing is damaged.");
    } else {
        output::line("The damage is mended, and nothing was lost.");
    }
    Ok(match repair.salvage {
        Some(_) => Ending::DoneWithFindings,
        None => Ending::Done,
    })
}

fn print_salvage(salvage: &Salvage) {
    output::line(format_args!("Saved {} log entries.", salvage.saved_entries));
    for gap in &salvage.gaps {
        output::line(format_args!("LOST: {}", describe(gap)));
    }
    if salvage.gaps.is_empty() {
        output::line("No entry is known to be lost, but the very last changes may be.");
    }
    output::line(format_args!(
        "The damaged files are now in {}.",
        salvage.set_aside.display()
    ));
    output::line(
        "A lost change may be a revocation or a removed credential, so every standing says \
         \"Record not whole\" for now.",
    );
    output::line(
        "Import the current rosters and lists, redo what was done by hand at those times, and \
         then run: bonafide repair --accept",
    );
}

fn describe(gap: &Gap) -> String {
    let when = match (gap.after, gap.before) {
        (Some(after), Some(before)) => format!("written between {after:.0} and {before:.0}"),
        (Some(after), None) => format!("which are all that was written after {after:.0}"),
        (None, Some(before)) => format!("which are all that was written before {before:.0}"),
        (None, None) => "which are all".into(),
    };
    format!("entries {} to {}, {when}", gap.first, gap.last)
}

pub fn accept(context: &CommandContext) -> Result<Ending> {
    let pick = |event| match event {
        CommandEvent::Accepted(warnings) => Some(warnings),
        _ => None,
    };
    let warnings = dispatch::ask(context, Command::AcceptShortfalls, &[], pick)?;
    if context.json {
        output::json(&serde_json::json!({"accepted": warnings}))?;
    } else if warnings.is_empty() {
        output::line("The record is not known to lack anything.");
    } else {
        output::line("The record now counts as whole, and answers no longer say:");
        for warning in warnings {
            output::line(format_args!("  {warning}"));
        }
    }
    Ok(Ending::Done)
}
