//! One organization's own clinicians and rosters.

use askama::Template;
use jiff::SignedDuration;

use super::{ConsoleLayout, ConsoleRequest, ConsoleResponse};
use crate::{
    domain::{
        access::Owner,
        patient_rosters::Roster,
        registry::{ExclusionList, Provider, Standing, Subject},
        scim::{Kind, STANDING, Search, Viewer},
    },
    http::{
        pages::{Frame, practitioner::joined},
        support::Problem,
    },
    storage::ledger::Record,
    system::clock::utc_date,
};

const MOST_SHOWN: usize = 1_000;
const SOON: SignedDuration = SignedDuration::from_hours(14 * 24);

#[derive(Template)]
#[template(path = "console/organization.html", config = "assets/askama.toml")]
struct Page {
    frame: Frame,
    desk: ConsoleLayout,
    total: usize,
    /// The worst standing first, then the name and NPI.
    clinicians: Vec<Clinician>,
    caveat: Option<&'static str>,
    rosters: Vec<Lapsing>,
}

struct Clinician {
    name: String,
    npi: String,
    standing: Standing,
    cause: String,
}

struct Lapsing {
    npi: String,
    active: usize,
    soon: usize,
    first_day: String,
}

pub fn page(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let named = visit
        .segments
        .first()
        .map(|_| super::organizations::named(visit))
        .transpose()?;
    let id = named
        .as_ref()
        .map(|organization| organization.id)
        .or(Owner::of(&visit.session.caller).organization());
    let space = id
        .ok_or_else(|| Problem::forbidden("you belong to no organization"))?
        .into();
    let (snapshot, now) = (visit.app.ledger.snapshot(), visit.app.clock.now());
    let search = Search {
        kinds: &[Kind::User],
        filter: Some("npi pr and active ne false"),
        sort_by: None,
        is_descending: false,
        skip: 0,
        count: usize::MAX,
    };
    let (viewer, mut clinicians) = (Viewer::new(&snapshot, ""), Vec::new());
    for user in search.run(&viewer, space)?.page {
        let mut json = viewer.whole(&user)?;
        let name = Some(joined(
            [&json["name"]["givenName"], &json["name"]["familyName"]],
            " ",
        ))
        .filter(|name| !name.is_empty());
        let standing =
            serde_json::from_value(json[STANDING]["standing"].take()).unwrap_or(Standing::Unknown);
        clinicians.push((
            standing,
            name.unwrap_or_else(|| joined([&json["userName"]], "")),
            joined([&json["npi"]], ""),
        ));
    }
    clinicians
        .sort_by_key(|(standing, name, _)| (*standing == Standing::Good, *standing, name.clone()));
    let lapsing = |roster: Roster| {
        let ends: Vec<_> = roster
            .members
            .iter()
            .filter(|member| member.is_active(now))
            .map(|member| member.end)
            .collect();
        let first_day = ends
            .iter()
            .min()
            .map_or(String::new(), |&end| utc_date(end).to_string());
        Lapsing {
            npi: roster.npi,
            active: ends.len(),
            soon: ends.iter().filter(|&&end| end < now + SOON).count(),
            first_day,
        }
    };
    let total = clinicians.len();
    let (frame, desk) = match named {
        Some(organization) => visit.desk(
            &format!("Staff and rosters of {}", organization.name),
            "/organizations",
        ),
        None => visit.desk("Staff and rosters", "/organization"),
    };
    clinicians.truncate(MOST_SHOWN);
    let with_cause = |(standing, name, npi): (Standing, String, String)| {
        let subjects: Vec<_> = npi.parse().map(Subject::Npi).into_iter().collect();
        Ok(Clinician {
            cause: Provider::gather(&snapshot, &subjects)?.cause(),
            standing,
            name,
            npi,
        })
    };
    let clinicians = clinicians
        .into_iter()
        .map(with_cause)
        .collect::<Result<_, Problem>>()?;
    let rosters = Roster::every_in(&snapshot, space)?
        .into_iter()
        .map(lapsing)
        .collect();
    ConsoleResponse::page(&Page {
        frame,
        desk,
        total,
        clinicians,
        caveat: ExclusionList::of(&snapshot)?.caveat(),
        rosters,
    })
}
