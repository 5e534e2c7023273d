//! The files of NPPES, CMS's register of NPIs.
//!
//! The main file has a row for each provider, and another lists deactivations. Three side files add
//! other names, practice locations and endpoints, with any number of rows for a provider.

mod columns;
mod group;
mod provider;

use anyhow::Result;
use foldhash::{HashMap, HashSet};
use jiff::civil::Date;

use crate::{
    domain::registry::{
        Npi, SourceKind,
        nppes::{NppesProvider, SideFileRecord, SideRows},
    },
    services::import::{
        Fact,
        dates::DateOrder,
        detect::{CandidateTable, MissingColumn},
        first_pass::FirstPassContext,
        format::{FileFormat, FileToRead},
        plan::Planner,
        repeats::KeyHash,
        second_pass::SecondPass,
        table::{RowError, TableHeader, TableRow, as_typed},
    },
};
use columns::NppesColumns;
pub use group::ColumnGroup;

/// What the NPPES files of one import share.
#[derive(Default)]
pub struct AcrossNppesFiles {
    /// Whether there is a side file. They are read first, so this is known before any other is
    /// read.
    has_side_files: bool,
    /// When one state is wanted and there are side files, the NPIs that any file puts in it.
    in_state: HashSet<Npi>,
}

pub struct NppesFile {
    npi_position: usize,
    columns: NppesColumns,
    date_order: DateOrder,
    /// The date in the file's name. A side file has no other.
    as_of: Option<Date>,
}

/// What one row states.
enum NppesRow {
    Provider {
        npi: Npi,
        entry: Option<Box<NppesProvider>>,
        deactivated_on: Option<Date>,
    },
    Side(SideFileRecord),
}

impl FileFormat for NppesFile {
    fn detect_by_header(table: &CandidateTable) -> Result<Option<Self>, MissingColumn> {
        let Some(npi_position) = table.header.position("NPI") else {
            return Ok(None);
        };
        Ok(NppesColumns::find(table.header).map(|columns| Self {
            npi_position,
            columns,
            date_order: table.federal_date_order(),
            as_of: last_date_in_name(table.file.name),
        }))
    }

    fn title(&self) -> &'static str {
        match self.columns {
            NppesColumns::Main(_) => "NPPES providers",
            NppesColumns::Deactivations(_) => "NPPES deactivations",
            NppesColumns::Names(_) => "NPPES other names",
            NppesColumns::Places(_) => "NPPES practice locations",
            NppesColumns::Endpoints(_) => "NPPES endpoints",
        }
    }

    /// A provider's resources are built from its rows in the side files too.
    fn is_read_first(&self) -> bool {
        self.is_side_file()
    }

    /// Counts each provider's rows in a side file, and notes who is in the wanted state.
    fn first_pass(&mut self, file: FileToRead, pass: &mut FirstPassContext) -> Result<()> {
        let shared = &mut pass.across_files.nppes;
        shared.has_side_files |= self.is_side_file();
        let state = pass.context.options.state.as_ref();
        // Without side files, each row of the main file says all about its provider's state.
        let must_locate_providers = state.is_some() && shared.has_side_files;
        if !self.is_side_file() && !must_locate_providers {
            return Ok(());
        }
        let header = file.table_header()?;
        for row in header.rows(file.content) {
            let (_, row) = row?;
            match self.read(header, &row) {
                Ok(NppesRow::Side(side)) => {
                    pass.key_counter.count(side_key(file.position, side.npi))?;
                    if let SideRows::Places(places) = &side.rows
                        && places.iter().any(|place| Some(&place.state) == state)
                    {
                        shared.in_state.insert(side.npi);
                    }
                }
                Ok(NppesRow::Provider {
                    npi,
                    entry: Some(entry),
                    ..
                }) if state.is_some_and(|state| entry.is_in(state)) => {
                    shared.in_state.insert(npi);
                }
                _ => {}
            }
            pass.progress.tick()?;
        }
        Ok(())
    }

    fn plan(&mut self, file_name: &str, planner: &mut Planner) -> Result<()> {
        // The date of the newest row is filled in once the rows are stored.
        planner.add_source(SourceKind::Nppes.id(), SourceKind::Nppes, file_name);
        Ok(())
    }

    fn second_pass(&self, file: FileToRead, pass: &mut SecondPass) -> Result<()> {
        let header = file.table_header()?;
        let position = file.position;
        let state = pass.context.options.state.as_deref();
        // A provider's rows in a side file wait here for the last of them.
        let mut held: HashMap<KeyHash, SideFileRecord> = HashMap::default();
        pass.each_row(file, |pass, row, place| {
            let in_state = &pass.across_files.nppes.in_state;
            match self.read(header, row) {
                Err(cause) => pass.refuse(place, cause),
                Ok(NppesRow::Provider {
                    npi,
                    entry,
                    deactivated_on,
                }) => {
                    let is_elsewhere = match (state, &entry) {
                        (Some(state), Some(entry)) => !entry.is_in(state),
                        _ => false,
                    };
                    let only_if_known = is_elsewhere && !in_state.contains(&npi);
                    pass.hand_on(
                        place,
                        Fact::Enumeration {
                            npi,
                            entry,
                            deactivated_on,
                            only_if_known,
                        },
                    )
                }
                Ok(NppesRow::Side(mut side)) => {
                    let key = side_key(position, side.npi);
                    if let Some(earlier) = held.remove(&key) {
                        side.absorb(earlier);
                    }
                    if pass.repeats.another_follows(key) {
                        pass.report.repeated += 1;
                        held.insert(key, side);
                        return Ok(());
                    }
                    let only_if_known = state.is_some() && !in_state.contains(&side.npi);
                    pass.hand_on(
                        place,
                        Fact::Attached {
                            side,
                            only_if_known,
                        },
                    )
                }
            }
        })
    }
}

impl NppesFile {
    fn is_side_file(&self) -> bool {
        !matches!(
            self.columns,
            NppesColumns::Main(_) | NppesColumns::Deactivations(_)
        )
    }

    fn read(&self, header: &TableHeader, row: &TableRow) -> Result<NppesRow, RowError> {
        header.check_width(row)?;
        let text = as_typed(row.cell(self.npi_position));
        let npi = Npi::in_cell(text)
            .map_err(|fault| RowError::Invalid(format!("the NPI {text:?} {fault}")))?
            .ok_or(RowError::Missing("NPI"))?;
        let rows = match &self.columns {
            NppesColumns::Main(columns) => return columns.read(npi, row, self.date_order),
            NppesColumns::Deactivations(group) => {
                let [date] = group.read(row);
                let date = self
                    .date_order
                    .in_cell("the deactivation date", &date)?
                    .ok_or(RowError::Missing("deactivation date"))?;
                return Ok(NppesRow::Provider {
                    npi,
                    entry: None,
                    deactivated_on: Some(date),
                });
            }
            NppesColumns::Names(group) => SideRows::Names([group.organization_name(row)].into()),
            NppesColumns::Places(group) => SideRows::Places([group.address(row)].into()),
            NppesColumns::Endpoints(group) => SideRows::Endpoints([group.endpoint(row)?].into()),
        };
        Ok(NppesRow::Side(SideFileRecord {
            npi,
            as_of: self.as_of,
            rows,
        }))
    }
}

/// Returns the key of a provider's rows in one side file. The file is part of it, because side
/// files of different dates must not merge.
fn side_key(file_position: usize, npi: Npi) -> KeyHash {
    KeyHash::of(&format!("\0side {file_position}"), npi.as_str())
}

/// Returns the date with which CMS ends a file's name, as in `pl_pfile_20050523-20260208.csv`.
fn last_date_in_name(path: &str) -> Option<Date> {
    let name = path.rsplit('/').next().unwrap_or_default();
    name.split(|letter: char| !letter.is_ascii_digit())
        .filter(|digits| digits.len() == "YYYYMMDD".len())
        .filter_map(|digits| DateOrder::default().parse(digits).ok())
        .next_back()
}
