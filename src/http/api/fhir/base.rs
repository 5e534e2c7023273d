//! The base URLs under which FHIR is served.

use crate::{domain::prior_auth::PasEdition, http::support::Call};

pub const MAIN_BASE: &str = "/fhir";
/// The base of Da Vinci PAS 2.2, which demands one of its own.
pub const STRICT_BASE: &str = "/pas/2.2/fhir";
/// The base at which `bonafide watch` finds the subscription routes, on the control listener.
pub const CONTROL_BASE: &str = "/admin/fhir";

/// Returns the edition of prior authorization that the route's base speaks.
pub fn edition(call: &Call) -> PasEdition {
    if call.route.starts_with(STRICT_BASE) {
        PasEdition::Strict
    } else {
        PasEdition::Reference
    }
}

/// Returns the absolute base URL for links in an answer, without a final slash.
pub fn base_url(call: &Call) -> String {
    call.context.url_of(match edition(call) {
        PasEdition::Strict => STRICT_BASE,
        PasEdition::Reference => MAIN_BASE,
    })
}

/// Returns the `ws:` or `wss:` URL of the websocket under an absolute base URL.
pub fn websocket_url(base: &str) -> String {
    format!("{}/websocket", base.replacen("http", "ws", 1))
}
