//! A subscriber's side: Subscription resources, and what notifications say.

use serde_json::{Value, json};

pub const BACKPORT: &str =
    "http://hl7.org/fhir/uv/subscriptions-backport/StructureDefinition/backport";
pub const STANDING: &str = "https://bonafide.invalid/fhir/SubscriptionTopic/standing-changed";
pub const LOCATIONS: &str = "http://ndh.org/topic/location-create-or-delete";

/// Without an endpoint, over a websocket.
pub fn subscription(criteria: &str, endpoint: Option<&str>) -> Value {
    let channel = endpoint.map_or(
        json!({"type": "websocket"}),
        |url| json!({"type": "rest-hook", "endpoint": url}),
    );
    json!({
        "resourceType": "Subscription",
        "status": "requested",
        "reason": "a test",
        "criteria": criteria,
        "channel": channel,
    })
}

pub trait Backport {
    fn filtered(self, filters: &[&str]) -> Self;
    fn sending(self, content: &str) -> Self;
    fn with(self, extension: &str, number: u32) -> Self;
}

impl Backport for Value {
    fn filtered(mut self, filters: &[&str]) -> Self {
        for filter in filters {
            push(
                &mut self["_criteria"],
                json!({"url": format!("{BACKPORT}-filter-criteria"), "valueString": filter}),
            );
        }
        self
    }

    fn sending(mut self, content: &str) -> Self {
        self["channel"]["payload"] = "application/fhir+json".into();
        push(
            &mut self["channel"]["_payload"],
            json!({"url": format!("{BACKPORT}-payload-content"), "valueCode": content}),
        );
        self
    }

    fn with(mut self, extension: &str, number: u32) -> Self {
        push(
            &mut self["channel"],
            json!({"url": format!("{BACKPORT}-{extension}"), "valueUnsignedInt": number}),
        );
        self
    }
}

fn push(element: &mut Value, extension: Value) {
    element["extension"] = element["extension"]
        .as_array()
        .into_iter()
        .flatten()
        .cloned()
        .chain([extension])
        .collect();
}

/// A notification, or the answer of `$status` or `$events`.
pub struct Notice(pub Value);

impl Notice {
    #[track_caller]
    pub fn of(text: &str) -> Self {
        Self(serde_json::from_str(text).unwrap_or_else(|_| panic!("not JSON: {text}")))
    }

    /// As `type status count`.
    pub fn summary(&self) -> String {
        ["type", "status", "events-since-subscription-start"]
            .map(|name| values(self.parameters(), name).concat())
            .join(" ")
    }

    /// Each as its number and the values of its other parts, but for the time and with references
    /// cut to `Type/id`.
    pub fn events(&self) -> Vec<String> {
        let events = self
            .parameters()
            .iter()
            .filter(|parameter| parameter["name"] == "notification-event");
        let names = [
            "event-number",
            "focus",
            "additional-context",
            "npi",
            "license",
            "previous-standing",
            "standing",
        ];
        events
            .map(|event| {
                names
                    .iter()
                    .flat_map(|name| values(event["part"].as_array().unwrap(), name))
                    .collect::<Vec<_>>()
                    .join(" ")
            })
            .collect()
    }

    #[track_caller]
    fn parameters(&self) -> &[Value] {
        self.0["entry"][0]["resource"]["parameter"]
            .as_array()
            .unwrap_or_else(|| panic!("{}", self.0))
    }
}

pub fn values(parameters: &[Value], name: &str) -> Vec<String> {
    let value = |parameter: &Value| {
        let value = parameter.as_object().unwrap().values().nth(1).unwrap();
        let local = value["reference"]
            .as_str()
            .map(|url| url.split_once("/fhir/").unwrap().1);
        local.or(value.as_str()).map(str::to_owned)
    };
    parameters
        .iter()
        .filter(|parameter| parameter["name"] == name)
        .filter_map(value)
        .collect()
}
