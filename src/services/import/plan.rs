//! Which source each file is, and what a whole file says by leaving it out.

use std::{collections::BTreeMap, path::Path};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{
    FirstPass, Place,
    detect::Format,
    first_pass::{exclusion_hash, license_hash},
    formats::roster::Remembered,
    report::{LicenseNews, WarningKind},
};
use crate::{
    domain::registry::{Exclusion, License, LicenseCode, Source, SourceKind},
    storage::{
        index::Query,
        ledger::{Record, Snapshot},
        log::Space,
    },
};

/// So much is missing from a whole file that it is more likely the wrong file, or cut short.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error(
    "{file} leaves out {missing} of the {total} {what} that its source had, which is unusually many"
)]
pub struct UnusualShare {
    file: String,
    what: String,
    missing: usize,
    total: usize,
}

/// What is to be stored once the rows are.
#[derive(Default)]
pub struct PostImportChanges {
    pub sources: Vec<Source>,
    pub mappings: Vec<Remembered>,
    pub withdrawn: Vec<LicenseCode>,
    pub lifted: Vec<Exclusion>,
}

impl FirstPass<'_> {
    /// Fails with [`UnusualShare`] before anything is stored, unless that was confirmed.
    pub(super) fn plan(&mut self, snapshot: &Snapshot) -> Result<PostImportChanges> {
        let (mut sequel, options) = (PostImportChanges::default(), self.reading.context.options);
        let check = |file: &str, what: &str, missing: usize, total: usize| {
            let is_unusual =
                missing > 2 && missing * 5 > total || missing > 100 && missing * 20 > total;
            let share = UnusualShare {
                file: file.into(),
                what: what.into(),
                missing,
                total,
            };
            if is_unusual && !options.is_confirmed && !options.is_dry_run {
                Err(share)
            } else {
                Ok(())
            }
        };
        let stored_list = Source::national(snapshot, SourceKind::ExclusionList)?
            .and_then(|source| source.newest_row);
        let whole_lists = self.files.iter().filter_map(|file| {
            if let Format::Leie(leie) = &file.format {
                leie.as_of
                    .filter(|_| leie.kind == SourceKind::ExclusionList)
            } else {
                None
            }
        });
        let newest_list = whole_lists.max().max(stored_list);

        for file in &mut self.files {
            let name = &file.part.name;
            let (id, kind, newest_row) = match &file.format {
                Format::Roster(roster) => {
                    file.source =
                        roster_source(snapshot, &roster.layout, name, &file.sampled_codes)?;
                    sequel
                        .mappings
                        .extend(options.mapping.is_some().then(|| Remembered {
                            layout: roster.layout.clone(),
                            mapping: roster.mapping.clone(),
                        }));
                    if options.is_whole && file.is_cut_short {
                        let cause = "the file was cut short, so no license was withdrawn for being missing from it";
                        self.report
                            .warn(WarningKind::CutShort, &Place::file(name), cause);
                    } else if options.is_whole
                        && sequel.sources.iter().all(|known| known.id != file.source)
                    {
                        let (mut total, before) = (0, sequel.withdrawn.len());
                        for license in License::of_source(snapshot, &file.source)? {
                            let license = license?;
                            if license.withdrawn_on.is_some() {
                                continue;
                            }
                            total += 1;
                            if !self.listed.contains(&license_hash(&license.stated.code)) {
                                let withdrawn_on = Some(self.reading.context.today);
                                let withdrawn = License {
                                    withdrawn_on,
                                    ..license.clone()
                                };
                                if let Some(news) = LicenseNews::of(Some(&license), &withdrawn) {
                                    self.report.tell(news);
                                }
                                sequel.withdrawn.push(license.stated.code);
                            }
                        }
                        check(name, "licenses", sequel.withdrawn.len() - before, total)?;
                    }
                    (file.source.as_str(), SourceKind::Roster, None)
                }
                Format::Leie(leie) if leie.as_of.is_some() && leie.as_of < newest_list => {
                    file.is_outdated = true;
                    let cause = "the whole exclusion list on file is newer, so only this file's reinstatements count";
                    self.report
                        .warn(WarningKind::SkippedFile, &Place::file(name), cause);
                    continue;
                }
                Format::Leie(leie) => {
                    if leie.kind == SourceKind::ExclusionList {
                        let all = snapshot
                            .each(Space::Public, &Query::kind(Exclusion::KIND))?
                            .map(|entry| entry?.parse())
                            .collect::<Result<Vec<Exclusion>, _>>()?;
                        let (total, is_gone) = (all.len(), |old: &Exclusion| {
                            Some(old.listed_as_of) <= leie.as_of
                                && !self.listed.contains(&exclusion_hash(&old.id()))
                        });
                        sequel.lifted = all.into_iter().filter(is_gone).collect();
                        check(name, "exclusions", sequel.lifted.len(), total)?;
                    }
                    (leie.kind.id(), leie.kind, leie.as_of)
                }
                Format::Nppes(_) => (SourceKind::Nppes.id(), SourceKind::Nppes, None),
                Format::Fhir { .. } | Format::Taxonomy(_) => continue,
            };
            sequel.sources.push(Source {
                id: id.into(),
                kind,
                file: file_name(name),
                imported_on: self.reading.context.today,
                newest_row,
            });
        }
        Ok(sequel)
    }
}

fn file_name(path: &str) -> String {
    Path::new(path)
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into()
}

/// A board's file may get a new name each month, and two boards' files may have the same headings. So a roster is
/// the source of its layout that has most of its licenses, and only when none has any does its name count.
fn roster_source(
    snapshot: &Snapshot,
    layout: &str,
    name: &str,
    codes: &[LicenseCode],
) -> Result<String> {
    let mut owners = BTreeMap::<String, usize>::new();
    for code in codes {
        if let Some(license) = License::get(snapshot, code.as_str())?
            .filter(|license| license.source.starts_with(layout))
        {
            *owners.entry(license.source).or_default() += 1;
        }
    }
    // Two states' files may share a name too.
    let by_name = || {
        format!(
            "{layout}/{}/{}",
            codes.first().map_or("", LicenseCode::state),
            file_name(name)
        )
    };
    Ok(owners
        .into_iter()
        .max_by_key(|(_, count)| *count)
        .map_or_else(by_name, |(source, _)| source))
}
