//! The second pass over rosters. It hands on one listing for each license, once all of that
//! license's rows are read.

use std::collections::BTreeMap;

use anyhow::Result;
use foldhash::HashMap;
use jiff::civil::Date;

use super::{
    Column, Damage, FirstInName, ImportContext, LeftOut, LicenseRow, RosterLayout, RowReader,
    Undecided, Unidentified, may_name_a_sanction, reconcile,
};
use crate::{
    domain::{
        directory::licenses::{ActionCoverage, Listing},
        registry::{LicenseCode, LicenseStatus, Statement},
    },
    services::import::{
        ImportItem, PlaceInFile, Report, WarningKind,
        cause::{MissingOption, RefusalCause},
        repeats::{KeyHash, Repeats},
        table::TableRow,
    },
};

/// Returns the key under which a license's rows are counted.
pub fn license_key(code: &LicenseCode) -> KeyHash {
    // The prefix keeps a resource that calls its type "license" from passing for one.
    KeyHash::of("\0license", code.as_str())
}

/// A change to a license on file, caused by a row that does not list it under the same code. The
/// change is not made if another row does list it.
pub enum IndirectChange {
    /// The row at this place seems to be about it, but cannot be stored or has its number in
    /// another form.
    InDoubt {
        place: PlaceInFile,
        credential: String,
    },
    /// The row at this place now lists it under a more specific type.
    Superseded { place: PlaceInFile },
}

/// One roster while it is being read.
pub struct OpenRoster<'a> {
    roster: &'a RosterLayout,
    source: &'a str,
    context: ImportContext<'a>,
    undecided: Undecided,
    copied_columns: Vec<(usize, String)>,
}

impl<'a> OpenRoster<'a> {
    /// Warns of the columns that the roster lacks, and of those that are not used.
    pub fn new(
        roster: &'a RosterLayout,
        file: &str,
        source: &'a str,
        context: ImportContext<'a>,
        report: &mut Report,
    ) -> Self {
        let place = PlaceInFile::file(file);
        for column in roster.missing_columns() {
            let (kind, loss) = match column {
                Column::DateExpires => (
                    WarningKind::NoExpiry,
                    "nobody will be told when a license lapses",
                ),
                _ => (
                    WarningKind::NoName,
                    "nobody can be checked for exclusions by name",
                ),
            };
            report.warn(
                kind,
                &place,
                format_args!("no column gives the {}, so {loss}", column.label()),
            );
        }
        for &column in roster.known_by_values() {
            let heading = &roster.headings()[&column];
            let cause = format_args!(
                "the column {heading:?} was taken for the {}, going by its values",
                column.label()
            );
            report.warn(WarningKind::KnownByValues, &place, cause);
        }
        if roster.name_order == Some(FirstInName::Surname) && roster.mapping.first_in_name.is_none()
        {
            let cause = "the names were read with the surname first";
            report.warn(WarningKind::KnownByValues, &place, cause);
        }
        // csv2mlvs has no record, and copies the other columns into its documents.
        let is_import = context.records.is_some();
        let unused: Vec<_> = roster
            .unused_headings()
            .iter()
            .map(|heading| format!("{heading:?}"))
            .collect();
        if is_import && !unused.is_empty() {
            let cause = format_args!(
                "these columns are not stored or published: {}",
                unused.join(", ")
            );
            report.warn(WarningKind::IgnoredColumns, &place, cause);
        }
        let mut undecided = Undecided::about(file, &roster.header.cells);
        undecided.columns = roster.columns_to_ask_for();
        let copied_columns = if is_import {
            Vec::new()
        } else {
            roster.copied_columns()
        };
        Self {
            roster,
            source,
            context,
            undecided,
            copied_columns,
        }
    }

    /// Adds what the roster left open to the report.
    pub fn close(self, report: &mut Report) {
        report.undecided.extend(self.undecided.finish());
    }
}

/// Gathers each license's rows, across all the rosters of an import.
#[derive(Default)]
pub struct LicenseSettler {
    /// Rows that wait for the last row of their license.
    held: HashMap<LicenseCode, Vec<LicenseRow>>,
    indirect_changes: BTreeMap<LicenseCode, IndirectChange>,
}

impl LicenseSettler {
    /// Notes what is to become of some licenses on file, unless the second pass meets their rows.
    pub fn expect(&mut self, indirect_changes: Vec<(LicenseCode, IndirectChange)>) {
        self.indirect_changes.extend(indirect_changes);
    }

    /// Gives the license's item if this is its last row.
    pub fn offer(
        &mut self,
        open: &mut OpenRoster,
        row: &TableRow,
        place: &PlaceInFile,
        repeats: &mut Repeats,
        report: &mut Report,
    ) -> Result<Option<ImportItem>> {
        let context = open.context;
        let OpenRoster {
            roster,
            source,
            undecided,
            copied_columns,
            ..
        } = open;
        let identity = match roster.identify(row, context)? {
            Ok(identity) => identity,
            Err(cause) => {
                if matches!(cause, Unidentified::LeftOut(LeftOut::Note))
                    && may_name_a_sanction(&row.cells.join(" "))
                {
                    let cause =
                        "this note may speak of a sanction, and was applied to no license: read it";
                    report.warn(WarningKind::UnreadNote, place, cause);
                }
                note_unidentified(cause, place, undecided, report);
                return Ok(None);
            }
        };
        let code = identity.code.clone();
        self.indirect_changes.remove(&code);
        let license = RowReader {
            roster,
            row,
            place,
            context,
            report,
            undecided,
        }
        .read(identity);
        if repeats.another_follows(license_key(&code)) {
            self.held.entry(code).or_default().push(license);
            return Ok(None);
        }
        let mut rows = self.held.remove(&code).unwrap_or_default();
        rows.push(license);
        let listing = reconcile(&rows, source, context.today);
        let is_counted = Self::count_rows(&rows, &listing.stated, context.today, report);
        let extra = copied_columns
            .iter()
            .map(|(position, name)| (name.clone(), row.cell(*position).into()))
            .collect();
        Ok(Some(ImportItem::License {
            listing: listing.into(),
            extra,
            is_counted,
        }))
    }

    /// Counts all but the last row as repeated, or all as refused if their status is unclear. Tells
    /// if it refused them.
    fn count_rows(
        rows: &[LicenseRow],
        stated: &Statement,
        today: Date,
        report: &mut Report,
    ) -> bool {
        let code = &stated.code;
        if let Some(doubt) = stated.doubt() {
            let fault = rows.iter().find_map(|row| row.fault.as_ref());
            let fault = fault.map_or(String::new(), |fault| format!(" ({fault})"));
            for row in rows {
                report.refuse(
                    row.place.clone(),
                    format_args!("{code}: {doubt}{fault}, so it does not count as active"),
                );
            }
            return true;
        }
        let Some((last, earlier)) = rows.split_last() else {
            return false;
        };
        for row in earlier {
            report.repeated += 1;
            let status = stated.status.label().to_lowercase();
            let cause = format_args!(
                "{code} comes again at {}; together they give \"{status}\"",
                last.place
            );
            report.warn(WarningKind::Repeated, &row.place, cause);
        }
        if let Some(expiry) = stated.date_expires
            && stated.status.is_active()
            && expiry < today
        {
            let cause =
                format_args!("{code} is active, as the board says, though it expired on {expiry}");
            report.warn(WarningKind::ActivePastExpiry, &last.place, cause);
        }
        false
    }

    /// Gives the items for the licenses on file that rows bore on without listing them.
    pub fn finish(self, report: &mut Report) -> Vec<(PlaceInFile, ImportItem)> {
        let mut items = Vec::new();
        for (code, indirect_change) in self.indirect_changes {
            match indirect_change {
                IndirectChange::InDoubt { place, credential } => {
                    let cause = format_args!(
                        "this row seems to be about {code}, which no longer counts as active"
                    );
                    report.warn(WarningKind::PutInDoubt, &place, cause);
                    let stated = Statement::new(code, credential, LicenseStatus::UnreadableRow);
                    let listing = Listing {
                        stated,
                        private_details: None,
                        action_coverage: ActionCoverage::None,
                        source: String::new(),
                    };
                    items.push((
                        place,
                        ImportItem::License {
                            listing: listing.into(),
                            extra: Vec::new(),
                            is_counted: true,
                        },
                    ));
                }
                IndirectChange::Superseded { place } => {
                    let cause = format_args!(
                        "{code} was withdrawn, since this row gives it a more specific type"
                    );
                    report.warn(WarningKind::Superseded, &place, cause);
                    report.withdrawn += 1;
                    items.push((place, ImportItem::Withdrawal(code)));
                }
            }
        }
        items
    }
}

fn note_unidentified(
    cause: Unidentified,
    place: &PlaceInFile,
    undecided: &mut Undecided,
    report: &mut Report,
) {
    match cause {
        Unidentified::Refused(cause) => report.refuse(place.clone(), cause),
        Unidentified::CutShort => report.refuse(place.clone(), Damage::CutShort),
        Unidentified::NoProfession => {
            let mut cause = RefusalCause::default();
            cause.add_with_advice(
                "the row names no profession: fill it in, or",
                MissingOption::LicenseType,
            );
            report.refuse_with_advice(place.clone(), cause);
        }
        Unidentified::UnknownProfession(label) => {
            Undecided::count(&mut undecided.types, &label);
            report.refuse(
                place.clone(),
                format_args!("the profession {label:?} has no license type"),
            );
        }
        Unidentified::Withheld(heading) => {
            let reason = format!(
                "its column {heading:?} says not to publish it (to publish it, ignore that column)"
            );
            report.leave_out(place, &reason);
        }
        Unidentified::LeftOut(why) => report.leave_out(place, why.explanation()),
    }
}
