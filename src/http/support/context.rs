//! What every handler needs to know of a request, whatever its protocol.

use std::sync::Arc;

use super::Problem;
use crate::{
    app::App,
    domain::access::{Caller, OrgId, Owner, Permissions},
};

/// The address by which the caller knows this server.
#[derive(Clone)]
pub struct Site {
    /// The base URL, without a final slash.
    pub url: String,
    /// Whether the URL can be trusted. It cannot if it comes from a Host header that names no
    /// address of ours, since it is then only the caller's word.
    pub is_confirmed: bool,
}

/// Who is asking, at which address, and the application that answers.
///
/// Unlike a [`Call`](super::Call), it can be cloned and sent to another thread. A protocol that
/// needs more for its handlers holds one of these beside its own fields.
#[derive(Clone)]
pub struct RequestContext {
    pub app: Arc<App>,
    pub caller: Caller,
    pub site: Site,
}

impl RequestContext {
    /// Returns the organization that the caller acts for. It comes from the credentials and never
    /// from the request, so it is the only safe source for the space of an organization's records.
    pub fn organization(&self) -> Result<OrgId, Problem> {
        let organization = Owner::of(&self.caller).organization();
        organization.ok_or_else(|| Problem::forbidden("this needs an organization's token"))
    }

    /// With the setting `strict_scopes`, fails unless the caller's scopes allow this. Otherwise a
    /// token that may only read can still manage what is its own.
    pub fn require_if_strict(&self, kind: &str, wanted: Permissions) -> Result<(), Problem> {
        if self.app.config.strict_scopes {
            self.caller.organization_with(kind, wanted)?;
        }
        Ok(())
    }

    /// Returns the absolute URL of a path on this server. The path starts with a slash.
    pub fn url_of(&self, path: &str) -> String {
        [&self.site.url, path].concat()
    }
}
