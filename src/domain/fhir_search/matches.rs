//! All the matches of a query, and the cheapest way to get at their ids, values and references.

use super::{Reader, keys::space, terms};
use crate::{
    fhir::{Parameter, ResourceType},
    storage::{
        Result,
        index::{Field, Fingerprint, Hit, Pattern, Query},
        log::{Entry, Seq},
    },
};

/// Reading and parsing one resource costs about as much as passing over this many in the index.
const PARSE_COST: usize = 40;
/// The cost of reading one entry without parsing its body, in the same unit.
const READ_COST: usize = PARSE_COST / 4;
/// Reading this many resources is always taken to be cheaper than a pass over the index.
const ALWAYS_FEW: usize = 2;

/// Every resource of one type that a query matched.
pub struct Matches {
    pub kind: ResourceType,
    /// The query, which must already be limited to what the caller may see.
    pub query: Query,
    pub hits: Vec<Hit>,
}

impl Reader<'_> {
    /// Finds every undeleted resource of the type that the query matches, as far as the caller may
    /// see.
    pub(super) fn matches(&self, kind: ResourceType, query: Query) -> Result<Matches> {
        let query = self.visible_of_kind(kind, query)?;
        let page = self.records.search(space(kind), &query, 0, usize::MAX)?;
        Ok(Matches {
            kind,
            query,
            hits: page.hits,
        })
    }

    /// Calls `visit` with the position in the log and the id of each match.
    pub(super) fn visit_ids(
        &self,
        matches: &Matches,
        visit: &mut dyn FnMut(Seq, &str),
    ) -> Result<()> {
        if self.is_few(matches, READ_COST, matches.kind)? {
            for hit in &matches.hits {
                let entry = self.records.entry(hit.seq)?;
                visit(hit.seq, entry.header.key.id());
            }
            return Ok(());
        }
        let prefix = format!("{}/", matches.kind);
        let keys = (Field::KEY, &Pattern::Prefix(prefix.clone().into()));
        let mut visit_key = |seq, path: &[u8]| {
            visit(seq, &String::from_utf8_lossy(&path[prefix.len()..]));
        };
        self.records
            .values(space(matches.kind), &matches.query, keys, &mut visit_key)
    }

    /// Calls `visit` with each term that the caller may see of each match, for one parameter. Its
    /// arguments are the match's position in the log, the position of the element among the
    /// parameter's elements, and the term.
    pub(super) fn visit_terms(
        &self,
        matches: &Matches,
        parameter: &Parameter,
        visit: &mut dyn FnMut(Seq, usize, &[u8]),
    ) -> Result<()> {
        if self.is_few(matches, PARSE_COST, matches.kind)? {
            return self.visit_terms_by_parsing(&matches.hits, parameter, visit);
        }
        let space = space(matches.kind);
        let unrestricted = matches.query.clone().except(Query::restricted());
        for (element, field) in terms::fields(parameter).enumerate() {
            let wanted = (field, &Pattern::ANY);
            self.records
                .values(space, &unrestricted, wanted, &mut |seq, term| {
                    visit(seq, element, term)
                })?;
        }
        // Restricted matches are parsed, so that `peek` decides which of their values count.
        let restricted = Query::All(vec![Query::restricted(), matches.query.clone()]);
        let page = self.records.search(space, &restricted, 0, usize::MAX)?;
        self.visit_terms_by_parsing(&page.hits, parameter, visit)
    }

    fn visit_terms_by_parsing(
        &self,
        hits: &[Hit],
        parameter: &Parameter,
        visit: &mut dyn FnMut(Seq, usize, &[u8]),
    ) -> Result<()> {
        for hit in hits {
            let entry = self.records.entry(hit.seq)?;
            self.visit_entry_terms(entry, parameter, &mut |element, term| {
                visit(hit.seq, element, term)
            })?;
        }
        Ok(())
    }

    /// Does for one entry what [`Self::visit_terms`] does for many. The entry is redacted first.
    pub(super) fn visit_entry_terms(
        &self,
        entry: Entry,
        parameter: &Parameter,
        visit: &mut dyn FnMut(usize, &[u8]),
    ) -> Result<()> {
        if let Some(shown) = self.peek(entry)?
            && !shown.entry.is_deleted()
        {
            let json = shown.json()?;
            for (position, element) in terms::elements(parameter).enumerate() {
                terms::element_terms(element, &json, &mut |parts| {
                    visit(position, &parts.concat())
                });
            }
        }
        Ok(())
    }

    /// Calls `visit` with each resource that the query's matches refer to by the parameter, perhaps
    /// more than once.
    ///
    /// The query must come from [`Self::visible_of_kind`]. A restricted reference is followed only
    /// if the caller is cleared for the resource that holds it. The targets are not checked, and
    /// may be hidden.
    pub(super) fn visit_targets(
        &self,
        query: &Query,
        parameter: &Parameter,
        visit: &mut dyn FnMut(Fingerprint),
    ) -> Result<()> {
        let space = space(parameter.resource);
        let cleared_matches = self
            .cleared_resources()?
            .map(|cleared| Query::All(vec![cleared, query.clone()]));
        let mut follow = |sources: &Query, field: Field| {
            self.records
                .fingerprints(space, sources, Some(field), &mut |_, target| visit(target))
        };
        for field in terms::fields(parameter) {
            follow(query, field)?;
            if let Some(cleared_matches) = &cleared_matches {
                follow(cleared_matches, field.unredacted())?;
            }
        }
        Ok(())
    }

    /// Whether handling each match, at `cost_of_one`, is cheaper than a pass over all resources of
    /// `kind` in the index.
    pub(super) fn is_few(
        &self,
        matches: &Matches,
        cost_of_one: usize,
        kind: ResourceType,
    ) -> Result<bool> {
        let count = matches.hits.len();
        if count <= ALWAYS_FEW {
            return Ok(true);
        }
        let cost_of_pass = self
            .records
            .estimate(space(kind), &Query::kind(kind.name()))?;
        Ok(count * cost_of_one <= cost_of_pass)
    }
}
