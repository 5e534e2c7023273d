//! A clinic's list of its staff and vendors, as payroll and personnel systems write it.

use std::{
    collections::{HashMap, HashSet},
    path::Path,
};

use anyhow::{Result, bail};
use jiff::civil::Date;

use super::{
    ImportOptions, Input, Mapping,
    detect::{FileStart, PDF_ADVICE},
    formats::{
        people::{PeopleTable, SIDE_BY_SIDE, TablePurpose, heading_words},
        roster::{Column, Damage, ProfessionLabel},
    },
    table::{TableHeader, TableRow, as_digits, as_typed},
    text::{self, Meter},
    unpack::{self, TextFile},
};
use crate::domain::registry::{AskedParty, LicenseCode, Npi, Subject, name_key, states};

/// Everyone on the lists that were read, and what of those lists could not be.
#[derive(Default)]
pub struct StaffList {
    pub members: Vec<StaffMember>,
    /// A sentence about each sheet or file that was not read.
    pub unread: Vec<String>,
    /// The rows that were taken for totals, headings or notes, each with its line and text.
    pub passed_over: Vec<String>,
    /// The headings of the columns that were not used.
    pub unused_columns: Vec<String>,
}

/// One person or business on a staff list.
#[derive(Default)]
pub struct StaffMember {
    /// The sheet or file, if there are several.
    pub sheet: String,
    pub line: u64,
    /// The names, birth date and other facts that are matched against exclusions.
    pub asked: AskedParty,
    /// Whether the name is from a column for businesses, where a single word is a whole name.
    pub is_vendor: bool,
    /// The NPIs and license codes.
    pub subjects: Vec<Subject>,
    /// The licenses that are given as a number, and not as a code.
    pub claims: Vec<ClaimedLicense>,
    /// What was meant to name the provider, and does not.
    pub faults: Vec<String>,
}

impl StaffMember {
    fn npis(&self) -> impl Iterator<Item = Npi> {
        self.subjects.iter().filter_map(|subject| match subject {
            Subject::Npi(npi) => Some(*npi),
            Subject::License(_) => None,
        })
    }
}

/// A license as a personnel file has it.
pub struct ClaimedLicense {
    pub state: Option<String>,
    pub number: String,
    /// The license types that the row's profession can mean. There are none if it names none.
    pub types: Vec<String>,
}

impl StaffList {
    /// Reads every sheet of the inputs. Fails if they name nobody.
    pub fn read<'a>(
        inputs: impl IntoIterator<Item = &'a Input>,
        scratch: &Path,
        today: Date,
    ) -> Result<Self> {
        let mut parts = Vec::new();
        for input in inputs {
            parts.extend(unpack::parts(input, scratch)?);
        }
        let mut list = Self::default();
        for part in &parts {
            let sheet = if parts.len() > 1 { &part.name } else { "" };
            if let Err(cause) = list.add_part(part, sheet, today)? {
                list.unread
                    .push(format!("{} was not screened: {cause}", part.name));
            }
        }
        if list.members.is_empty() {
            bail!("nobody could be screened. {}", list.unread.join(". "));
        }
        list.compare_colleagues();
        Ok(list)
    }

    /// Notes who shares a name or an NPI with someone else on the list.
    fn compare_colleagues(&mut self) {
        let mut rows_by_name = HashMap::<String, u8>::new();
        let mut names_by_npi = HashMap::<Npi, HashSet<String>>::new();
        for member in &self.members {
            let name = name_key(&member.asked.name);
            for npi in member.npis() {
                names_by_npi.entry(npi).or_default().insert(name.clone());
            }
            let rows = rows_by_name.entry(name).or_default();
            *rows = rows.saturating_add(1);
        }
        for member in &mut self.members {
            let shared = member.npis().filter(|npi| names_by_npi[npi].len() > 1);
            member.asked.party.shared_npis = shared.collect();
            member.asked.party.namesakes = rows_by_name[&name_key(&member.asked.name)] - 1;
        }
    }

    /// Adds the people of one sheet. The inner error says why there are none.
    fn add_part(
        &mut self,
        part: &TextFile,
        sheet: &str,
        today: Date,
    ) -> Result<Result<(), String>> {
        if let Some(cause) = &part.skip_because {
            return Ok(Err(cause.clone()));
        }
        let bytes = text::start(part)?;
        if bytes.starts_with(b"%PDF") {
            return Ok(Err(PDF_ADVICE.into()));
        }
        let options = ImportOptions::default();
        let start = FileStart::new(part, &bytes, &options);
        let header = PeopleTable::find_header(&start, TablePurpose::Staff)
            .filter(|header| header.line < first_line_with_a_code(&start))
            .or_else(|| stand_in_for_header(&start));
        let Some(header) = header else {
            return Ok(Err("it is empty".into()));
        };
        let recognize = |header| {
            PeopleTable::recognize(&start, header, &Mapping::default(), TablePurpose::Staff)
        };
        let mut table = recognize(header)?;
        if table.has_another_beside_it(TablePurpose::Staff) {
            return Ok(Err(SIDE_BY_SIDE.into()));
        }
        let mut members = Vec::new();
        for row in table.header.rows(text::open(part, &Meter::default())?) {
            let (_, row) = row?;
            if let Some(header) = table.next_header(&row, TablePurpose::Staff) {
                table = recognize(header)?;
            } else if !table.is_note(&row) || row.cells.iter().any(|cell| code_in(cell).is_some()) {
                members.push(StaffMember {
                    sheet: sheet.into(),
                    ..member(&table, &row, today)
                });
            } else {
                let text = row.cells.join(" ");
                self.passed_over
                    .push(format!("line {}: {:?}", row.line, text.trim()));
            }
        }
        let is_known = |member: &StaffMember| {
            !member.subjects.is_empty()
                || !member.claims.is_empty()
                || !member.asked.name.is_empty()
        };
        if !members.iter().any(is_known) {
            return Ok(Err(
                "no column is known to hold names, NPIs or licenses. Give it headings \
                           such as First Name, Last Name and NPI"
                    .into(),
            ));
        }
        self.members.extend(members);
        for heading in table.unused_headings() {
            if !self.unused_columns.contains(&heading) {
                self.unused_columns.push(heading);
            }
        }
        Ok(Ok(()))
    }
}

fn first_line_with_a_code(start: &FileStart) -> u64 {
    let has_a_code = |row: &&TableHeader| row.cells.iter().any(|cell| code_in(cell).is_some());
    let lines = start.headers.iter().filter(has_a_code).map(|row| row.line);
    lines.min().unwrap_or(u64::MAX)
}

/// A list without headings is read by its values alone.
fn stand_in_for_header(start: &FileStart) -> Option<TableHeader> {
    let widest = start
        .headers
        .iter()
        .rev()
        .max_by_key(|row| row.cells.len())?;
    Some(widest.absent())
}

/// A name such as Al-Ali-Khan has the shape of a license code, but no digit.
fn code_in(cell: &str) -> Option<LicenseCode> {
    let code: LicenseCode = as_typed(cell).parse().ok()?;
    code.number()
        .contains(|letter: char| letter.is_ascii_digit())
        .then_some(code)
}

fn member(table: &PeopleTable, row: &TableRow, today: Date) -> StaffMember {
    let mut person = table.person(row, today);
    // Beside a person's name, "Company" or "Facility" is where that person works.
    if person.has_person_name() && !person.business_name.is_empty() {
        let heading = table
            .headings()
            .remove(&Column::BusinessName)
            .unwrap_or_default();
        if !heading_words(&heading).has_any("vendor supplier business entity") {
            person.business_name.clear();
        }
    }
    let mut member = StaffMember {
        line: row.line,
        is_vendor: !person.has_person_name() && !person.business_name.is_empty(),
        subjects: person.npis.iter().copied().map(Subject::Npi).collect(),
        faults: person
            .npi_faults
            .iter()
            .map(|fault| format!("{fault}, so it was not screened"))
            .collect(),
        ..StaffMember::default()
    };
    match table.shape.damage(row, &table.columns) {
        None | Some(Damage::TooFewCells { .. }) => {}
        Some(damage) => member
            .faults
            .push(format!("the row could not be read in full: {damage}")),
    }
    let party = &mut member.asked.party;
    party.names = person.names();
    party.birth = person.birth;
    for owner in &person.owners {
        party.officials.add_alias(owner);
    }
    member.asked.name = person.name();

    let parts = row
        .cells
        .iter()
        .flat_map(|cell| cell.split([';', ',', '\n']));
    for code in parts.filter_map(|part| code_in(part.trim())) {
        member.subjects.push(Subject::License(code));
    }
    member.claims = claimed_licenses(table, row, &person.state);
    let party = &mut member.asked.party;
    party
        .states
        .extend(Some(person.state).filter(|state| !state.is_empty()));
    for claim in &member.claims {
        party.license_numbers.push(claim.number.clone());
        party.states.extend(claim.state.clone());
    }
    member
}

fn claimed_licenses(table: &PeopleTable, row: &TableRow, home_state: &str) -> Vec<ClaimedLicense> {
    let columns = &table.columns;
    let mut numbers = columns.positions(Column::Number).to_vec();
    numbers.sort_unstable();
    // Several licenses may each have a column for the state and for the type, in the same order.
    let beside = |column, at: usize| {
        let mut positions = columns.positions(column).to_vec();
        if positions.len() == numbers.len() {
            positions.sort_unstable();
            positions = vec![positions[at]];
        }
        positions.into_iter().map(|position| row.cell(position))
    };
    let mut claims = Vec::new();
    for (at, &position) in numbers.iter().enumerate() {
        let states = beside(Column::State, at).chain([home_state]);
        let state = states.into_iter().find_map(states::code_of);
        let types = beside(Column::LicenseType, at)
            .map(license_types)
            .find(|types| !types.is_empty());
        for part in as_digits(row.cell(position))
            .split([';', ',', '\n'])
            .map(str::trim)
        {
            if part.contains(|letter: char| letter.is_ascii_digit()) && code_in(part).is_none() {
                claims.push(claim(part, state, types.clone().unwrap_or_default()));
            }
        }
    }
    claims
}

/// Reads "99001", "WV 99001" or "99001 (WV)". MD and PA are professions too, so beside a column for
/// the state they stay part of the number.
fn claim(text: &str, state_in_column: Option<&str>, types: Vec<String>) -> ClaimedLicense {
    let words = text
        .split([' ', '-', '(', ')', '#', ':', '/'])
        .filter(|word| !word.is_empty());
    let is_ambiguous = |word: &str| state_in_column.is_some() && ["MD", "PA"].contains(&word);
    let own_state = words
        .filter(|word| !is_ambiguous(word))
        .find_map(|word| Some((word, states::code_of(word)?)));
    let number = own_state.map_or(text.into(), |(word, _)| text.replacen(word, "", 1));
    ClaimedLicense {
        state: own_state
            .map(|(_, code)| code)
            .or(state_in_column)
            .map(str::to_owned),
        number: number
            .trim_matches(|letter: char| !letter.is_alphanumeric())
            .into(),
        types,
    }
}

fn license_types(cell: &str) -> Vec<String> {
    let label = ProfessionLabel::read(cell);
    let codes = label
        .professions()
        .iter()
        .flat_map(|profession| profession.codes());
    let mut types: Vec<_> = codes.map(str::to_owned).collect();
    if cell.len() == 3 && types.is_empty() && cell.bytes().all(|byte| byte.is_ascii_uppercase()) {
        types.push(cell.into());
    }
    types
}
