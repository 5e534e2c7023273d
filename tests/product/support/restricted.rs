//! Builds resources that have NDH usage restrictions.

use serde_json::{Value, json};

/// The base URL of NDH's extensions.
pub const NDH: &str = "http://hl7.org/fhir/us/ndh/StructureDefinition";

/// Builds a Location that gives its city or latitude away in several elements.
pub fn haven(city: &str, latitude: f64) -> Value {
    json!({
        "resourceType": "Location",
        "id": "haven",
        "name": "Haven",
        "status": "active",
        "text": {
            "status": "generated",
            "div": format!("<div xmlns=\"http://www.w3.org/1999/xhtml\">In {city}</div>"),
        },
        "telecom": [
            {"system": "url", "value": "https://haven.example"},
            {"system": "phone", "value": format!("{latitude}")},
        ],
        "address": {"city": city},
        "position": {"latitude": latitude, "longitude": -71},
        "partOf": {"reference": format!("Location/{city}")},
    })
}

/// Adds a usage restriction that hides the elements at the FHIRPath `paths`, or the whole resource
/// if there are none. `provision` says who may see them.
pub fn restricted(mut resource: Value, paths: &[&str], provision: Value) -> Value {
    let path = |path| {
        json!({
            "url": format!("{NDH}/base-ext-restrictFhirPath"),
            "valueExpression": {"language": "text/fhirpath", "expression": path},
        })
    };
    let mut consent =
        json!({"resourceType": "Consent", "id": "c", "status": "active", "provision": provision});
    if !paths.is_empty() {
        consent["extension"] = paths.iter().map(path).collect();
    }
    resource["contained"] = json!([consent]);
    resource["extension"] = json!([{
        "url": format!("{NDH}/base-ext-usage-restriction"),
        "valueReference": {"reference": "#c"},
    }]);
    resource
}

/// Builds a Consent provision for one actor. `kind` is `permit` or `deny`.
pub fn permit(kind: &str, actor: Value) -> Value {
    json!({"type": kind, "actor": [{"reference": actor}]})
}
