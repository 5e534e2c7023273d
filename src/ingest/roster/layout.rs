//! Works out, from a roster's first rows, how the whole of it is to be read.

use std::collections::BTreeMap;

use super::{Column, Columns, Mapping, Remembered, Undecided, mapping::FirstInDate, vocabulary::VOCABULARY};
use crate::{
    ingest::{
        Options,
        dates::DateOrder,
        table::{Header, REFUSAL_HEADINGS, Row},
    },
    ledger::{Record, Snapshot},
    registry::{LicenseTypes, plain},
    store,
};

/// What is known before the file is opened.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub options: &'a Options,
    pub types: &'a LicenseTypes,
    /// Where mappings are remembered, if anywhere.
    pub records: Option<&'a Snapshot>,
}

pub struct Roster {
    pub header: Header,
    /// The same for files with the same headings, state and type.
    pub layout: String,
    pub mapping: Mapping,
    pub(super) columns: Columns,
    /// All that could hold a profession. Any of them can show a row to be a training permit.
    pub(super) type_columns: Vec<usize>,
    /// Whether it has csv2mlvs's columns, where `state` is the issuer and a type is its code.
    pub(super) is_native: bool,
    pub(super) state: String,
    pub(super) license_type: Option<String>,
    pub date_order: DateOrder,
    /// How many cells its rows usually have, and how many of those are ever filled.
    pub(super) usual_shape: (usize, usize),
}

/// Why a roster cannot be read, and what a mapping could settle.
pub type Unreadable = (String, Option<Box<Undecided>>);

impl Context<'_> {
    fn layout(&self, header: &Header) -> String {
        let own = header.cells.iter().filter(|heading| !REFUSAL_HEADINGS.contains(&heading.as_str()));
        let mut headings: Vec<_> = own.map(|heading| plain(heading)).filter(|heading| !heading.is_empty()).collect();
        headings.sort();
        let Options { state, license_type, .. } = self.options;
        format!("{:016x}", xxhash_rust::xxh3::xxh3_64(format!("{state:?} {license_type:?} {headings:?}").as_bytes()))
    }

    fn mapping(&self, header: &Header) -> store::Result<Mapping> {
        let remembered =
            self.records.map(|records| Remembered::get(records, &self.layout(header))).transpose()?.flatten();
        Ok(self
            .options
            .mapping
            .clone()
            .unwrap_or_default()
            .over(remembered.map(|known| known.mapping).unwrap_or_default()))
    }

    /// How many of a roster's columns this row would name, were it the header.
    pub fn likeness(&self, header: &Header) -> store::Result<usize> {
        let is_mapped = |heading: &&String| !heading.is_empty() && header.position(heading).is_some();
        Ok(Columns::of(&header.cells).0.len() + self.mapping(header)?.columns.values().filter(is_mapped).count())
    }
}

impl Roster {
    /// `sample` is the first data rows.
    pub fn new(
        file: &str,
        header: Header,
        sample: &[Row],
        context: Context,
    ) -> store::Result<Result<Self, Unreadable>> {
        let mut widths = BTreeMap::<usize, usize>::new();
        sample.iter().for_each(|row| *widths.entry(row.cells.len()).or_default() += 1);
        let width = widths
            .into_iter()
            .rev()
            .max_by_key(|(_, rows)| *rows)
            .map_or(0, |(width, _)| width)
            .max(header.cells.len());
        let filled = sample.iter().filter(|row| row.cells.len() <= width).map(Row::filled_width).max().unwrap_or(width);

        let (mapping, columns) = (context.mapping(&header)?, Columns::of(&header.cells));
        let mut roster = Self {
            layout: context.layout(&header),
            type_columns: columns.positions(Column::LicenseType).into(),
            is_native: false,
            state: context.options.state.clone().unwrap_or_default(),
            license_type: context.options.license_type.clone(),
            date_order: DateOrder::given(mapping.first_in_date.map(|first| first == FirstInDate::Month)),
            usual_shape: (width, filled),
            header,
            mapping,
            columns,
        };
        Ok(roster.settle_columns(sample, context.types).and_then(|()| roster.check_columns(file)).map(|()| roster))
    }

    fn settle_columns(&mut self, sample: &[Row], types: &LicenseTypes) -> Result<(), Unreadable> {
        let mostly = |at: usize, test: &dyn Fn(&str) -> bool| {
            let filled = sample.iter().map(|row| row.cell(at)).filter(|cell| !cell.is_empty());
            2 * filled.clone().filter(|cell| test(cell)).count() >= filled.count().max(sample.len().min(1))
        };
        if let [Some(state), Some(license_type), Some(_)] =
            ["state", "license_type", "number"].map(|name| self.header.position(name))
        {
            self.is_native =
                self.state.is_empty() || mostly(license_type, &|cell| types.has_code(&cell.to_ascii_uppercase()));
            if self.is_native {
                self.columns.0.extend([(Column::State, vec![state]), (Column::LicenseType, vec![license_type])]);
            }
        }
        if self
            .columns
            .positions(Column::Code)
            .first()
            .is_some_and(|&at| !mostly(at, &|cell| cell.parse::<crate::registry::LicenseCode>().is_ok()))
        {
            self.columns.0.remove(&Column::Code);
        }
        let has_code_alone = self.columns.has(Column::Code) && !self.columns.has(Column::Number);
        if !self.is_native && !has_code_alone {
            self.columns.0.remove(&Column::Credential);
            let is_known =
                |label: &str| self.mapping.license_type(label).is_some() || VOCABULARY.types(label).next().is_some();
            let known_rows = |&at: &usize| sample.iter().take(2_000).filter(|row| is_known(row.cell(at))).count();
            let best = self.type_columns.iter().copied().rev().max_by_key(known_rows);
            self.columns.0.extend(best.map(|at| (Column::LicenseType, vec![at])));
        }
        for (&column, heading) in &self.mapping.columns {
            match self.header.position(heading).filter(|_| !heading.is_empty()) {
                Some(at) => self.columns.0.insert(column, vec![at]),
                None if heading.is_empty() => self.columns.0.remove(&column),
                None => {
                    return Err((
                        format!("the mapping gives {heading:?} for {column}, and the file has no such heading"),
                        None,
                    ));
                }
            };
        }
        Ok(())
    }

    fn check_columns(&self, file: &str) -> Result<(), Unreadable> {
        let (has, line) = (|column| self.columns.has(column), self.header.line);
        let mut missing: Vec<_> =
            [Column::Status, Column::Number, Column::LicenseType].into_iter().filter(|&column| !has(column)).collect();
        missing.retain(|&column| {
            column == Column::Status || !has(Column::Code) && (column == Column::Number || self.license_type.is_none())
        });
        let is_doubled = |(column, positions): &(&Column, &Vec<usize>)| {
            positions.len() > 1 && ![Column::FullName, Column::BusinessName, Column::LicenseType].contains(column)
        };
        let doubled: Vec<_> = self.columns.0.iter().filter(is_doubled).collect();

        let mut causes: Vec<_> =
            missing.iter().map(|column| format!("the header on line {line} lacks {column}")).collect();
        for (column, positions) in &doubled {
            let headings: Vec<_> = positions.iter().map(|&at| format!("{:?}", self.header.cells[at])).collect();
            causes.push(format!("the header on line {line} has two {column} columns, {}", headings.join(" and ")));
        }
        causes
            .extend(missing.contains(&Column::LicenseType).then(|| "for a file of one profession, add --type".into()));
        if self.state.is_empty() && !has(Column::State) && !has(Column::Code) {
            causes.push("the file does not say which state issued its licenses, so add --state".into());
        }
        if causes.is_empty() {
            return Ok(());
        }
        let mut columns: Vec<_> = missing.into_iter().chain(doubled.iter().map(|(column, _)| **column)).collect();
        if !columns.is_empty() {
            let named = has(Column::LastName) || has(Column::FullName);
            columns.extend(
                [Column::FirstName, Column::LastName]
                    .into_iter()
                    .filter(|_| !named)
                    .chain((!has(Column::DateExpires)).then_some(Column::DateExpires)),
            );
        }
        Err((
            causes.join("; "),
            Undecided { file: file.into(), columns, ..Undecided::default() }
                .with_mapping_file(&self.header.cells)
                .map(Box::new),
        ))
    }

    /// Each column in use, and its heading.
    pub fn headings(&self) -> BTreeMap<String, String> {
        self.columns
            .0
            .iter()
            .map(|(column, positions)| (column.to_string(), self.header.cells[positions[0]].clone()))
            .collect()
    }

    pub fn other_columns(&self) -> impl Iterator<Item = (usize, &str)> {
        let headings = self.header.cells.iter().map(String::as_str).enumerate();
        // These two are members of every document already.
        let is_own = |heading: &str| ["datecreated", "dateupdated"].contains(&&*plain(heading));
        headings.filter(move |(at, heading)| {
            !heading.is_empty() && !is_own(heading) && self.columns.0.values().all(|positions| positions[0] != *at)
        })
    }

    pub fn is_native(&self) -> bool {
        self.is_native || self.columns.has(Column::Code)
    }
}
