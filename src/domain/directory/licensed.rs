//! Licenses in FHIR: as a qualification, a VerificationResult, and a Practitioner for a holder who
//! has none.

use serde_json::{Value, json};

use crate::{
    domain::registry::{
        BoardAction, License, LicenseCode, LicenseStatus, Npi, Provider, Standing, Statement,
        Subject,
    },
    fhir::{self, OWN_URL_BASE, Resource},
};

const NDH: &str = "http://hl7.org/fhir/us/ndh/StructureDefinition";
const TERMINOLOGY: &str = "http://terminology.hl7.org/CodeSystem";

pub const NPI_ID_PREFIX: &str = "npi-";
const LICENSE_ID_PREFIX: &str = "mlvs-";

/// Returns the id of the resources that are derived for an NPI.
pub fn npi_id(npi: Npi) -> String {
    [NPI_ID_PREFIX, npi.as_str()].concat()
}

/// Returns the id of a license's VerificationResult, and of its Practitioner when it has no NPI.
pub fn license_id(code: &LicenseCode) -> String {
    // Ids cannot hold a space or an underscore; codes hold no lower case, so these stand-ins cannot
    // clash.
    [
        LICENSE_ID_PREFIX,
        &code.as_str().replace(' ', "s").replace('_', "u"),
    ]
    .concat()
}

pub fn is_license_id(id: &str) -> bool {
    id.strip_prefix(LICENSE_ID_PREFIX)
        .is_some_and(|code| code.parse::<LicenseCode>().is_ok())
}

/// Lists the NPIs and license codes by which the registry knows a published Practitioner.
pub fn subjects_of(practitioner: &Value) -> Vec<Subject> {
    let codes = fhir::items(&practitioner["identifier"])
        .iter()
        .filter(|identifier| is_ours(&identifier["system"]));
    fhir::npis(practitioner)
        .chain(codes.filter_map(|identifier| identifier["value"].as_str()))
        .filter_map(|name| name.parse().ok())
        .collect()
}

/// Reads the standing that a Practitioner is published with. In a copy from another Bonafide, that
/// server may have set it.
pub fn standing_of(practitioner: &Value) -> Standing {
    let own = fhir::items(&practitioner["extension"])
        .iter()
        .filter(|extension| is_ours(&extension["url"]));
    own.filter_map(|extension| serde_json::from_value(extension["valueCode"].clone()).ok())
        .min()
        .unwrap_or(Standing::Unknown)
}

/// Whether the URI names one of Bonafide's own extensions or systems.
fn is_ours(uri: &Value) -> bool {
    uri.as_str()
        .is_some_and(|uri| uri.starts_with(OWN_URL_BASE))
}

fn standing_extension(standing: Standing) -> Option<Value> {
    if standing == Standing::Unknown {
        return None;
    }
    Some(json!({
        "url": format!("{OWN_URL_BASE}/StructureDefinition/standing"),
        "valueCode": standing,
    }))
}

/// Builds the Practitioner of a provider that no submitted one stands for.
pub fn derived_practitioner(id: &str, provider: &Provider) -> Value {
    let licenses = &provider.licenses;
    let mut practitioner = json!({"resourceType": "Practitioner", "id": id, "meta": {}});
    if let Some(standing) = standing_extension(provider.standing()) {
        practitioner["extension"] = json!([standing]);
    }
    if let Some(npi) = provider.npis.first() {
        practitioner["identifier"] = json!([{"system": fhir::NPI_SYSTEM, "value": npi}]);
    } else if let Some(license) = licenses.first() {
        practitioner["identifier"] = json!([code_identifier(&license.stated.code)]);
    }
    // This says that the record is in use, not that a license is active.
    practitioner["active"] = true.into();
    let mut names = Vec::new();
    let current = licenses
        .iter()
        .filter_map(|license| human_name(&license.stated));
    let former = licenses
        .iter()
        .flat_map(|license| former_names(&license.stated));
    for name in current.chain(former) {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    if !names.is_empty() {
        practitioner["name"] = names.into();
    }
    if !licenses.is_empty() {
        practitioner["qualification"] = licenses.iter().map(qualification).collect();
    }
    practitioner
}

/// Drops every part that poses as a fact verified by the registry, as parts of a Practitioner do
/// that was read here and sent back. If they were stored as submitted, they would outlive a
/// revocation.
pub fn without_verified_facts(mut resource: Resource) -> Resource {
    let is_own = |item: &Value| is_ours(&item["url"]) || is_ours(&item["system"]);
    let poses_as_verified = |item: &Value| {
        is_own(item)
            || ["extension", "identifier"]
                .iter()
                .flat_map(|name| fhir::items(&item[name]))
                .any(is_own)
    };
    let names: &[_] = if resource.kind() == fhir::ResourceType::Practitioner {
        &["extension", "identifier", "qualification"]
    } else {
        &["extension"]
    };
    for &name in names {
        let all = fhir::items(&resource.json()[name]);
        if all.iter().any(poses_as_verified) {
            resource.set_items(
                name,
                all.iter()
                    .filter(|item| !poses_as_verified(item))
                    .cloned()
                    .collect(),
            );
        }
    }
    resource
}

/// Adds the standing, and puts the boards' licenses first, in place of whatever the Practitioner
/// claimed of them.
pub fn with_verified_facts(mut practitioner: Resource, provider: &Provider) -> Resource {
    if provider.has_verified_facts() {
        // A copy from another Bonafide has a standing already, and the worse of the two counts.
        let mut extensions: Vec<_> = fhir::items(&practitioner.json()["extension"])
            .iter()
            .filter(|extension| !is_ours(&extension["url"]))
            .cloned()
            .collect();
        let standing = provider.standing().min(standing_of(practitioner.json()));
        extensions.extend(standing_extension(standing));
        practitioner.set_items("extension", extensions);
    }
    let licenses = &provider.licenses;
    if !licenses.is_empty() {
        let claimed = fhir::items(&practitioner.json()["qualification"]).iter();
        let is_on_file = |claimed: &Value| {
            licenses.iter().any(|license| {
                restates(claimed, &license.stated.code) && !is_verified_otherwise(claimed, license)
            })
        };
        let others = claimed.filter(|claimed| !is_on_file(claimed)).cloned();
        let qualifications = licenses.iter().map(qualification).chain(others).collect();
        practitioner.set_items("qualification", qualifications);
    }
    practitioner
}

/// Whether a qualification is a followed server's version of the license, with another status. Both
/// are then shown.
fn is_verified_otherwise(claimed: &Value, license: &License) -> bool {
    let status_of = |extension: &Value| {
        let parts = fhir::items(&extension["extension"]).iter();
        let statuses =
            parts.filter(|part| part["url"] == "status" || part["url"] == "detailedStatus");
        statuses.cloned().collect::<Vec<_>>()
    };
    let mut own = fhir::items(&claimed["extension"])
        .iter()
        .filter(|own| is_ours(&own["url"]));
    own.any(|extension| status_of(extension) != status_of(&license_extension(license)))
}

/// Whether a Practitioner, as its reader sees it, hides this license.
pub fn hides_license(shown: &Value, code: &LicenseCode) -> bool {
    let qualifications = fhir::items(&shown["qualification"]).iter();
    let mut identifiers = qualifications.flat_map(|own| fhir::items(&own["identifier"]));
    fhir::has_label(shown, "security", "REDACTED")
        && !identifiers.any(|identifier| identifier["value"] == code.as_str())
}

/// Builds a license's VerificationResult. `holders` are the ids of the Practitioners that show the
/// license.
pub fn verification(license: &License, holders: &[String]) -> Value {
    let stated = &license.stated;
    let status = if license.is_in_force() {
        "validated"
    } else if license.is_in_doubt() {
        "req-revalid"
    } else {
        "val-fail"
    };
    let targets: Vec<_> = holders
        .iter()
        .map(|id| json!({"reference": format!("Practitioner/{id}")}))
        .collect();
    let location = format!(
        "Practitioner.qualification.where(identifier.value='{}')",
        stated.code
    );
    let board = json!({"display": board_name(stated)});
    json!({
        "resourceType": "VerificationResult",
        "id": license_id(&stated.code),
        "meta": {},
        "extension": [license_extension(license)],
        "target": targets,
        "targetLocation": [location],
        "need": concept("need", "periodic"),
        "status": status,
        "statusDate": license.updated_at(),
        "validationType": concept("validation-type", "primary"),
        "validationProcess": [concept("validation-process", "primary")],
        "failureAction": concept("failure-action", "warn"),
        "primarySource": [{"who": board, "type": [concept("primary-source-type", "lic-board")]}],
        "attestation": {
            "who": board,
            "communicationMethod": concept("verificationresult-communication-method", "push"),
            "date": license.updated_at(),
        },
    })
}

fn qualification(license: &License) -> Value {
    let stated = &license.stated;
    let status = if license.is_in_force() {
        "active"
    } else if license.is_in_doubt() {
        "unknown"
    } else if license.status() == LicenseStatus::Revoked {
        "revoked"
    } else {
        "inactive"
    };
    let state =
        json!({"coding": [{"system": "https://www.usps.com/", "code": stated.code.state()}]});
    let mut qualification = json!({
        "extension": [
            {
                "url": format!("{NDH}/base-ext-practitioner-qualification"),
                "extension": [
                    {"url": "status", "valueCode": status},
                    {"url": "whereValid", "valueCodeableConcept": state},
                ],
            },
            license_extension(license),
        ],
        "identifier": [code_identifier(&stated.code), {"value": stated.code.number()}],
        "code": {
            "coding": [{
                "system": format!("{OWN_URL_BASE}/CodeSystem/license-type"),
                "code": stated.code.license_type(),
            }],
            "text": stated.credential,
        },
    });
    for (end, date) in [("start", stated.date_issued), ("end", stated.date_expires)] {
        if let Some(date) = date {
            qualification["period"][end] = date.to_string().into();
        }
    }
    qualification["issuer"] = json!({"display": board_name(stated)});
    qualification
}

/// Builds Bonafide's own extension for a license. The standard status codes cannot say that a
/// license is suspended or restricted, nor carry the board's wording or its actions.
fn license_extension(license: &License) -> Value {
    let stated = &license.stated;
    let mut parts = vec![
        json!({"url": "code", "valueString": stated.code}),
        json!({"url": "status", "valueCode": license.coarse_status_code()}),
    ];
    if !stated.board_status.is_empty() {
        parts.push(json!({"url": "boardStatus", "valueString": stated.board_status}));
    }
    if license.status_code() != license.coarse_status_code() {
        parts.push(json!({"url": "detailedStatus", "valueCode": license.status_code()}));
    }
    parts.extend(license.actions().map(action_extension));
    json!({"url": format!("{OWN_URL_BASE}/StructureDefinition/license"), "extension": parts})
}

fn action_extension(action: &BoardAction) -> Value {
    let mut parts = vec![json!({"url": "kind", "valueCode": action.kind})];
    for (name, day) in [("start", action.starts), ("end", action.ends)] {
        if let Some(day) = day {
            parts.push(json!({"url": name, "valueDate": day}));
        }
    }
    if action.is_over {
        parts.push(json!({"url": "ended", "valueBoolean": true}));
    }
    if let Some(summary) = &action.summary {
        parts.push(json!({"url": "summary", "valueString": summary}));
    }
    if let Some(order) = &action.order {
        parts.push(json!({"url": "order", "valueUrl": order}));
    }
    json!({"url": "action", "extension": parts})
}

fn code_identifier(code: &LicenseCode) -> Value {
    json!({"system": format!("{OWN_URL_BASE}/sid/license-code"), "value": code})
}

fn concept(system: &str, code: &str) -> Value {
    json!({"coding": [{"system": format!("{TERMINOLOGY}/{system}"), "code": code}]})
}

fn board_name(stated: &Statement) -> String {
    stated
        .issued_by
        .clone()
        .unwrap_or_else(|| format!("{} licensing board", stated.code.state()))
}

fn human_name(stated: &Statement) -> Option<Value> {
    if stated.last_name.is_empty() && stated.first_name.is_empty() {
        return None;
    }
    let mut name = json!({});
    if !stated.last_name.is_empty() {
        name["family"] = stated.last_name.as_str().into();
    }
    if !stated.first_name.is_empty() {
        name["given"] = [&stated.first_name]
            .into_iter()
            .chain(&stated.middle_name)
            .map(String::as_str)
            .collect();
    }
    if let Some(suffix) = &stated.suffix {
        name["suffix"] = json!([suffix]);
    }
    Some(name)
}

fn former_names(stated: &Statement) -> impl Iterator<Item = Value> {
    stated.names().skip(1).map(|(family, given)| match given {
        "" => json!({"use": "old", "family": family}),
        given => json!({"use": "old", "family": family, "given": [given]}),
    })
}

/// Whether a submitted qualification speaks of this license: it has the code, or it has the number
/// and either names the state or claims a status without naming any state.
fn restates(qualification: &Value, code: &LicenseCode) -> bool {
    let values = || {
        fhir::items(&qualification["identifier"])
            .iter()
            .filter_map(|identifier| fhir::text(&identifier["value"]))
    };
    let part = |name: &'static str| {
        let parts = fhir::items(&qualification["extension"])
            .iter()
            .flat_map(|outer| fhir::items(&outer["extension"]));
        parts.filter(move |part| part["url"] == name)
    };
    let states: Vec<_> = part("whereValid")
        .flat_map(|part| fhir::items(&part["valueCodeableConcept"]["coding"]))
        .collect();
    let is_same_state = if states.is_empty() {
        part("status").next().is_some()
    } else {
        states.iter().any(|coding| coding["code"] == code.state())
    };
    values().any(|value| {
        value.eq_ignore_ascii_case(code.as_str()) || (is_same_state && code.has_number(value))
    })
}
