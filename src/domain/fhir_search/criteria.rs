//! A search used as a filter: which resources it matches, with no order, pages or includes.

use super::{Reader, Search, SearchError, SearchOptions, clause::Clause};
use crate::{fhir::ResourceType, storage::index::Query};

/// The parameters that shape a search's result without narrowing it.
const RESULT_PARAMETERS: [&str; 8] = [
    "_include",
    "_revinclude",
    "_sort",
    "_count",
    "_total",
    "_after",
    "_summary",
    "_elements",
];

/// A condition on resources of one type, such as an export's or a subscription's filter.
pub struct Criteria {
    pub kind: ResourceType,
    clause: Clause,
}

impl Criteria {
    pub fn everything(kind: ResourceType) -> Self {
        Self {
            kind,
            clause: Clause::everything(),
        }
    }

    /// Parses `Type?query`, for a type of the directory. It is never lenient, since a filter that
    /// lost a parameter would match more than was meant.
    pub fn parse(text: &str, handling: SearchOptions) -> Result<Self, SearchError> {
        let (name, query) = text.trim().split_once('?').unwrap_or((text.trim(), ""));
        let kind = ResourceType::in_directory(name).ok_or_else(|| {
            SearchError::Invalid(format!(
                "{text:?} is not a search of a type of the directory, \
                 such as Location?address-state=CA"
            ))
        })?;
        let mut parameters: Vec<_> = form_urlencoded::parse(query.as_bytes())
            .into_owned()
            .collect();
        for (name, value) in &mut parameters {
            if RESULT_PARAMETERS.contains(&name.split(':').next().unwrap_or_default()) {
                return Err(SearchError::Invalid(format!(
                    "{name} shapes a search's result, and cannot be part of a filter"
                )));
            }
            // The examples of the National Directory of Healthcare guide name an identifier's
            // system without the bar after it.
            if name == "identifier" && value.starts_with("http") && !value.contains(['|', ',']) {
                *value = format!("{value},{value}|");
            }
        }
        let strict = SearchOptions {
            is_lenient: false,
            ..handling
        };
        let search = Search::parse(kind, &parameters, strict)?;
        Ok(Self {
            kind,
            clause: search.into_clause(),
        })
    }

    /// Matches what either matches. `other` must be about the same type.
    pub fn or(self, other: Self) -> Self {
        Self {
            clause: Clause::Any(vec![self.clause, other.clause]),
            ..self
        }
    }

    /// Matches what both match. `other` must be about the same type.
    pub fn and(self, other: Self) -> Self {
        Self {
            clause: Clause::All(vec![self.clause, other.clause]),
            ..self
        }
    }

    /// Matches the resources of `kind` that refer to a match, or that a match refers to.
    pub fn linked_from(self, kind: ResourceType) -> Self {
        let between = |from: ResourceType, to| {
            from.references()
                .filter(move |parameter| parameter.targets.contains(&to))
        };
        let incoming = between(self.kind, kind)
            .map(|parameter| Clause::Has(parameter, self.clause.clone().into()));
        let outgoing = between(kind, self.kind)
            .map(|parameter| Clause::Chain(parameter, vec![(self.kind, self.clause.clone())]));
        Self {
            kind,
            clause: Clause::Any(incoming.chain(outgoing).collect()),
        }
    }

    /// Narrows the matches to those that the List with this id names.
    pub fn in_list(self, id: &str) -> Self {
        Self {
            clause: Clause::All(vec![self.clause, Clause::InList(id.into())]),
            ..self
        }
    }

    /// Lists the types in which a change can make an unchanged resource start or stop matching.
    pub fn joined_kinds(&self) -> Vec<ResourceType> {
        let mut joined = Vec::new();
        add_joined(self.kind, &self.clause, &mut joined);
        ResourceType::directory()
            .filter(|kind| joined.contains(kind))
            .collect()
    }
}

fn add_joined(kind: ResourceType, clause: &Clause, joined: &mut Vec<ResourceType>) {
    match clause {
        Clause::Chain(_, branches) => {
            for (target, inner) in branches {
                joined.push(*target);
                add_joined(*target, inner, joined);
            }
        }
        Clause::Has(parameter, inner) => {
            joined.push(parameter.resource);
            add_joined(parameter.resource, inner, joined);
        }
        Clause::All(parts) | Clause::Any(parts) => {
            for part in parts {
                add_joined(kind, part, joined);
            }
        }
        Clause::Not(inner) => add_joined(kind, inner, joined),
        Clause::Hierarchy { kind: target, .. } => joined.push(*target),
        // It is answered from the stored outlines, not from one version's terms.
        Clause::Contains(..) => joined.push(kind),
        Clause::InList(_) => joined.push(ResourceType::List),
        Clause::Words(_) if kind == ResourceType::Practitioner => {
            joined.extend([ResourceType::PractitionerRole, ResourceType::Location])
        }
        Clause::Indexed(_) | Clause::Near(..) | Clause::Words(_) => {}
    }
}

impl Reader<'_> {
    /// Builds a query for the versions that meet the criteria, as far as the caller may see them.
    ///
    /// The caller's clearance and the results of joins are fixed in the query, so do not use it for
    /// another caller. This does not check that the caller may read `criteria.kind`.
    pub fn query(&self, criteria: &Criteria) -> Result<Query, SearchError> {
        let Criteria { kind, clause } = criteria;
        Ok(self.visible_of_kind(*kind, self.compile(*kind, clause)?)?)
    }
}
