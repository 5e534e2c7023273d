//! The ledger's resources as one caller may see them.
//!
//! Two functions here enforce usage restrictions for every read and search: [`Reader::peek`] for
//! stored bodies, and `Reader::limit_to_visible` for index queries. Other files add methods to
//! [`Reader`] that build on them.

use std::{
    cell::{OnceCell, RefCell},
    collections::BTreeSet,
};

use super::{
    Clearance, Lookup, Restriction, SearchError, Visibility, VisibleVersion, keys::key, terms,
};
use crate::{
    fhir::{self, ResourceType},
    storage::{
        self,
        index::{Pattern, Query},
        ledger::Records,
        log::{Entry, Space},
    },
};

/// Reads and searches resources for one caller, and notes the restricted ones that it discloses.
pub struct Reader<'a> {
    /// The unfiltered ledger. Put every query through [`Self::limit_to_visible`] first, and every
    /// entry through [`Self::peek`] afterwards.
    pub(super) records: &'a dyn Records,
    visibility: &'a Visibility,
    /// The result of [`Self::consent_names`], once it has been needed.
    consent_names: OnceCell<BTreeSet<String>>,
    disclosed: RefCell<BTreeSet<String>>,
}

impl<'a> Reader<'a> {
    pub fn new(records: &'a dyn Records, visibility: &'a Visibility) -> Self {
        Self {
            records,
            visibility,
            consent_names: OnceCell::new(),
            disclosed: RefCell::default(),
        }
    }

    /// Reads the latest version of a resource. It does not check that the caller may read this
    /// type.
    pub fn read(&self, kind: ResourceType, id: &str) -> storage::Result<Lookup> {
        let Some(entry) = self.records.latest(&key(kind, id))? else {
            return Ok(Lookup::Unknown);
        };
        Ok(self.show(entry)?.map_or(Lookup::Unknown, Lookup::of))
    }

    /// Gives unfiltered access to the ledger, for records that are not resources, such as licenses.
    /// A resource that is read through it is neither redacted nor noted as disclosed.
    pub fn records(&self) -> &dyn Records {
        self.records
    }

    /// Returns the restricted resources that were handed out whole, as `Type/id`, for the audit
    /// trail.
    pub fn disclosed(self) -> BTreeSet<String> {
        self.disclosed.into_inner()
    }

    pub(super) fn is_fully_cleared(&self) -> bool {
        matches!(self.visibility.clearance, Clearance::Full)
    }

    /// Does what [`Self::peek`] does, and notes the disclosure of a restricted resource. Use it for
    /// everything that is sent to the caller.
    pub fn show(&self, entry: Entry) -> storage::Result<Option<VisibleVersion>> {
        let shown = self.peek(entry)?;
        if let Some(shown) = &shown {
            self.note_disclosure(shown);
        }
        Ok(shown)
    }

    /// Adds a resource to [`Self::disclosed`] if it is restricted and shown whole.
    pub(super) fn note_disclosure(&self, shown: &VisibleVersion) {
        let header = &shown.entry.header;
        if header.restricted && !shown.is_redacted() {
            self.disclosed.borrow_mut().insert(header.key.path().into());
        }
    }

    /// Returns as much of an entry as the caller may see, or `None` if that is nothing.
    ///
    /// It leaves no trace in the audit trail, so use it only for what is not sent to the caller. It
    /// checks neither the entry's type nor its space.
    pub fn peek(&self, entry: Entry) -> storage::Result<Option<VisibleVersion>> {
        if !entry.header.restricted || self.is_fully_cleared() {
            return Ok(Some(VisibleVersion::whole(entry)));
        }
        // A deletion has no body, and so no Consent that could permit the caller to know of it.
        if entry.is_deleted() {
            return Ok(None);
        }
        // The entry is flagged as restricted, so it stays hidden if no rule can be found in it.
        let Some(restriction) = Restriction::of(&entry.parse()?) else {
            return Ok(None);
        };
        let is_permitted = !restriction.readers.is_disjoint(self.consent_names()?);
        if is_permitted {
            return Ok(Some(VisibleVersion::whole(entry)));
        }
        match &restriction.public {
            Some(public) => Ok(Some(VisibleVersion::redacted(entry, public)?)),
            None => Ok(None),
        }
    }

    pub(super) fn may_reach(&self, kind: ResourceType) -> bool {
        self.visibility.kinds.contains(&kind)
    }

    /// Fails unless the caller may read this type. Call it before following a reference to another
    /// type, since even a count of matches tells something about that type's resources.
    pub fn check_reach(&self, kind: ResourceType) -> Result<(), SearchError> {
        if self.may_reach(kind) {
            Ok(())
        } else {
            Err(SearchError::OutOfScope(kind))
        }
    }

    /// Rewrites a query so that it tests only what the caller may see: the full values of the
    /// restricted resources that they are cleared for, and the public values of all others.
    ///
    /// A query that skips this step can match wholly hidden resources by their id, type or time of
    /// writing. Apply it once, to the whole query, so that no negation is left outside it.
    pub(super) fn limit_to_visible(&self, query: Query) -> storage::Result<Query> {
        let hidden = Query::Has(terms::HIDDEN, Pattern::Equal(Vec::new()));
        let Some(cleared) = self.cleared_resources()? else {
            return Ok(query.except(hidden));
        };
        let by_full_values = Query::All(vec![cleared.clone(), query.unredacted()]);
        let by_public_values = query.except(Query::Any(vec![hidden, cleared]));
        Ok(Query::Any(vec![by_public_values, by_full_values]))
    }

    /// Narrows a query to the undeleted resources of one type, and applies
    /// [`Self::limit_to_visible`].
    pub(super) fn visible_of_kind(
        &self,
        kind: ResourceType,
        query: Query,
    ) -> storage::Result<Query> {
        self.limit_to_visible(Query::All(vec![query, Query::kind(kind.name())]))
    }

    /// Builds a query for the restricted resources that the caller may see whole. Returns `None`
    /// for a caller without clearance.
    pub(super) fn cleared_resources(&self) -> storage::Result<Option<Query>> {
        Ok(match self.visibility.clearance {
            Clearance::None => None,
            Clearance::Consented { .. } => {
                let names = self.consent_names()?.iter().map(|name| name.clone().into());
                Some(Query::Has(terms::READER, terms::one_of(names)))
            }
            Clearance::Full => Some(Query::restricted()),
        })
    }

    /// Returns the names by which a Consent can permit the caller: their organization's reference,
    /// its NPI, and each Organization in the directory that publicly has that NPI.
    pub(super) fn consent_names(&self) -> storage::Result<&BTreeSet<String>> {
        if let Some(names) = self.consent_names.get() {
            return Ok(names);
        }
        let mut names = BTreeSet::new();
        if let Clearance::Consented { organization, npi } = &self.visibility.clearance {
            names.insert(format!("Organization/{organization}"));
            if let Some(npi) = npi
                && let Some(identifier) = ResourceType::Organization.parameter("identifier")
            {
                names.insert(Restriction::npi_reader(npi));
                // This query cannot go through `limit_to_visible`, which needs its result. It tests
                // a public field, which holds no hidden value.
                let query = terms::has(identifier, &terms::token(Some(fhir::NPI_SYSTEM), npi));
                let page = self.records.search(Space::Public, &query, 0, usize::MAX)?;
                for hit in page.hits {
                    names.insert(self.records.entry(hit.seq)?.header.key.path().into());
                }
            }
        }
        Ok(self.consent_names.get_or_init(|| names))
    }
}
