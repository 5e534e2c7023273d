//! The console's overview: what needs attention, and the licenses in figures.

use askama::Template;
use jiff::{ToSpan, civil::Date};

use super::{ConsoleLayout, ConsoleRequest, ConsoleResponse, ListItem, licenses, organizations};
use crate::{
    app::App,
    domain::{
        access::{Caller, Role},
        fhir_search::Reader,
        prior_auth::ReviewHistory,
        registry::{License, ListCoverage, Source, Standing},
    },
    fhir::ResourceType,
    http::{
        pages::{
            Frame,
            practitioner::{self, STANDINGS, label, standing_parameter},
        },
        support::Problem,
    },
    services::subscriptions::SubscriptionStatus,
    storage::{
        ledger::{Records, Snapshot},
        log::Space,
    },
    system::clock::utc_date,
};

const MONTHS_AHEAD: usize = 12;
const CHANGES_SHOWN: usize = 5;
/// A source older than this is marked. The federal list is monthly, and most rosters are too.
const STALE_DAYS: i32 = 45;

#[derive(Template)]
#[template(path = "console/overview.html", config = "assets/askama.toml")]
struct OverviewPage {
    frame: Frame,
    layout: ConsoleLayout,
    attention: Vec<ListItem>,
    standings: Vec<(Standing, usize)>,
    /// The full width of the chart of standings. It is never 0.
    total: usize,
    /// Each coming month, with the number of active licenses that expire in it.
    months: Vec<(String, usize)>,
    /// The largest count in `months`, which is the full width of their chart.
    busiest: usize,
    sources: Vec<ListItem>,
    changes: Vec<ListItem>,
}

pub fn page(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let snapshot = request.context.app.ledger.snapshot();
    let now = request.context.app.clock.now();
    let today = utc_date(now);

    let visibility = Caller::anonymous(None).visibility();
    let mut standings = Vec::new();
    for standing in STANDINGS {
        let name = standing.to_string();
        let parameters = [standing_parameter(&name), ("_count", "0")];
        let search = practitioner::parse_search(ResourceType::Practitioner, &parameters, now)?;
        let count = Reader::new(&snapshot, &visibility).search(&search)?.total;
        standings.push((standing, count));
    }
    let total: usize = standings.iter().map(|(_, count)| count).sum();

    let mut months = Vec::new();
    for first in today.first_of_month().series(1.month()).take(MONTHS_AHEAD) {
        let count = count_expiring(&snapshot, first..first + 1.month())?;
        months.push((first.strftime("%b %Y").to_string(), count));
    }

    let (frame, layout) = request.layout("Overview", "/overview");
    ConsoleResponse::page(&OverviewPage {
        attention: attention(request, &snapshot)?,
        total: total.max(1),
        busiest: months.iter().map(|(_, count)| *count).max().unwrap_or(0),
        sources: Source::all(&snapshot)?
            .iter()
            .map(|source| source_item(source, today))
            .collect(),
        changes: licenses::recent(&snapshot, CHANGES_SHOWN)?,
        frame,
        layout,
        standings,
        months,
    })
}

fn source_item(source: &Source, today: Date) -> ListItem {
    let title = if source.file.is_empty() {
        source.kind.id().into()
    } else {
        source.file.clone()
    };
    let mut item = ListItem {
        title,
        lines: vec![source.describe_age(today)],
        ..ListItem::default()
    };
    if source.imported_on < today - STALE_DAYS.days() {
        item.badge = Some(("review", "Getting old".into()));
    }
    item
}

fn count_expiring(snapshot: &Snapshot, months: std::ops::Range<Date>) -> Result<usize, Problem> {
    Ok(snapshot
        .search(Space::Public, &License::expiring(months), 0, 0)?
        .total)
}

/// Lists what waits for a person. Only an administrator is told of matters beyond licenses.
fn attention(request: &ConsoleRequest, snapshot: &Snapshot) -> Result<Vec<ListItem>, Problem> {
    let app = &request.context.app;
    let now = app.clock.now();
    let mut items = Vec::new();
    if let Some(caveat) = ListCoverage::of(snapshot)?.caveat() {
        items.push(ListItem {
            title: caveat,
            link: Some("/import".into()),
            ..ListItem::default()
        });
    }
    let mut add = |count: usize, title: &str, link: &str| {
        if count > 0 {
            items.push(ListItem {
                title: title.into(),
                link: Some(link.into()),
                badge: Some(("review", count.to_string())),
                ..ListItem::default()
            });
        }
    };
    add(
        app.questions.open(snapshot)?.len(),
        "Possible exclusions and doubtful links",
        "/matches",
    );
    let overdue = count_expiring(snapshot, Date::MIN..utc_date(now))?;
    add(
        overdue,
        "Active licenses whose expiration month has passed",
        "/licenses?overdue=true",
    );
    if request.session.role == Role::Administrator {
        let queue = ReviewHistory::queue(snapshot)?;
        let is_late = |history: &&ReviewHistory| {
            history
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
            .filter(|(_, subscription)| subscription.status == SubscriptionStatus::Error)
            .count();
        add(failed, "Subscriptions that have failed", "/subscriptions");
        let titled = |title| ListItem {
            title,
            ..ListItem::default()
        };
        items.splice(..0, storage_troubles(app).into_iter().map(titled));
    }
    Ok(items)
}

/// Says what is wrong with the data folder or its backups, the worst first.
fn storage_troubles(app: &App) -> Vec<String> {
    let mut troubles = Vec::new();
    let health = app.ledger.health();
    if let Err(failure) = app.ledger.check() {
        troubles.push(format!("Nothing can be saved: {failure}"));
    }
    if let Err(loss) = health.check_whole() {
        troubles.push(format!("Some records cannot be read: {loss}"));
    }
    if let Some(failure) = &*app.backup_failure.lock() {
        troubles.push(format!("The last backup failed: {failure}"));
    }
    if let Some(last) = health.mended().last() {
        troubles.push(format!("{last}. If this happens again, replace the disk"));
    }
    troubles
}
