//! The commands and flags.
//!
//! Doc comments on clap's types, here and in the other files of this module, are the help text.
//! Field names are the flags.

use std::path::PathBuf;

use anyhow::Context as _;
use clap::{Args, Parser, Subcommand};

use super::{
    backup::{BackupArguments, RestoreArguments},
    credentials::CredentialsCommand,
    opt_out::OptOut,
    remove::RemoveArguments,
    review::ReviewCommand,
    watch::WatchArguments,
};
use crate::{
    app::config::Listen,
    domain::{
        access::OrgId,
        patient_rosters::ClaimsSource,
        registry::{LicenseCode, LicenseStatus},
    },
    services::{
        export::TreeLayout,
        import::{
            CONVERSION_COMMAND, Column, ConversionRequest, FileKind, FirstInDate, FirstInName,
        },
        sync::Upstream,
    },
};

/// A verified record of health-care providers: license status (MLVS) and a FHIR directory
#[derive(Parser)]
#[command(
    name = "bonafide",
    version,
    after_help = "Exit codes: 0 done, 1 failed, 2 wrong usage, 3 done with refused rows or findings"
)]
pub struct Arguments {
    #[command(subcommand)]
    pub action: CliCommand,

    /// The data folder [default: bonafide-data]
    #[arg(
        long,
        global = true,
        value_name = "DIR",
        env = "BONAFIDE_DATA",
        display_order = 100
    )]
    pub data: Option<PathBuf>,

    /// The settings [default: bonafide.toml in the data folder, if it is there]
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        env = "BONAFIDE_CONFIG",
        display_order = 100
    )]
    pub config: Option<PathBuf>,

    /// Report in JSON
    #[arg(long, global = true, display_order = 100)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum CliCommand {
    /// Serve an invented state's providers, without tokens, and print what to try
    Demo(ListenArguments),
    /// Serve the data folder until stopped
    Serve {
        #[command(flatten)]
        listening: ListenArguments,
        /// Drop tokens and treat every caller as the operator; for invented data only
        #[arg(long)]
        open: bool,
        /// Log why each request was refused, and turn on prior authorization's example rules and
        /// debug routes
        #[arg(long)]
        debug: bool,
    },
    /// Import license rosters, NPPES files, exclusion lists, FHIR resources, claims and staff
    Import(ImportArguments),
    /// Give a provider's standing, or screen a staff list and write a dated report
    Check {
        /// An NPI, a license code, or a CSV or spreadsheet of staff and vendors
        #[arg(value_name = "NPI|CODE|FILE")]
        what: String,
        /// Where to write the report [default: screening-DATE.csv]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Confirm or dismiss links to NPIs and possible exclusions
    #[command(subcommand)]
    Review(ReviewCommand),
    /// Show what changed in a license, when, and from which file and row
    History { license: LicenseCode },
    /// Write the record out as files
    #[command(subcommand)]
    Export(ExportCommand),
    /// Make this a local copy of another server's directory, or bring the copy up to date
    Sync {
        #[command(flatten)]
        upstream: Box<Upstream>,
        /// Stop following it, and remove all of its copies
        #[arg(long, conflicts_with = "full")]
        forget: bool,
    },
    /// Print changes as they happen: of standing, unless another topic or a search is named
    Watch(WatchArguments),
    /// Turn a roster into a folder of MLVS documents, with no data folder
    Csv2mlvs { csv: PathBuf, out: PathBuf },
    #[command(flatten)]
    Credentials(CredentialsCommand),
    /// Record that a patient's claims are not to be shared
    #[command(subcommand)]
    OptOut(OptOut),
    /// Erase a patient, a claim, or all the claims of a source
    Remove(RemoveArguments),
    /// Remove every trace of erased data at once, and so the earlier scheduled backups too
    Purge {
        /// Really do it. Without this, the command only counts what would go
        #[arg(long)]
        yes: bool,
    },
    /// Write the whole record to one file, while a server runs or not
    Backup(BackupArguments),
    /// Make a new data folder from a backup
    Restore(RestoreArguments),
    /// Read every stored file, mend what is damaged, and check the audit trail's hash chain
    Verify {
        /// Make the index anew first
        #[arg(long)]
        rebuild_index: bool,
    },
    /// Save what can be saved of a data folder that is too damaged to open, and list what is lost
    Repair {
        /// Instead, take the record as whole again after a repair or an interrupted import
        #[arg(long)]
        accept: bool,
    },
    /// Print the script that completes commands in a shell
    Completions { shell: clap_complete::Shell },
    /// For Bonafide's own use: turn a spreadsheet into CSV files, with limited memory
    #[command(name = CONVERSION_COMMAND, hide = true)]
    ConvertSpreadsheet(ConversionRequest),
}

#[derive(Subcommand)]
pub enum ExportCommand {
    /// Write the FHIR directory as NDJSON files, with a manifest
    Fhir(ExportFhirArguments),
    /// Write every license's document for a static host, and remove those that were withdrawn
    Mlvs {
        out: PathBuf,
        #[arg(long, value_enum, default_value = "mlvs")]
        layout: TreeLayout,
    },
}

#[derive(Args)]
pub struct ExportFhirArguments {
    /// A new or empty folder, or one that holds an earlier export, which is replaced
    pub out: PathBuf,
    /// Write only these types
    #[arg(long = "type", value_name = "TYPE")]
    pub types: Vec<String>,
    /// Of its type, write only what a search matches, such as 'Location?address-state=WV'
    #[arg(long = "filter", value_name = "SEARCH")]
    pub filters: Vec<String>,
    /// Write only what changed from this time on, such as an earlier export's transactionTime
    #[arg(long, value_name = "TIME")]
    pub since: Option<String>,
    /// Include what is hidden from the public
    #[arg(long)]
    pub restricted: bool,
}

#[derive(Args)]
pub struct ImportArguments {
    /// Files or folders; each file's kind is detected from its content
    #[arg(required = true, value_name = "PATH")]
    pub paths: Vec<PathBuf>,
    /// What the tables are, if their content does not tell
    #[arg(long, value_enum, ignore_case = true)]
    pub kind: Option<FileKind>,
    /// The date of an exclusion list, if it is later than the file shows
    #[arg(long, value_name = "YYYY-MM-DD")]
    pub as_of: Option<jiff::civil::Date>,
    /// The state that issued a roster or an exclusion list; of NPPES, keep only providers practicing or
    /// licensed there
    #[arg(long, value_name = "XX", value_parser = letters::<2>)]
    pub state: Option<String>,
    /// The license type, for a roster that does not give one
    #[arg(long = "type", value_name = "TYP", value_parser = letters::<3>)]
    pub license_type: Option<String>,
    /// The status of every license in a roster that has no status column, such as active
    #[arg(long, value_name = "STATUS")]
    pub assume_status: Option<LicenseStatus>,
    /// Each roster or exclusion list is the whole of its source: withdraw what is missing from it
    #[arg(long)]
    pub full: bool,
    /// Go on even if an unusually large share would be withdrawn
    #[arg(long)]
    pub yes: bool,
    /// The files hold SCIM Users and Groups, for this organization
    #[arg(
        long,
        value_name = "ID",
        conflicts_with_all = ["kind", "state", "license_type", "assume_status", "Answers", "full"]
    )]
    pub org: Option<OrgId>,
    /// Whose claims these are, so that their ids are kept apart from another payer's
    #[arg(long, value_name = "NAME", conflicts_with = "org")]
    pub source: Option<ClaimsSource>,
    /// Show how the files are read and what would change, and store nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub answers: Answers,
}

/// What an operator says about a roster. All of it is remembered for the roster's next import.
#[derive(Args)]
#[command(next_help_heading = "Answers about a roster, remembered for its next import")]
pub struct Answers {
    /// What a status word means, such as "A=active"
    #[arg(long = "status", value_name = "WORD=STATUS", value_parser = status_answer)]
    pub statuses: Vec<(String, LicenseStatus)>,
    /// A profession's license type, such as "Healer=DCH"; "Barber=" leaves its rows out
    #[arg(long = "profession", value_name = "LABEL=TYPE", value_parser = profession_answer)]
    pub professions: Vec<(String, String)>,
    /// Which heading holds something, such as "number=Ref"; "date_expires=" says that none does
    #[arg(long = "column", value_name = "NAME=HEADING", value_parser = column_answer)]
    pub columns: Vec<(Column, String)>,
    /// A column that says nothing about a license, whatever it holds
    #[arg(long = "ignore-column", value_name = "HEADING")]
    pub ignored_columns: Vec<String>,
    /// Which comes first in a date such as 03/04/2026
    #[arg(long, value_enum, ignore_case = true)]
    pub first_in_date: Option<FirstInDate>,
    /// Which comes first in a whole name that has no comma
    #[arg(long, value_enum, ignore_case = true)]
    pub first_in_name: Option<FirstInName>,
    /// A file with any number of such answers
    #[arg(long, value_name = "FILE")]
    pub map: Option<PathBuf>,
}

fn status_answer(text: &str) -> anyhow::Result<(String, LicenseStatus)> {
    let (word, status) = text
        .rsplit_once('=')
        .context("write the board's word, an equals sign and the status")?;
    Ok((word.into(), status.trim().parse()?))
}

fn profession_answer(text: &str) -> anyhow::Result<(String, String)> {
    let (label, code) = text
        .rsplit_once('=')
        .context("write the board's label, an equals sign and the type")?;
    match code.trim() {
        "" => Ok((label.into(), String::new())),
        code => Ok((label.into(), letters::<3>(code)?)),
    }
}

fn column_answer(text: &str) -> anyhow::Result<(Column, String)> {
    let (name, heading) = text
        .split_once('=')
        .context("write the column's name, an equals sign and its heading")?;
    Ok((name.trim().parse()?, heading.into()))
}

#[derive(Debug, thiserror::Error)]
#[error("expected a code of {0} letters")]
struct NotALetterCode(usize);

/// Reads a code of exactly `COUNT` letters, and puts it in capitals.
fn letters<const COUNT: usize>(text: &str) -> Result<String, NotALetterCode> {
    let is_code = text.len() == COUNT && text.bytes().all(|byte| byte.is_ascii_alphabetic());
    if is_code {
        Ok(text.to_ascii_uppercase())
    } else {
        Err(NotALetterCode(COUNT))
    }
}

#[derive(Args)]
pub struct ListenArguments {
    /// Where to serve HTTPS, or off [default: 127.0.0.1:9443]
    #[arg(long, value_name = "ADDR")]
    pub https: Option<Listen>,
    /// Where to serve plain HTTP, or off [default: 127.0.0.1:9000]
    #[arg(long, value_name = "ADDR")]
    pub http: Option<Listen>,
    /// The address by which clients know this server, for links and token audiences
    #[arg(long, value_name = "URL")]
    pub base_url: Option<String>,
}
