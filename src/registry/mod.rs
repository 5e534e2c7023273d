//! What the licensing boards have stated: licenses, and the codes and numbers that name them.

mod code;
mod document;
mod license;
mod license_types;
mod npi;
mod records;

pub use code::LicenseCode;
pub use document::Document;
pub use license::{License, Statement, Status, Verdict, Withheld};
pub use license_types::{LicenseType, LicenseTypes};
pub use npi::Npi;
pub use records::{LICENSE_KIND, all_licenses, license, license_draft, license_key, license_terms, licenses_of};
