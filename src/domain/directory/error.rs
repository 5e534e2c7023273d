//! Why a write to the directory was refused.

use jiff::civil::Date;

use crate::{domain::registry::LicenseCode, storage::StorageError};

/// A refused or failed write. Every error but `Storage` is raised before anything is written, so
/// the caller can go on with the same transaction.
#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error(
        "the id {0:?} is reserved for what Bonafide makes from a license: give the resource \
         another id"
    )]
    ReservedId(String),
    #[error(
        "this row, updated {row}, would make the license active again, but the record on file \
         was updated {stored}: import the current roster, or correct updated_at"
    )]
    StaleReactivation { row: Date, stored: Date },
    #[error(
        "{0} is made from a board's license, NPPES or an organization's staff, and changes only \
         with them"
    )]
    Derived(String),
    #[error(
        "{0} is a copy that carries a provider's standing, so it changes only with the directory \
         that it was synced from"
    )]
    CarriesStanding(String),
    #[error(
        "staff restricted, ended or withdrew {0} by hand on {1}, and this row is not dated \
         later: change the license in the console, or give the row a later updated_at"
    )]
    OverrulesHand(LicenseCode, Date),
    #[error(
        "{0} is on file as \"{1}\", and a list without statuses is no ground for changing that: \
         import a roster that gives its status, or change the license in the console"
    )]
    AssumedOverSanction(LicenseCode, &'static str),
    #[error(
        "a {0} with this id is on file for another patient. If the files are from different \
         payers, import each with its own --source NAME. Otherwise remove the one on file first"
    )]
    OtherPatient(&'static str),
    #[error("someone has changed this since you opened it: open it again")]
    Overtaken,
    #[error("{0} is on file already: open it from Licenses")]
    OnFile(LicenseCode),
    #[error(
        "this NPI is on file for {0}: correct it, or check the box that says it is the same \
         person"
    )]
    OtherHolder(String),
    #[error(
        "the excluded person is {0}, and the provider has no such name on file: check the \
         provider's number, or add --other-name"
    )]
    OtherName(String),
    #[error(
        "the excluded person is {0}, and no screening has matched this name to them: give the name \
         as the report has it"
    )]
    NoSuchMatch(String),
    #[error("the list gives this provider's NPI, so say why it is wrong: add --reason")]
    NoReason,
    #[error("no {0} is on file")]
    NotOnFile(String),
    #[error(transparent)]
    Storage(#[from] StorageError),
}
