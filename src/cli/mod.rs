//! The command line.

mod args;
mod bulk;
mod check;
mod credentials;
mod dispatch;
mod files;
mod opt_out;
mod output;
mod serve;
mod watch;

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use args::{Action, Arguments, Export};
use clap::Parser;

use crate::{
    commands::{Command, Event},
    config::Config,
    logging,
};

const DEFAULT_DATA_FOLDER: &str = "bonafide-data";

/// How a command that did not fail ended. Wrong usage, exit code 2, is clap's to report.
#[derive(Clone, Copy)]
enum Ending {
    Done = 0,
    Failed = 1,
    DoneWithFindings = 3,
}

/// What every command is given.
struct Context {
    data: PathBuf,
    config: Config,
    json: bool,
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let arguments = Arguments::parse();
    logging::start();
    let ending = execute(arguments);
    logging::flush();
    let ending = ending.unwrap_or_else(|error| {
        output::note(format_args!("error: {error:#}"));
        Ending::Failed
    });
    ExitCode::from(ending as u8)
}

fn execute(Arguments { action, data, config, json }: Arguments) -> Result<Ending> {
    let has_own_folder = data.is_some();
    let data = data.unwrap_or_else(|| DEFAULT_DATA_FOLDER.into());
    // The demo's throwaway folder must not pick up the settings of a real one.
    let uses_folder = has_own_folder || !matches!(action, Action::Demo(_));
    let file = config.or_else(|| Some(data.join("bonafide.toml")).filter(|file| uses_folder && file.exists()));
    let variables =
        std::env::vars_os().map(|(name, value)| (name.to_string_lossy().into(), value.to_string_lossy().into()));
    let context = Context { config: Config::load(file.as_deref(), variables)?, data, json };
    match action {
        Action::Demo(listening) => serve::demo(context, listening, has_own_folder),
        Action::Serve { listening, open, debug } => serve::serve(context, listening, open, debug),
        Action::Import(import) => files::import(&context, import),
        Action::Check { what, out } => check::check(&context, &what, out),
        Action::Review(review) => check::review(&context, review),
        Action::History { license } => check::history(&context, license),
        Action::Export(Export::Mlvs { out, layout }) => files::export_mlvs(&context, &out, layout),
        Action::Export(Export::Fhir(export)) => bulk::export(&context, export),
        Action::Sync { upstream, forget: false } => bulk::sync(&context, upstream),
        Action::Sync { upstream, forget: true } => bulk::forget_source(&context, upstream),
        Action::Watch(watch) => watch::watch(&context, watch),
        Action::Csv2mlvs { csv, out } => files::csv2mlvs(&context, csv, &out),
        Action::Credentials(noun) => credentials::run(&context, noun),
        Action::OptOut(verb) => opt_out::run(&context, verb),
        Action::Verify => verify(&context),
    }
}

fn verify(context: &Context) -> Result<Ending> {
    let mut ending = Ending::Failed;
    dispatch::require_folder(context)?;
    dispatch::run(context, Command::Verify, &[], &mut |event| {
        let Event::Verified(chain) = event else { return Ok(()) };
        ending = if chain.is_ok() { Ending::Done } else { Ending::DoneWithFindings };
        match (chain, context.json) {
            (Ok(head), true) => output::json(&serde_json::json!({"audit": head, "findings": []}))?,
            (Err(finding), true) => output::json(&serde_json::json!({"findings": [finding]}))?,
            (Ok(head), false) => output::line(format_args!(
                "The audit trail is whole: {} events, ending in {}",
                head.events, head.sha256
            )),
            (Err(finding), false) => output::line(finding),
        }
        Ok(())
    })?;
    Ok(ending)
}
