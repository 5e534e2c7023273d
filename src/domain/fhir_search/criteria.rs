//! A search used as a filter: which resources it matches, with no order, pages or includes.

use super::{Handling, Reader, Search, SearchError, clause::Clause};
use crate::{fhir::ResourceType, storage::index::Query};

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

type Result<T> = std::result::Result<T, SearchError>;

pub struct Criteria {
    pub kind: ResourceType,
    clause: Clause,
}

impl Criteria {
    pub fn everything(kind: ResourceType) -> Self {
        Self {
            kind,
            clause: Clause::All(Vec::new()),
        }
    }

    /// Reads `Type?query`. Never lenient: a filter that lost a parameter would match more than was meant.
    pub fn parse(text: &str, handling: Handling) -> Result<Self> {
        let (name, query) = text.trim().split_once('?').unwrap_or((text.trim(), ""));
        let kind = ResourceType::in_directory(name).ok_or_else(|| {
            SearchError::Invalid(format!(
                "{text:?} is not a search of a type of the directory, such as Location?address-state=CA"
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
            // NDH's examples name an identifier's system without the bar after it.
            if name == "identifier" && value.starts_with("http") && !value.contains(['|', ',']) {
                *value = format!("{value},{value}|");
            }
        }
        let search = Search::parse(
            kind,
            &parameters,
            Handling {
                is_lenient: false,
                ..handling
            },
        )?;
        Ok(Self {
            kind,
            clause: search.into_clause(),
        })
    }

    /// `other` is about the same type.
    pub fn or(self, other: Self) -> Self {
        Self {
            clause: Clause::Any(vec![self.clause, other.clause]),
            ..self
        }
    }

    /// `other` is about the same type.
    pub fn and(self, other: Self) -> Self {
        Self {
            clause: Clause::All(vec![self.clause, other.clause]),
            ..self
        }
    }

    /// The resources of another type that refer to a match, or that a match refers to.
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

    pub fn in_list(self, id: &str) -> Self {
        Self {
            clause: Clause::All(vec![self.clause, Clause::InList(id.into())]),
            ..self
        }
    }

    /// The types in which a change can move an unchanged resource in or out.
    pub fn joined_kinds(&self) -> Vec<ResourceType> {
        let mut joined = Vec::new();
        add_joined(self.kind, &self.clause, &mut joined);
        ResourceType::directory()
            .filter(|kind| joined.contains(kind))
            .collect()
    }
}

fn add_joined(kind: ResourceType, clause: &Clause, joined: &mut Vec<ResourceType>) {
    let mut follow = |target: ResourceType, inner: &Clause| {
        joined.push(target);
        add_joined(target, inner, joined);
    };
    match clause {
        Clause::Chain(_, branches) => branches
            .iter()
            .for_each(|(target, inner)| follow(*target, inner)),
        Clause::Has(parameter, inner) => follow(parameter.resource, inner),
        Clause::All(parts) | Clause::Any(parts) => {
            parts.iter().for_each(|part| add_joined(kind, part, joined))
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
    /// Matches the versions that meet the criteria, as far as the caller may see them. Joins are resolved now.
    pub fn query(&self, criteria: &Criteria) -> Result<Query> {
        let Criteria { kind, clause } = criteria;
        Ok(self.live(*kind, self.compile(*kind, clause)?)?)
    }
}
