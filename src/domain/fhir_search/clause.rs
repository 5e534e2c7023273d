//! A search's conditions, as a tree. It does not depend on the caller: what they may see is applied
//! when it is compiled and run.

use super::{
    geo::{Circle, Point},
    words::SearchWord,
};
use crate::{
    fhir::{Parameter, ResourceType},
    storage::index::Query,
};

/// A condition on resources of one type.
#[derive(Clone)]
pub enum Clause {
    /// A condition that the index can answer by itself.
    Indexed(Query),
    /// Every part holds. With no parts, every resource fits.
    All(Vec<Clause>),
    Any(Vec<Clause>),
    Not(Box<Clause>),
    /// The reference leads to a resource of one of these types that fits that type's clause.
    Chain(&'static Parameter, Vec<(ResourceType, Clause)>),
    /// A resource that fits the clause refers to this one by the parameter.
    Has(&'static Parameter, Box<Clause>),
    /// The reference leads to the resource `kind/id`, or to one above or below it.
    Hierarchy {
        parameter: &'static Parameter,
        kind: ResourceType,
        id: String,
        direction: HierarchyDirection,
    },
    /// The resource's position is inside the circle.
    Near(&'static Parameter, Circle),
    /// The resource's boundary contains the point.
    Contains(&'static Parameter, Point),
    /// The List with this id names the resource.
    InList(String),
    /// Every word of a `_content` is found.
    Words(Vec<SearchWord>),
}

/// Which way to follow `partOf` references from a resource.
#[derive(Clone, Copy)]
pub enum HierarchyDirection {
    /// To all that it is part of.
    Above,
    /// To all that are part of it.
    Below,
}

impl Clause {
    /// Builds the clause that every resource fits.
    pub fn everything() -> Self {
        Self::All(Vec::new())
    }

    /// Whether this is [`Self::everything`].
    pub fn is_everything(&self) -> bool {
        matches!(self, Self::All(parts) if parts.is_empty())
    }

    pub fn negated(self) -> Self {
        Self::Not(Box::new(self))
    }

    /// Whether there is a `near` that gives the matches a distance. A negated one does not.
    pub fn has_near(&self) -> bool {
        match self {
            Self::Near(..) => true,
            Self::All(parts) | Self::Any(parts) => parts.iter().any(Self::has_near),
            Self::Chain(_, branches) => branches.iter().any(|(_, inner)| inner.has_near()),
            Self::Has(_, inner) => inner.has_near(),
            _ => false,
        }
    }
}
