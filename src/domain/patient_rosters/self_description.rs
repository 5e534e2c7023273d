//! What an organization says of itself. It is kept apart from what the operator set, since access
//! to claims and to restricted content rests on the operator's word.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    domain::access::OrgId,
    storage::{ledger::Record, log::Space},
};

/// An Organization or an Endpoint, as it was sent.
#[derive(Serialize, Deserialize)]
pub struct SelfDescription {
    pub organization: OrgId,
    pub resource: Value,
}

impl Record for SelfDescription {
    const KIND: &str = "dpc-stated";

    fn id(&self) -> String {
        self.resource["id"].as_str().unwrap_or_default().into()
    }

    fn space(&self) -> Space {
        self.organization.into()
    }
}
