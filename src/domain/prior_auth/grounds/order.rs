//! Whether the orders behind an item still stand.

use jiff::civil::Date;
use serde_json::Value;

use super::{Hold, days_of, has_modifier};
use crate::{
    domain::prior_auth::{
        PasRequest,
        authorization::ClaimLine,
        request::{codes, extensions},
    },
    fhir::text,
};

/// The elements in which the kinds of order name their service.
const CODE_ELEMENTS: [&str; 4] = [
    "code",
    "codeCodeableConcept",
    "medicationCodeableConcept",
    "itemCodeableConcept",
];

/// Checks the orders that the item or its Claim refers to, and any other for the same service.
pub fn order_holds(request: &PasRequest, item: &Value, line: &ClaimLine, today: Date) -> Vec<Hold> {
    let code = line.service.as_ref().map_or("", |service| &service.code);
    let is_for_service = |order: &Value| codes_of(order).any(|own| own.eq_ignore_ascii_case(code));
    let mut holds = Vec::new();
    let mut orders = Vec::new();
    for link in extensions(item, "extension-requestedService") {
        for order in request.targets(&link["valueReference"]) {
            if codes_of(order).next().is_some() && !is_for_service(order) {
                holds.push(Hold::unsure("its order is for another service"));
            }
            orders.push(order);
        }
    }
    for name in ["prescription", "referral"] {
        let reference = &request.claim()[name];
        let targets = request.targets(reference);
        if targets.is_empty() && !reference.is_null() {
            holds.push(Hold::unsure(format!(
                "the Claim's {name} is not in the Bundle"
            )));
        }
        orders.extend(targets);
    }
    // An old order that the item does not refer to may simply have been replaced.
    if !orders.iter().any(|order| is_for_service(order)) {
        orders.extend(request.orders().filter(|order| is_for_service(order)));
    }
    for order in orders {
        holds.extend(state_holds(request, order, today));
        let ordered = order["quantityQuantity"]["value"].as_f64();
        if is_for_service(order) && ordered.is_some_and(|ordered| ordered < line.amount()) {
            holds.push(Hold::against("it asks for more than was ordered"));
        }
    }
    holds
}

fn codes_of(order: &Value) -> impl Iterator<Item = &str> {
    CODE_ELEMENTS.iter().flat_map(|name| codes(&order[name]))
}

fn state_holds(request: &PasRequest, order: &Value, today: Date) -> Vec<Hold> {
    let mut holds = Vec::new();
    match text(&order["status"]) {
        Some("active") => {}
        None | Some("draft") => holds.push(Hold::unsure("its order is not active yet")),
        Some(status) => holds.push(Hold::against(format!("its order is {status}"))),
    }
    if order["doNotPerform"] == true {
        holds.push(Hold::against("its order says not to give the service"));
    }
    if text(&order["intent"]).is_some_and(|intent| !intent.ends_with("order")) {
        holds.push(Hold::unsure("its order is only a proposal or a plan"));
    }
    if !request.can_mean_patient(&order["subject"]) || !request.can_mean_patient(&order["patient"])
    {
        holds.push(Hold::against("its order is for another patient"));
    }
    let ends = [
        &order["occurrencePeriod"]["end"],
        &order["dispenseRequest"]["validityPeriod"]["end"],
    ];
    if let Some((_, ended)) = ends.into_iter().find_map(days_of)
        && ended < today
    {
        holds.push(Hold::against(format!("its order ended on {ended}")));
    }
    if has_modifier(order) {
        holds.push(Hold::against(
            "its order has a modifier that the rules do not understand",
        ));
    }
    holds
}
