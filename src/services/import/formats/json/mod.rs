//! FHIR files: NDJSON, single resources, arrays and Bundles. They hold the provider directory's
//! resources, or patients' claims.

mod allowance;
mod claims;
mod parse;

use std::fmt;

use anyhow::Result;
use foldhash::HashMap;
use serde_json::Value;

use crate::{
    domain::{
        fhir_search::Restriction, patient_rosters::claims::ClaimsResourceType, registry::Npi,
    },
    fhir::{self, IssueKind},
    services::import::{
        Fact, PlaceInFile, WarningKind,
        first_pass::FirstPassContext,
        format::{FileFormat, FileToRead},
        plan::Planner,
        repeats::KeyHash,
        second_pass::SecondPass,
    },
};
pub use claims::AcrossClaimsFiles;
pub use parse::UnreadableLine;
use parse::{JsonLayout, JsonPiece, ParseDepth, ResourceInFile};

/// A refused resource is explained by this many of its issues.
const ISSUES_SHOWN: usize = 3;

pub struct FhirFile {
    layout: JsonLayout,
    /// The `Type/id` for each `urn:` by which a Bundle's entries refer to each other.
    urns: HashMap<String, String>,
}

impl FileFormat for FhirFile {
    fn detect_by_content(start: &[u8]) -> Option<Self> {
        let layout = JsonLayout::detect(start)?;
        memchr::memmem::find(start, b"\"resourceType\"")?;
        Some(Self {
            layout,
            urns: HashMap::default(),
        })
    }

    fn title(&self) -> &'static str {
        "FHIR resources"
    }

    /// Counts the copies of each resource, and gathers the URNs.
    fn first_pass(&mut self, file: FileToRead, pass: &mut FirstPassContext) -> Result<()> {
        let depth = match pass.context.options.source {
            Some(_) => ParseDepth::Whole,
            None => ParseDepth::NamesOnly,
        };
        let mut count = |_: PlaceInFile, piece: JsonPiece| {
            match piece {
                JsonPiece::Named { kind, id } => pass.key_counter.count(KeyHash::of(kind, id))?,
                JsonPiece::Resource(resource) => {
                    pass.across_files
                        .claims
                        .note(&resource.json, pass.context)?;
                    if let Some((kind, id)) = resource.kind_and_id() {
                        pass.key_counter.count(KeyHash::of(kind, id))?;
                        if let Some(urn) = &resource.urn {
                            self.urns.insert(urn.clone(), format!("{kind}/{id}"));
                        }
                    }
                }
                JsonPiece::Refused(_) => {}
            }
            pass.progress.tick()
        };
        parse::read(file.content, self.layout, file.name, depth, &mut count)
    }

    fn plan(&mut self, _: &str, planner: &mut Planner) -> Result<()> {
        let shared_ids = &planner.across_files.claims.shared_ids;
        planner
            .changes
            .contested_patients
            .extend(shared_ids.iter().cloned());
        Ok(())
    }

    fn second_pass(&self, file: FileToRead, pass: &mut SecondPass) -> Result<()> {
        let mut take = |place: PlaceInFile, piece: JsonPiece| {
            match piece {
                // This copy cannot be parsed, but the first pass counted it.
                JsonPiece::Named { kind, id } => {
                    pass.repeats.another_follows(KeyHash::of(kind, id));
                }
                JsonPiece::Refused(cause) => pass.report.refuse(place, cause),
                JsonPiece::Resource(resource) => self.offer(resource, place, pass)?,
            }
            pass.progress.tick()
        };
        parse::read(
            file.content,
            self.layout,
            file.name,
            ParseDepth::Whole,
            &mut take,
        )
    }
}

impl FhirFile {
    fn offer(
        &self,
        mut resource: ResourceInFile,
        place: PlaceInFile,
        pass: &mut SecondPass,
    ) -> Result<()> {
        self.resolve_urns(&mut resource.json);
        let is_overruled = match resource.kind_and_id() {
            Some((kind, id)) => pass.repeats.another_follows(KeyHash::of(kind, id)),
            None => false,
        };
        match ClaimsResourceType::of(&resource.json) {
            Some(kind) => claims::offer(kind, resource.json, is_overruled, place, pass),
            None => offer_to_directory(resource, is_overruled, place, pass),
        }
    }

    fn resolve_urns(&self, json: &mut Value) {
        if self.urns.is_empty() {
            return;
        }
        fhir::for_each_reference(json, &mut |reference| {
            if let Some(target) = self.urns.get(reference) {
                reference.clone_from(target);
            }
        });
    }
}

/// Validates a resource of the directory and hands it on, unless a later copy overrules it.
fn offer_to_directory(
    submitted: ResourceInFile,
    is_overruled: bool,
    place: PlaceInFile,
    pass: &mut SecondPass,
) -> Result<()> {
    let (resource, forgiven) = match pass.standards.admit(submitted.json) {
        Ok(admitted) => admitted,
        Err(issues) => {
            let shown: Vec<_> = issues
                .iter()
                .take(ISSUES_SHOWN)
                .map(ToString::to_string)
                .collect();
            return pass.refuse(place, shown.join("; "));
        }
    };
    let kind = resource.kind();
    let id = resource.id();
    let mut warn = |warning, cause: fmt::Arguments| {
        pass.report
            .warn(warning, &place, format_args!("{kind}/{id} {cause}"))
    };
    if is_overruled {
        warn(
            WarningKind::Repeated,
            format_args!("comes again later in this import, and the last copy counts"),
        );
        pass.report.repeated += 1;
        return Ok(());
    }
    if submitted.id_was_made {
        warn(
            WarningKind::NoId,
            format_args!(
                "had no id and got this one from its content; an edited copy would be added \
                 beside it"
            ),
        );
    }
    for (issue_kind, warning) in [
        (IssueKind::Untidy, WarningKind::Untidy),
        (IssueKind::Unknown, WarningKind::UnknownElement),
        (IssueKind::Profile, WarningKind::Profile),
    ] {
        if let Some(issue) = forgiven.iter().find(|issue| issue.kind == issue_kind) {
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
            format_args!("carries a usage restriction, so {part} of it is hidden from the public"),
        );
    }
    pass.hand_on(place, Fact::Resource(resource))
}
