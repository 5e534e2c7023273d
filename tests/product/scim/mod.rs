//! The SCIM API, through which an organization manages its staff and facilities.

mod bulk;
mod filters;
mod isolation;
mod membership;
mod nested_groups;
mod patch;
mod provisioning;
mod publishing;
mod searching;
mod standing;
mod users;

use crate::support::{
    harness::{Office, Server},
    provisioner::Provisioner,
};

/// A running server with its data folder.
struct ScimServer {
    // The server comes first, so that it is stopped before its folder is removed.
    server: Server,
    office: Office,
}

impl ScimServer {
    fn start() -> Self {
        Self::on(Office::new())
    }

    fn with_settings(settings: &str) -> Self {
        Self::on(Office::with_settings(settings))
    }

    fn on(office: Office) -> Self {
        Self {
            server: office.serve(),
            office,
        }
    }

    /// Adds an organization, and returns a client for it with the `scim` scope.
    fn client(&self) -> Provisioner<'_> {
        self.client_with_scope("scim")
    }

    fn client_with_scope(&self, scope: &str) -> Provisioner<'_> {
        Provisioner::new(&self.office, &self.server, scope)
    }
}
