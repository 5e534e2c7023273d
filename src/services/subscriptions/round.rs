//! A round: a stretch of the log, read once for all subscriptions.

use std::{cell::OnceCell, ops::RangeInclusive};

use foldhash::{HashMap, HashSet};
use serde_json::Value;

use super::event::Effect;
use crate::{
    domain::{fhir_search::Reader, prior_auth::Authorization, registry::StandingChange},
    fhir::{ResourceType, items},
    storage::{
        Result,
        index::{Batch, Query},
        ledger::{Record, Records, Snapshot},
        log::{Entry, Seq, Space},
    },
};

/// The kind of log entry from which a subscription's events come.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum EventSource {
    Resources(ResourceType),
    Standings,
    Authorizations,
}

/// A new version or the deletion of a directory resource, with the version before it.
pub struct ResourceChange {
    pub entry: Entry,
    pub previous: Option<Entry>,
    /// This is cached only if neither version is restricted, since only then is the answer the same
    /// for every reader.
    alters_qualifications: OnceCell<bool>,
}

/// A round's changes to the resources of one type.
#[derive(Default)]
pub struct ResourceChanges {
    pub all: Vec<ResourceChange>,
    /// An index of both versions of each change, built when a filter first needs it.
    versions: OnceCell<Batch>,
}

/// The entries of a round that some subscription may want. They are not filtered by anyone's
/// rights: restricted resources and every organization's authorizations are here.
pub struct Round<'a> {
    pub snapshot: &'a Snapshot,
    pub resources: HashMap<ResourceType, ResourceChanges>,
    pub standings: Vec<(Entry, StandingChange)>,
    pub authorizations: Vec<(Entry, Authorization)>,
}

impl<'a> Round<'a> {
    pub fn has(&self, source: EventSource) -> bool {
        match source {
            EventSource::Resources(kind) => self.resources.contains_key(&kind),
            EventSource::Standings => !self.standings.is_empty(),
            EventSource::Authorizations => !self.authorizations.is_empty(),
        }
    }

    /// Reads the entries, and keeps those of the `watched` sources.
    pub fn read(
        snapshot: &'a Snapshot,
        seqs: RangeInclusive<Seq>,
        watched: &HashSet<EventSource>,
    ) -> Result<Self> {
        let mut round = Self {
            snapshot,
            resources: HashMap::default(),
            standings: Vec::new(),
            authorizations: Vec::new(),
        };
        for seq in seqs {
            let entry = snapshot.entry(seq)?;
            let key = &entry.header.key;
            if key.space != Space::Public {
                if watched.contains(&EventSource::Authorizations)
                    && let Some(changed) = Authorization::of(&entry)
                {
                    let changed = changed?;
                    round.authorizations.push((entry, changed));
                }
                continue;
            }
            if let Some(kind) = ResourceType::from_name(key.kind())
                && watched.contains(&EventSource::Resources(kind))
            {
                let previous = entry
                    .header
                    .previous
                    .map(|seq| snapshot.entry(seq))
                    .transpose()?;
                round
                    .resources
                    .entry(kind)
                    .or_default()
                    .all
                    .push(ResourceChange {
                        entry,
                        previous,
                        alters_qualifications: OnceCell::new(),
                    });
            } else if key.kind() == StandingChange::KIND
                && !entry.is_deleted()
                && watched.contains(&EventSource::Standings)
            {
                let change: StandingChange = entry.parse()?;
                if change.from != change.to && !is_amended(snapshot, &entry)? {
                    round.standings.push((entry, change));
                }
            }
        }
        Ok(round)
    }
}

/// Tells whether the next change of standing corrects this one, which is then no event. Two rows of
/// one import may take a provider through a standing that never held.
fn is_amended(snapshot: &Snapshot, entry: &Entry) -> Result<bool> {
    let latest = match snapshot.latest(&entry.header.key)? {
        Some(latest) if latest.seq != entry.seq => latest,
        _ => return Ok(false),
    };
    // The versions come newest first, so the last other one is that right after `entry`.
    let oldest_between = snapshot
        .replaced_from(&latest, entry.seq + 1)
        .filter(|version| !matches!(version, Ok(version) if version.seq == entry.seq))
        .last();
    let next = oldest_between.transpose()?.unwrap_or(latest);
    Ok(!next.is_deleted() && next.parse::<StandingChange>()?.amends)
}

impl ResourceChanges {
    /// Returns the versions, new or replaced, that the query matches.
    pub fn matching(&self, snapshot: &Snapshot, query: &Query) -> Result<HashSet<Seq>> {
        let versions = match self.versions.get() {
            Some(versions) => versions,
            None => {
                let mut batch = Batch::default();
                for entry in self.all.iter().flat_map(ResourceChange::versions) {
                    snapshot.index_into(&mut batch, entry)?;
                }
                self.versions.get_or_init(|| batch)
            }
        };
        Ok(versions
            .matching(Space::Public, query)?
            .into_iter()
            .collect())
    }
}

impl ResourceChange {
    /// Returns the previous version, if there is one, and then the new one.
    fn versions(&self) -> impl Iterator<Item = &Entry> {
        self.previous.iter().chain([&self.entry])
    }

    /// Returns what the change looks like to the reader, or `None` if they may see neither version.
    /// If `among` is given, a version that is not in it counts as absent.
    pub fn effect(&self, reader: &Reader, among: Option<&HashSet<Seq>>) -> Result<Option<Effect>> {
        let is_visible = |entry: &Entry| -> Result<bool> {
            if entry.is_deleted() || among.is_some_and(|among| !among.contains(&entry.seq)) {
                return Ok(false);
            }
            Ok(!entry.header.restricted || reader.peek(entry.clone())?.is_some())
        };
        let existed = match &self.previous {
            Some(previous) => is_visible(previous)?,
            None => false,
        };
        let exists = is_visible(&self.entry)?;
        Ok(match (existed, exists) {
            (false, true) => Some(Effect::Created),
            (true, true) => Some(Effect::Updated),
            (true, false) => Some(Effect::Deleted),
            (false, false) => None,
        })
    }

    /// Tells whether the qualifications that the reader may see differ between the versions.
    pub fn alters_qualifications(&self, reader: &Reader) -> Result<bool> {
        if let Some(&known) = self.alters_qualifications.get() {
            return Ok(known);
        }
        let before = qualifications(reader, self.previous.as_ref())?;
        let after = qualifications(reader, Some(&self.entry))?;
        let alters = before != after;
        let is_public = self.versions().all(|entry| !entry.header.restricted);
        if is_public {
            self.alters_qualifications.get_or_init(|| alters);
        }
        Ok(alters)
    }
}

/// Returns the qualifications in a version that the reader may see. An Organization has its
/// qualifications as extensions.
fn qualifications(reader: &Reader, version: Option<&Entry>) -> Result<Vec<Value>> {
    let visible = match version {
        Some(entry) if !entry.is_deleted() => reader.peek(entry.clone())?,
        _ => None,
    };
    let Some(visible) = visible else {
        return Ok(Vec::new());
    };
    let json = visible.json()?;
    let is_qualification = |extension: &&Value| {
        extension["url"]
            .as_str()
            .is_some_and(|url| url.ends_with("qualification"))
    };
    let extensions = items(&json["extension"]).iter().filter(is_qualification);
    Ok(items(&json["qualification"])
        .iter()
        .chain(extensions)
        .cloned()
        .collect())
}
