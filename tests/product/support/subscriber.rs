//! Builds Subscription resources, and reads notifications.

use serde_json::{Value, json};

/// The start of each extension URL of the Subscriptions R5 Backport.
pub const BACKPORT: &str =
    "http://hl7.org/fhir/uv/subscriptions-backport/StructureDefinition/backport";
/// The topic that tells of changes in a provider's standing.
pub const STANDING: &str = "https://bonafide.invalid/fhir/SubscriptionTopic/standing-changed";
/// The topic that tells of created and deleted Locations.
pub const LOCATIONS: &str = "http://ndh.org/topic/location-create-or-delete";

/// Builds a Subscription to a topic or a search. It uses a rest-hook if there is an endpoint, and a
/// websocket otherwise.
pub fn subscription(criteria: &str, endpoint: Option<&str>) -> Value {
    let channel = match endpoint {
        Some(url) => json!({"type": "rest-hook", "endpoint": url}),
        None => json!({"type": "websocket"}),
    };
    json!({
        "resourceType": "Subscription",
        "status": "requested",
        "reason": "a test",
        "criteria": criteria,
        "channel": channel,
    })
}

/// Adds the Backport's extensions to a Subscription.
pub trait Backport {
    /// Adds filter criteria to the topic.
    fn filtered(self, filters: &[&str]) -> Self;
    /// Sets the payload content: `empty`, `id-only` or `full-resource`.
    fn sending(self, content: &str) -> Self;
    /// Adds a numeric extension to the channel, such as `timeout` or `max-count`.
    fn with(self, extension: &str, number: u32) -> Self;
}

impl Backport for Value {
    fn filtered(mut self, filters: &[&str]) -> Self {
        for filter in filters {
            add_extension(
                &mut self["_criteria"],
                json!({"url": format!("{BACKPORT}-filter-criteria"), "valueString": filter}),
            );
        }
        self
    }

    fn sending(mut self, content: &str) -> Self {
        self["channel"]["payload"] = "application/fhir+json".into();
        add_extension(
            &mut self["channel"]["_payload"],
            json!({"url": format!("{BACKPORT}-payload-content"), "valueCode": content}),
        );
        self
    }

    fn with(mut self, extension: &str, number: u32) -> Self {
        add_extension(
            &mut self["channel"],
            json!({"url": format!("{BACKPORT}-{extension}"), "valueUnsignedInt": number}),
        );
        self
    }
}

/// Appends to an element's extensions, creating the element if it is missing.
fn add_extension(element: &mut Value, extension: Value) {
    match element["extension"].as_array_mut() {
        Some(extensions) => extensions.push(extension),
        None => element["extension"] = json!([extension]),
    }
}

/// A notification Bundle, or the answer of `$status` or `$events`.
pub struct Notice(pub Value);

impl Notice {
    /// Parses a notification.
    #[track_caller]
    pub fn of(text: &str) -> Self {
        Self(serde_json::from_str(text).unwrap_or_else(|_| panic!("not JSON: {text}")))
    }

    /// Returns the type, the status and the count of events, such as `handshake active 0`.
    pub fn summary(&self) -> String {
        ["type", "status", "events-since-subscription-start"]
            .map(|name| values(self.parameters(), name).concat())
            .join(" ")
    }

    /// Describes each event by its number and its other parts, such as `1 Location/a`. The time is
    /// left out.
    pub fn events(&self) -> Vec<String> {
        let part_names = [
            "event-number",
            "focus",
            "additional-context",
            "npi",
            "license",
            "previous-standing",
            "standing",
        ];
        let mut events = Vec::new();
        for parameter in self.parameters() {
            if parameter["name"] == "notification-event" {
                let parts = parameter["part"].as_array().unwrap();
                let words = part_names.map(|name| values(parts, name)).concat();
                events.push(words.join(" "));
            }
        }
        events
    }

    /// Returns the parameters of the status resource, which is the Bundle's first entry.
    #[track_caller]
    fn parameters(&self) -> &[Value] {
        self.0["entry"][0]["resource"]["parameter"]
            .as_array()
            .unwrap_or_else(|| panic!("{}", self.0))
    }
}

/// Returns the values of the parameters with this name. A reference is cut to `Type/id`.
pub fn values(parameters: &[Value], name: &str) -> Vec<String> {
    let value = |parameter: &Value| {
        // The value follows the name, under a key that depends on its type.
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
