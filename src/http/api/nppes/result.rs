//! One provider, in the API's own shape.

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

pub fn of(snapshot: &Snapshot, provider: &Provider) -> Result<Value> {
    let Some(entry) = &provider.entry else {
        return Ok(Value::Null);
    };
    let mut taxonomies = Vec::new();
    for taxonomy in &entry.taxonomies {
        let name = Specialty::get(snapshot, &taxonomy.code)?.map(|specialty| specialty.name);
        let [state, license] = [&taxonomy.state, &taxonomy.license].map(|text| or_null(text));
        taxonomies.push(json!({"code": taxonomy.code, "taxonomy_group": taxonomy.group, "desc": name, "state": state, "license": license, "primary": taxonomy.primary == "Y"}));
    }
    let identifiers = entry.identifiers.iter().map(|other| {
        let description = if other.type_code == "05" { "MEDICAID" } else { "Other (non-Medicare)" };
        json!({"code": other.type_code, "desc": description, "issuer": or_null(&other.issuer), "identifier": other.identifier, "state": or_null(&other.state)})
    });
    let endpoints = provider.endpoints().map(|endpoint| {
        filled(json!({
            "endpointType": endpoint.kind, "endpointTypeDescription": endpoint.kind_description, "endpoint": endpoint.address,
            "endpointDescription": endpoint.description, "affiliation": endpoint.affiliation, "affiliationName": endpoint.affiliation_name,
            "use": endpoint.use_code, "useDescription": endpoint.use_description, "contentType": endpoint.content_type,
            "contentTypeDescription": endpoint.content_description,
        }))
    });
    let organization_names = provider
        .other_organization_names()
        .into_iter()
        .map(|other| other_name(&other.type_code, json!({"organization_name": other.name})));
    let person_name = (!entry.other_name.last.is_empty()).then(|| {
        other_name(
            &entry.other_name.type_code,
            name_members("", &entry.other_name),
        )
    });
    Ok(json!({
        "created_epoch": entry.enumerated_on.and_then(epoch),
        "enumeration_type": if entry.organization.is_some() { "NPI-2" } else { "NPI-1" },
        "last_updated_epoch": epoch(entry.updated_on),
        "number": entry.npi,
        "addresses": [address(&entry.practice, "LOCATION"), address(&entry.mailing, "MAILING")],
        "practiceLocations": provider.other_places().map(|place| address(place, "LOCATION")).collect::<Value>(),
        "basic": basic(entry),
        "taxonomies": taxonomies,
        "identifiers": identifiers.collect::<Value>(),
        "endpoints": endpoints.collect::<Value>(),
        "other_names": organization_names.chain(person_name).collect::<Value>(),
    }))
}

fn basic(entry: &NppesProvider) -> Value {
    let details = &entry.details;
    let in_words = |flag: &str| {
        [("Y", "YES"), ("N", "NO")]
            .into_iter()
            .find(|(letter, _)| *letter == flag)
            .map(|(_, word)| word)
    };
    let names = if entry.organization.is_some() {
        name_members("authorized_official_", &entry.official)
    } else {
        name_members("", &entry.name)
    };
    let rest = json!({
        "organization_name": entry.organization, "organizational_subpart": in_words(&details.subpart),
        "parent_organization_legal_business_name": details.parent_name, "authorized_official_title_or_position": details.official_title,
        "authorized_official_telephone_number": details.official_phone, "sole_proprietor": in_words(&details.sole_proprietor), "sex": details.sex,
        "enumeration_date": entry.enumerated_on, "last_updated": entry.updated_on, "certification_date": entry.certified_on,
        "reactivation_date": entry.reactivated_on, "status": "A",
    });
    filled([names, rest].into_iter().flat_map(members).collect())
}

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

fn other_name(code: &str, mut name: Value) -> Value {
    let kind = match code {
        "1" => "Former Name",
        "2" => "Professional Name",
        "3" => "Doing Business As",
        "4" => "Former Legal Business Name",
        _ => "Other Name",
    };
    (name["code"], name["type"]) = (code.into(), kind.into());
    filled(name)
}

fn address(place: &Address, purpose: &str) -> Value {
    let is_domestic = ["US", ""].contains(&place.country.as_str());
    let dashed = |number: &str| match number.len() == 10 && number.is_ascii() && is_domestic {
        true => format!("{}-{}-{}", &number[..3], &number[3..6], &number[6..]),
        false => number.into(),
    };
    filled(json!({
        "country_code": place.country, "country_name": if is_domestic { "United States" } else { &place.country }, "address_purpose": purpose,
        "address_type": if is_domestic { "DOM" } else { "FGN" }, "address_1": place.line_1, "address_2": place.line_2, "city": place.city,
        "state": place.state, "postal_code": place.postal_code, "telephone_number": dashed(&place.phone), "fax_number": dashed(&place.fax),
    }))
}

/// Milliseconds, as text.
fn epoch(day: Date) -> Option<String> {
    Some(
        Offset::UTC
            .to_timestamp(day.to_datetime(Time::midnight()))
            .ok()?
            .as_millisecond()
            .to_string(),
    )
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

fn filled(object: Value) -> Value {
    members(object)
        .into_iter()
        .filter(|(_, value)| !value.is_null() && *value != "")
        .collect()
}
