//! Finding a license, and adding, editing or withdrawing one by hand.

use askama::Template;
use jiff::civil::Date;
use serde_json::Value;

use super::{
    Desk, Fields, Frame, Item, Problem, Shown, Visit,
    form::{choice, name_of},
    visit::when,
};
use crate::{
    api::pages::practitioner,
    clock::utc_date,
    commands,
    directory::{self, facts::Edit},
    fhir::ResourceType,
    ingest::Meaning,
    ledger::{Record, Records, Snapshot},
    registry::{License, LicenseCode, Provider, Statement, Status, Subject, Verdict},
    resources::Reader,
    screening::{self, Revision},
    search::Query,
    store::{Entry, Seq, Space},
};

const MOST_SHOWN: usize = 50;
const NEW: &str = "new";

pub const MEANINGS: [(Meaning, &str); 7] = [
    (Meaning::Active, "Active"),
    (Meaning::ActiveWithRestrictions, "Active, with restrictions"),
    (Meaning::Expired, "Expired"),
    (Meaning::Revoked, "Revoked"),
    (Meaning::Deceased, "Deceased"),
    (Meaning::Inactive, "Not active, such as retired"),
    (Meaning::Review, "Under review, such as suspended"),
];

#[derive(Template)]
#[template(path = "console/licenses.html")]
struct ListPage {
    frame: Frame,
    desk: Desk,
    heading: &'static str,
    items: Vec<Item>,
}

#[derive(Template)]
#[template(path = "console/license.html")]
struct Page<'a> {
    frame: Frame,
    desk: Desk,
    license: Option<License>,
    /// What the form holds.
    form: Fields,
    types: Vec<(&'a str, &'a str)>,
    history: Vec<Item>,
}

fn badge(license: &License) -> (&'static str, String) {
    let tone = match license.verdict() {
        Verdict::Published(Status::Active) => "good",
        Verdict::Published(Status::Revoked | Status::Deceased) => "barred",
        Verdict::Published(Status::Expired) => "lapsed",
        _ => "review",
    };
    let published =
        MEANINGS.iter().find(|(meaning, _)| meaning.verdict() == license.verdict() && license.document().is_some());
    let otherwise = if license.withdrawn_on.is_some() { "Withdrawn" } else { "Not published" };
    (tone, published.map_or(otherwise, |(_, words)| words).into())
}

fn item(license: &License) -> Item {
    let Statement { code, first_name, last_name, board_status, .. } = &license.stated;
    Item {
        title: format!("{code} {first_name} {last_name}"),
        link: Some(format!("/licenses/{code}")),
        lines: vec![format!("“{board_status}” · {} · {}", license.origin, license.last_stored)],
        badge: Some(badge(license)),
        text: None,
    }
}

fn newest(snapshot: &Snapshot, query: &Query, count: usize) -> Result<Vec<Item>, Problem> {
    snapshot.newest(Space::Public, query, Seq::MAX, count)?.iter().map(|entry| Ok(item(&entry.parse()?))).collect()
}

pub fn recent(snapshot: &Snapshot, count: usize) -> Result<Vec<Item>, Problem> {
    newest(snapshot, &Query::kind(License::KIND), count)
}

fn found(visit: &Visit, snapshot: &Snapshot, words: &str) -> Result<Vec<Item>, Problem> {
    let mut subjects: Vec<Subject> = words.parse().into_iter().collect();
    if subjects.is_empty() {
        let (words, sight) = (practitioner::plain(words), crate::access::Caller::operator(None).sight());
        let search = practitioner::parse(
            ResourceType::Practitioner,
            &[("_content", &words), ("_count", "20")],
            visit.appliance.clock.now(),
        )?;
        for found in Reader::new(snapshot, &sight).search(&search)?.matches {
            subjects.extend(directory::subjects_of(&found.shown.json()?));
        }
    }
    Ok(Provider::gather(snapshot, &subjects)?.licenses.iter().map(item).collect())
}

pub fn list(visit: &Visit) -> Result<Shown, Problem> {
    let (snapshot, (frame, desk)) = (visit.appliance.ledger.snapshot(), visit.desk("Licenses", "/licenses"));
    let (heading, items) = match visit.fields.filled("q") {
        Some(words) => ("Found", found(visit, &snapshot, words)?),
        None if visit.fields.has("overdue", true) => {
            let overdue = License::expiring(Date::MIN..utc_date(visit.appliance.clock.now()));
            ("Active, though their expiration month has passed", newest(&snapshot, &overdue, MOST_SHOWN)?)
        }
        None => ("Changed last", recent(&snapshot, MOST_SHOWN)?),
    };
    Shown::page(&ListPage { frame, desk, heading, items })
}

/// `None` for the page that adds one.
fn stored(visit: &Visit, snapshot: &Snapshot) -> Result<Option<Entry>, Problem> {
    let find = |text: &String| {
        let entry =
            text.parse().ok().map(|code: LicenseCode| snapshot.get(&License::key(code.as_str()))).transpose()?;
        entry.flatten().ok_or_else(|| Problem::not_found("no such license is on file"))
    };
    visit.segments.iter().find(|code| *code != NEW).map(find).transpose()
}

fn as_form(license: &License, version: u64) -> Fields {
    let (stated, day) = (&license.stated, |day: Option<Date>| day.map(|day| day.to_string()));
    let meaning = MEANINGS.iter().find(|(meaning, _)| meaning.verdict() == stated.verdict);
    // Words that only repeat the status would go on saying it after the status is changed.
    let own_words = Some(stated.board_status.clone()).filter(|_| matches!(stated.verdict, Verdict::Withheld(_)));
    let fields = [
        ("version", Some(version.to_string())),
        ("first_name", Some(stated.first_name.clone())),
        ("last_name", Some(stated.last_name.clone())),
        ("status", meaning.map(|(meaning, _)| name_of(meaning))),
        ("board_status", own_words),
        ("npi", license.roster_npi.map(String::from)),
        ("issued_by", stated.issued_by.clone()),
        ("date_issued", day(stated.date_issued)),
        ("expiration_date", day(stated.date_expires)),
    ];
    fields.into_iter().map(|(name, value)| (name, value.unwrap_or_default())).collect()
}

fn revision(revision: Revision) -> Item {
    let shown = |value: &Value| value.as_str().unwrap_or("nothing").to_owned();
    let changes = revision.changes.iter().map(|change| match change.field.replace('_', " ") {
        field if change.from.is_null() => format!("{field}: {}", shown(&change.to)),
        field => format!("{field}: {} → {}", shown(&change.from), shown(&change.to)),
    });
    let origin = revision.origin.map_or(String::new(), |origin| format!(" · {origin}"));
    Item {
        title: format!("{}{origin}", when(revision.time)),
        lines: vec![changes.collect::<Vec<_>>().join("; ")],
        ..Item::default()
    }
}

pub fn page(visit: &Visit) -> Result<Shown, Problem> {
    let snapshot = visit.appliance.ledger.snapshot();
    let entry = stored(visit, &snapshot)?;
    let license: Option<License> = entry.as_ref().map(Entry::parse).transpose()?;
    let form = match license.as_ref().zip(entry) {
        Some((license, entry)) if !visit.fields.has("action", "save") => as_form(license, entry.header.version),
        _ => visit.fields.clone(),
    };
    let code = license.as_ref().map(|license| &license.stated.code);
    let history = code.map(|code| screening::history(&snapshot, code)).transpose()?.unwrap_or_default();
    let (frame, desk) = visit.desk(code.map_or("Add a license", LicenseCode::as_str), "/licenses");
    let mut types: Vec<_> = visit.appliance.license_types.all().into_iter().collect();
    types.sort_by_key(|(_, credential)| *credential);
    Shown::page(&Page { frame, desk, form, types, history: history.into_iter().rev().map(revision).collect(), license })
}

fn statement(visit: &Visit, earlier: Option<Statement>) -> Result<Statement, Problem> {
    let fields = &visit.fields;
    let text = |name| fields.filled(name).map(|text| text.split_whitespace().collect::<Vec<_>>().join(" "));
    let (code, credential, former_last_name) = match &earlier {
        Some(earlier) => (earlier.code.clone(), earlier.credential.clone(), earlier.former_last_name.clone()),
        None => {
            let [state, kind, number] = ["state", "type", "number"].map(|name| fields.get(name).trim());
            let code = LicenseCode::new(state, kind, number).map_err(Problem::bad_request)?;
            let credential = visit.appliance.license_types.credential(&code).map_err(Problem::bad_request)?;
            (code, credential.into(), None)
        }
    };
    let meaning: Meaning = choice(&fields.required::<String>("status")?)?;
    // The board's earlier words stay with the earlier status, and with no other.
    let earlier_words = earlier.map(|earlier| (earlier.verdict == meaning.verdict(), earlier.board_status));
    let board_status = match (text("board_status"), earlier_words) {
        (None, Some((true, words))) => words,
        (Some(typed), Some((false, words))) if typed == words => name_of(meaning),
        (Some(typed), _) if meaning.contradicts(&typed) => {
            return Err(Problem::bad_request(format!(
                "the board's word {typed:?} means another status than the one chosen"
            )));
        }
        (typed, _) => typed.unwrap_or_else(|| name_of(meaning)),
    };
    let (date_issued, date_expires) = (fields.optional("date_issued")?, fields.optional("expiration_date")?);
    if date_issued.zip(date_expires).is_some_and(|(issued, expires): (Date, Date)| expires < issued) {
        return Err(Problem::bad_request("the license would expire before it was issued"));
    }
    Ok(Statement {
        first_name: text("first_name").unwrap_or_default(),
        last_name: text("last_name").ok_or_else(|| Problem::bad_request("the last name is missing"))?,
        verdict: meaning.verdict(),
        npi: fields.optional("npi")?,
        issued_by: text("issued_by"),
        created_at: None,
        updated_at: None,
        code,
        credential,
        former_last_name,
        board_status,
        date_issued,
        date_expires,
    })
}

pub fn save(visit: &Visit) -> Result<Shown, Problem> {
    let earlier =
        stored(visit, &visit.appliance.ledger.snapshot())?.map(|entry| entry.parse::<License>()).transpose()?;
    let (code, stated, version) = match earlier {
        Some(earlier) if visit.fields.has("action", "withdraw") => {
            (earlier.stated.code, None, visit.fields.optional("id")?)
        }
        earlier => {
            let stated = statement(visit, earlier.map(|license| license.stated))?;
            (stated.code.clone(), Some(stated), visit.fields.optional("version")?)
        }
    };
    let (path, person) = (format!("/licenses/{code}?saved=true"), visit.session.name.clone());
    commands::edit_license(
        &visit.appliance,
        &visit.session.caller,
        Edit { code, stated, version, person, allows_other_name: visit.fields.has("same_person", true) },
    )?;
    Ok(Shown::Elsewhere(path))
}
