//! What a caller may see, and a resource as that caller sees it.

use serde_json::Value;

use crate::{
    fhir::ResourceType,
    storage::{Result, log::Entry},
};

/// How much restricted content a caller may see.
#[derive(Clone, Debug)]
pub enum Clearance {
    /// The caller sees only what the public does.
    None,
    /// The caller also sees the resources whose Consents permit this organization, by its id or its
    /// NPI.
    Consented {
        organization: String,
        npi: Option<String>,
    },
    /// The caller sees everything, whatever the Consents say.
    Full,
}

/// The resource types that a caller may reach, and the restricted content that they may see. The
/// access layer builds it from the caller's token.
#[derive(Clone, Debug)]
pub struct Visibility {
    /// The types that a chain or an include may reach.
    pub kinds: Vec<ResourceType>,
    pub clearance: Clearance,
}

/// A version of a resource, without whatever the caller may not see.
pub struct VisibleVersion {
    /// The stored entry. **Its body is not redacted**, so take the content from [`Self::body`] or
    /// [`Self::json`], never from here.
    pub entry: Entry,
    redacted: Option<Vec<u8>>,
}

impl VisibleVersion {
    pub(super) fn whole(entry: Entry) -> Self {
        Self {
            entry,
            redacted: None,
        }
    }

    pub(super) fn redacted(entry: Entry, public: &Value) -> Result<Self> {
        Ok(Self {
            entry,
            redacted: Some(serde_json::to_vec(public)?),
        })
    }

    /// Returns the JSON text that the caller may see.
    pub fn body(&self) -> &[u8] {
        self.redacted.as_deref().unwrap_or(self.entry.body())
    }

    /// Parses [`Self::body`].
    pub fn json(&self) -> Result<Value> {
        Ok(serde_json::from_slice(self.body())?)
    }

    /// Whether some of the resource is hidden from the caller.
    pub fn is_redacted(&self) -> bool {
        self.redacted.is_some()
    }

    pub fn kind(&self) -> Option<ResourceType> {
        ResourceType::from_name(self.entry.header.key.kind())
    }
}

/// The result of reading one resource.
pub enum Lookup {
    Found(Box<VisibleVersion>),
    Deleted,
    /// There is no such resource, or it is hidden from the caller. The two must look alike.
    Unknown,
}

impl Lookup {
    pub(super) fn of(shown: VisibleVersion) -> Self {
        if shown.entry.is_deleted() {
            Self::Deleted
        } else {
            Self::Found(shown.into())
        }
    }
}
