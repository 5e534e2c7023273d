//! The command line.

mod args;
mod backup;
mod bulk;
mod check;
mod credentials;
mod dispatch;
mod files;
mod import_report;
mod opt_out;
mod output;
mod serve;
mod watch;

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use args::{Action, Arguments, Export};
use clap::{CommandFactory, Parser};

use crate::{
    app::config::Config,
    storage::{self, log::DataFolder},
    system::logging,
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

/// Runs the command that the process's arguments name. It changes the environment, so call it before any thread starts.
pub fn run() -> ExitCode {
    let arguments = Arguments::parse();
    // SAFETY: this is the start of `main`, and the first thread is started below.
    unsafe { storage::log::keep_sled_from_running_programs() };
    logging::start();
    let ending = execute(arguments);
    logging::flush();
    let ending = ending.unwrap_or_else(|error| {
        output::note(format_args!("error: {error:#}"));
        Ending::Failed
    });
    ExitCode::from(ending as u8)
}

fn execute(
    Arguments {
        action,
        data,
        config,
        json,
    }: Arguments,
) -> Result<Ending> {
    let has_own_folder = data.is_some();
    let data = data.unwrap_or_else(|| DEFAULT_DATA_FOLDER.into());
    // The demo's throwaway folder must not pick up the settings of a real one.
    let uses_folder = has_own_folder || !matches!(action, Action::Demo(_));
    let file = config.or_else(|| {
        Some(data.join(DataFolder::SETTINGS)).filter(|file| uses_folder && file.exists())
    });
    let variables = std::env::vars_os().map(|(name, value)| {
        (
            name.to_string_lossy().into(),
            value.to_string_lossy().into(),
        )
    });
    let context = Context {
        config: Config::load(file.as_deref(), variables)?,
        data,
        json,
    };
    match action {
        Action::Demo(listening) => serve::demo(context, listening, has_own_folder),
        Action::Serve {
            listening,
            open,
            debug,
        } => serve::serve(context, listening, open, debug),
        Action::Import(import) => files::import(&context, import),
        Action::Check { what, out } => check::check(&context, &what, out),
        Action::Review(review) => check::review(&context, review),
        Action::History { license } => check::history(&context, license),
        Action::Export(Export::Mlvs { out, layout }) => files::export_mlvs(&context, &out, layout),
        Action::Export(Export::Fhir(export)) => bulk::export(&context, export),
        Action::Sync {
            upstream,
            forget: false,
        } => bulk::sync(&context, upstream),
        Action::Sync {
            upstream,
            forget: true,
        } => bulk::forget_source(&context, upstream),
        Action::Watch(watch) => watch::watch(&context, watch),
        Action::Csv2mlvs { csv, out } => files::csv2mlvs(&context, csv, &out),
        Action::Credentials(noun) => credentials::run(&context, noun),
        Action::OptOut(verb) => opt_out::run(&context, verb),
        Action::Backup { file } => backup::backup(&context, &file),
        Action::Restore { file } => backup::restore(&context, &file),
        Action::Verify { rebuild_index } => backup::verify(&context, rebuild_index),
        Action::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "bonafide", &mut script);
            String::from_utf8_lossy(&script)
                .lines()
                .for_each(output::line);
            Ok(Ending::Done)
        }
    }
}
