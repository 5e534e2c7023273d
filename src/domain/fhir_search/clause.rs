//! A search's conditions as a tree, and the part of a parameter's name that leads to other resources.

use std::cell::Cell;

use super::{
    SearchError,
    content::Word,
    geo::{Circle, Point},
    terms,
};
use crate::{
    fhir::{Parameter, ParameterKind, ResourceType},
    storage::index::{Pattern, Query},
};

const MOST_STEPS: usize = 5;
/// Values in one search, counted once for each type that a chain may lead to.
const MOST_VALUES: usize = 1_000;

#[derive(Clone)]
pub enum Clause {
    /// What the index answers by itself.
    Indexed(Query),
    All(Vec<Clause>),
    Any(Vec<Clause>),
    Not(Box<Clause>),
    /// The reference leads to a resource, of one of these types, that fits its clause.
    Chain(&'static Parameter, Vec<(ResourceType, Clause)>),
    /// A resource that fits the clause refers to this one by the parameter.
    Has(&'static Parameter, Box<Clause>),
    /// The reference leads to this resource, or to one that is part of it (`below`) or that it is part of.
    Hierarchy {
        parameter: &'static Parameter,
        kind: ResourceType,
        id: String,
        below: bool,
    },
    Near(&'static Parameter, Circle),
    Contains(&'static Parameter, Point),
    InList(String),
    /// Every word of a `_content` is found.
    Words(Vec<Word>),
}

pub fn has(parameter: &Parameter, pattern: &Pattern) -> Query {
    Query::Any(
        terms::fields(parameter)
            .map(|field| Query::Has(field, pattern.clone()))
            .collect(),
    )
}

/// What stands at the end of a parameter's name.
#[derive(Clone, Copy)]
pub enum Subject {
    Id(ResourceType),
    LastUpdated,
    List,
    Defined(&'static Parameter),
}

/// Makes the clause for a subject and its modifier.
pub type Leaf<'a> = &'a dyn Fn(Subject, Option<&str>) -> Result<Clause, SearchError>;

pub struct Parser<'a> {
    /// This server's FHIR base, by which an absolute reference is known to be local.
    pub base: &'a str,
    values: Cell<usize>,
}

impl<'a> Parser<'a> {
    pub fn new(base: &'a str) -> Self {
        Self {
            base,
            values: Cell::new(0),
        }
    }

    pub fn count_value(&self) -> Result<(), SearchError> {
        self.values.set(self.values.get() + 1);
        if self.values.get() > MOST_VALUES {
            Err(SearchError::TooCostly(format!(
                "a search may hold at most {MOST_VALUES} values"
            )))
        } else {
            Ok(())
        }
    }

    /// Follows the chains and `_has` in `name`, and lets `leaf` finish.
    pub fn follow(
        &self,
        kind: ResourceType,
        name: &str,
        leaf: Leaf,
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
            return Ok(Clause::Has(
                parameter,
                self.follow(parameter.resource, rest, leaf)?.into(),
            ));
        }
        let (step, rest) = name
            .split_once('.')
            .map_or((name, None), |(step, rest)| (step, Some(rest)));
        let (code, modifier) = step
            .split_once(':')
            .map_or((step, None), |(code, modifier)| (code, Some(modifier)));
        let Some(rest) = rest else {
            return leaf(subject(kind, code)?, modifier);
        };

        let parameter = reference_parameter(kind, code)?;
        let targets = match modifier.map(served_type).transpose()? {
            Some(target) => check_target(parameter, target).map(|()| vec![target])?,
            None => parameter
                .targets
                .iter()
                .copied()
                .filter(|target| target.is_in_directory())
                .collect(),
        };
        let (mut branches, mut unknown) = (
            Vec::new(),
            format!("{kind}'s {code} leads to no type that is served here"),
        );
        for target in targets {
            self.count_value()?;
            match self.follow(target, rest, leaf) {
                Ok(clause) => branches.push((target, clause)),
                Err(SearchError::Unknown(cause)) => unknown = cause,
                Err(other) => return Err(other),
            }
        }
        if branches.is_empty() {
            Err(SearchError::Unknown(unknown))
        } else {
            Ok(Clause::Chain(parameter, branches))
        }
    }
}

pub fn subject(kind: ResourceType, code: &str) -> Result<Subject, SearchError> {
    match code {
        "_id" => Ok(Subject::Id(kind)),
        "_lastUpdated" => Ok(Subject::LastUpdated),
        "_list" => Ok(Subject::List),
        _ => kind
            .parameter(code)
            .filter(|_| !code.contains(':'))
            .map(Subject::Defined)
            .ok_or_else(|| {
                SearchError::Unknown(format!(
                    "{kind} has no search parameter {code:?}; /fhir/metadata lists those it has"
                ))
            }),
    }
}

pub fn served_type(name: &str) -> Result<ResourceType, SearchError> {
    ResourceType::from_name(name).ok_or_else(|| {
        SearchError::Unknown(format!(
            "{name:?} is not a resource type that is served here"
        ))
    })
}

pub fn reference_parameter(
    kind: ResourceType,
    code: &str,
) -> Result<&'static Parameter, SearchError> {
    match subject(kind, code)? {
        Subject::Defined(parameter) if parameter.kind == ParameterKind::Reference => Ok(parameter),
        _ => Err(SearchError::Unknown(format!(
            "{kind}'s {code} is not a reference"
        ))),
    }
}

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
