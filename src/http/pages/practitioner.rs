//! A Practitioner in plain words, for both the list and the provider's page.

use jiff::Timestamp;
use serde_json::Value;

use crate::{
    domain::{
        access::{Caller, Permissions},
        directory,
        fhir_search::{Handling, Reader, Search, Visibility},
        registry::{Provider, Standing},
    },
    fhir::{ResourceType, items, text},
    http::support::{Call, Problem},
};

const MOST_ROLES: &str = "50";
pub const STANDINGS: [Standing; 6] = [
    Standing::Good,
    Standing::Restricted,
    Standing::Lapsed,
    Standing::Review,
    Standing::Barred,
    Standing::Unknown,
];

/// A Practitioner of unknown standing carries none.
pub fn standing_parameter(standing: &str) -> (&'static str, &str) {
    if standing == "unknown" {
        ("standing:missing", "true")
    } else {
        ("standing", standing)
    }
}

/// Names everyone of one standing, for a filter or a chart. One provider is shown with the cause instead.
pub fn label(standing: &Standing) -> &'static str {
    match standing {
        Standing::Good => "In good standing",
        Standing::Restricted => "Active, with restrictions",
        Standing::Lapsed => "No active license",
        Standing::Review => "Suspended or not verified",
        Standing::Barred => "Revoked, excluded or deceased",
        Standing::Unknown => "No license on file",
    }
}

/// A provider's public standing, with its cause. A directory that this one follows may know of a worse one.
pub fn standing_and_cause(provider: &Provider, practitioner: &Value) -> (Standing, String) {
    let own = provider.standing();
    let followed = directory::standing_of(practitioner);
    if followed < own {
        (followed, label(&followed).into())
    } else {
        (own, provider.cause())
    }
}

/// The public's, and no more than a token's scopes allow.
pub fn visibility(call: &Call) -> Result<Visibility, Problem> {
    call.context
        .caller
        .may(Permissions::READ, ResourceType::Practitioner)?;
    let (mut public, own) = (
        Caller::anonymous(None).visibility(),
        call.context.caller.visibility(),
    );
    public.kinds.retain(|kind| own.kinds.contains(kind));
    Ok(public)
}

pub fn parse(
    kind: ResourceType,
    parameters: &[(&str, &str)],
    now: Timestamp,
) -> Result<Search, Problem> {
    let given = parameters
        .iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|&(name, value)| (name.into(), value.into()));
    Ok(Search::parse(
        kind,
        &given.collect::<Vec<_>>(),
        Handling {
            base: "",
            now,
            is_lenient: false,
        },
    )?)
}

/// So that what is typed is not read as FHIR's separators.
pub fn plain(typed: &str) -> String {
    typed.replace([',', '|', '$', '\\'], " ").trim().into()
}

pub fn joined<'a>(parts: impl IntoIterator<Item = &'a Value>, separator: &str) -> String {
    parts
        .into_iter()
        .flat_map(items)
        .filter_map(text)
        .collect::<Vec<_>>()
        .join(separator)
}

pub fn name(practitioner: &Value) -> String {
    let names = items(&practitioner["name"]);
    let rank = |name: &&Value| {
        (
            name["use"] == "old" || name["use"] == "maiden",
            name["use"] != "official",
        )
    };
    let name = names.iter().min_by_key(rank).unwrap_or(&Value::Null);
    match (
        joined([&name["given"], &name["family"]], " "),
        joined([&name["suffix"]], ", "),
    ) {
        (plain, _) if plain.is_empty() => text(&name["text"]).unwrap_or("Name not given").into(),
        (plain, suffix) if suffix.is_empty() => plain,
        (plain, suffix) => format!("{plain}, {suffix}"),
    }
}

/// Those that have begun, and not ended.
pub fn roles(reader: &Reader, id: &str, now: Timestamp) -> Result<Vec<Value>, Problem> {
    if reader.check_reach(ResourceType::PractitionerRole).is_err() {
        return Ok(Vec::new());
    }
    let search = parse(
        ResourceType::PractitionerRole,
        &[
            ("practitioner", &format!("Practitioner/{id}")),
            ("_count", MOST_ROLES),
        ],
        now,
    )?;
    let mut roles = reader
        .search(&search)?
        .matches
        .iter()
        .map(|found| found.shown.json())
        .collect::<Result<Vec<_>, _>>()?;
    let has_ended = |role: &Value| {
        text(&role["period"]["end"])
            .and_then(crate::fhir::TimeRange::parse)
            .is_some_and(|end| end.end < now.as_microsecond())
    };
    let is_ahead = |role: &Value| {
        text(&role["period"]["start"])
            .and_then(crate::fhir::TimeRange::parse)
            .is_some_and(|start| start.start > now.as_microsecond())
    };
    roles.retain(|role| role["active"] != false && !has_ended(role) && !is_ahead(role));
    Ok(roles)
}

pub fn specialties(role: &Value) -> impl Iterator<Item = &str> {
    items(&role["specialty"])
        .iter()
        .filter_map(|concept| text(&concept["text"]).or(text(&concept["coding"][0]["display"])))
}
