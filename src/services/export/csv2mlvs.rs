//! Converts a licensing board's roster straight to a folder of license documents, as the csv2mlvs
//! tool does. It needs no data folder.

use std::path::Path;

use anyhow::Result;
use jiff::civil::Date;

use super::{MlvsTree, TreeLayout};
use crate::{
    domain::registry::{GraceDays, License, LicenseTypes, Link},
    services::import::{
        FirstPass, ImportContext, ImportItem, ImportOptions, ImportSetup, Input, Report,
    },
};

/// Writes a document for each license in the rosters, and reports each as added. Documents of
/// licenses that they do not mention stay, since a tree may gather several rosters.
pub fn csv2mlvs(inputs: &[Input], out: &Path, types: &LicenseTypes, today: Date) -> Result<Report> {
    let mut tree = MlvsTree::open(out, TreeLayout::Csv2mlvs)?;
    let context = ImportContext {
        options: &ImportOptions::default(),
        types,
        records: None,
        today,
    };
    let setup = ImportSetup {
        context,
        scratch: out,
        is_strict: false,
        progress: &mut |_| Ok(()),
    };
    let mut report = FirstPass::of(inputs, setup)?.read(&mut |place, item, _, report| {
        let ImportItem::License { listing, extra, .. } = item else {
            anyhow::bail!("this is not a roster")
        };
        let mut license = License::new(listing.stated, listing.source, place.origin(), today);
        license.holder = license.roster_npi.map(|npi| (npi, Link::Roster));
        // The grace period bears only on standing, which a document does not have.
        license.apply_dates(today, GraceDays(0));
        let Some(document) = license.document() else {
            return tree.withdraw(&license.stated.code);
        };
        let extra: Vec<_> = extra
            .into_iter()
            .map(|(heading, value)| (member_name(&heading), value))
            .collect();
        report.added += 1;
        tree.write(
            &license.stated.code,
            &document.with_extra(&extra).to_text()?,
        )
    })?;
    tree.finish(false)?;
    report.sort_refusals();
    Ok(report)
}

/// Spells a column's heading as the original tool spells it in JSON.
fn member_name(heading: &str) -> String {
    heading
        .replace(['.', '(', ')'], "")
        .replace('$', "-")
        .replace(' ', "_")
}
