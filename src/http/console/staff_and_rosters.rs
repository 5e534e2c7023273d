//! The page with one organization's own clinicians and patient rosters.

use askama::Template;
use jiff::{SignedDuration, Timestamp};

use super::{ConsoleLayout, ConsoleRequest, ConsoleResponse, organizations};
use crate::{
    domain::{
        access::Owner,
        patient_rosters::PatientRoster,
        registry::{ListCoverage, Provider, Standing, Subject},
        scim::{STANDING, ScimKind, ScimRenderer, ScimSearch},
    },
    http::{
        pages::{Frame, practitioner::joined},
        support::Problem,
    },
    storage::{
        ledger::{Record, Snapshot},
        log::Space,
    },
    system::clock::utc_date,
};

const MOST_SHOWN: usize = 1_000;
/// A patient's place on a roster is shown as lapsing if it ends within this time.
const SOON: SignedDuration = SignedDuration::from_hours(14 * 24);

#[derive(Template)]
#[template(path = "console/organization.html", config = "assets/askama.toml")]
struct StaffPage {
    frame: Frame,
    layout: ConsoleLayout,
    total: usize,
    /// Sorted by standing, with the good one last, and then by name.
    clinicians: Vec<Clinician>,
    caveat: Option<String>,
    rosters: Vec<RosterRow>,
}

struct Clinician {
    name: String,
    npi: String,
    standing: Standing,
    cause: String,
}

/// Counts of one provider's patients. It names none of them.
struct RosterRow {
    npi: String,
    active: usize,
    lapsing_soon: usize,
    /// The day on which the next patient lapses, or an empty string if none is active.
    next_lapse: String,
}

/// Shows the organization in the path, or else the user's own. The route with an organization in
/// its path must stay for administrators only, since nothing here checks it against the user.
pub fn page(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let named = if request.segments.is_empty() {
        None
    } else {
        Some(organizations::in_path(request)?)
    };
    let id = match &named {
        Some(organization) => Some(organization.id),
        None => Owner::of(&request.session.caller).organization(),
    };
    let space = id
        .ok_or_else(|| Problem::forbidden("you belong to no organization"))?
        .into();
    let snapshot = request.context.app.ledger.snapshot();
    let now = request.context.app.clock.now();

    let mut clinicians = clinicians(&snapshot, space)?;
    let total = clinicians.len();
    let (frame, layout) = match named {
        Some(organization) => request.layout(
            &format!("Staff and rosters of {}", organization.name),
            "/organizations",
        ),
        None => request.layout("Staff and rosters", "/organization"),
    };
    clinicians.truncate(MOST_SHOWN);
    for clinician in &mut clinicians {
        let subjects: Vec<_> = clinician
            .npi
            .parse()
            .map(Subject::Npi)
            .into_iter()
            .collect();
        clinician.cause = Provider::gather(&snapshot, &subjects)?.cause();
    }
    let rosters = PatientRoster::every_in(&snapshot, space)?
        .into_iter()
        .map(|roster| roster_row(roster, now))
        .collect();
    ConsoleResponse::page(&StaffPage {
        frame,
        layout,
        total,
        clinicians,
        caveat: ListCoverage::of(&snapshot)?.caveat(),
        rosters,
    })
}

/// Lists the active staff who have an NPI, in the page's order. Each `cause` is left empty, so that
/// it is looked up only for those who are shown.
fn clinicians(snapshot: &Snapshot, space: Space) -> Result<Vec<Clinician>, Problem> {
    let search = ScimSearch {
        kinds: &[ScimKind::User],
        filter: Some("npi pr and active ne false"),
        sort_by: None,
        is_descending: false,
        skip: 0,
        count: usize::MAX,
    };
    let viewer = ScimRenderer::new(snapshot, "");
    let mut clinicians = Vec::new();
    for user in search.run(&viewer, space)?.page {
        let mut json = viewer.whole(&user)?;
        let mut name = joined(
            [&json["name"]["givenName"], &json["name"]["familyName"]],
            " ",
        );
        if name.is_empty() {
            name = joined([&json["userName"]], "");
        }
        let standing =
            serde_json::from_value(json[STANDING]["standing"].take()).unwrap_or(Standing::Unknown);
        clinicians.push(Clinician {
            name,
            npi: joined([&json["npi"]], ""),
            standing,
            cause: String::new(),
        });
    }
    clinicians.sort_by_key(|clinician| {
        let is_good = clinician.standing == Standing::Good;
        (is_good, clinician.standing, clinician.name.clone())
    });
    Ok(clinicians)
}

fn roster_row(roster: PatientRoster, now: Timestamp) -> RosterRow {
    let active = roster.members.iter().filter(|member| member.is_active(now));
    let ends: Vec<_> = active.map(|member| member.end).collect();
    let first_end = ends.iter().min();
    RosterRow {
        npi: roster.npi,
        active: ends.len(),
        lapsing_soon: ends.iter().filter(|&&end| end < now + SOON).count(),
        next_lapse: first_end.map_or(String::new(), |&end| utc_date(end).to_string()),
    }
}
