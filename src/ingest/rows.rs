//! Reads any mix of inputs into licenses and resources, one for each key, and reports everything else.

use std::{
    io::{BufRead, Read},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;
use jiff::civil::Date;

use super::{
    Input, Place, Progress, Report, Stage,
    json::{self, Found, Layout, Submitted},
    repeats::{Census, KeyHash, Repeats},
    report::WarningKind,
    roster::{self, LicenseRow, Roster},
    text::{self, Meter},
};
use crate::{
    directory::Standards,
    fhir::{self, IssueKind, Resource},
    registry::{LICENSE_KIND, LicenseCode, LicenseTypes, Npi, Statement},
    resources::Restriction,
};

const DETECTION_BYTES: u64 = 1 << 20;
const PROGRESS_EVERY_BYTES: u64 = 1 << 20;

pub enum Item {
    /// If it is withheld, its rows are already counted as refused.
    License {
        stated: Statement,
        extra: Vec<(String, String)>,
    },
    Resource(Resource),
}

pub struct Reading<'a> {
    pub types: &'a LicenseTypes,
    pub today: Date,
    pub scratch: &'a Path,
    /// For csv2mlvs, which publishes every column and takes no FHIR.
    pub rosters_only: bool,
    pub is_strict: bool,
    /// An error stops the reading.
    pub progress: &'a mut dyn FnMut(Progress) -> Result<()>,
}

enum Format {
    Roster(Roster),
    Fhir { layout: Layout, urns: HashMap<String, String> },
}

type Sink<'a> = &'a mut dyn FnMut(Place, Item, &mut Report) -> Result<()>;

/// `sink` counts each item in the report as it sees fit.
pub fn read_rows(inputs: &[Input], reading: Reading, sink: Sink) -> Result<Report> {
    let mut report = Report::default();
    let mut sources = Vec::new();
    for input in inputs {
        let place = Place::file(&input.name);
        match detect(input, reading.rosters_only).with_context(|| format!("cannot read {}", input.name))? {
            Detected::Usable(format) => sources.push((input, format)),
            Detected::Unknown(cause) if input.from_folder => {
                report.warn(WarningKind::SkippedFile, &place, format_args!("skipped: {cause}"));
            }
            Detected::Unknown(cause) | Detected::Unusable(cause) => report.refuse(place, cause),
        }
    }
    report.files_read = sources.len() as u64;
    let total = sources.iter().map(|(input, _)| input.size).sum();

    let mut pass = Pass::new(Stage::Checking, total, reading.progress);
    let mut census = Census::new(reading.scratch);
    for (input, format) in &mut sources {
        survey(input, format, reading.types, &mut census, &mut pass)
            .with_context(|| format!("reading {}", input.name))?;
    }

    let mut pass = Pass::new(Stage::Storing, total, reading.progress);
    let repeats = census.finish()?;
    let mut settler = Settler {
        repeats,
        held: HashMap::default(),
        today: reading.today,
        standards: Standards { forgives_untidy: true, is_strict: reading.is_strict },
        report,
        sink,
    };
    for (input, format) in &sources {
        let read = match format {
            Format::Roster(roster) => {
                settler.read_roster(input, roster, reading.types, reading.rosters_only, &mut pass)
            }
            Format::Fhir { layout, urns } => settler.read_fhir(input, *layout, urns, &mut pass),
        };
        read.with_context(|| format!("stopped in {}", input.name))?;
    }
    ensure!(settler.repeats.all_were_read(), "a file changed while it was being read: import it again");
    Ok(settler.report)
}

enum Detected {
    Usable(Format),
    /// Meant for Bonafide, by its looks, but not in order.
    Unusable(String),
    Unknown(String),
}

fn detect(input: &Input, rosters_only: bool) -> Result<Detected> {
    let mut start = Vec::new();
    text::open(&input.path, &Meter::default())?.take(DETECTION_BYTES).read_to_end(&mut start)?;
    let unusable = |cause: &str| Ok(Detected::Unusable(cause.into()));
    match start.trim_ascii_start() {
        [] => return Ok(Detected::Unknown("the file is empty".into())),
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            return unusable("this is a spreadsheet or a zip archive: save it as CSV, or unpack it");
        }
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => return unusable("this file is compressed: unpack it first"),
        _ => {}
    }
    Ok(match (Layout::detect(&start).filter(|_| !rosters_only), Roster::detect(&start)) {
        (Some(layout), _) if memchr::memmem::find(&start, b"\"resourceType\"").is_some() => {
            Detected::Usable(Format::Fhir { layout, urns: HashMap::default() })
        }
        (Some(_), _) if start.trim_ascii_start().starts_with(b"{") => {
            Detected::Unknown("this is JSON, but not FHIR: it has no resourceType".into())
        }
        (_, Some(Ok(roster))) => Detected::Usable(Format::Roster(roster)),
        (_, Some(Err(cause))) => Detected::Unusable(cause),
        (_, None) => Detected::Unknown(format!(
            "{} a roster with the columns state, license_type, number and status",
            if rosters_only { "not" } else { "neither FHIR JSON nor" }
        )),
    })
}

/// One reading of all the files, which tells its progress.
struct Pass<'a> {
    meter: Meter,
    told: Progress,
    tell: &'a mut dyn FnMut(Progress) -> Result<()>,
}

impl<'a> Pass<'a> {
    fn new(stage: Stage, bytes_total: u64, tell: &'a mut dyn FnMut(Progress) -> Result<()>) -> Self {
        Self { meter: Meter::default(), told: Progress { stage, bytes_done: 0, bytes_total }, tell }
    }

    fn open(&self, input: &Input) -> Result<impl BufRead + use<>> {
        Ok(text::open(&input.path, &self.meter)?)
    }

    fn tick(&mut self) -> Result<()> {
        if self.meter.bytes() < self.told.bytes_done + PROGRESS_EVERY_BYTES {
            return Ok(());
        }
        self.told.bytes_done = self.meter.bytes();
        (self.tell)(self.told)
    }
}

/// The first pass. It must count exactly the keys that the second pass will meet.
fn survey(
    input: &Input,
    format: &mut Format,
    types: &LicenseTypes,
    census: &mut Census,
    pass: &mut Pass,
) -> Result<()> {
    match format {
        Format::Roster(roster) => roster.rows(pass.open(input)?).try_for_each(|row| {
            let (_, row) = row?;
            roster.observe_dates(&row);
            if let Ok((code, _)) = roster.identify(&row, types) {
                census.count(license_hash(&code))?;
            }
            pass.tick()
        }),
        Format::Fhir { layout, urns } => json::read(pass.open(input)?, *layout, &input.name, true, &mut |_, found| {
            match &found {
                Found::Named(kind, id) => census.count(KeyHash::of(kind, id))?,
                Found::Resource(submitted) => {
                    if let Some((kind, id)) = submitted.names() {
                        census.count(KeyHash::of(kind, id))?;
                        urns.extend(submitted.urn.clone().map(|urn| (urn, format!("{kind}/{id}"))));
                    }
                }
                Found::Refused(_) => {}
            }
            pass.tick()
        }),
    }
}

fn license_hash(code: &LicenseCode) -> KeyHash {
    // The prefix keeps a resource that calls its type "license" from passing for one.
    KeyHash::of(&["\0", LICENSE_KIND].concat(), code.as_str())
}

/// The second pass. It hands on one item for each key, so that a row about to be overruled is never published,
/// not even for a moment.
struct Settler<'a> {
    repeats: Repeats,
    /// Rows waiting for the last row of their license.
    held: HashMap<LicenseCode, Vec<(LicenseRow, Option<String>)>>,
    today: Date,
    standards: Standards,
    report: Report,
    sink: Sink<'a>,
}

impl Settler<'_> {
    fn read_roster(
        &mut self,
        input: &Input,
        roster: &Roster,
        types: &LicenseTypes,
        keeps_all: bool,
        pass: &mut Pass,
    ) -> Result<()> {
        let others: Vec<_> = roster.other_columns().map(|(_, name)| format!("{name:?}")).collect();
        if !others.is_empty() && !keeps_all {
            let cause = format!("these columns are not stored or published: {}", others.join(", "));
            self.report.warn(WarningKind::IgnoredColumns, &Place::file(&input.name), cause);
        }
        for row in roster.rows(pass.open(input)?) {
            let (number, row) = row?;
            let place = Place { line: Some(row.line), ..Place::row(&input.name, number) };
            if row.is_legacy {
                self.report.warn(
                    WarningKind::LegacyEncoding,
                    &place,
                    "not UTF-8, so read as Windows-1252: check its accents",
                );
            }
            match roster.identify(&row, types) {
                Ok(identity) => {
                    let license = roster.license(&row, place, identity, &mut self.report);
                    self.offer_license(license, roster.overflow(&row))?;
                }
                Err(cause) => self.report.refuse(place, cause),
            }
            pass.tick()?;
        }
        Ok(())
    }

    /// `fault` says what was wrong with an unreadable row.
    fn offer_license(&mut self, row: LicenseRow, fault: Option<String>) -> Result<()> {
        let code = &row.stated.code;
        if self.repeats.another_follows(license_hash(code)) {
            self.held.entry(code.clone()).or_default().push((row, fault));
            return Ok(());
        }
        let (mut rows, faults): (Vec<_>, Vec<_>) =
            self.held.remove(code).into_iter().flatten().chain([(row, fault)]).unzip();
        let stated = if let [only] = &rows[..] { only.stated.clone() } else { roster::reconcile(&rows) };
        let Some(last) = rows.pop() else { return Ok(()) };

        if let Some(reason) = stated.withheld_because() {
            let fault = faults.into_iter().flatten().next().map_or(String::new(), |fault| format!(" ({fault})"));
            for place in rows.into_iter().map(|row| row.place).chain([last.place.clone()]) {
                self.report.refuse(
                    place,
                    format_args!("{}: {reason}{fault}, so no document is published for it", stated.code),
                );
            }
        } else {
            for row in rows {
                self.report.repeated += 1;
                let cause =
                    format_args!("{} comes again at {}; it is published as one license", stated.code, last.place);
                self.report.warn(WarningKind::Repeated, &row.place, cause);
            }
        }
        if let Some(expiry) = stated.date_expires.filter(|&expiry| stated.verdict.is_active() && expiry < self.today) {
            let cause = format_args!("{} is active, as the board says, though it expired on {expiry}", stated.code);
            self.report.warn(WarningKind::ActivePastExpiry, &last.place, cause);
        }
        (self.sink)(last.place, Item::License { stated, extra: last.extra }, &mut self.report)
    }

    fn read_fhir(
        &mut self,
        input: &Input,
        layout: Layout,
        urns: &HashMap<String, String>,
        pass: &mut Pass,
    ) -> Result<()> {
        json::read(pass.open(input)?, layout, &input.name, false, &mut |place, found| {
            match found {
                Found::Named(kind, id) => drop(self.repeats.another_follows(KeyHash::of(kind, id))),
                Found::Refused(cause) => self.report.refuse(place, cause),
                Found::Resource(mut submitted) => {
                    if !urns.is_empty() {
                        fhir::for_each_reference(&mut submitted.json, &mut |reference| {
                            urns.get(reference).into_iter().for_each(|target| reference.clone_from(target));
                        });
                    }
                    self.offer_resource(place, submitted)?;
                }
            }
            pass.tick()
        })
    }

    fn offer_resource(&mut self, place: Place, submitted: Submitted) -> Result<()> {
        let is_overruled =
            submitted.names().is_some_and(|(kind, id)| self.repeats.another_follows(KeyHash::of(kind, id)));
        let (resource, forgiven) = match self.standards.admit(submitted.json) {
            Ok(admitted) => admitted,
            Err(issues) => {
                self.report
                    .refuse(place, issues.iter().take(3).map(ToString::to_string).collect::<Vec<_>>().join("; "));
                return Ok(());
            }
        };
        let (kind, id) = (resource.kind(), resource.id());
        let mut warn = |warning, cause: std::fmt::Arguments| {
            self.report.warn(warning, &place, format_args!("{kind}/{id} {cause}"))
        };
        if is_overruled {
            warn(WarningKind::Repeated, format_args!("comes again later in this import, and the last copy counts"));
            self.report.repeated += 1;
            return Ok(());
        }
        if submitted.id_was_made {
            warn(
                WarningKind::NoId,
                format_args!("had no id and got this one from its content; an edited copy would be added beside it"),
            );
        }
        for (kind, warning) in [
            (IssueKind::Untidy, WarningKind::Untidy),
            (IssueKind::Unknown, WarningKind::UnknownElement),
            (IssueKind::Profile, WarningKind::Profile),
        ] {
            if let Some(issue) = forgiven.iter().find(|issue| issue.kind == kind) {
                warn(warning, format_args!("is stored as given, but {issue}"));
            }
        }
        for npi in fhir::npis(resource.json()) {
            if let Err(fault) = npi.parse::<Npi>() {
                warn(WarningKind::BadNpi, format_args!("is stored as given, but its NPI {npi:?} {fault}"));
            }
        }
        if let Some(Restriction { public, .. }) = Restriction::of(resource.json()) {
            let part = if public.is_some() { "part" } else { "all" };
            warn(
                WarningKind::Restricted,
                format_args!("carries a usage restriction, so {part} of it is hidden from the public"),
            );
        }
        (self.sink)(place, Item::Resource(resource), &mut self.report)
    }
}
