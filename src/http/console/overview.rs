//! The state of the record at a glance.

use askama::Template;
use jiff::{ToSpan, civil::Date};

use super::{ConsoleLayout, ConsoleRequest, ConsoleResponse, Item, licenses, organizations};
use crate::{
    domain::{
        access::{Caller, Role},
        fhir_search::Reader,
        prior_auth::ReviewHistory,
        registry::{ExclusionList, License, Source, Standing},
    },
    fhir::ResourceType,
    http::{
        pages::{
            Frame,
            practitioner::{self, STANDINGS, label, standing_parameter},
        },
        support::Problem,
    },
    services::subscriptions::Status,
    storage::{
        ledger::{Records, Snapshot},
        log::Space,
    },
    system::clock::utc_date,
};

const MONTHS_AHEAD: usize = 12;
/// The federal list is monthly, and most rosters are too.
const STALE_DAYS: i32 = 45;

#[derive(Template)]
#[template(path = "console/overview.html", config = "assets/askama.toml")]
struct Page {
    frame: Frame,
    desk: ConsoleLayout,
    attention: Vec<Item>,
    standings: Vec<(Standing, usize)>,
    total: usize,
    months: Vec<(String, usize)>,
    busiest: usize,
    sources: Vec<Item>,
    changes: Vec<Item>,
}

pub fn page(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (snapshot, now) = (visit.app.ledger.snapshot(), visit.app.clock.now());
    let (visibility, today) = (Caller::anonymous(None).visibility(), utc_date(now));
    let count = |standing: Standing| {
        let search = practitioner::parse(
            ResourceType::Practitioner,
            &[standing_parameter(&standing.to_string()), ("_count", "0")],
            now,
        )?;
        Ok((
            standing,
            Reader::new(&snapshot, &visibility).search(&search)?.total,
        ))
    };
    let standings = STANDINGS
        .into_iter()
        .map(count)
        .collect::<Result<Vec<_>, Problem>>()?;
    let month = |first: Date| {
        Ok((
            first.strftime("%b %Y").to_string(),
            expiring(&snapshot, first..first + 1.month())?,
        ))
    };
    let months = today
        .first_of_month()
        .series(1.month())
        .take(MONTHS_AHEAD)
        .map(month)
        .collect::<Result<Vec<_>, Problem>>()?;
    let source = |source: &Source| Item {
        lines: vec![source.describe_age(today)],
        title: if source.file.is_empty() {
            source.kind.id().into()
        } else {
            source.file.clone()
        },
        badge: (source.imported_on < today - STALE_DAYS.days())
            .then(|| ("review", "Getting old".into())),
        ..Item::default()
    };
    let (frame, desk) = visit.desk("Overview", "/overview");
    ConsoleResponse::page(&Page {
        attention: attention(visit, &snapshot)?,
        total: standings
            .iter()
            .map(|(_, count)| count)
            .sum::<usize>()
            .max(1),
        busiest: months.iter().map(|(_, count)| *count).max().unwrap_or(0),
        sources: Source::all(&snapshot)?.iter().map(source).collect(),
        changes: licenses::recent(&snapshot, 5)?,
        frame,
        desk,
        standings,
        months,
    })
}

fn expiring(snapshot: &Snapshot, months: std::ops::Range<Date>) -> Result<usize, Problem> {
    Ok(snapshot
        .search(Space::Public, &License::expiring(months), 0, 0)?
        .total)
}

fn attention(visit: &ConsoleRequest, snapshot: &Snapshot) -> Result<Vec<Item>, Problem> {
    let (app, now) = (&visit.app, visit.app.clock.now());
    let caveat = |text: &str| Item {
        title: text.into(),
        link: Some("/import".into()),
        ..Item::default()
    };
    let mut items: Vec<_> = ExclusionList::of(snapshot)?
        .caveat()
        .map(caveat)
        .into_iter()
        .collect();
    let mut add = |count: usize, title: &str, link: &str| {
        let badge = Some(("review", count.to_string()));
        items.extend((count > 0).then(|| Item {
            title: title.into(),
            link: Some(link.into()),
            badge,
            ..Item::default()
        }));
    };
    add(
        app.questions.open(snapshot)?.len(),
        "Possible exclusions and doubtful links",
        "/matches",
    );
    let overdue = expiring(snapshot, Date::MIN..utc_date(now))?;
    add(
        overdue,
        "Active licenses whose expiration month has passed",
        "/licenses?overdue=true",
    );
    if visit.session.role == Role::Administrator {
        let queue = ReviewHistory::queue(snapshot)?;
        let is_late = |docket: &&ReviewHistory| {
            docket
                .open_review()
                .is_some_and(|review| review.deadline < now)
        };
        add(
            queue.iter().filter(is_late).count(),
            "Prior authorizations past their deadline",
            "/authorizations",
        );
        add(
            queue.len(),
            "Prior authorizations that wait for a reviewer",
            "/authorizations",
        );
        add(
            organizations::pending_clients(snapshot)?.len(),
            "Clients that await approval",
            "/organizations",
        );
        let failed = app
            .notifier
            .all()
            .iter()
            .filter(|(_, subscription)| subscription.status == Status::Error)
            .count();
        add(failed, "Subscriptions that have failed", "/subscriptions");
        if let Err(failure) = app.ledger.check() {
            items.insert(
                0,
                Item {
                    title: format!("Nothing can be saved: {failure}"),
                    ..Item::default()
                },
            );
        }
    }
    Ok(items)
}
