//! The command line: it reads the arguments, runs a command, and prints the result.
//!
//! This is the top layer, so it may import any other. Most commands do their work in
//! `app::commands`, which `dispatch` runs in this process or in the server that holds the data
//! folder.

mod args;
mod backup;
mod bulk;
mod check;
mod credentials;
mod dispatch;
mod files;
mod history;
mod import_report;
mod opt_out;
mod output;
mod remove;
mod repair;
mod review;
mod serve;
mod watch;

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use args::{Arguments, CliCommand, ExportCommand};
use clap::{CommandFactory, Parser};

use crate::{
    app::config::Config,
    storage::{self, index::Index, log::DataFolder},
    system::{logging, lost_mapping},
};

const DEFAULT_DATA_FOLDER: &str = "bonafide-data";

/// How a command ended, as its exit code. Wrong usage, exit code 2, is clap's to report.
#[derive(Clone, Copy)]
enum Ending {
    Done = 0,
    Failed = 1,
    DoneWithFindings = 3,
}

/// The settings and global flags, which every command is given.
struct CommandContext {
    /// The path of the data folder, which may not exist yet.
    data: PathBuf,
    config: Config,
    /// Whether to report in JSON.
    json: bool,
}

/// Runs the command that the process's arguments name. It changes the environment, so call it
/// before any thread starts.
pub fn run() -> ExitCode {
    let arguments = Arguments::parse();
    // SAFETY: this is the start of `main`, and the first thread is started below.
    unsafe { storage::log::keep_sled_from_running_programs() };
    storage::log::silence_sled_panics();
    output::reserve_standard_output();
    logging::start();
    let ending = execute(arguments);
    logging::flush();
    let ending = ending.unwrap_or_else(|error| {
        output::note(format_args!("error: {error:#}"));
        Ending::Failed
    });
    ExitCode::from(ending as u8)
}

fn execute(arguments: Arguments) -> Result<Ending> {
    let Arguments {
        action,
        data,
        config,
        json,
    } = arguments;
    let has_own_folder = data.is_some();
    let data = data.unwrap_or_else(|| DEFAULT_DATA_FOLDER.into());
    // The demo's throwaway folder must not pick up the settings of a real one.
    let uses_folder = has_own_folder || !matches!(action, CliCommand::Demo(_));
    let file = config.or_else(|| {
        let default_file = data.join(DataFolder::SETTINGS);
        if uses_folder && default_file.exists() {
            Some(default_file)
        } else {
            None
        }
    });
    let variables = std::env::vars_os().map(|(name, value)| {
        (
            name.to_string_lossy().into(),
            value.to_string_lossy().into(),
        )
    });
    // A helper must work even if the settings were spoiled after its server had read them.
    let config = match action {
        CliCommand::ConvertSpreadsheet(_) => Config::default(),
        _ => Config::load(file.as_deref(), variables)?,
    };
    let is_server = matches!(action, CliCommand::Serve { .. });
    lost_mapping::handle(&Index::key_file(&DataFolder::index_at(&data)), is_server);
    let mut context = CommandContext { config, data, json };
    match action {
        CliCommand::Demo(listening) => serve::demo(context, listening, has_own_folder),
        CliCommand::Serve {
            listening,
            open,
            debug,
        } => {
            context.config.open |= open;
            context.config.debug |= debug;
            serve::serve(context, listening)
        }
        CliCommand::Import(import) => files::import(&context, import),
        CliCommand::Check { what, out } => check::check(&context, &what, out),
        CliCommand::Review(review) => review::run(&context, review),
        CliCommand::History { license } => history::run(&context, license),
        CliCommand::Export(ExportCommand::Mlvs { out, layout }) => {
            files::export_mlvs(&context, &out, layout)
        }
        CliCommand::Export(ExportCommand::Fhir(export)) => bulk::export(&context, export),
        CliCommand::Sync {
            upstream,
            forget: false,
        } => bulk::sync(&context, upstream),
        CliCommand::Sync {
            upstream,
            forget: true,
        } => bulk::forget_source(&context, upstream),
        CliCommand::Watch(watch) => watch::watch(&context, watch),
        CliCommand::Csv2mlvs { csv, out } => files::csv2mlvs(&context, csv, &out),
        CliCommand::Credentials(command) => credentials::run(&context, command),
        CliCommand::OptOut(verb) => opt_out::run(&context, verb),
        CliCommand::Remove(arguments) => remove::run(&context, arguments),
        CliCommand::Purge { yes } => remove::purge(&context, yes),
        CliCommand::Backup(arguments) => backup::backup(&context, arguments),
        CliCommand::Restore(arguments) => backup::restore(&context, arguments),
        CliCommand::Verify { rebuild_index } => repair::verify(&context, rebuild_index),
        CliCommand::Repair { accept: false } => repair::repair(&context),
        CliCommand::Repair { accept: true } => repair::accept(&context),
        CliCommand::ConvertSpreadsheet(request) => {
            output::json(&request.run())?;
            Ok(Ending::Done)
        }
        CliCommand::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "bonafide", &mut script);
            for line in String::from_utf8_lossy(&script).lines() {
                output::line(line);
            }
            Ok(Ending::Done)
        }
    }
}
