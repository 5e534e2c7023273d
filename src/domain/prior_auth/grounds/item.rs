//! Whether all that an item and its Claim ask for has been read.

use jiff::{ToSpan, civil::Date};
use serde_json::Value;

use super::{Hold, days_of};
use crate::{
    domain::prior_auth::{
        PAS, PasRequest,
        decision::is_billing_system,
        request::{codes, extensions},
    },
    fhir::{Structure, items, text},
};

/// An item with any other modifier extension is left to a reviewer.
const KNOWN_MODIFIERS: [&str; 2] = ["extension-itemCancelled", "modifierextension-infoCancelled"];
/// These elements change what an item asks for, so its rule must have read them.
pub const TELLING_ELEMENTS: [&str; 7] = [
    "modifier",
    "detail",
    "bodySite",
    "subSite",
    "revenue",
    "programCode",
    "factor",
];
/// These extensions of the guide's do not. Any other does.
const PLAIN_EXTENSIONS: [&str; 8] = [
    "itemTraceNumber",
    "authorizationNumber",
    "administrationReferenceNumber",
    "serviceItemRequestType",
    "certificationType",
    "requestedService",
    "infoChanged",
    "epsdtIndicator",
];
/// X12's certification types for an initial request, a renewal, a revision and an extension. The
/// others are appeals.
const ORDINARY_CERTIFICATIONS: [&str; 4] = ["I", "R", "S", "4"];
/// The guide's kinds of supporting information that say when the service is given.
const DATES_OF_SERVICE: [&str; 2] = ["patientEvent", "admissionDates"];
/// Each element by which an item points into its Claim, with the list that it points into.
const POINTERS: [(&str, &str); 4] = [
    ("careTeamSequence", "careTeam"),
    ("diagnosisSequence", "diagnosis"),
    ("procedureSequence", "procedure"),
    ("informationSequence", "supportingInfo"),
];

/// Checks an item and its Claim. `is_read` says whether the item's rule has read an element.
pub fn item_holds(request: &PasRequest, item: &Value, is_read: impl Fn(&str) -> bool) -> Vec<Hold> {
    let claim = request.claim();
    let mut holds = claim_holds(claim);
    if has_unknown_modifier(claim) || has_unknown_modifier(item) {
        holds.push(Hold::against(
            "it has a modifier extension that the rules do not understand",
        ));
    }
    let guides_extensions = items(&item["extension"]).iter().filter_map(|extension| {
        text(&extension["url"])?
            .strip_prefix(PAS)?
            .strip_prefix("/extension-")
    });
    let elements = TELLING_ELEMENTS
        .into_iter()
        .filter(|name| !item[name].is_null());
    for name in elements.chain(guides_extensions) {
        if name == "productOrServiceCodeEnd" {
            holds.push(Hold::against(
                "it asks for a range of services, and the rules look only at the first",
            ));
        } else if !PLAIN_EXTENSIONS.contains(&name) && !is_read(name) {
            holds.push(Hold::unsure(format!("no rule has read its {name}")));
        }
    }
    holds.extend(second_service(item).map(|code| {
        Hold::unsure(format!(
            "its service also has the code {code}, which no rule has read"
        ))
    }));
    for name in unknown_elements(claim, item) {
        holds.push(Hold::unsure(format!(
            "{name:?} is no element of FHIR, so it was not read"
        )));
    }
    let certifications = [claim, item].map(|own| extensions(own, "extension-certificationType"));
    let mut certifications = certifications
        .into_iter()
        .flatten()
        .flat_map(|own| codes(&own["valueCodeableConcept"]));
    if certifications.any(|code| !ORDINARY_CERTIFICATIONS.contains(&code)) {
        holds.push(Hold::against(
            "it is an appeal, or of a type that the rules do not know",
        ));
    }
    let quantity = &item["quantity"];
    if !quantity.is_null() && (quantity["value"].is_null() || !quantity["comparator"].is_null()) {
        holds.push(Hold::against("its quantity is not a plain number"));
    }
    for (pointer, list) in POINTERS {
        let is_there = |number: &Value| {
            items(&claim[list])
                .iter()
                .any(|own| own["sequence"] == *number)
        };
        if !items(&item[pointer]).iter().all(is_there) {
            holds.push(Hold::unsure(format!(
                "its {pointer} points to nothing in the Claim"
            )));
        }
    }
    holds
}

/// Finds a second code to bill under. A coding in another system only says the same in other words.
fn second_service(item: &Value) -> Option<&str> {
    let (first, others) = items(&item["productOrService"]["coding"]).split_first()?;
    let first_code = text(&first["code"])?.trim();
    others
        .iter()
        .filter(|other| {
            other["system"] == first["system"]
                || text(&other["system"]).is_none_or(is_billing_system)
        })
        .filter_map(|other| text(&other["code"]))
        .find(|code| !code.trim().eq_ignore_ascii_case(first_code))
}

/// Lists the names in a Claim and its item that FHIR does not have, such as `servicedDateTime`.
fn unknown_elements<'a>(claim: &'a Value, item: &'a Value) -> Vec<&'a String> {
    let mut unknown = Vec::new();
    for (element, structure) in [(claim, "Claim"), (item, "Claim.item")] {
        let Some((members, structure)) = element.as_object().zip(Structure::named(structure))
        else {
            continue;
        };
        let is_known = |name: &str| {
            name == "resourceType" || structure.member(name.trim_start_matches('_')).is_some()
        };
        unknown.extend(members.keys().filter(|name| !is_known(name)));
    }
    unknown
}

fn claim_holds(claim: &Value) -> Vec<Hold> {
    let purpose = text(&claim["use"]);
    if claim["status"] == "entered-in-error" || purpose.is_some_and(|own| own != "preauthorization")
    {
        return vec![Hold::against(
            "the Claim was entered in error, or its use is not preauthorization",
        )];
    }
    if claim["status"] != "active" || purpose.is_none() {
        return vec![Hold::unsure(
            "the Claim does not say that it is an active preauthorization",
        )];
    }
    Vec::new()
}

fn has_unknown_modifier(element: &Value) -> bool {
    let is_known = |modifier: &Value| {
        KNOWN_MODIFIERS
            .iter()
            .any(|name| modifier["url"] == format!("{PAS}/{name}"))
    };
    !items(&element["modifierExtension"]).iter().all(is_known)
}

/// Returns the first and last day of service as they are written, or nulls: those of the item, or
/// else those of the Claim.
pub fn days_asked_for<'a>(request: &'a PasRequest, item: &'a Value) -> [&'a Value; 2] {
    let ends_of = |period: &'a Value| [&period["start"], &period["end"]];
    let claim = request.claim();
    let mut stated = vec![
        [&item["servicedDate"], &Value::Null],
        ends_of(&item["servicedPeriod"]),
        ends_of(&claim["billablePeriod"]),
    ];
    for information in items(&claim["supportingInfo"]) {
        if codes(&information["category"]).any(|code| DATES_OF_SERVICE.contains(&code)) {
            stated.push([&information["timingDate"], &Value::Null]);
            stated.push(ends_of(&information["timingPeriod"]));
        }
    }
    let is_given = |days: &[&Value; 2]| days.iter().any(|day| !day.is_null());
    stated
        .into_iter()
        .find(is_given)
        .unwrap_or([&Value::Null; 2])
}

pub fn date_holds(request: &PasRequest, item: &Value, today: Date, horizon_days: u16) -> Vec<Hold> {
    let mut days = Vec::new();
    for time in days_asked_for(request, item) {
        match days_of(time) {
            _ if time.is_null() => days.push(None),
            Some((first, last)) if first == last => days.push(Some(first)),
            _ => return vec![Hold::against("a date of service is not one day")],
        }
    }
    // In the evening, the provider's day is already over in UTC.
    let yesterday = today.saturating_sub(1.day());
    let horizon = today.saturating_add(i32::from(horizon_days).days());
    let latest_end = horizon.saturating_add(1.year());
    let cause = match days[..] {
        [Some(start), Some(end)] if end < start => "its period ends before it starts".into(),
        [Some(day), _] | [_, Some(day)] if day < yesterday => {
            format!("it is retrospective: it asks for {day}")
        }
        [Some(start), _] if start > horizon => format!("it starts as late as {start}"),
        [_, Some(end)] if end > latest_end => format!("it runs as long as until {end}"),
        _ => return Vec::new(),
    };
    vec![Hold::Against(cause)]
}
