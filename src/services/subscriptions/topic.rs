//! The topics that can be subscribed to, which are listed in `assets/topics.toml`.

use std::sync::LazyLock;

use serde::Deserialize;

use crate::fhir::{OWN_URL_BASE, ResourceType};

/// The URL of a topic of the National Directory guide (NDH) starts with one of these. The guide's
/// prose has the first, and its CapabilityStatement the second.
const NDH_PREFIXES: [&str; 2] = ["http://ndh.org/topic/", "http://example.org/topic/"];

/// The kind of change that is an event of a topic.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Trigger {
    /// A resource was created or deleted.
    Existence,
    /// A resource's qualifications changed.
    Qualification,
    /// A provider's standing changed.
    Standing,
}

#[derive(Deserialize)]
pub struct Topic {
    pub name: String,
    pub resource: ResourceType,
    /// A search that the resource must match to belong to the topic.
    pub(super) only: Option<String>,
    pub(super) trigger: Trigger,
    /// The types of the linked resources that are sent along with an event.
    pub(super) related: Vec<ResourceType>,
}

#[derive(Deserialize)]
struct TopicsFile {
    topic: Vec<Topic>,
}

static TOPICS: LazyLock<TopicsFile> = LazyLock::new(|| {
    toml::from_str(include_str!("../../../assets/topics.toml"))
        .expect("a test reads this compiled-in file")
});

impl Topic {
    pub fn all() -> &'static [Self] {
        &TOPICS.topic
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        Self::all().iter().find(|topic| topic.name == name)
    }

    /// Finds the topic that has this URL.
    pub fn at(url: &str) -> Option<&'static Self> {
        Self::named(url.rsplit_once('/')?.1)
            .filter(|topic| topic.urls().iter().any(|own| own == url))
    }

    /// Returns every URL by which the topic is known, the usual one first.
    pub fn urls(&self) -> Vec<String> {
        match self.trigger {
            Trigger::Standing => vec![format!("{OWN_URL_BASE}/SubscriptionTopic/{}", self.name)],
            _ => NDH_PREFIXES
                .map(|prefix| [prefix, &self.name].concat())
                .into(),
        }
    }
}
