//! Decides which of a roster's columns is which, from the operator's mapping, the headings and the
//! first rows' values.
//!
//! Where two columns fit equally well, both stay in the result, and
//! [`RosterLayout`](super::RosterLayout) asks which is meant.

mod profession;
mod status;

use std::collections::BTreeMap;

use jiff::civil::Date;

use super::{
    Column, ImportContext, Mapping, NoSuchHeading, RosterColumns,
    flags::{Flag, FlagKind},
    values::ColumnValues,
    vocabulary::{
        headings::{ColumnCandidate, Heading},
        professions::{LabelMeaning, ProfessionLabel},
        statuses,
    },
};
use crate::services::import::{
    dates,
    table::{REFUSAL_HEADINGS, TableHeader, TableRow},
};

/// Taking the wrong one of two such columns would publish something false. For any other, the first
/// will do.
const MUST_BE_CERTAIN: [Column; 10] = [
    Column::Code,
    Column::State,
    Column::Number,
    Column::NumberPrefix,
    Column::Status,
    Column::FirstName,
    Column::LastName,
    Column::Npi,
    Column::DateExpires,
    Column::UpdatedAt,
];
const ACTION_DETAILS: [Column; 4] = [
    Column::ActionSummary,
    Column::ActionStart,
    Column::ActionEnd,
    Column::ActionLink,
];

/// What each of a roster's columns was taken for.
#[derive(Default)]
pub struct Recognition {
    pub columns: RosterColumns,
    pub flags: Vec<Flag>,
    /// Whether it has csv2mlvs's columns, where `state` is the issuer and a type is its code.
    pub is_native: bool,
    /// The columns that were known by their values alone.
    pub by_values: Vec<Column>,
    /// The unused columns that might be about the license. A sanction named in one still counts.
    pub watched: Vec<usize>,
    /// An unknown column has a code for each profession, which may belong before the license
    /// number.
    pub may_have_number_prefix: bool,
}

/// Recognizes a roster's columns. Each step sees what the steps before it found.
pub fn recognize(
    header: &TableHeader,
    sample: &[&TableRow],
    mapping: &Mapping,
    context: ImportContext,
) -> Result<Recognition, NoSuchHeading> {
    let mut recognizer = Recognizer {
        header,
        mapping,
        context,
        headings: header
            .cells
            .iter()
            .map(|text| Heading::read(text))
            .collect(),
        values: (0..header.cells.len())
            .map(|position| ColumnValues::of(sample, position))
            .collect(),
        reserved: header
            .cells
            .iter()
            .map(|text| REFUSAL_HEADINGS.contains(&text.as_str()))
            .collect(),
        found: Recognition::default(),
    };
    recognizer.follow_mapping()?;
    recognizer.find_native_columns();
    recognizer.follow_headings();
    recognizer.find_flags();
    recognizer.settle_status();
    recognizer.settle_profession();
    recognizer.find_by_values();
    recognizer.doubt_an_id();
    recognizer.found.may_have_number_prefix = recognizer.may_have_number_prefix();
    recognizer.keep_private_text_private();
    recognizer.found.watched = recognizer.positions_to_watch();
    Ok(recognizer.found)
}

struct Recognizer<'a> {
    header: &'a TableHeader,
    mapping: &'a Mapping,
    context: ImportContext<'a>,
    headings: Vec<Heading>,
    values: Vec<ColumnValues<'a>>,
    /// For each position, whether it is settled and may get no further meaning.
    reserved: Vec<bool>,
    found: Recognition,
}

impl Recognizer<'_> {
    fn is_mapped(&self, column: Column) -> bool {
        self.mapping.columns.contains_key(&column)
    }

    fn lacks(&self, column: Column) -> bool {
        !self.found.columns.has(column) && !self.is_mapped(column)
    }

    /// The positions that have no meaning yet, and whose headings do not rule one out.
    fn unexplained(&self) -> impl Iterator<Item = usize> {
        (0..self.headings.len()).filter(|&position| {
            let is_taken = self.reserved[position] || self.found.columns.uses(position);
            !is_taken && !self.headings[position].is_about_something_else()
        })
    }

    fn follow_mapping(&mut self) -> Result<(), NoSuchHeading> {
        let (columns, reserved) = self.mapping.apply(self.header)?;
        self.found.columns = columns;
        for (own, by_mapping) in self.reserved.iter_mut().zip(reserved) {
            *own |= by_mapping;
        }
        Ok(())
    }

    fn find_native_columns(&mut self) {
        let positions = ["state", "license_type", "number"].map(|name| self.header.position(name));
        let [Some(state), Some(license_type), Some(_)] = positions else {
            return;
        };
        let types = self.context.types;
        let is_code = |value: &str| {
            let code = value.to_ascii_uppercase();
            types.is_mlvs_code(&code) || types.is_operators_code(&code)
        };
        self.found.is_native =
            self.context.options.state.is_none() || self.values[license_type].mostly(is_code);
        if !self.found.is_native {
            return;
        }
        for (column, position) in [(Column::State, state), (Column::LicenseType, license_type)] {
            if !self.is_mapped(column) {
                self.found.columns.set(column, position);
                self.reserved[position] = true;
            }
        }
    }

    fn follow_headings(&mut self) {
        let mut offers = BTreeMap::<Column, Vec<(usize, ColumnCandidate)>>::new();
        for (position, heading) in self.headings.iter().enumerate() {
            if self.reserved[position] {
                continue;
            }
            for &candidate in &heading.candidates {
                if self.is_plausible(position, candidate) {
                    offers
                        .entry(candidate.column)
                        .or_default()
                        .push((position, candidate));
                }
            }
        }
        // In csv2mlvs's files "credential" is the type's name. In a board's, it is the profession.
        let has_own_codes = self.found.is_native
            || offers.contains_key(&Column::Code) && !offers.contains_key(&Column::Number);
        offers.remove(if has_own_codes {
            &Column::LicenseType
        } else {
            &Column::Credential
        });

        // The columns come in the order of their enum, so a board action is placed before the
        // license's own dates.
        for (column, mut offered) in offers {
            let qualifies_status = column.may_repeat() && column != Column::LicenseType;
            if self.is_mapped(column) && !qualifies_status {
                continue;
            }
            let mapped_heading = self.mapping.columns.get(&column);
            // An empty heading says that the file has no such column.
            if mapped_heading.is_some_and(String::is_empty) {
                for (position, _) in offered {
                    self.reserved[position] = true;
                }
                continue;
            }
            offered.retain(|&(position, candidate)| self.is_free_for(position, candidate));
            if !column.may_repeat() && column != Column::Status {
                self.keep_best(column, &mut offered);
            }
            for (position, _) in offered {
                self.found.columns.add(column, position);
            }
        }
    }

    fn is_plausible(&self, position: usize, candidate: ColumnCandidate) -> bool {
        let heading = &self.headings[position];
        let values = &self.values[position];
        let also_names = |column| {
            heading
                .candidates
                .iter()
                .any(|other| other.column == column)
        };
        // "License" may hold a number or a profession, and "Discipline" a profession or a board
        // action.
        let is_contested = match candidate.column {
            Column::Number => also_names(Column::LicenseType),
            Column::LicenseType => {
                also_names(Column::Number) || also_names(Column::Action) || heading.has("board")
            }
            _ => false,
        };
        if candidate.column == Column::LicenseType
            && candidate.is_loose
            && !self.agrees_with_given_type(values)
        {
            return false;
        }
        if candidate.column == Column::LicenseType && is_contested {
            return values.are_professions();
        }
        values.fit(candidate.column, candidate.is_loose || is_contested)
    }

    /// Beside --type, a column with an unclear heading that never names that type is about some
    /// other license.
    fn agrees_with_given_type(&self, values: &ColumnValues) -> bool {
        let Some(given) = &self.context.options.license_type else {
            return true;
        };
        values.any(|value| {
            let label = ProfessionLabel::read(value);
            let mut codes = label
                .professions()
                .iter()
                .flat_map(|profession| profession.codes());
            label.meaning == LabelMeaning::Nothing || codes.any(|code| code == given)
        })
    }

    fn is_free_for(&self, position: usize, candidate: ColumnCandidate) -> bool {
        let columns = &self.found.columns;
        if ACTION_DETAILS.contains(&candidate.column) && candidate.tier > 0 {
            // A bare "End Date" is a board action's only if it is filled in no row without one.
            let has_action = |row: usize| {
                let mut actions = columns.positions(Column::Action).iter();
                actions.any(|&action| {
                    statuses::check_box(self.values[action].cells[row]) != Some(false)
                })
            };
            let mut cells = self.values[position].cells.iter().enumerate();
            return columns.has(Column::Action)
                && cells.all(|(row, cell)| cell.is_empty() || has_action(row));
        }
        // Florida's "Rank Code" is both a hint of the profession and the start of the number.
        !columns.uses(position) || candidate.column == Column::NumberPrefix
    }

    /// Keeps the best of the positions offered for a column. Several stay only if they tie, differ
    /// in their values, and the column must be certain.
    fn keep_best(&self, column: Column, offered: &mut Vec<(usize, ColumnCandidate)>) {
        let rank = |&(position, candidate): &(usize, ColumnCandidate)| {
            (
                self.values[position].is_empty(),
                candidate.is_loose,
                candidate.tier,
            )
        };
        let Some(best) = offered.iter().map(rank).min() else {
            return;
        };
        let (_, _, best_tier) = best;
        // Beside "License ID", the heading "Xyz License Number" has the better words and one
        // unknown word. Either may be meant, so that is a tie too.
        let has_better_words = |&(position, candidate): &(usize, ColumnCandidate)| {
            MUST_BE_CERTAIN.contains(&column)
                && candidate.tier < best_tier
                && !self.values[position].is_empty()
        };
        offered.retain(|offer| rank(offer) == best || has_better_words(offer));
        let first = &self.values[offered[0].0];
        let agree = offered
            .iter()
            .all(|&(position, _)| self.values[position].cells == first.cells);
        if agree || !MUST_BE_CERTAIN.contains(&column) {
            offered.truncate(1);
        }
    }

    fn find_flags(&mut self) {
        for (position, heading) in self.headings.iter().enumerate() {
            let is_action = self
                .found
                .columns
                .positions(Column::Action)
                .contains(&position);
            let values = &self.values[position];
            // A check mark under "Current Discipline" means more than one under "Discipline".
            let is_current_action = is_action && heading.is_a_warning() && values.are_check_boxes();
            if self.reserved[position] || self.found.columns.uses(position) && !is_current_action {
                continue;
            }
            if let Some(kind) = FlagKind::of(&self.header.cells[position], heading, values) {
                self.found.columns.release(position);
                self.found.flags.push(Flag { position, kind });
                self.reserved[position] = true;
            }
        }
    }

    /// Text under a heading such as "Internal Discipline" still qualifies the status, but as a
    /// private remark.
    fn keep_private_text_private(&mut self) {
        for column in [
            Column::StatusDetail,
            Column::Restrictions,
            Column::Action,
            Column::ActionSummary,
        ] {
            for position in self.found.columns.positions(column).to_vec() {
                if self.headings[position].is_private() && !self.reserved[position] {
                    self.found.columns.release(position);
                    self.found.columns.add(Column::Remarks, position);
                }
            }
        }
    }

    fn positions_to_watch(&self) -> Vec<usize> {
        let is_watched = |&position: &usize| {
            let heading = &self.headings[position];
            let is_taken = self.reserved[position] || self.found.columns.uses(position);
            !is_taken && (!heading.is_about_something_else() || heading.may_qualify_status())
        };
        (0..self.headings.len()).filter(is_watched).collect()
    }

    /// Gives a missing column to the only unexplained one whose values fit it.
    fn find_by_values(&mut self) {
        self.take_if_alone(Column::Npi, |_, values| {
            values.are_npis() && values.cells.len() > 2
        });
        if !self.found.columns.has(Column::Code) {
            self.take_if_alone(Column::Code, |_, values| values.fit(Column::Code, true));
        }
        if !self.found.columns.has(Column::Code) {
            let identifiers = self
                .unexplained()
                .filter(|&position| self.values[position].are_identifiers())
                .count();
            self.take_if_alone(Column::Number, |heading, values| {
                let is_convincing = values.have_letter_prefixes()
                    || heading.has("number")
                    || heading.has("license");
                identifiers == 1 && values.are_identifiers() && is_convincing
            });
        }
        let today = self.context.today;
        self.take_if_alone(Column::DateExpires, |heading, values| {
            heading.candidates.is_empty()
                && !heading.has("effective")
                && are_expiration_dates(values, today)
        });
        let name_parts = [
            Column::FirstName,
            Column::FirstAndMiddleName,
            Column::LastName,
        ];
        if !self.found.columns.has_any(&name_parts) {
            self.take_if_alone(Column::FullName, |_, values| values.are_whole_names());
            // Some boards keep people and businesses in one "Entity Name".
            if let [entity] = *self.found.columns.positions(Column::BusinessName)
                && self.lacks(Column::FullName)
                && self.headings[entity].has("entity")
            {
                self.found.columns.release(entity);
                self.found.columns.set(Column::FullName, entity);
            }
        }
    }

    /// A "License ID" is often only the database's own key. It is the number only if no unknown
    /// column could be.
    fn doubt_an_id(&mut self) {
        let [number] = *self.found.columns.positions(Column::Number) else {
            return;
        };
        if !self.headings[number].has("id") || self.is_mapped(Column::Number) {
            return;
        }
        let is_rival = |&position: &usize| {
            self.headings[position].is_meaningless() && self.values[position].are_identifiers()
        };
        for rival in self.unexplained().filter(is_rival).collect::<Vec<_>>() {
            self.found.columns.add(Column::Number, rival);
        }
    }

    fn may_have_number_prefix(&self) -> bool {
        let columns = &self.found.columns;
        let ([number], [profession, ..]) = (
            columns.positions(Column::Number),
            columns.positions(Column::LicenseType),
        ) else {
            return false;
        };
        let profession = &self.values[*profession];
        let is_prefix = |position: usize| {
            let values = &self.values[position];
            let follows_profession = values.are_codes_for(profession)
                && profession.any(|label| label != profession.cells[0]);
            self.headings[position].is_meaningless()
                && values.are_letter_codes()
                && follows_profession
        };
        self.lacks(Column::NumberPrefix)
            && !self.values[*number].have_letter_prefixes()
            && self.unexplained().any(is_prefix)
    }

    /// Gives a missing column to the unexplained position that fits, if there is exactly one.
    fn take_if_alone(&mut self, column: Column, fits: impl Fn(&Heading, &ColumnValues) -> bool) {
        if !self.lacks(column) {
            return;
        }
        let fitting = |&position: &usize| fits(&self.headings[position], &self.values[position]);
        if let [only] = self.unexplained().filter(fitting).collect::<Vec<_>>()[..] {
            self.found.columns.set(column, only);
            self.found.by_values.push(column);
        }
    }
}

/// Of a license's dates, only its expiration lies ahead. That also keeps a birth date from being
/// published as one.
fn are_expiration_dates(values: &ColumnValues, today: Date) -> bool {
    let ahead = values.count(|value| dates::is_after(value, today));
    values.is_mostly_filled()
        && values.are_dates()
        && 3 * ahead >= values.count(dates::looks_like_a_date)
}
