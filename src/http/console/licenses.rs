//! Finding a license, and adding, editing or withdrawing one or its board actions by hand.

use askama::Template;
use jiff::civil::Date;
use serde_json::Value;

use super::{
    ConsoleLayout, ConsoleRequest, ConsoleResponse, Fields, Item, form::name_of, license_form,
    visit::when,
};
use crate::{
    app::commands,
    domain::{
        directory::{
            self,
            licenses::{Edit, HandChange},
        },
        fhir_search::Reader,
        registry::{
            ActionKind, License, LicenseCode, LicenseStatus, PrivateDetails, Provider, Standing,
            Statement, Subject,
        },
    },
    fhir::ResourceType,
    http::{
        pages::{Frame, practitioner},
        support::Problem,
    },
    services::screening::{self, Revision},
    storage::{
        index::Query,
        ledger::{Record, Records, Snapshot},
        log::{Entry, Seq, Space},
    },
    system::clock::utc_date,
};

const MOST_SHOWN: usize = 50;
const NEW: &str = "new";

#[derive(Template)]
#[template(path = "console/licenses.html", config = "assets/askama.toml")]
struct ListPage {
    frame: Frame,
    desk: ConsoleLayout,
    heading: &'static str,
    items: Vec<Item>,
}

#[derive(Template)]
#[template(path = "console/license.html", config = "assets/askama.toml")]
struct Page<'a> {
    frame: Frame,
    desk: ConsoleLayout,
    license: Option<License>,
    /// What the form holds.
    form: Fields,
    types: Vec<(&'a str, &'a str)>,
    save_label: &'static str,
    private_details: Option<PrivateDetails>,
    today: Date,
    history: Vec<Item>,
}

fn badge(license: &License) -> (&'static str, String) {
    let tone = match license.standing() {
        Standing::Good => "good",
        Standing::Barred => "barred",
        Standing::Lapsed => "lapsed",
        Standing::Restricted | Standing::Review => "review",
        Standing::Unknown => "unknown",
    };
    (tone, license.label().into())
}

fn item(license: &License) -> Item {
    let Statement {
        code,
        first_name,
        last_name,
        board_status,
        ..
    } = &license.stated;
    let board_word = if board_status.is_empty() {
        String::new()
    } else {
        format!("“{board_status}” · ")
    };
    Item {
        title: format!("{code} {first_name} {last_name}"),
        link: Some(format!("/licenses/{code}")),
        lines: vec![format!(
            "{board_word}{} · {}",
            license.origin, license.last_stored
        )],
        badge: Some(badge(license)),
        text: None,
    }
}

fn newest(snapshot: &Snapshot, query: &Query, count: usize) -> Result<Vec<Item>, Problem> {
    snapshot
        .newest(Space::Public, query, Seq::MAX, count)?
        .iter()
        .map(|entry| Ok(item(&entry.parse()?)))
        .collect()
}

pub fn recent(snapshot: &Snapshot, count: usize) -> Result<Vec<Item>, Problem> {
    newest(snapshot, &Query::kind(License::KIND), count)
}

fn found(visit: &ConsoleRequest, snapshot: &Snapshot, words: &str) -> Result<Vec<Item>, Problem> {
    // An application is no part of a provider, so only its code finds it.
    if let Ok(code) = words.parse::<LicenseCode>()
        && let Some(application) =
            License::get(snapshot, code.as_str())?.filter(|license| !license.is_public())
    {
        return Ok(vec![item(&application)]);
    }
    let mut subjects: Vec<Subject> = words.parse().into_iter().collect();
    if subjects.is_empty() {
        let (words, visibility) = (
            practitioner::plain(words),
            crate::domain::access::Caller::operator(None).visibility(),
        );
        let search = practitioner::parse(
            ResourceType::Practitioner,
            &[("_content", &words), ("_count", "20")],
            visit.app.clock.now(),
        )?;
        for found in Reader::new(snapshot, &visibility).search(&search)?.matches {
            subjects.extend(directory::subjects_of(&found.shown.json()?));
        }
    }
    Ok(Provider::gather(snapshot, &subjects)?
        .licenses
        .iter()
        .map(item)
        .collect())
}

pub fn list(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (snapshot, (frame, desk)) = (
        visit.app.ledger.snapshot(),
        visit.desk("Licenses", "/licenses"),
    );
    let (heading, items) = match visit.fields.filled("q") {
        Some(words) => ("Found", found(visit, &snapshot, words)?),
        None if visit.fields.has("overdue", true) => {
            let overdue = License::expiring(Date::MIN..utc_date(visit.app.clock.now()));
            (
                "Active, though their expiration month has passed",
                newest(&snapshot, &overdue, MOST_SHOWN)?,
            )
        }
        None => ("Changed last", recent(&snapshot, MOST_SHOWN)?),
    };
    ConsoleResponse::page(&ListPage {
        frame,
        desk,
        heading,
        items,
    })
}

/// `None` for the page that adds one.
fn stored(visit: &ConsoleRequest, snapshot: &Snapshot) -> Result<Option<Entry>, Problem> {
    let find = |text: &String| {
        let entry = text
            .parse()
            .ok()
            .map(|code: LicenseCode| snapshot.get(&License::key(code.as_str())))
            .transpose()?;
        entry
            .flatten()
            .ok_or_else(|| Problem::not_found("no such license is on file"))
    };
    visit
        .segments
        .iter()
        .find(|code| *code != NEW)
        .map(find)
        .transpose()
}

fn revision(revision: Revision) -> Item {
    let shown = |value: &Value| value.as_str().unwrap_or("nothing").to_owned();
    let changes = revision
        .changes
        .iter()
        .map(|change| match change.field.replace('_', " ") {
            field if change.from.is_null() => format!("{field}: {}", shown(&change.to)),
            field => format!("{field}: {} → {}", shown(&change.from), shown(&change.to)),
        });
    let origin = revision
        .origin
        .map_or(String::new(), |origin| format!(" · {origin}"));
    Item {
        title: format!("{}{origin}", when(revision.time)),
        lines: vec![changes.collect::<Vec<_>>().join("; ")],
        ..Item::default()
    }
}

pub fn page(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let snapshot = visit.app.ledger.snapshot();
    let entry = stored(visit, &snapshot)?;
    let license: Option<License> = entry.as_ref().map(Entry::parse).transpose()?;
    let form = match license.as_ref().zip(entry) {
        Some((license, entry)) if !visit.fields.has("action", "save") => {
            license_form::filled_from(license, entry.header.version)
        }
        _ => visit.fields.clone(),
    };
    let code = license.as_ref().map(|license| &license.stated.code);
    let history = code
        .map(|code| screening::history(&snapshot, code))
        .transpose()?
        .unwrap_or_default();
    let (frame, desk) = visit.desk(
        code.map_or("Add a license", LicenseCode::as_str),
        "/licenses",
    );
    let mut types: Vec<_> = visit.app.license_types.all().into_iter().collect();
    types.sort_by_key(|(_, credential)| *credential);
    let private_details = match code {
        Some(code) => {
            PrivateDetails::get(&snapshot, code.as_str())?.filter(|details| !details.is_empty())
        }
        None => None,
    };
    let save_label = match &license {
        None => "Add",
        Some(license) if license.withdrawn_on.is_some() => "Save, and put it back",
        Some(_) => "Save",
    };
    let today = utc_date(visit.app.clock.now());
    let history = history.into_iter().rev().map(revision).collect();
    ConsoleResponse::page(&Page {
        frame,
        desk,
        form,
        types,
        save_label,
        private_details,
        today,
        history,
        license,
    })
}

pub fn save(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let fields = &visit.fields;
    let entry = stored(visit, &visit.app.ledger.snapshot())?;
    let earlier = entry
        .map(|entry| entry.parse::<License>())
        .transpose()?
        .map(|license| license.stated);
    let action = fields.get("action");
    let (code, change) = match (action, earlier) {
        ("withdraw", Some(earlier)) => (earlier.code, HandChange::Withdraw),
        ("add-action", Some(earlier)) => (
            earlier.code,
            HandChange::AddAction(license_form::board_action(fields)?),
        ),
        ("end-action", Some(earlier)) => (
            earlier.code,
            HandChange::EndAction(fields.required("position")?),
        ),
        ("remove-action", Some(earlier)) => (
            earlier.code,
            HandChange::RemoveAction(fields.required("position")?),
        ),
        (_, earlier) => {
            let stated = license_form::statement(fields, earlier, &visit.app.license_types)?;
            let allows_other_name = fields.has("same_person", true);
            (
                stated.code.clone(),
                HandChange::Restate {
                    stated: stated.into(),
                    allows_other_name,
                },
            )
        }
    };
    // The form that confirms a withdrawal is shared with other pages, and calls its one value `id`.
    let version = fields.optional(if action == "withdraw" {
        "id"
    } else {
        "version"
    })?;
    let path = format!("/licenses/{code}?saved=true");
    let edit = Edit {
        code,
        change,
        version,
        person: visit.session.name.clone(),
    };
    commands::edit_license(&visit.app, &visit.session.caller, edit)?;
    Ok(ConsoleResponse::Elsewhere(path))
}
