//! The commands `remove` and `purge`, which erase patient data.

use anyhow::{Result, bail};
use clap::{Args, Subcommand};

use super::{CommandContext, Ending, dispatch, output};
use crate::{
    app::commands::{
        Command, CommandEvent,
        remove::{Removal, RemovalCounts},
    },
    domain::{access::OrgId, patient_rosters::ClaimsSource},
};

#[derive(Args)]
pub struct RemoveArguments {
    #[command(subcommand)]
    what: RemoveVerb,
    /// Really erase it. Without this, the command only counts what would go
    #[arg(long, global = true)]
    yes: bool,
}

#[derive(Subcommand)]
enum RemoveVerb {
    /// Erase a patient's claims, roster entries and prior-authorization requests
    Patient {
        /// An MBI or a bene id. With --org, any identifier, as VALUE or SYSTEM|VALUE
        #[arg(allow_negative_numbers = true)]
        identifier: String,
        /// Erase only what this organization sent
        #[arg(long, value_name = "ID")]
        org: Option<OrgId>,
    },
    /// Erase one imported claim or Coverage
    Claim {
        id: String,
        /// The source that it was imported with
        #[arg(long, value_name = "NAME")]
        source: Option<ClaimsSource>,
    },
    /// Erase all the claims that were imported with --source NAME
    Source { name: ClaimsSource },
}

pub fn run(context: &CommandContext, arguments: RemoveArguments) -> Result<Ending> {
    let what = match arguments.what {
        RemoveVerb::Patient { identifier, org } => Removal::Patient { identifier, org },
        RemoveVerb::Claim { id, source: None } => Removal::Claim(id),
        RemoveVerb::Claim {
            id,
            source: Some(source),
        } => Removal::Claim(source.id_for(&id)),
        RemoveVerb::Source { name } => Removal::Source(name),
    };
    let command = Command::Remove {
        what,
        is_confirmed: arguments.yes,
    };
    let counts = dispatch::ask(context, command, &[], |event| match event {
        CommandEvent::Removed(counts) => Some(counts),
        _ => None,
    })?;
    if counts == RemovalCounts::default() {
        bail!("nothing on file matches, so nothing was erased");
    }
    if !arguments.yes {
        bail!("this would erase {counts}, and cannot be undone. To go on, add --yes");
    }
    if context.json {
        output::json(&counts)?;
    } else {
        output::line(format_args!("Erased {counts}."));
        output::note(
            "Earlier backups and exports keep it until they age out. To remove the server's own \
             now, run: bonafide purge",
        );
    }
    Ok(Ending::Done)
}

pub fn purge(context: &CommandContext, is_confirmed: bool) -> Result<Ending> {
    let pick = |event| match event {
        CommandEvent::Purged(purge) => Some(purge),
        _ => None,
    };
    let purge = dispatch::ask(context, Command::Purge { is_confirmed }, &[], pick)?;
    let files = format!(
        "the scheduled backups ({}) with one new one, and the exports of claims ({}) with none",
        purge.backups, purge.claims_exports
    );
    if !is_confirmed {
        bail!("this would replace {files}, and cannot be undone. To go on, add --yes");
    }
    if context.json {
        output::json(&purge)?;
    } else {
        output::line(format_args!(
            "Nothing that was erased is left in the data folder. This replaced {files}."
        ));
    }
    Ok(Ending::Done)
}
