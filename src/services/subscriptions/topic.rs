//! The topics in `assets/topics.toml`.

use std::sync::LazyLock;

use serde::Deserialize;

use crate::fhir::{OWN, ResourceType};

/// NDH's prose has the first, and its CapabilityStatement the second.
const NDH_PREFIXES: [&str; 2] = ["http://ndh.org/topic/", "http://example.org/topic/"];

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Trigger {
    Existence,
    Qualification,
    Standing,
}

#[derive(Deserialize)]
pub struct Topic {
    pub name: String,
    pub resource: ResourceType,
    pub(super) only: Option<String>,
    pub(super) trigger: Trigger,
    pub(super) related: Vec<ResourceType>,
}

#[derive(Deserialize)]
struct Table {
    topic: Vec<Topic>,
}

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    toml::from_str(include_str!("../../../assets/topics.toml"))
        .expect("a test reads this compiled-in file")
});

impl Topic {
    pub fn all() -> &'static [Self] {
        &TABLE.topic
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        Self::all().iter().find(|topic| topic.name == name)
    }

    pub fn at(url: &str) -> Option<&'static Self> {
        Self::named(url.rsplit_once('/')?.1)
            .filter(|topic| topic.urls().iter().any(|own| own == url))
    }

    /// The usual one first.
    pub fn urls(&self) -> Vec<String> {
        match self.trigger {
            Trigger::Standing => vec![format!("{OWN}/SubscriptionTopic/{}", self.name)],
            _ => NDH_PREFIXES
                .map(|prefix| [prefix, &self.name].concat())
                .into(),
        }
    }
}
