//! Whether the orders behind an item still stand.

use jiff::{ToSpan, civil::Date};
use serde_json::{Value, json};

use super::{Hold, days_of, has_modifier};
use crate::{
    domain::prior_auth::{
        PasRequest,
        authorization::{ClaimLine, OrderLimit},
        request::{codes, digest, extensions},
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

/// The elements in which a Claim refers to an order.
const CLAIMS_ORDERS: [&str; 2] = ["prescription", "referral"];
/// An order for one day still stands for this long after it.
const DAYS_AN_ORDER_STANDS: i32 = 90;

/// Checks the orders that the item or its Claim refers to, and any other for the same service.
pub fn order_holds(request: &PasRequest, item: &Value, line: &ClaimLine, today: Date) -> Vec<Hold> {
    let mut holds = Vec::new();
    if requested_orders(request, item).any(|order| !is_for_service(order, line)) {
        holds.push(Hold::unsure("its order does not have its service's code"));
    }
    for name in CLAIMS_ORDERS {
        let reference = &request.claim()[name];
        if !reference.is_null() && request.targets(reference).is_empty() {
            holds.push(Hold::unsure(format!(
                "the Claim's {name} is not in the Bundle"
            )));
        }
    }
    let first_day = line.grant(today, None).start;
    for order in orders_of(request, item, line) {
        holds.extend(state_holds(request, order));
        holds.extend(day_hold(order, first_day));
        if is_for_service(order, line)
            && most_ordered(order).is_some_and(|most| most < line.amount())
        {
            holds.push(Hold::against("it asks for more than was ordered"));
        }
    }
    holds
}

/// The last day on which all of an item's orders stand, if they give one.
pub fn order_end(request: &PasRequest, item: &Value, line: &ClaimLine) -> Option<Date> {
    let periods = orders_of(request, item, line)
        .into_iter()
        .flat_map(periods_of);
    periods
        .filter_map(|period| Some(days_of(&period["end"])?.1))
        .min()
}

/// Finds the order for an item's service that gives a quantity.
pub fn order_limit(request: &PasRequest, item: &Value, line: &ClaimLine) -> Option<OrderLimit> {
    let mut orders = orders_of(request, item, line);
    orders.retain(|order| is_for_service(order, line));
    orders.into_iter().find_map(|order| {
        Some(OrderLimit {
            most: most_ordered(order)?,
            order: digest(json!([
                order["id"],
                order["identifier"],
                order["authoredOn"]
            ])),
        })
    })
}

fn requested_orders<'a>(
    request: &'a PasRequest,
    item: &'a Value,
) -> impl Iterator<Item = &'a Value> {
    extensions(item, "extension-requestedService")
        .flat_map(|link| request.targets(&link["valueReference"]))
}

fn orders_of<'a>(request: &'a PasRequest, item: &'a Value, line: &ClaimLine) -> Vec<&'a Value> {
    let mut orders: Vec<_> = requested_orders(request, item).collect();
    for name in CLAIMS_ORDERS {
        orders.extend(request.targets(&request.claim()[name]));
    }
    // An old order that the item does not refer to may simply have been replaced.
    if !orders.iter().any(|order| is_for_service(order, line)) {
        orders.extend(request.orders().filter(|order| is_for_service(order, line)));
    }
    orders
}

fn is_for_service(order: &Value, line: &ClaimLine) -> bool {
    let own = line.all_codes();
    codes_of(order).any(|code| own.contains(&code.to_ascii_uppercase()))
}

fn most_ordered(order: &Value) -> Option<f64> {
    let limits = [
        &order["quantityQuantity"]["value"],
        &order["quantityRange"]["high"]["value"],
        &order["occurrenceTiming"]["repeat"]["count"],
    ];
    limits.into_iter().find_map(Value::as_f64)
}

fn periods_of(order: &Value) -> [&Value; 3] {
    [
        &order["occurrencePeriod"],
        &order["occurrenceTiming"]["repeat"]["boundsPeriod"],
        &order["dispenseRequest"]["validityPeriod"],
    ]
}

fn day_hold(order: &Value, first_day: Date) -> Option<Hold> {
    for period in periods_of(order) {
        if let Some((_, ended)) = days_of(&period["end"]).filter(|(_, end)| *end < first_day) {
            return Some(Hold::against(format!("its order ends on {ended}")));
        }
        if let Some((starts, _)) = days_of(&period["start"]).filter(|(start, _)| *start > first_day)
        {
            return Some(Hold::unsure(format!("its order starts only on {starts}")));
        }
    }
    let (_, day) = days_of(&order["occurrenceDateTime"])?;
    let is_past = day.saturating_add(DAYS_AN_ORDER_STANDS.days()) < first_day;
    is_past.then(|| Hold::unsure(format!("its order was for {day}")))
}

fn codes_of(order: &Value) -> impl Iterator<Item = &str> {
    CODE_ELEMENTS.iter().flat_map(|name| codes(&order[name]))
}

fn state_holds(request: &PasRequest, order: &Value) -> Vec<Hold> {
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
    if has_modifier(order) {
        holds.push(Hold::against(
            "its order has a modifier that the rules do not understand",
        ));
    }
    holds
}
