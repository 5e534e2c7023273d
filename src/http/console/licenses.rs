//! Finding a license, and adding, editing or withdrawing one or its board actions by hand.

use askama::Template;
use jiff::civil::Date;
use serde_json::Value;

use super::{
    ConsoleLayout, ConsoleRequest, ConsoleResponse, FormFields, ListItem, form::name_of,
    license_form, request::format_time,
};
use crate::{
    app::commands,
    domain::{
        access::Caller,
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
/// Stands in the path, in place of a code, on the page that adds a license.
const NEW: &str = "new";

#[derive(Template)]
#[template(path = "console/licenses.html", config = "assets/askama.toml")]
struct LicensesPage {
    frame: Frame,
    layout: ConsoleLayout,
    heading: &'static str,
    items: Vec<ListItem>,
}

#[derive(Template)]
#[template(path = "console/license.html", config = "assets/askama.toml")]
struct LicensePage<'a> {
    frame: Frame,
    layout: ConsoleLayout,
    license: Option<License>,
    /// The values in the license form.
    form: FormFields,
    /// The code and the credential of each license type.
    types: Vec<(&'a str, &'a str)>,
    save_label: &'static str,
    private_details: Option<PrivateDetails>,
    today: Date,
    history: Vec<ListItem>,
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

fn item(license: &License) -> ListItem {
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
    ListItem {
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

fn newest(snapshot: &Snapshot, query: &Query, count: usize) -> Result<Vec<ListItem>, Problem> {
    snapshot
        .newest(Space::Public, query, Seq::MAX, count)?
        .iter()
        .map(|entry| Ok(item(&entry.parse()?)))
        .collect()
}

/// Lists the licenses that were changed last.
pub fn recent(snapshot: &Snapshot, count: usize) -> Result<Vec<ListItem>, Problem> {
    newest(snapshot, &Query::kind(License::KIND), count)
}

/// Finds licenses by a code, an NPI, or words about their holder.
fn search(
    request: &ConsoleRequest,
    snapshot: &Snapshot,
    words: &str,
) -> Result<Vec<ListItem>, Problem> {
    // An application is no part of a provider, so only its code finds it.
    if let Ok(code) = words.parse::<LicenseCode>()
        && let Some(application) =
            License::get(snapshot, code.as_str())?.filter(|license| !license.is_public())
    {
        return Ok(vec![item(&application)]);
    }
    let mut subjects: Vec<Subject> = words.parse().into_iter().collect();
    if subjects.is_empty() {
        let words = practitioner::without_separators(words);
        // Staff must also find the providers who are hidden from the public.
        let visibility = Caller::operator(None).visibility();
        let search = practitioner::parse_search(
            ResourceType::Practitioner,
            &[("_content", &words), ("_count", "20")],
            request.context.app.clock.now(),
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

pub fn list(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let snapshot = request.context.app.ledger.snapshot();
    let (frame, layout) = request.layout("Licenses", "/licenses");
    let (heading, items) = match request.fields.filled("q") {
        Some(words) => ("Found", search(request, &snapshot, words)?),
        None if request.fields.has("overdue", true) => {
            let overdue = License::expiring(Date::MIN..utc_date(request.context.app.clock.now()));
            (
                "Active, though their expiration month has passed",
                newest(&snapshot, &overdue, MOST_SHOWN)?,
            )
        }
        None => ("Changed last", recent(&snapshot, MOST_SHOWN)?),
    };
    ConsoleResponse::page(&LicensesPage {
        frame,
        layout,
        heading,
        items,
    })
}

/// Reads the license that the path names. It gives `None` on the page that adds one.
fn stored(request: &ConsoleRequest, snapshot: &Snapshot) -> Result<Option<Entry>, Problem> {
    let Some(text) = request.segments.first().filter(|text| *text != NEW) else {
        return Ok(None);
    };
    let not_found = || Problem::not_found("no such license is on file");
    let code: LicenseCode = text.parse().map_err(|_| not_found())?;
    let entry = snapshot.get(&License::key(code.as_str()))?;
    Ok(Some(entry.ok_or_else(not_found)?))
}

fn revision_item(revision: Revision) -> ListItem {
    let shown = |value: &Value| value.as_str().unwrap_or("nothing").to_owned();
    let changes = revision.changes.iter().map(|change| {
        let field = change.field.replace('_', " ");
        if change.from.is_null() {
            format!("{field}: {}", shown(&change.to))
        } else {
            format!("{field}: {} → {}", shown(&change.from), shown(&change.to))
        }
    });
    let origin = revision
        .origin
        .map_or(String::new(), |origin| format!(" · {origin}"));
    ListItem {
        title: format!("{}{origin}", format_time(revision.time)),
        lines: vec![changes.collect::<Vec<_>>().join("; ")],
        ..ListItem::default()
    }
}

pub fn page(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let snapshot = request.context.app.ledger.snapshot();
    let entry = stored(request, &snapshot)?;
    let license: Option<License> = entry.as_ref().map(Entry::parse).transpose()?;
    // After a refused save, the form keeps what was typed.
    let form = match license.as_ref().zip(entry) {
        Some((license, entry)) if !request.fields.has("action", "save") => {
            license_form::filled_from(license, entry.header.version)
        }
        _ => request.fields.clone(),
    };
    let code = license.as_ref().map(|license| &license.stated.code);
    let history = match code {
        Some(code) => screening::history(&snapshot, code)?,
        None => Vec::new(),
    };
    let (frame, layout) = request.layout(
        code.map_or("Add a license", LicenseCode::as_str),
        "/licenses",
    );
    let mut types: Vec<_> = request
        .context
        .app
        .license_types
        .all()
        .into_iter()
        .collect();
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
    let today = utc_date(request.context.app.clock.now());
    let history = history.into_iter().rev().map(revision_item).collect();
    ConsoleResponse::page(&LicensePage {
        frame,
        layout,
        form,
        types,
        save_label,
        private_details,
        today,
        history,
        license,
    })
}

/// Takes any of the forms on a license's page. The field `action` says which was sent.
pub fn save(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let fields = &request.fields;
    let entry = stored(request, &request.context.app.ledger.snapshot())?;
    let earlier = match entry {
        Some(entry) => Some(entry.parse::<License>()?.stated),
        None => None,
    };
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
            let stated =
                license_form::statement(fields, earlier, &request.context.app.license_types)?;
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
    let version_field = if action == "withdraw" {
        "id"
    } else {
        "version"
    };
    let version = fields.optional(version_field)?;
    let path = format!("/licenses/{code}?saved=true");
    let edit = Edit {
        code,
        change,
        version,
        person: request.session.name.clone(),
    };
    commands::edit_license(&request.context.app, &request.session.caller, edit)?;
    Ok(ConsoleResponse::Redirect(path))
}
