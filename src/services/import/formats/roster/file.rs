//! A roster's part in each step of an import.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use foldhash::HashSet;

use super::{
    RememberedMapping,
    layout::{RosterLayout, RosterStart, Unreadable},
    licenses::{IndirectChange, LicenseSettler, OpenRoster, license_key},
};
use crate::{
    domain::registry::{License, LicenseCode, SourceKind},
    services::import::{
        FileReading, ImportContext, PlaceInFile, WarningKind,
        detect::{Detected, FileStart, NO_KNOWN_FORMAT},
        first_pass::FirstPassContext,
        format::{FileFormat, FileToRead},
        plan::{Planner, without_folders},
        repeats::KeyHash,
        report::LicenseNews,
        second_pass::SecondPass,
        table::{TableHeader, TableRow},
    },
    storage::ledger::{Record, Snapshot},
};

/// This many of a roster's licenses are looked up to tell which source it is.
const SAMPLED_CODES: usize = 200;
/// A single known word is as likely in a title or a license's row as in the header.
const FEWEST_KNOWN_HEADINGS: usize = 2;
/// A row without known headings can still be the header, if it fills this many cells.
const FEWEST_UNKNOWN_HEADINGS: usize = 3;

/// What the rosters of one import share, since one license may have rows in several.
#[derive(Default)]
pub struct AcrossRosters {
    /// When rosters are whole, the licenses that any row lists or may be about.
    listed: HashSet<KeyHash>,
    settler: LicenseSettler,
}

pub struct RosterFile {
    roster: RosterLayout,
    /// The codes of the first licenses, which the first pass gathers.
    sampled_codes: Vec<LicenseCode>,
    /// The states of all its licenses, which the first pass gathers too.
    states: BTreeSet<String>,
    /// Whether the first pass found that the file ends in the middle of a row.
    is_cut_short: bool,
    /// The id of the roster's source. It is empty until the import is planned.
    source: String,
}

impl FileFormat for RosterFile {
    fn detect_by_guessing(start: &FileStart, context: ImportContext) -> Result<Option<Detected>> {
        let Some(best) = likeliest_header(start, context)? else {
            return Ok(None);
        };
        let header = best.header;
        let titles = start
            .headers
            .iter()
            .filter(|other| other.delimiter == header.delimiter && other.line < header.line)
            .map(|title| title.cells.join(" "));
        let opening = RosterStart {
            file: start.name,
            titles: titles.collect(),
            header: header.clone(),
            first_rows: &start.rows_below(header),
        };
        Ok(Some(match RosterLayout::new(opening, context)? {
            Ok(roster) => Detected::Usable {
                header: Some(roster.header.clone()),
                format: Box::new(Self {
                    roster,
                    sampled_codes: Vec::new(),
                    states: BTreeSet::new(),
                    is_cut_short: false,
                    source: String::new(),
                }),
            },
            Err(Unreadable { cause, undecided }) if best.known_headings > 0 => {
                Detected::Unusable(cause, undecided)
            }
            Err(Unreadable {
                cause,
                undecided: None,
            }) => Detected::Unknown(format!("{NO_KNOWN_FORMAT}: {cause}"), None),
            Err(Unreadable { undecided, .. }) => {
                Detected::Unknown(format!("{NO_KNOWN_FORMAT} with known headings"), undecided)
            }
        }))
    }

    fn title(&self) -> &'static str {
        "roster"
    }

    fn describe(&self, setup: &mut FileReading) {
        setup.columns = self.roster.headings();
        setup.unused_columns = self.roster.unused_headings();
        setup.headings = self.roster.header.cells.clone();
        setup.mapping = self.roster.mapping.clone();
    }

    /// Counts each license's rows, and learns whether the day or the month comes first in dates.
    fn first_pass(&mut self, file: FileToRead, pass: &mut FirstPassContext) -> Result<()> {
        for row in self.roster.header.rows(file.content) {
            let (number, row) = row?;
            self.roster.observe_dates(&row);
            self.is_cut_short = row.is_unterminated && self.roster.is_cut_short(&row);
            let place = || PlaceInFile::row_on_line(file.name, number, row.line);
            if let Some(code) = self.tally_row(&row, place, pass)? {
                if !self.states.contains(code.state()) {
                    self.states.insert(code.state().into());
                }
                if self.sampled_codes.len() < SAMPLED_CODES {
                    self.sampled_codes.push(code);
                }
            }
            pass.progress.tick()?;
        }
        Ok(())
    }

    fn plan(&mut self, file_name: &str, planner: &mut Planner) -> Result<()> {
        self.source = self.find_source(planner.snapshot, file_name)?;
        let options = planner.context.options;
        if options.mapping.is_some() {
            planner.changes.mappings.push(RememberedMapping {
                layout: self.roster.layout.clone(),
                mapping: self.roster.mapping.clone(),
            });
        }
        let is_first_of_its_source = planner
            .changes
            .sources
            .iter()
            .all(|known| known.id != self.source);
        if options.is_whole && self.is_cut_short {
            planner.report.warn(
                WarningKind::CutShort,
                &PlaceInFile::file(file_name),
                "the file was cut short, so no license was withdrawn for being missing from it",
            );
        } else if options.is_whole && is_first_of_its_source {
            self.withdraw_unlisted(file_name, planner)?;
        }
        planner.changes.roster_states.append(&mut self.states);
        planner.add_source(&self.source, SourceKind::Roster, file_name);
        Ok(())
    }

    fn second_pass(&self, file: FileToRead, pass: &mut SecondPass) -> Result<()> {
        let mut open = OpenRoster::new(
            &self.roster,
            file.name,
            &self.source,
            pass.context,
            &mut pass.report,
        );
        pass.each_row(file, |pass, row, place| {
            let settler = &mut pass.across_files.rosters.settler;
            match settler.offer(&mut open, row, &place, &mut pass.repeats, &mut pass.report)? {
                Some(item) => pass.hand_on(place, item),
                None => Ok(()),
            }
        })?;
        open.close(&mut pass.report);
        Ok(())
    }
}

impl RosterFile {
    /// Counts the row's license and returns its code. Also notes the other licenses on file that
    /// the row may be about.
    fn tally_row(
        &self,
        row: &TableRow,
        place: impl Fn() -> PlaceInFile,
        pass: &mut FirstPassContext,
    ) -> Result<Option<LicenseCode>> {
        let context = pass.context;
        let mut indirect_changes = Vec::new();
        let (code, in_doubt) = match self.roster.identify(row, context)? {
            Ok(identity) => {
                pass.key_counter.count(license_key(&identity.code))?;
                for code in self.roster.superseded(row, &identity, context)? {
                    indirect_changes.push((code, IndirectChange::Superseded { place: place() }));
                }
                let renumbered = self.roster.renumbered(row, &identity, context)?;
                (Some(identity.code), renumbered)
            }
            Err(cause) => (None, self.roster.put_in_doubt(row, &cause, context)?),
        };
        for license in in_doubt {
            let indirect_change = IndirectChange::InDoubt {
                place: place(),
                credential: license.stated.credential,
            };
            indirect_changes.push((license.stated.code, indirect_change));
        }
        let shared = &mut pass.across_files.rosters;
        if context.options.is_whole {
            let others = indirect_changes.iter().map(|(code, _)| code);
            shared
                .listed
                .extend(code.iter().chain(others).map(license_key));
        }
        shared.settler.expect(indirect_changes);
        Ok(code)
    }

    /// Returns the id of the roster's source.
    ///
    /// A board's file may get a new name each month, and two boards' files may have the same
    /// headings. So a roster belongs to the source of its layout that has most of its licenses, and
    /// only when none has any does its name count.
    fn find_source(&self, snapshot: &Snapshot, file_name: &str) -> Result<String> {
        let layout = &self.roster.layout;
        let mut licenses_by_source = BTreeMap::<String, usize>::new();
        for code in &self.sampled_codes {
            if let Some(license) = License::get(snapshot, code.as_str())?
                && license.source.starts_with(layout)
            {
                *licenses_by_source.entry(license.source).or_default() += 1;
            }
        }
        if let Some((source, _)) = licenses_by_source
            .into_iter()
            .max_by_key(|(_, count)| *count)
        {
            return Ok(source);
        }
        // Two states' files may share a name too.
        let state = self.sampled_codes.first().map_or("", LicenseCode::state);
        Ok(format!("{layout}/{state}/{}", without_folders(file_name)))
    }

    /// Plans to withdraw the source's licenses that no roster of this import mentions.
    fn withdraw_unlisted(&self, file_name: &str, planner: &mut Planner) -> Result<()> {
        let listed = &planner.across_files.rosters.listed;
        let mut total = 0;
        let mut missing = 0;
        for license in License::of_source(planner.snapshot, &self.source)? {
            let license = license?;
            if license.withdrawn_on.is_some() {
                continue;
            }
            total += 1;
            if listed.contains(&license_key(&license.stated.code)) {
                continue;
            }
            missing += 1;
            let withdrawn = License {
                withdrawn_on: Some(planner.context.today),
                ..license.clone()
            };
            if let Some(news) = LicenseNews::of(Some(&license), &withdrawn) {
                planner.report.add_license_news(news);
            }
            planner.changes.withdrawn.push(license.stated.code);
        }
        planner.check_share(file_name, "licenses", missing, total);
        Ok(())
    }
}

/// Hands on the items for the licenses on file that rows bore on without listing them.
pub fn hand_on_aftermaths(pass: &mut SecondPass) -> Result<()> {
    let settler = std::mem::take(&mut pass.across_files.rosters.settler);
    for (place, item) in settler.finish(&mut pass.report) {
        pass.hand_on(place, item)?;
    }
    Ok(())
}

/// A row that could be the header, with what speaks for it.
struct RankedHeader<'a> {
    header: &'a TableHeader,
    known_headings: usize,
    filled_cells: usize,
}

/// Returns the row that names the most columns, and among equals the first of the widest.
fn likeliest_header<'a>(
    start: &'a FileStart,
    context: ImportContext,
) -> Result<Option<RankedHeader<'a>>> {
    let mut ranked = Vec::new();
    // The order is reversed because `max_by_key` takes the last among equals.
    for header in start.headers.iter().rev() {
        let mut known_headings = context.likeness(header)?;
        if known_headings < FEWEST_KNOWN_HEADINGS {
            known_headings = 0;
        }
        let filled_cells = header.cells.iter().filter(|cell| !cell.is_empty()).count();
        ranked.push(RankedHeader {
            header,
            known_headings,
            filled_cells,
        });
    }
    let best = ranked
        .into_iter()
        .max_by_key(|row| (row.known_headings, row.filled_cells));
    Ok(best.filter(|row| row.known_headings > 0 || row.filled_cells >= FEWEST_UNKNOWN_HEADINGS))
}
