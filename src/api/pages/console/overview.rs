//! The state of the record at a glance.

use askama::Template;

use super::{Desk, Frame, Problem, Shown, Visit};
use crate::{
    api::pages::practitioner::{self, STANDINGS, label, standing_parameter},
    clock::utc_date,
    fhir::ResourceType,
    prior_auth::Docket,
    registry::{ExclusionList, Source, Standing},
    resources::Reader,
};

#[derive(Template)]
#[template(path = "console/overview.html")]
struct Page {
    frame: Frame,
    desk: Desk,
    attention: Vec<String>,
    standings: Vec<(Standing, usize)>,
    total: usize,
    sources: Vec<String>,
}

pub fn page(visit: &Visit) -> Result<Shown, Problem> {
    let (snapshot, now) = (visit.appliance.ledger.snapshot(), visit.appliance.clock.now());
    let sight = crate::access::Caller::anonymous(None).sight();
    let count = |standing: Standing| {
        let search = practitioner::parse(
            ResourceType::Practitioner,
            &[standing_parameter(&standing.to_string()), ("_count", "0")],
            now,
        )?;
        Ok((standing, Reader::new(&snapshot, &sight).search(&search)?.total))
    };
    let (standings, queue) =
        (STANDINGS.into_iter().map(count).collect::<Result<Vec<_>, Problem>>()?, Docket::queue(&snapshot)?);
    let overdue =
        queue.iter().filter(|docket| docket.open_review().is_some_and(|review| review.deadline < now)).count();
    let attention = [
        ExclusionList::of(&snapshot)?.caveat().map(str::to_owned),
        (!queue.is_empty()).then(|| {
            format!("Prior authorizations that wait for a reviewer: {}, of which {overdue} overdue", queue.len())
        }),
    ];
    let sources = Source::all(&snapshot)?.iter().map(|source| source.describe_age(utc_date(now))).collect();
    let (frame, desk) = visit.desk("Overview", "/overview");
    let total = standings.iter().map(|(_, count)| count).sum::<usize>().max(1);
    Shown::page(&Page { frame, desk, attention: attention.into_iter().flatten().collect(), standings, total, sources })
}
