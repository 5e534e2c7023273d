//! The API's parameters and their rules.

use serde::Serialize;

use crate::domain::registry::{
    nppes_search::{Criteria, Purpose, Wanted},
    plain,
};

const NAMES: [&str; 3] = ["first_name", "last_name", "organization_name"];
const ADDRESS: [&str; 4] = ["state", "city", "postal_code", "country_code"];
const OTHERS: [&str; 10] = [
    "version",
    "number",
    "enumeration_type",
    "taxonomy_description",
    "use_first_name_alias",
    "name_purpose",
    "address_purpose",
    "limit",
    "skip",
    "pretty",
];

#[derive(Serialize)]
pub struct Fault {
    description: String,
    field: String,
    number: &'static str,
}

fn fault<T>(field: &str, number: &'static str, description: &str) -> Result<T, Fault> {
    Err(Fault {
        description: description.into(),
        field: field.into(),
        number,
    })
}

/// The criteria, and how many results to skip and to give.
pub fn parse(parameters: &[(String, String)]) -> Result<(Criteria, usize, usize), Fault> {
    let get = |wanted: &str| {
        parameters
            .iter()
            .find(|(name, _)| name == wanted)
            .map(|(_, value)| value.trim())
            .filter(|value| !value.is_empty())
    };
    if get("version") != Some("2.1") {
        return fault("version", "17", "Unsupported version: use version=2.1");
    }
    let is_known = |name: &str| {
        NAMES
            .iter()
            .chain(&ADDRESS)
            .chain(&OTHERS)
            .any(|known| *known == name)
    };
    if let Some((name, _)) = parameters
        .iter()
        .find(|(name, value)| !value.is_empty() && !is_known(name))
    {
        return fault(name, "02", "This is not a search criterion");
    }
    let wanted = |name: &str| match get(name).map(|text| (text.strip_suffix('*'), text)) {
        Some((Some(start), _)) if plain(start).chars().count() < 2 => fault(
            name,
            "03",
            "A wildcard needs at least two characters before it",
        ),
        // A five-digit ZIP code finds the nine-digit ones in it.
        Some((start, text)) => Ok(Some(Wanted::new(
            text,
            start.is_some() || name == "postal_code",
        ))),
        None => Ok(None),
    };
    let choice = |name: &str| get(name).map(str::to_ascii_uppercase).unwrap_or_default();
    let number = |name: &str, default: usize| {
        get(name).map_or(Ok(default), |text| {
            text.parse()
                .or_else(|_| fault(name, "05", "This must be a whole number"))
        })
    };

    let mut criteria = Criteria {
        is_organization: match &*choice("enumeration_type") {
            "" => None,
            kind @ ("NPI-1" | "NPI-2") => Some(kind == "NPI-2"),
            _ => return fault("enumeration_type", "05", "This must be NPI-1 or NPI-2"),
        },
        purposes: match &*choice("address_purpose") {
            "" => vec![Purpose::Mailing, Purpose::Primary, Purpose::Secondary],
            "LOCATION" => vec![Purpose::Primary, Purpose::Secondary],
            "MAILING" => vec![Purpose::Mailing],
            "PRIMARY" => vec![Purpose::Primary],
            "SECONDARY" => vec![Purpose::Secondary],
            _ => {
                return fault(
                    "address_purpose",
                    "05",
                    "This must be LOCATION, MAILING, PRIMARY or SECONDARY",
                );
            }
        },
        names_official: match &*choice("name_purpose") {
            purpose @ ("" | "PROVIDER" | "AO") => purpose == "AO",
            _ => return fault("name_purpose", "05", "This must be AO or Provider"),
        },
        first_name: wanted(NAMES[0])?,
        last_name: wanted(NAMES[1])?,
        organization_name: wanted(NAMES[2])?,
        taxonomy: get("taxonomy_description").map(|text| text.trim_end_matches('*').into()),
        address: [
            wanted(ADDRESS[0])?,
            wanted(ADDRESS[1])?,
            wanted(ADDRESS[2])?,
            wanted(ADDRESS[3])?,
        ],
        npi: None,
    };
    let (mut skip, mut limit) = (
        number("skip", 0)?.min(1_000),
        number("limit", 10)?.clamp(1, 200),
    );
    match get("number").map(|text| {
        (
            text.parse(),
            text.len() == 10 && text.bytes().all(|byte| byte.is_ascii_digit()),
        )
    }) {
        Some((Ok(npi), _)) => criteria.npi = Some(npi),
        // No provider has a number with a wrong check digit.
        Some((Err(_), true)) => (skip, limit) = (0, 0),
        Some((Err(_), false)) => return fault("number", "06", "An NPI has 10 digits"),
        None => {}
    }

    let narrowing = ["number", "taxonomy_description", "city", "postal_code"]
        .iter()
        .chain(&NAMES)
        .any(|name| get(name).is_some());
    match (
        narrowing || !["", "US"].contains(&&*choice("country_code")),
        get("state"),
        criteria.is_organization,
    ) {
        (true, ..) => Ok((criteria, skip, limit)),
        (_, Some(_), _) => fault("state", "07", "state needs another search criterion"),
        (.., Some(_)) => fault(
            "enumeration_type",
            "09",
            "enumeration_type needs another search criterion",
        ),
        _ => fault("generic", "04", "No valid search criteria were given"),
    }
}
