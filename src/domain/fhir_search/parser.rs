//! Parses a search parameter's name, which may lead through references to other types, as
//! `organization.name` and `_has:PractitionerRole:practitioner:specialty` do.

use std::cell::Cell;

use super::{SearchError, clause::Clause};
use crate::fhir::{Parameter, ParameterKind, ResourceType};

/// The most references that one name may lead through.
const MOST_STEPS: usize = 5;
/// The most values in one search. A value counts once for each type that its chain may lead to.
const MOST_VALUES: usize = 1_000;

/// What a value is compared with: the last part of a parameter's name.
#[derive(Clone, Copy)]
pub enum SearchSubject {
    Id(ResourceType),
    LastUpdated,
    List,
    /// One of the parameters that are defined for a resource type.
    Defined(&'static Parameter),
}

/// Makes the clause at the end of a chain, from what is compared there and its modifier.
pub type ParseLeaf<'a> = &'a dyn Fn(SearchSubject, Option<&str>) -> Result<Clause, SearchError>;

/// Turns the parameters of one search into clauses, and limits how large they get together.
pub struct ClauseParser<'a> {
    /// This server's FHIR base, by which an absolute reference is known to be local.
    pub base: &'a str,
    value_count: Cell<usize>,
}

impl<'a> ClauseParser<'a> {
    pub fn new(base: &'a str) -> Self {
        Self {
            base,
            value_count: Cell::new(0),
        }
    }

    /// Counts one more value, and fails once the search has too many.
    pub fn count_value(&self) -> Result<(), SearchError> {
        self.value_count.set(self.value_count.get() + 1);
        if self.value_count.get() > MOST_VALUES {
            Err(SearchError::TooCostly(format!(
                "a search may hold at most {MOST_VALUES} values"
            )))
        } else {
            Ok(())
        }
    }

    /// Builds the clause for a parameter of `kind`. It follows the chains and `_has` in `name`, and
    /// calls `parse_leaf` for the end of each.
    pub fn follow(
        &self,
        kind: ResourceType,
        name: &str,
        parse_leaf: ParseLeaf,
    ) -> Result<Clause, SearchError> {
        if name.matches('.').count() + name.matches("_has:").count() > MOST_STEPS {
            return Err(SearchError::TooCostly(format!(
                "{name}: a chain may have at most {MOST_STEPS} steps"
            )));
        }
        if let Some(reverse) = name.strip_prefix("_has:") {
            let [source, code, rest] = reverse.splitn(3, ':').collect::<Vec<_>>()[..] else {
                return Err(SearchError::Invalid(format!(
                    "{name}: expected _has:Type:reference:parameter"
                )));
            };
            let parameter = reference_parameter(served_type(source)?, code)?;
            check_target(parameter, kind)?;
            let inner = self.follow(parameter.resource, rest, parse_leaf)?;
            return Ok(Clause::Has(parameter, inner.into()));
        }
        let Some((step, rest)) = name.split_once('.') else {
            let (code, modifier) = split_modifier(name);
            return parse_leaf(subject(kind, code)?, modifier);
        };
        self.follow_chain(kind, step, rest, parse_leaf)
    }

    /// Follows the reference named in `step` to each type on which `rest` can be searched.
    fn follow_chain(
        &self,
        kind: ResourceType,
        step: &str,
        rest: &str,
        parse_leaf: ParseLeaf,
    ) -> Result<Clause, SearchError> {
        let (code, type_name) = split_modifier(step);
        let parameter = reference_parameter(kind, code)?;
        let targets = match type_name.map(served_type).transpose()? {
            Some(target) => {
                check_target(parameter, target)?;
                vec![target]
            }
            None => parameter
                .targets
                .iter()
                .copied()
                .filter(|target| target.is_in_directory())
                .collect(),
        };
        let mut branches = Vec::new();
        let mut last_cause = format!("{kind}'s {code} leads to no type that is served here");
        for target in targets {
            self.count_value()?;
            match self.follow(target, rest, parse_leaf) {
                Ok(clause) => branches.push((target, clause)),
                Err(SearchError::Unknown(cause)) => last_cause = cause,
                Err(other) => return Err(other),
            }
        }
        if branches.is_empty() {
            Err(SearchError::Unknown(last_cause))
        } else {
            Ok(Clause::Chain(parameter, branches))
        }
    }
}

/// Splits `code:modifier`.
fn split_modifier(name: &str) -> (&str, Option<&str>) {
    match name.split_once(':') {
        Some((code, modifier)) => (code, Some(modifier)),
        None => (name, None),
    }
}

/// Looks up a parameter of this type by its code.
pub fn subject(kind: ResourceType, code: &str) -> Result<SearchSubject, SearchError> {
    match code {
        "_id" => Ok(SearchSubject::Id(kind)),
        "_lastUpdated" => Ok(SearchSubject::LastUpdated),
        "_list" => Ok(SearchSubject::List),
        _ => match kind.parameter(code) {
            // A code with a colon, such as `_content:name`, is for internal use.
            Some(parameter) if !code.contains(':') => Ok(SearchSubject::Defined(parameter)),
            _ => Err(SearchError::Unknown(format!(
                "{kind} has no search parameter {code:?}; /fhir/metadata lists those it has"
            ))),
        },
    }
}

pub fn served_type(name: &str) -> Result<ResourceType, SearchError> {
    ResourceType::from_name(name).ok_or_else(|| {
        SearchError::Unknown(format!(
            "{name:?} is not a resource type that is served here"
        ))
    })
}

/// Looks up a parameter of this type by its code, and fails unless it is a reference.
pub fn reference_parameter(
    kind: ResourceType,
    code: &str,
) -> Result<&'static Parameter, SearchError> {
    match subject(kind, code)? {
        SearchSubject::Defined(parameter) if parameter.kind == ParameterKind::Reference => {
            Ok(parameter)
        }
        _ => Err(SearchError::Unknown(format!(
            "{kind}'s {code} is not a reference"
        ))),
    }
}

/// Fails unless the parameter can refer to resources of the type `target`.
pub fn check_target(parameter: &Parameter, target: ResourceType) -> Result<(), SearchError> {
    let Parameter {
        resource,
        code,
        targets,
        ..
    } = parameter;
    if targets.contains(&target) {
        Ok(())
    } else {
        Err(SearchError::Unknown(format!(
            "{resource}'s {code} cannot refer to {target}"
        )))
    }
}
