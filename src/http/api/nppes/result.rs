//! Writes one provider as the NPPES API does.

use jiff::{
    civil::{Date, Time},
    tz::Offset,
};
use serde_json::{Value, json};

use crate::{
    domain::registry::{
        Provider,
        nppes::{Address, NppesProvider, PersonName, Specialty},
    },
    storage::{
        Result,
        ledger::{Record, Snapshot},
    },
};

/// NPPES's type code for an identifier that Medicaid issued.
const MEDICAID: &str = "05";

/// Writes one member of `results`, or null for a provider who is not in NPPES.
pub fn provider_json(snapshot: &Snapshot, provider: &Provider) -> Result<Value> {
    let Some(entry) = &provider.entry else {
        return Ok(Value::Null);
    };
    let mut taxonomies = Vec::new();
    for taxonomy in &entry.taxonomies {
        let name = Specialty::get(snapshot, &taxonomy.code)?.map(|specialty| specialty.name);
        taxonomies.push(json!({
            "code": taxonomy.code,
            "taxonomy_group": taxonomy.group,
            "desc": name,
            "state": or_null(&taxonomy.state),
            "license": or_null(&taxonomy.license),
            "primary": taxonomy.primary == "Y",
        }));
    }
    let identifiers = entry.identifiers.iter().map(|other| {
        let description = if other.type_code == MEDICAID {
            "MEDICAID"
        } else {
            "Other (non-Medicare)"
        };
        json!({
            "code": other.type_code,
            "desc": description,
            "issuer": or_null(&other.issuer),
            "identifier": other.identifier,
            "state": or_null(&other.state),
        })
    });
    let endpoints = provider.endpoints().map(|endpoint| {
        without_empty_members(json!({
            "endpointType": endpoint.kind,
            "endpointTypeDescription": endpoint.kind_description,
            "endpoint": endpoint.address,
            "endpointDescription": endpoint.description,
            "affiliation": endpoint.affiliation,
            "affiliationName": endpoint.affiliation_name,
            "use": endpoint.use_code,
            "useDescription": endpoint.use_description,
            "contentType": endpoint.content_type,
            "contentTypeDescription": endpoint.content_description,
        }))
    });
    let practice_locations = provider
        .other_places()
        .map(|place| address(place, "LOCATION"));

    Ok(json!({
        "created_epoch": entry.enumerated_on.and_then(epoch_milliseconds),
        "enumeration_type": if entry.organization.is_some() { "NPI-2" } else { "NPI-1" },
        "last_updated_epoch": epoch_milliseconds(entry.updated_on),
        "number": entry.npi,
        "addresses": [address(&entry.practice, "LOCATION"), address(&entry.mailing, "MAILING")],
        "practiceLocations": practice_locations.collect::<Value>(),
        "basic": basic(entry),
        "taxonomies": taxonomies,
        "identifiers": identifiers.collect::<Value>(),
        "endpoints": endpoints.collect::<Value>(),
        "other_names": other_names(provider, entry),
    }))
}

fn other_names(provider: &Provider, entry: &NppesProvider) -> Vec<Value> {
    let mut names = Vec::new();
    for other in provider.other_organization_names() {
        let name = json!({"organization_name": other.name});
        names.push(other_name(&other.type_code, name));
    }
    if !entry.other_name.last.is_empty() {
        let name = name_members("", &entry.other_name);
        names.push(other_name(&entry.other_name.type_code, name));
    }
    names
}

fn yes_or_no(flag: &str) -> Option<&'static str> {
    match flag {
        "Y" => Some("YES"),
        "N" => Some("NO"),
        _ => None,
    }
}

/// Writes the member `basic`, which has the provider's names and dates.
fn basic(entry: &NppesProvider) -> Value {
    let details = &entry.details;
    let names = if entry.organization.is_some() {
        name_members("authorized_official_", &entry.official)
    } else {
        name_members("", &entry.name)
    };
    let rest = json!({
        "organization_name": entry.organization,
        "organizational_subpart": yes_or_no(&details.subpart),
        "parent_organization_legal_business_name": details.parent_name,
        "authorized_official_title_or_position": details.official_title,
        "authorized_official_telephone_number": details.official_phone,
        "sole_proprietor": yes_or_no(&details.sole_proprietor),
        "sex": details.sex,
        "enumeration_date": entry.enumerated_on,
        "last_updated": entry.updated_on,
        "certification_date": entry.certified_on,
        "reactivation_date": entry.reactivated_on,
        "status": "A",
    });
    without_empty_members([names, rest].into_iter().flat_map(members).collect())
}

/// Writes the parts of a name as an object, with `prefix` before each member's name.
fn name_members(prefix: &str, name: &PersonName) -> Value {
    let parts = [
        ("first_name", &name.first),
        ("last_name", &name.last),
        ("middle_name", &name.middle),
        ("name_prefix", &name.prefix),
        ("name_suffix", &name.suffix),
        ("credential", &name.credential),
    ];
    parts
        .into_iter()
        .map(|(key, text)| ([prefix, key].concat(), Value::from(text.as_str())))
        .collect()
}

/// Adds to a name its type, as NPPES's code and in words.
fn other_name(code: &str, mut name: Value) -> Value {
    let kind = match code {
        "1" => "Former Name",
        "2" => "Professional Name",
        "3" => "Doing Business As",
        "4" => "Former Legal Business Name",
        _ => "Other Name",
    };
    name["code"] = code.into();
    name["type"] = kind.into();
    without_empty_members(name)
}

fn address(place: &Address, purpose: &str) -> Value {
    let is_domestic = ["US", ""].contains(&place.country.as_str());
    let dashed = |number: &str| {
        if number.len() == 10 && number.is_ascii() && is_domestic {
            format!("{}-{}-{}", &number[..3], &number[3..6], &number[6..])
        } else {
            number.into()
        }
    };
    without_empty_members(json!({
        "country_code": place.country,
        "country_name": if is_domestic { "United States" } else { &place.country },
        "address_purpose": purpose,
        "address_type": if is_domestic { "DOM" } else { "FGN" },
        "address_1": place.line_1,
        "address_2": place.line_2,
        "city": place.city,
        "state": place.state,
        "postal_code": place.postal_code,
        "telephone_number": dashed(&place.phone),
        "fax_number": dashed(&place.fax),
    }))
}

/// Gives the start of a day in UTC, in milliseconds since 1970. The API sends this as text.
fn epoch_milliseconds(day: Date) -> Option<String> {
    let midnight = day.to_datetime(Time::midnight());
    let time = Offset::UTC.to_timestamp(midnight).ok()?;
    Some(time.as_millisecond().to_string())
}

fn or_null(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

fn members(object: Value) -> serde_json::Map<String, Value> {
    if let Value::Object(members) = object {
        members
    } else {
        Default::default()
    }
}

fn without_empty_members(object: Value) -> Value {
    members(object)
        .into_iter()
        .filter(|(_, value)| !value.is_null() && *value != "")
        .collect()
}
