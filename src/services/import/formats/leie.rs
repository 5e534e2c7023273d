//! The federal exclusion list (LEIE) and its supplements, which share a header and are told apart
//! by their dates.

use anyhow::Result;
use foldhash::HashSet;
use jiff::{ToSpan, civil::Date};

use crate::{
    domain::registry::{Exclusion, Npi, Reinstatement, Source, SourceKind},
    services::import::{
        Fact, PlaceInFile, WarningKind,
        dates::DateOrder,
        detect::{CandidateTable, MissingColumn},
        first_pass::FirstPassContext,
        format::{FileFormat, FileToRead},
        plan::Planner,
        repeats::KeyHash,
        second_pass::SecondPass,
        table::{RowError, TableHeader, TableRow, as_typed},
    },
    storage::{index::Query, ledger::Record, log::Space},
};

/// A file that lacks one of these is refused, since reading on would miss exclusions.
const NEEDED: [&str; 7] = [
    "LASTNAME",
    "FIRSTNAME",
    "BUSNAME",
    "NPI",
    "EXCLTYPE",
    "EXCLDATE",
    "REINDATE",
];

/// What the exclusion files of one import share.
#[derive(Default)]
pub struct AcrossLeieFiles {
    /// The exclusions that any whole list has.
    listed: HashSet<KeyHash>,
    /// The date of the newest whole list.
    newest_list: Option<Date>,
}

pub struct LeieFile {
    date_order: DateOrder,
    /// The date of the newest exclusion, which the first pass finds.
    as_of: Option<Date>,
    /// The whole list or a supplement, which the first pass decides.
    kind: SourceKind,
    /// Whether a whole list, on file or in this import, is newer.
    is_outdated: bool,
}

struct LeieRow {
    exclusion: Exclusion,
    reinstated_on: Option<Date>,
    /// Why its NPI was left out.
    npi_fault: Option<String>,
}

impl FileFormat for LeieFile {
    fn detect_by_header(table: &CandidateTable) -> Result<Option<Self>, MissingColumn> {
        let has = |heading| table.header.position(heading).is_some();
        if !has("EXCLDATE") && !has("EXCLTYPE") {
            return Ok(None);
        }
        if let Some(column) = NEEDED.into_iter().find(|heading| !has(heading)) {
            return Err(MissingColumn {
                format: "exclusion list",
                column,
            });
        }
        Ok(Some(Self {
            date_order: table.federal_date_order(),
            as_of: None,
            kind: SourceKind::ExclusionSupplement,
            is_outdated: false,
        }))
    }

    fn title(&self) -> &'static str {
        if self.is_whole_list() {
            "the whole exclusion list"
        } else {
            "a supplement to the exclusion list"
        }
    }

    /// Finds the file's date, and whether it is the whole list.
    fn first_pass(&mut self, file: FileToRead, pass: &mut FirstPassContext) -> Result<()> {
        let header = file.table_header()?;
        let place = PlaceInFile::file(file.name);
        let mut keys = Vec::new();
        let mut dates_in_force = Vec::new();
        for row in header.rows(file.content) {
            let (_, row) = row?;
            if let Ok(read) = self.read(header, &row, &place) {
                if read.reinstated_on.is_none() {
                    dates_in_force.push(read.exclusion.excluded_on);
                }
                keys.push(exclusion_key(&read.exclusion));
            }
        }
        self.judge_by_dates(&dates_in_force, pass.context.today);
        if self.is_whole_list() {
            let shared = &mut pass.across_files.exclusions;
            shared.listed.extend(keys);
            shared.newest_list = shared.newest_list.max(self.as_of);
        }
        Ok(())
    }

    fn plan(&mut self, file_name: &str, planner: &mut Planner) -> Result<()> {
        let stored_list = Source::national(planner.snapshot, SourceKind::ExclusionList)?
            .and_then(|source| source.newest_row);
        let newest_list = planner.across_files.exclusions.newest_list.max(stored_list);
        self.is_outdated = self.as_of.is_some() && self.as_of < newest_list;
        if self.is_outdated {
            planner.report.warn(
                WarningKind::SkippedFile,
                &PlaceInFile::file(file_name),
                "the whole exclusion list on file is newer, so only this file's \
                 reinstatements count",
            );
            return Ok(());
        }
        if self.is_whole_list() {
            self.lift_unlisted(file_name, planner)?;
        }
        planner.add_source(self.kind.id(), self.kind, file_name, self.as_of);
        Ok(())
    }

    fn second_pass(&self, file: FileToRead, pass: &mut SecondPass) -> Result<()> {
        let header = file.table_header()?;
        pass.each_row(file, |pass, row, place| {
            match self.read(header, row, &place) {
                Ok(read) => self.offer(read, place, pass),
                Err(cause) => pass.refuse(place, cause),
            }
        })
    }
}

fn exclusion_key(exclusion: &Exclusion) -> KeyHash {
    KeyHash::of("\0exclusion", &exclusion.id())
}

impl LeieFile {
    fn is_whole_list(&self) -> bool {
        self.kind == SourceKind::ExclusionList
    }

    /// Sets the file's date and kind. A supplement has one month's exclusions, and the whole list
    /// has mostly those of earlier years.
    fn judge_by_dates(&mut self, dates: &[Date], today: Date) {
        // A mistyped year must not make every later list look old.
        let latest_believed = today.saturating_add(2.months());
        self.as_of = dates
            .iter()
            .copied()
            .filter(|&date| date <= latest_believed)
            .max();
        let Some(newest) = self.as_of else {
            return;
        };
        let old_before = newest.saturating_sub(6.months());
        let old = dates.iter().filter(|&&date| date < old_before).count();
        if 2 * old >= dates.len() {
            self.kind = SourceKind::ExclusionList;
        }
    }

    /// Plans to lift the exclusions on file that no whole list has, but for those newer than this
    /// list.
    fn lift_unlisted(&self, file_name: &str, planner: &mut Planner) -> Result<()> {
        let on_file = planner
            .snapshot
            .each(Space::Public, &Query::kind(Exclusion::KIND))?
            .map(|entry| entry?.parse())
            .collect::<Result<Vec<Exclusion>, _>>()?;
        let total = on_file.len();
        let listed = &planner.across_files.exclusions.listed;
        let is_gone = |old: &Exclusion| {
            Some(old.listed_as_of) <= self.as_of && !listed.contains(&exclusion_key(old))
        };
        planner.changes.lifted = on_file.into_iter().filter(is_gone).collect();
        planner.check_share(file_name, "exclusions", planner.changes.lifted.len(), total);
        Ok(())
    }

    fn offer(&self, row: LeieRow, place: PlaceInFile, pass: &mut SecondPass) -> Result<()> {
        if let Some(fault) = row.npi_fault {
            pass.report.warn(WarningKind::BadNpi, &place, fault);
        }
        match row.reinstated_on {
            Some(reinstated_on) => {
                let reinstatement = Reinstatement {
                    exclusion: row.exclusion,
                    reinstated_on,
                };
                pass.hand_on(place, Fact::Reinstatement(reinstatement))
            }
            None if self.is_outdated => {
                pass.report.skipped += 1;
                Ok(())
            }
            None => pass.hand_on(place, Fact::Exclusion(row.exclusion)),
        }
    }

    fn read(
        &self,
        header: &TableHeader,
        row: &TableRow,
        place: &PlaceInFile,
    ) -> Result<LeieRow, RowError> {
        header.check_width(row)?;
        let cell = |name: &str| {
            header
                .position(name)
                .map_or("", |at| as_typed(row.cell(at)))
        };
        let date = |name: &str| self.date_order.in_cell(name, cell(name));
        let npi = Npi::in_cell(cell("NPI"));
        let excluded_on = date("EXCLDATE")?.ok_or(RowError::Missing("EXCLDATE"))?;
        if cell("LASTNAME").is_empty() && cell("BUSNAME").is_empty() {
            return Err(RowError::Invalid(
                "there is neither a LASTNAME nor a BUSNAME".into(),
            ));
        }
        let exclusion = Exclusion {
            last_name: cell("LASTNAME").into(),
            first_name: cell("FIRSTNAME").into(),
            middle_name: cell("MIDNAME").into(),
            business_name: cell("BUSNAME").into(),
            // Neither is worth losing an exclusion over.
            born_on: date("DOB").unwrap_or_default(),
            waived_on: date("WAIVERDATE").unwrap_or_default(),
            npi: npi.as_ref().ok().copied().flatten(),
            state: cell("STATE").into(),
            authority: cell("EXCLTYPE").into(),
            excluded_on,
            listed_as_of: self.as_of.unwrap_or(excluded_on),
            origin: place.origin(),
        };
        let npi_fault = npi.err().map(|fault| {
            format!(
                "the NPI {:?} {fault}, so this exclusion can match only by name",
                cell("NPI")
            )
        });
        Ok(LeieRow {
            exclusion,
            reinstated_on: date("REINDATE")?,
            npi_fault,
        })
    }
}
