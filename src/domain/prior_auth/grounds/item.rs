//! Whether all that an item and its Claim ask for has been read.

use jiff::{ToSpan, civil::Date};
use serde_json::Value;

use super::{Hold, days_of};
use crate::{
    domain::prior_auth::{
        PAS, PasRequest,
        request::{codes, extensions},
    },
    fhir::{items, text},
};

/// An item with any other modifier extension is left to a reviewer.
const KNOWN_MODIFIERS: [&str; 2] = ["extension-itemCancelled", "modifierextension-infoCancelled"];
/// These elements change what an item asks for, so its rule must have read them.
const TELLING_ELEMENTS: [&str; 7] = [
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
    let mut service_codes = codes(&item["productOrService"]);
    if let Some(first) = service_codes.next()
        && service_codes.any(|other| !other.trim().eq_ignore_ascii_case(first.trim()))
    {
        holds.push(Hold::unsure(
            "its service has several codes, and the rules read the first",
        ));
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

/// Checks the days of service: those of the item, or else those of the Claim.
pub fn date_holds(request: &PasRequest, item: &Value, today: Date, horizon_days: u16) -> Vec<Hold> {
    let period = match &item["servicedPeriod"] {
        Value::Null if item["servicedDate"].is_null() => &request.claim()["billablePeriod"],
        period => period,
    };
    let start = item.get("servicedDate").unwrap_or(&period["start"]);
    let mut days = Vec::new();
    for time in [start, &period["end"]] {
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
