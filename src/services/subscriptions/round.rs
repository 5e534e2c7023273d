//! A stretch of the log, read once for all subscriptions.

use std::{cell::OnceCell, ops::RangeInclusive};

use foldhash::{HashMap, HashSet};
use serde_json::Value;

use super::feed::Effect;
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

/// What in the log a subscription needs.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Source {
    Resources(ResourceType),
    Standings,
    Authorizations,
}

pub struct Change {
    pub entry: Entry,
    pub previous: Option<Entry>,
    /// Known for everyone, if neither version is restricted.
    alters_qualifications: OnceCell<bool>,
}

#[derive(Default)]
pub struct Changes {
    pub all: Vec<Change>,
    /// Both versions of each, indexed once a filter asks.
    versions: OnceCell<Batch>,
}

pub struct Round<'a> {
    pub snapshot: &'a Snapshot,
    pub resources: HashMap<ResourceType, Changes>,
    pub standings: Vec<(Entry, StandingChange)>,
    pub authorizations: Vec<(Entry, Authorization)>,
}

impl<'a> Round<'a> {
    pub fn has(&self, source: Source) -> bool {
        match source {
            Source::Resources(kind) => self.resources.contains_key(&kind),
            Source::Standings => !self.standings.is_empty(),
            Source::Authorizations => !self.authorizations.is_empty(),
        }
    }

    /// Keeps only what is watched.
    pub fn read(
        snapshot: &'a Snapshot,
        seqs: RangeInclusive<Seq>,
        watched: &HashSet<Source>,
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
                let changed = watched
                    .contains(&Source::Authorizations)
                    .then(|| Authorization::of(&entry))
                    .flatten()
                    .transpose()?;
                round
                    .authorizations
                    .extend(changed.map(|changed| (entry, changed)));
                continue;
            }
            if let Some(kind) = ResourceType::from_name(key.kind())
                .filter(|kind| watched.contains(&Source::Resources(*kind)))
            {
                let previous = entry
                    .header
                    .previous
                    .map(|seq| snapshot.entry(seq))
                    .transpose()?;
                round.resources.entry(kind).or_default().all.push(Change {
                    entry,
                    previous,
                    alters_qualifications: OnceCell::new(),
                });
            } else if key.kind() == StandingChange::KIND
                && !entry.is_deleted()
                && watched.contains(&Source::Standings)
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

/// Two rows of one import may take a provider through a standing that never held.
fn is_amended(snapshot: &Snapshot, entry: &Entry) -> Result<bool> {
    let Some(latest) = snapshot
        .latest(&entry.header.key)?
        .filter(|latest| latest.seq != entry.seq)
    else {
        return Ok(false);
    };
    let next = snapshot
        .replaced_since(&latest, entry.header.micros + 1)
        .filter(|version| {
            version
                .as_ref()
                .map_or(true, |version| version.seq != entry.seq)
        })
        .last();
    let next = next.transpose()?.unwrap_or(latest);
    Ok(!next.is_deleted() && next.parse::<StandingChange>()?.amends)
}

impl Changes {
    /// The versions, new or replaced, that the query matches.
    pub fn matching(&self, snapshot: &Snapshot, query: &Query) -> Result<HashSet<Seq>> {
        let versions = match self.versions.get() {
            Some(versions) => versions,
            None => {
                let mut batch = Batch::default();
                for entry in self
                    .all
                    .iter()
                    .flat_map(|change| change.previous.iter().chain([&change.entry]))
                {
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

impl Change {
    /// Gives `None` if the reader may see neither version. With `among`, only those versions exist.
    pub fn effect(&self, reader: &Reader, among: Option<&HashSet<Seq>>) -> Result<Option<Effect>> {
        let exists = |entry: &Entry| {
            Result::Ok(
                !entry.is_deleted()
                    && among.is_none_or(|among| among.contains(&entry.seq))
                    && (!entry.header.restricted || reader.peek(entry.clone())?.is_some()),
            )
        };
        Ok(
            match (
                self.previous.as_ref().map_or(Ok(false), exists)?,
                exists(&self.entry)?,
            ) {
                (false, true) => Some(Effect::Created),
                (true, true) => Some(Effect::Updated),
                (true, false) => Some(Effect::Deleted),
                (false, false) => None,
            },
        )
    }

    pub fn alters_qualifications(&self, reader: &Reader) -> Result<bool> {
        if let Some(&known) = self.alters_qualifications.get() {
            return Ok(known);
        }
        let alters = qualifications(reader, self.previous.as_ref())?
            != qualifications(reader, Some(&self.entry))?;
        let is_public = !self
            .previous
            .iter()
            .chain([&self.entry])
            .any(|entry| entry.header.restricted);
        Ok(if is_public {
            *self.alters_qualifications.get_or_init(|| alters)
        } else {
            alters
        })
    }
}

/// An Organization has them as extensions.
fn qualifications(reader: &Reader, version: Option<&Entry>) -> Result<Vec<Value>> {
    let shown = version
        .filter(|entry| !entry.is_deleted())
        .map(|entry| reader.peek(entry.clone()))
        .transpose()?
        .flatten();
    let json = shown
        .map(|shown| shown.json())
        .transpose()?
        .unwrap_or_default();
    let is_qualification = |extension: &&Value| {
        extension["url"]
            .as_str()
            .is_some_and(|url| url.ends_with("qualification"))
    };
    Ok(items(&json["qualification"])
        .iter()
        .chain(items(&json["extension"]).iter().filter(is_qualification))
        .cloned()
        .collect())
}
