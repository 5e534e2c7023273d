//! Finds FHIR Practitioners and puts them in plain words, for the public pages and the console.

use jiff::Timestamp;
use serde_json::Value;

use crate::{
    domain::{
        access::{Caller, Permissions},
        directory,
        fhir_search::{Reader, Search, SearchOptions, Visibility},
        registry::{Provider, Standing},
    },
    fhir::{ResourceType, TimeRange, items, text},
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

/// Gives the search parameter that finds everyone of a standing. A Practitioner of unknown standing
/// carries none, so that one is a search for its absence.
pub fn standing_parameter(standing: &str) -> (&'static str, &str) {
    if standing == "unknown" {
        ("standing:missing", "true")
    } else {
        ("standing", standing)
    }
}

/// Describes everyone of one standing, for a filter or a chart. A single provider is shown with the
/// cause instead.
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

/// Gives a provider's public standing, with its cause. If a directory that this one follows reports
/// a worse standing, that one is given.
pub fn standing_and_cause(provider: &Provider, practitioner: &Value) -> (Standing, String) {
    let own = provider.standing();
    let followed = directory::standing_of(practitioner);
    if followed < own {
        (followed, label(&followed).into())
    } else {
        (own, provider.cause())
    }
}

/// Gives what a public page may show: what an anonymous caller sees, narrowed by the scopes of any
/// token that was sent. A token never makes a page show more.
pub fn visibility(call: &Call) -> Result<Visibility, Problem> {
    let caller = &call.context.caller;
    caller.may(Permissions::READ, ResourceType::Practitioner)?;
    let mut public = Caller::anonymous(None).visibility();
    let own = caller.visibility();
    public.kinds.retain(|kind| own.kinds.contains(kind));
    Ok(public)
}

/// Makes a FHIR search of the parameters that have a value.
pub fn parse_search(
    kind: ResourceType,
    parameters: &[(&str, &str)],
    now: Timestamp,
) -> Result<Search, Problem> {
    let filled: Vec<_> = parameters
        .iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|&(name, value)| (name.into(), value.into()))
        .collect();
    let handling = SearchOptions {
        base: "",
        now,
        is_lenient: false,
    };
    Ok(Search::parse(kind, &filled, handling)?)
}

/// Replaces FHIR's search separators with spaces, so that what a person types is taken as text.
pub fn without_separators(typed: &str) -> String {
    typed.replace([',', '|', '$', '\\'], " ").trim().into()
}

/// Joins the strings among `parts`, each of which may be a string, an array or absent.
pub fn joined<'a>(parts: impl IntoIterator<Item = &'a Value>, separator: &str) -> String {
    parts
        .into_iter()
        .flat_map(items)
        .filter_map(text)
        .collect::<Vec<_>>()
        .join(separator)
}

/// Gives a FHIR person's name for display, preferring a current and official one.
pub fn name(practitioner: &Value) -> String {
    let names = items(&practitioner["name"]);
    // The lowest rank wins, and false is lower than true.
    let rank = |name: &&Value| {
        let is_former = name["use"] == "old" || name["use"] == "maiden";
        let is_unofficial = name["use"] != "official";
        (is_former, is_unofficial)
    };
    let name = names.iter().min_by_key(rank).unwrap_or(&Value::Null);
    let full_name = joined([&name["given"], &name["family"]], " ");
    let suffix = joined([&name["suffix"]], ", ");
    if full_name.is_empty() {
        text(&name["text"]).unwrap_or("Name not given").into()
    } else if suffix.is_empty() {
        full_name
    } else {
        format!("{full_name}, {suffix}")
    }
}

/// Finds a Practitioner's roles that are active, have begun, and have not ended.
pub fn roles(reader: &Reader, id: &str, now: Timestamp) -> Result<Vec<Value>, Problem> {
    if reader.check_reach(ResourceType::PractitionerRole).is_err() {
        return Ok(Vec::new());
    }
    let search = parse_search(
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
            .and_then(TimeRange::parse)
            .is_some_and(|end| end.end < now.as_microsecond())
    };
    let is_ahead = |role: &Value| {
        text(&role["period"]["start"])
            .and_then(TimeRange::parse)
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
