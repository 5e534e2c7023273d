//! The first pass over the inputs. It stores nothing, and must count exactly the keys that the second will meet.

use std::{collections::BTreeMap, io::BufRead, path::Path};

use anyhow::{Context as _, Result};
use foldhash::HashSet;

use super::{
    Input, Place, Progress, Report, Stage,
    detect::{Detected, Format, detect},
    formats::{
        json::{self, Found},
        nppes::Stated,
        roster::{Context, Roster},
    },
    licenses::Aftermath,
    repeats::{Census, KeyHash, Repeats},
    report::{FileReading, WarningKind},
    table::Row,
    text::{self, Meter},
    unpack::{self, Part},
};
use crate::{
    domain::registry::{LicenseCode, Npi, SourceKind, nppes::SideRows},
    storage::ledger::Record,
};

const PROGRESS_EVERY_BYTES: u64 = 1 << 20;
/// Licenses looked up to tell which source a roster is.
const SAMPLED_CODES: usize = 200;

pub struct Reading<'a> {
    pub context: Context<'a>,
    pub scratch: &'a Path,
    pub is_strict: bool,
    /// An error stops the reading.
    pub progress: &'a mut dyn FnMut(Progress) -> Result<()>,
}

pub struct SurveyedFile {
    pub part: Part,
    pub format: Format,
    pub sampled_codes: Vec<LicenseCode>,
    /// For a roster: the id of its source.
    pub source: String,
    /// For an exclusion file: whether the whole list on file is newer.
    pub is_outdated: bool,
    /// For a roster: whether it ends in the middle of a row.
    pub is_cut_short: bool,
}

pub struct FirstPass<'a> {
    pub(super) reading: Reading<'a>,
    pub(super) files: Vec<SurveyedFile>,
    pub(super) report: Report,
    pub(super) repeats: Repeats,
    /// The licenses of whole rosters, and the exclusions of whole lists.
    pub(super) listed: HashSet<KeyHash>,
    /// With `--state`: the NPIs that any of the NPPES files puts there.
    pub(super) in_state: HashSet<Npi>,
    pub(super) aftermaths: BTreeMap<LicenseCode, Aftermath>,
}

pub fn license_hash(code: &LicenseCode) -> KeyHash {
    // The prefix keeps a resource that calls its type "license" from passing for one.
    KeyHash::of("\0license", code.as_str())
}

/// Side files of different dates must not merge, so the file is part of the key.
pub fn side_hash(file: usize, npi: Npi) -> KeyHash {
    KeyHash::of(&format!("\0side {file}"), npi.as_str())
}

pub fn exclusion_hash(id: &str) -> KeyHash {
    KeyHash::of("\0exclusion", id)
}

impl<'a> FirstPass<'a> {
    pub fn of(inputs: &[Input], reading: Reading<'a>) -> Result<Self> {
        let (mut report, mut files, mut promised) = (Report::default(), Vec::new(), Vec::new());
        for input in inputs {
            match unpack::parts(input, reading.scratch) {
                Ok(parts) => parts.into_iter().try_for_each(|part| {
                    admit(
                        part,
                        reading.context,
                        &mut files,
                        &mut promised,
                        &mut report,
                    )
                })?,
                Err(error) if input.from_folder => report.warn(
                    WarningKind::SkippedFile,
                    &Place::file(&input.name),
                    format_args!("skipped: {error:#}"),
                ),
                Err(error) => report.refuse(Place::file(&input.name), format_args!("{error:#}")),
            }
        }
        for (manifest, name) in promised {
            let is_it = |file: &SurveyedFile| {
                file.part
                    .name
                    .rsplit('/')
                    .next()
                    .is_some_and(|own| own.starts_with(&name))
            };
            if !files.iter().any(is_it) {
                report.warn(
                    WarningKind::MissingFile,
                    &manifest,
                    format_args!("it lists {name}, which is not among the files read"),
                );
            }
        }
        // What a provider's resources are made from goes first, so that each is written once.
        files.sort_by_key(|file| {
            !matches!(&file.format, Format::Taxonomy(_))
                && !matches!(&file.format, Format::Nppes(nppes) if nppes.is_side_file())
        });
        let has_side_files = files
            .iter()
            .any(|file| matches!(&file.format, Format::Nppes(nppes) if nppes.is_side_file()));

        let (mut listed, mut in_state) = Default::default();
        let mut pass = Pass::new(Stage::Checking, &files, reading.progress);
        let mut tally = Tally {
            census: Census::new(reading.scratch),
            listed: &mut listed,
            in_state: &mut in_state,
            aftermaths: BTreeMap::new(),
            has_side_files,
        };
        for (at, file) in files.iter_mut().enumerate() {
            let name = file.part.name.clone();
            tally
                .file(at, file, reading.context, &mut pass)
                .with_context(|| format!("reading {name}"))?;
            report.files.push(describe(file));
        }
        let repeats = tally.census.finish()?;
        let aftermaths = tally.aftermaths;
        Ok(Self {
            reading,
            files,
            report,
            repeats,
            listed,
            in_state,
            aftermaths,
        })
    }
}

fn admit(
    part: Part,
    context: Context,
    files: &mut Vec<SurveyedFile>,
    promised: &mut Vec<(Place, String)>,
    report: &mut Report,
) -> Result<()> {
    let place = Place::file(&part.name);
    match detect(&part, context).with_context(|| format!("cannot read {}", part.name))? {
        Detected::Usable(format) => files.push(SurveyedFile {
            part,
            format,
            sampled_codes: Vec::new(),
            source: String::new(),
            is_outdated: false,
            is_cut_short: false,
        }),
        Detected::Manifest(names) => {
            promised.extend(names.into_iter().map(|name| (place.clone(), name)))
        }
        Detected::Unknown(cause, _) if part.is_incidental => report.warn(
            WarningKind::SkippedFile,
            &place,
            format_args!("skipped: {cause}"),
        ),
        Detected::Unknown(cause, undecided) | Detected::Unusable(cause, undecided) => {
            report.refuse(place, cause);
            report.undecided.extend(undecided.map(|open| *open));
        }
    }
    Ok(())
}

fn describe(file: &SurveyedFile) -> FileReading {
    let (kind, header) = match &file.format {
        Format::Roster(roster) => ("roster", Some(&roster.header)),
        Format::Fhir { .. } => ("FHIR resources", None),
        Format::Nppes(nppes) => (nppes.title(), Some(&nppes.header)),
        Format::Taxonomy(taxonomy) => ("NUCC taxonomy", Some(&taxonomy.header)),
        Format::Leie(leie) if leie.kind == SourceKind::ExclusionList => {
            ("the whole exclusion list", Some(&leie.header))
        }
        Format::Leie(leie) => ("a supplement to the exclusion list", Some(&leie.header)),
    };
    let mut reading = FileReading {
        file: file.part.name.clone(),
        kind: kind.into(),
        header_line: header.map(|header| header.line),
        delimiter: header.map(|header| header.delimiter),
        ..FileReading::default()
    };
    if let Format::Roster(roster) = &file.format {
        reading.columns = roster.headings();
        reading.unused_columns = roster.unused_headings();
        reading.headings = roster.header.cells.clone();
        reading.mapping = roster.mapping.clone();
    }
    reading
}

struct Tally<'a> {
    census: Census<'a>,
    listed: &'a mut HashSet<KeyHash>,
    in_state: &'a mut HashSet<Npi>,
    aftermaths: BTreeMap<LicenseCode, Aftermath>,
    has_side_files: bool,
}

impl Tally<'_> {
    /// Counts the row's license and gives its code. Also notes the other licenses on file that the row bears on.
    fn roster_row(
        &mut self,
        roster: &Roster,
        row: &Row,
        place: impl Fn() -> Place,
        context: Context,
    ) -> Result<Option<LicenseCode>> {
        let mut aftermaths = Vec::new();
        let (code, in_doubt) = match roster.identify(row, context)? {
            Ok(identity) => {
                self.census.count(license_hash(&identity.code))?;
                for code in roster.superseded(row, &identity, context)? {
                    aftermaths.push((code, Aftermath::Superseded { place: place() }));
                }
                let renumbered = roster.renumbered(row, &identity, context)?;
                (Some(identity.code), renumbered)
            }
            Err(cause) => (None, roster.put_in_doubt(row, &cause, context)?),
        };
        for license in in_doubt {
            let credential = license.stated.credential;
            aftermaths.push((
                license.stated.code,
                Aftermath::InDoubt {
                    place: place(),
                    credential,
                },
            ));
        }
        if context.options.is_whole {
            self.listed.extend(
                code.iter()
                    .chain(aftermaths.iter().map(|(code, _)| code))
                    .map(license_hash),
            );
        }
        self.aftermaths.extend(aftermaths);
        Ok(code)
    }

    fn file(
        &mut self,
        at: usize,
        file: &mut SurveyedFile,
        context: Context,
        pass: &mut Pass,
    ) -> Result<()> {
        let (content, name) = (pass.open(&file.part)?, &file.part.name);
        let state = context
            .options
            .state
            .as_ref()
            .filter(|_| self.has_side_files);
        match &mut file.format {
            Format::Roster(roster) => roster.header.rows(content).try_for_each(|row| {
                let (number, row) = row?;
                roster.observe_dates(&row);
                file.is_cut_short = row.is_unterminated && roster.is_cut_short(&row);
                let place = || Place { line: Some(row.line), ..Place::row(name, number) };
                if let Some(code) = self.roster_row(roster, &row, place, context)?
                    && file.sampled_codes.len() < SAMPLED_CODES
                {
                    file.sampled_codes.push(code);
                }
                pass.tick()
            }),
            Format::Fhir { layout, urns } => json::read(content, *layout, name, true, &mut |_, found| {
                match &found {
                    Found::Named(kind, id) => self.census.count(KeyHash::of(kind, id))?,
                    Found::Resource(submitted) => {
                        if let Some((kind, id)) = submitted.names() {
                            self.census.count(KeyHash::of(kind, id))?;
                            urns.extend(submitted.urn.clone().map(|urn| (urn, format!("{kind}/{id}"))));
                        }
                    }
                    Found::Refused(_) => {}
                }
                pass.tick()
            }),
            Format::Nppes(nppes) if nppes.is_side_file() || state.is_some() => nppes.header.rows(content).try_for_each(|row| {
                match nppes.read(&row?.1) {
                    Ok(Stated::Side(side)) => {
                        self.census.count(side_hash(at, side.npi))?;
                        let is_there = matches!(&side.rows, SideRows::Places(places) if places.iter().any(|place| Some(&place.state) == state));
                        self.in_state.extend(is_there.then_some(side.npi));
                    }
                    Ok(Stated::Provider { npi, entry: Some(entry), .. }) if state.is_some_and(|state| entry.is_in(state)) => self.in_state.extend([npi]),
                    _ => {}
                }
                pass.tick()
            }),
            Format::Leie(leie) => {
                let mut ids = Vec::new();
                for row in leie.header.rows(content) {
                    if let Ok(read) = leie.read(&row?.1, &Place::file(name)) {
                        leie.observe(&read);
                        ids.push(exclusion_hash(&read.exclusion.id()));
                    }
                }
                leie.conclude(context.today);
                self.listed.extend(ids.into_iter().filter(|_| leie.kind == SourceKind::ExclusionList));
                Ok(())
            }
            Format::Nppes(_) | Format::Taxonomy(_) => Ok(()),
        }
    }
}

/// One reading of all the files, which tells its progress.
pub struct Pass<'a> {
    meter: Meter,
    told: Progress,
    tell: &'a mut dyn FnMut(Progress) -> Result<()>,
}

impl<'a> Pass<'a> {
    pub fn new(
        stage: Stage,
        files: &[SurveyedFile],
        tell: &'a mut dyn FnMut(Progress) -> Result<()>,
    ) -> Self {
        let bytes_total = files.iter().map(|file| file.part.size).sum();
        Self {
            meter: Meter::default(),
            told: Progress {
                stage,
                bytes_done: 0,
                bytes_total,
            },
            tell,
        }
    }

    pub fn open(&self, part: &Part) -> Result<impl BufRead + use<>> {
        Ok(text::open(part, &self.meter)?)
    }

    pub fn tick(&mut self) -> Result<()> {
        if self.meter.bytes() < self.told.bytes_done + PROGRESS_EVERY_BYTES {
            return Ok(());
        }
        self.told.bytes_done = self.meter.bytes();
        (self.tell)(self.told)
    }
}
