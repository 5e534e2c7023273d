//! The record as one caller may see it. Every read and search of resources goes through here.

use std::{
    cell::{OnceCell, RefCell},
    collections::BTreeSet,
};

use serde_json::Value;

use super::{Restriction, SearchError, terms};
use crate::{
    fhir::{self, Element, Parameter, ResourceType},
    storage::{
        Result,
        index::{Field, Fingerprint, Hit, Pattern, Query},
        ledger::Records,
        log::{Entry, Key, Seq, Space},
    },
};

/// Reading and parsing one resource costs about as much as passing this many in the index.
const PARSE_COST: usize = 40;

/// How much restricted content a caller may see.
#[derive(Clone, Debug)]
pub enum Clearance {
    None,
    /// What Consents permit to this organization.
    Consented {
        organization: String,
        npi: Option<String>,
    },
    Full,
}

/// What a caller may see. The access layer gives it out.
#[derive(Clone, Debug)]
pub struct Visibility {
    /// The types that a chain or an include may reach.
    pub kinds: Vec<ResourceType>,
    pub clearance: Clearance,
}

/// A version of a resource, less whatever the caller may not see.
pub struct Shown {
    pub entry: Entry,
    redacted: Option<Vec<u8>>,
}

impl Shown {
    pub fn body(&self) -> &[u8] {
        self.redacted.as_deref().unwrap_or(self.entry.body())
    }

    pub fn json(&self) -> Result<Value> {
        Ok(serde_json::from_slice(self.body())?)
    }

    /// Whether the caller is kept from some of it.
    pub fn is_redacted(&self) -> bool {
        self.redacted.is_some()
    }

    pub fn kind(&self) -> Option<ResourceType> {
        ResourceType::from_name(self.entry.header.key.kind())
    }
}

pub enum Lookup {
    Found(Box<Shown>),
    Deleted,
    Unknown,
}

pub struct Reader<'a> {
    pub(super) records: &'a dyn Records,
    visibility: &'a Visibility,
    /// The names by which a Consent can permit the caller.
    names: OnceCell<BTreeSet<String>>,
    disclosed: RefCell<BTreeSet<String>>,
}

pub(super) fn space(kind: ResourceType) -> Space {
    if kind.is_in_directory() {
        Space::Public
    } else {
        Space::Operator
    }
}

pub(super) fn key(kind: ResourceType, id: &str) -> Key {
    Key::new(space(kind), kind.name(), id)
}

impl<'a> Reader<'a> {
    pub fn new(records: &'a dyn Records, visibility: &'a Visibility) -> Self {
        Self {
            records,
            visibility,
            names: OnceCell::new(),
            disclosed: RefCell::default(),
        }
    }

    pub fn read(&self, kind: ResourceType, id: &str) -> Result<Lookup> {
        let shown = self
            .records
            .latest(&key(kind, id))?
            .map(|entry| self.show(entry))
            .transpose()?
            .flatten();
        Ok(shown.map_or(Lookup::Unknown, Lookup::of))
    }

    /// For facts that are not resources, and so have no restrictions.
    pub fn records(&self) -> &dyn Records {
        self.records
    }

    /// The restricted resources that were handed out whole, as `Type/id`, for the audit trail.
    pub fn disclosed(self) -> BTreeSet<String> {
        self.disclosed.into_inner()
    }

    pub(super) fn is_fully_cleared(&self) -> bool {
        matches!(self.visibility.clearance, Clearance::Full)
    }

    /// For what goes into the answer. Gives `None` if the caller may see none of it.
    pub fn show(&self, entry: Entry) -> Result<Option<Shown>> {
        Ok(self
            .peek(entry)?
            .inspect(|shown| self.note_disclosure(shown)))
    }

    pub(super) fn note_disclosure(&self, shown: &Shown) {
        if shown.entry.header.restricted && !shown.is_redacted() {
            self.disclosed
                .borrow_mut()
                .insert(shown.entry.header.key.path().into());
        }
    }

    /// For what is only looked at on the way.
    pub fn peek(&self, entry: Entry) -> Result<Option<Shown>> {
        if !entry.header.restricted || self.is_fully_cleared() {
            return Ok(Some(Shown {
                entry,
                redacted: None,
            }));
        }
        let restriction = if entry.is_deleted() {
            None
        } else {
            Restriction::of(&entry.parse()?)
        };
        let Some(Restriction {
            public, readers, ..
        }) = restriction
        else {
            return Ok(None);
        };
        if !readers.is_disjoint(self.names()?) {
            return Ok(Some(Shown {
                entry,
                redacted: None,
            }));
        }
        public
            .map(|public| {
                Ok(Shown {
                    entry,
                    redacted: Some(serde_json::to_vec(&public)?),
                })
            })
            .transpose()
    }

    pub(super) fn may_reach(&self, kind: ResourceType) -> bool {
        self.visibility.kinds.contains(&kind)
    }

    pub fn check_reach(&self, kind: ResourceType) -> std::result::Result<(), SearchError> {
        if self.may_reach(kind) {
            Ok(())
        } else {
            Err(SearchError::OutOfScope(kind))
        }
    }

    /// Puts the query to what the caller may see: the full values of resources they are cleared for, and the public
    /// values of all others.
    pub(super) fn sighted(&self, query: Query) -> Result<Query> {
        let hidden = Query::Has(terms::HIDDEN, Pattern::Equal(Vec::new()));
        let Some(cleared) = self.cleared()? else {
            return Ok(query.except(hidden));
        };
        let in_full = Query::All(vec![cleared.clone(), query.unredacted()]);
        Ok(Query::Any(vec![
            query.except(Query::Any(vec![hidden, cleared])),
            in_full,
        ]))
    }

    /// The restricted resources that the caller may see whole.
    fn cleared(&self) -> Result<Option<Query>> {
        Ok(match self.visibility.clearance {
            Clearance::None => None,
            Clearance::Consented { .. } => Some(Query::Has(
                terms::READER,
                terms::one_of(self.names()?.iter().map(|name| name.clone().into())),
            )),
            Clearance::Full => Some(Query::restricted()),
        })
    }

    pub(super) fn live(&self, kind: ResourceType, query: Query) -> Result<Query> {
        self.sighted(Query::All(vec![query, Query::kind(kind.name())]))
    }

    /// Calls `visit` with each resource that the matches of a [`Self::live`] query refer to by the parameter.
    pub(super) fn referred(
        &self,
        query: &Query,
        parameter: &Parameter,
        visit: &mut dyn FnMut(Fingerprint),
    ) -> Result<()> {
        let (space, whole) = (
            space(parameter.resource),
            self.cleared()?
                .map(|cleared| Query::All(vec![cleared, query.clone()])),
        );
        for field in terms::fields(parameter) {
            for (query, field) in [(query, field)]
                .into_iter()
                .chain(whole.iter().map(|whole| (whole, field.unredacted())))
            {
                self.records
                    .fingerprints(space, query, Some(field), &mut |_, target| visit(target))?;
            }
        }
        Ok(())
    }

    /// Every live resource of the type that the query matches, as far as the caller may see.
    pub(super) fn matches(&self, kind: ResourceType, query: Query) -> Result<Matches> {
        let query = self.live(kind, query)?;
        Ok(Matches {
            kind,
            hits: self
                .records
                .search(space(kind), &query, 0, usize::MAX)?
                .hits,
            query,
        })
    }

    /// Calls `visit` with the entry and id of each match.
    pub(super) fn ids(&self, matches: &Matches, visit: &mut dyn FnMut(Seq, &str)) -> Result<()> {
        if self.is_few(matches, PARSE_COST / 4, matches.kind)? {
            return matches.hits.iter().try_for_each(|hit| {
                self.records
                    .entry(hit.seq)
                    .map(|entry| visit(hit.seq, entry.header.key.id()))
            });
        }
        let prefix = format!("{}/", matches.kind);
        let keys = (Field::KEY, &Pattern::Prefix(prefix.clone().into()));
        self.records.values(
            space(matches.kind),
            &matches.query,
            keys,
            &mut |seq, path| visit(seq, &String::from_utf8_lossy(&path[prefix.len()..])),
        )
    }

    /// Calls `visit` with each match's terms for a parameter, and which of the parameter's elements gave them.
    pub(super) fn values(
        &self,
        matches: &Matches,
        parameter: &Parameter,
        visit: &mut dyn FnMut(Seq, usize, &[u8]),
    ) -> Result<()> {
        let mut parsed = &matches.hits;
        let restricted;
        if !self.is_few(matches, PARSE_COST, matches.kind)? {
            let (space, open) = (
                space(matches.kind),
                matches.query.clone().except(Query::restricted()),
            );
            for (element, field) in terms::fields(parameter).enumerate() {
                self.records
                    .values(space, &open, (field, &Pattern::ANY), &mut |seq, term| {
                        visit(seq, element, term)
                    })?;
            }
            restricted = self
                .records
                .search(
                    space,
                    &Query::All(vec![Query::restricted(), matches.query.clone()]),
                    0,
                    usize::MAX,
                )?
                .hits;
            parsed = &restricted;
        }
        parsed.iter().try_for_each(|hit| {
            self.values_in(
                self.records.entry(hit.seq)?,
                parameter,
                &mut |element, term| visit(hit.seq, element, term),
            )
        })
    }

    pub(super) fn values_in(
        &self,
        entry: Entry,
        parameter: &Parameter,
        visit: &mut dyn FnMut(usize, &[u8]),
    ) -> Result<()> {
        if let Some(shown) = self.peek(entry)?.filter(|shown| !shown.entry.is_deleted()) {
            let json = shown.json()?;
            for (at, element) in elements(parameter).enumerate() {
                terms::element_terms(element, &json, &mut |parts| visit(at, &parts.concat()));
            }
        }
        Ok(())
    }

    /// Whether reading each match costs less than a pass over a whole type in the index.
    pub(super) fn is_few(
        &self,
        matches: &Matches,
        cost_of_one: usize,
        kind: ResourceType,
    ) -> Result<bool> {
        let count = matches.hits.len();
        Ok(count <= 2
            || count * cost_of_one
                <= self
                    .records
                    .estimate(space(kind), &Query::kind(kind.name()))?)
    }

    pub(super) fn names(&self) -> Result<&BTreeSet<String>> {
        if let Some(names) = self.names.get() {
            return Ok(names);
        }
        let mut names = BTreeSet::new();
        if let Clearance::Consented { organization, npi } = &self.visibility.clearance {
            names.insert(format!("Organization/{organization}"));
            for (npi, identifier) in npi
                .iter()
                .zip(ResourceType::Organization.parameter("identifier"))
            {
                names.insert(Restriction::npi_reader(npi));
                let query =
                    super::clause::has(identifier, &terms::token(Some(fhir::NPI_SYSTEM), npi));
                for hit in self
                    .records
                    .search(Space::Public, &query, 0, usize::MAX)?
                    .hits
                {
                    names.insert(self.records.entry(hit.seq)?.header.key.path().into());
                }
            }
        }
        Ok(self.names.get_or_init(|| names))
    }
}

impl Lookup {
    pub(super) fn of(shown: Shown) -> Self {
        if shown.entry.is_deleted() {
            Self::Deleted
        } else {
            Self::Found(shown.into())
        }
    }
}

/// All that a query matched.
pub(super) struct Matches {
    pub kind: ResourceType,
    pub query: Query,
    pub hits: Vec<Hit>,
}

pub(super) fn elements(parameter: &Parameter) -> impl Iterator<Item = &'static Element> {
    parameter
        .elements
        .iter()
        .map(|&at| &parameter.resource.elements()[at])
}
