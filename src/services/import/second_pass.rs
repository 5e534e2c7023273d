//! The second pass. It hands on one item for each key, so that a row about to be overruled is never published, not
//! even for a moment.

use anyhow::{Context as _, Result, ensure};
use foldhash::{HashMap, HashSet};
use jiff::civil::Date;

use super::{
    FirstPass, Place, Report, Stage,
    detect::Format,
    first_pass::{Pass, SurveyedFile, side_hash},
    formats::{
        json::{self, Found, Submitted},
        leie::LeieRow,
        nppes::Stated,
        roster::{Context, Roster},
    },
    licenses::{LicenseSettler, OpenRoster},
    repeats::{KeyHash, Repeats},
    report::WarningKind,
    table::{Header, Row},
};
use crate::{
    domain::{
        directory::{Standards, licenses::Listing},
        fhir_search::Restriction,
        patient_rosters::claims,
        registry::{
            Exclusion, LicenseCode, Npi, Reinstatement,
            nppes::{Attached, NppesProvider, Specialty},
        },
    },
    fhir::{self, IssueKind, Resource},
};

pub enum Item {
    License {
        listing: Box<Listing>,
        /// For csv2mlvs: the headings and cells of the columns that are not MLVS's.
        extra: Vec<(String, String)>,
        /// Its rows are already in the report, as refused.
        is_counted: bool,
    },
    /// A license on file that is now listed under another code. It is already in the report.
    Withdrawal(LicenseCode),
    Fact(Fact),
}

/// Anything but a license.
pub enum Fact {
    Resource(Resource),
    Claims(claims::Resource),
    /// With `only_if_known`, it is outside the wanted state and matters only if the provider is on file.
    Enumeration {
        npi: Npi,
        entry: Option<Box<NppesProvider>>,
        deactivated_on: Option<Date>,
        only_if_known: bool,
    },
    Attached {
        side: Attached,
        only_if_known: bool,
    },
    Specialty(Specialty),
    Exclusion(Exclusion),
    Reinstatement(Reinstatement),
}

/// Counts each item in the report as it sees fit.
type Sink<'a> = &'a mut dyn FnMut(Place, Item, &mut Report) -> Result<()>;

impl FirstPass<'_> {
    pub fn read(self, sink: Sink) -> Result<Report> {
        let Self {
            reading,
            files,
            report,
            repeats,
            in_state,
            aftermaths,
            ..
        } = self;
        let standards = Standards {
            forgives_untidy: true,
            is_strict: reading.is_strict,
        };
        let mut settler = SecondPass {
            context: reading.context,
            standards,
            in_state,
            repeats,
            licenses: LicenseSettler::new(reading.context, aftermaths),
            held_sides: HashMap::default(),
            report,
            sink,
        };
        let mut pass = Pass::new(Stage::Storing, &files, reading.progress);
        for (at, file) in files.iter().enumerate() {
            settler
                .file(at, file, &mut pass)
                .with_context(|| format!("stopped in {}", file.part.name))?;
        }
        ensure!(
            settler.repeats.all_were_read(),
            "a file changed while it was being read: import it again"
        );
        let SecondPass {
            licenses,
            mut report,
            sink,
            ..
        } = settler;
        for (place, item) in licenses.finish(&mut report) {
            sink(place, item, &mut report)?;
        }
        Ok(report)
    }
}

struct SecondPass<'a> {
    context: Context<'a>,
    standards: Standards,
    in_state: HashSet<Npi>,
    repeats: Repeats,
    licenses: LicenseSettler<'a>,
    /// Rows waiting for the last row of their key.
    held_sides: HashMap<KeyHash, Attached>,
    report: Report,
    sink: Sink<'a>,
}

impl SecondPass<'_> {
    fn file(&mut self, at: usize, file: &SurveyedFile, pass: &mut Pass) -> Result<()> {
        match &file.format {
            Format::Roster(roster) => self.roster(file, roster, pass),
            Format::Fhir { layout, urns } => json::read(
                pass.open(&file.part)?,
                *layout,
                &file.part.name,
                false,
                &mut |place, found| {
                    match found {
                        Found::Named(kind, id) => {
                            _ = self.repeats.another_follows(KeyHash::of(kind, id))
                        }
                        Found::Refused(cause) => self.report.refuse(place, cause),
                        Found::Resource(submitted) => {
                            self.offer_resource(place, submitted, urns)?
                        }
                    }
                    pass.tick()
                },
            ),
            Format::Nppes(nppes) => self.each_row(file, &nppes.header, pass, |this, row, place| {
                match nppes.read(row) {
                    Ok(stated) => this.offer_nppes(at, stated, place),
                    Err(cause) => this.refuse(place, cause),
                }
            }),
            Format::Taxonomy(taxonomy) => self.each_row(
                file,
                &taxonomy.header,
                pass,
                |this, row, place| match taxonomy.read(row) {
                    Ok(specialty) => this.hand_on(place, Fact::Specialty(specialty)),
                    Err(cause) => this.refuse(place, cause),
                },
            ),
            Format::Leie(leie) => self.each_row(file, &leie.header, pass, |this, row, place| {
                match leie.read(row, &place) {
                    Ok(read) => this.offer_exclusion(read, file.is_outdated, place),
                    Err(cause) => this.refuse(place, cause),
                }
            }),
        }
    }

    fn each_row(
        &mut self,
        file: &SurveyedFile,
        header: &Header,
        pass: &mut Pass,
        mut take: impl FnMut(&mut Self, &Row, Place) -> Result<()>,
    ) -> Result<()> {
        header.rows(pass.open(&file.part)?).try_for_each(|row| {
            let (number, row) = row?;
            let place = Place {
                line: Some(row.line),
                ..Place::row(&file.part.name, number)
            };
            if row.is_legacy {
                self.report.warn(
                    WarningKind::LegacyEncoding,
                    &place,
                    "not UTF-8, so read as Windows-1252: check its accents",
                );
            }
            take(self, &row, place).and_then(|()| pass.tick())
        })
    }

    fn hand_on(&mut self, place: Place, fact: Fact) -> Result<()> {
        (self.sink)(place, Item::Fact(fact), &mut self.report)
    }

    fn refuse(&mut self, place: Place, cause: String) -> Result<()> {
        self.report.refuse(place, cause);
        Ok(())
    }

    fn roster(&mut self, file: &SurveyedFile, roster: &Roster, pass: &mut Pass) -> Result<()> {
        let mut open = OpenRoster::new(
            roster,
            &file.part.name,
            &file.source,
            self.context,
            &mut self.report,
        );
        self.each_row(file, &roster.header, pass, |this, row, place| {
            match this.licenses.offer(
                &mut open,
                row,
                &place,
                &mut this.repeats,
                &mut this.report,
            )? {
                Some(item) => (this.sink)(place, item, &mut this.report),
                None => Ok(()),
            }
        })?;
        open.close(&mut self.report);
        Ok(())
    }

    fn offer_nppes(&mut self, file: usize, stated: Stated, place: Place) -> Result<()> {
        let state = self.context.options.state.as_deref();
        let item = match stated {
            Stated::Provider {
                npi,
                entry,
                deactivated_on,
            } => {
                let is_elsewhere = state
                    .zip(entry.as_ref())
                    .is_some_and(|(state, entry)| !entry.is_in(state));
                Fact::Enumeration {
                    only_if_known: is_elsewhere && !self.in_state.contains(&npi),
                    npi,
                    entry,
                    deactivated_on,
                }
            }
            Stated::Side(mut side) => {
                let key = side_hash(file, side.npi);
                self.held_sides
                    .remove(&key)
                    .into_iter()
                    .for_each(|earlier| side.absorb(earlier));
                if self.repeats.another_follows(key) {
                    self.report.repeated += 1;
                    self.held_sides.insert(key, side);
                    return Ok(());
                }
                Fact::Attached {
                    only_if_known: state.is_some() && !self.in_state.contains(&side.npi),
                    side,
                }
            }
        };
        self.hand_on(place, item)
    }

    fn offer_exclusion(
        &mut self,
        LeieRow {
            exclusion,
            reinstated_on,
            npi_fault,
        }: LeieRow,
        is_outdated: bool,
        place: Place,
    ) -> Result<()> {
        npi_fault
            .into_iter()
            .for_each(|fault| self.report.warn(WarningKind::BadNpi, &place, fault));
        match reinstated_on {
            Some(reinstated_on) => self.hand_on(
                place,
                Fact::Reinstatement(Reinstatement {
                    exclusion,
                    reinstated_on,
                }),
            ),
            None if is_outdated => {
                self.report.skipped += 1;
                Ok(())
            }
            None => self.hand_on(place, Fact::Exclusion(exclusion)),
        }
    }

    /// No message names the resource, whose id is often the patient's.
    fn offer_claims(
        &mut self,
        place: Place,
        read: Result<claims::Resource, String>,
        is_overruled: bool,
    ) -> Result<()> {
        match read {
            Err(cause) => self.refuse(place, cause),
            Ok(_) if is_overruled => {
                self.report.warn(
                    WarningKind::Repeated,
                    &place,
                    "it comes again later in this import, and the last copy counts",
                );
                self.report.repeated += 1;
                Ok(())
            }
            Ok(resource) => {
                if resource.lacks_mbi() {
                    self.report.warn(
                        WarningKind::NoMbi,
                        &place,
                        "the Patient has no MBI, so only a roster patient with its bene id reaches its claims",
                    );
                }
                self.hand_on(place, Fact::Claims(resource))
            }
        }
    }

    fn offer_resource(
        &mut self,
        place: Place,
        mut submitted: Submitted,
        urns: &HashMap<String, String>,
    ) -> Result<()> {
        if !urns.is_empty() {
            fhir::for_each_reference(&mut submitted.json, &mut |reference| {
                urns.get(reference)
                    .into_iter()
                    .for_each(|target| reference.clone_from(target))
            });
        }
        let is_overruled = submitted
            .names()
            .is_some_and(|(kind, id)| self.repeats.another_follows(KeyHash::of(kind, id)));
        if let Some(kind) = claims::Kind::of(&submitted.json) {
            return self.offer_claims(
                place,
                claims::Resource::new(kind, submitted.json),
                is_overruled,
            );
        }
        let (resource, forgiven) = match self.standards.admit(submitted.json) {
            Ok(admitted) => admitted,
            Err(issues) => {
                return self.refuse(
                    place,
                    issues
                        .iter()
                        .take(3)
                        .map(ToString::to_string)
                        .collect::<Vec<_>>()
                        .join("; "),
                );
            }
        };
        let (kind, id) = (resource.kind(), resource.id());
        let mut warn = |warning, cause: std::fmt::Arguments| {
            self.report
                .warn(warning, &place, format_args!("{kind}/{id} {cause}"))
        };
        if is_overruled {
            warn(
                WarningKind::Repeated,
                format_args!("comes again later in this import, and the last copy counts"),
            );
            self.report.repeated += 1;
            return Ok(());
        }
        if submitted.id_was_made {
            warn(
                WarningKind::NoId,
                format_args!(
                    "had no id and got this one from its content; an edited copy would be added beside it"
                ),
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
                warn(
                    WarningKind::BadNpi,
                    format_args!("is stored as given, but its NPI {npi:?} {fault}"),
                );
            }
        }
        if let Some(Restriction { public, .. }) = Restriction::of(resource.json()) {
            let part = if public.is_some() { "part" } else { "all" };
            warn(
                WarningKind::Restricted,
                format_args!(
                    "carries a usage restriction, so {part} of it is hidden from the public"
                ),
            );
        }
        self.hand_on(place, Fact::Resource(resource))
    }
}
