//! Filters for the topic of changes in a provider's standing. They name providers by NPI, license
//! or List, so a provider need not have any FHIR resource.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::{
    domain::{
        directory,
        fhir_search::{Lookup, Reader, SearchError, split_reference},
        registry::{License, Standing, StandingChange, Subject},
    },
    fhir::{self, ResourceType, items},
    storage::{self, ledger::Record, log::Seq},
};

enum StandingCondition {
    /// The provider is one of these.
    Providers(Vec<Subject>),
    /// The provider is on the List with this id.
    List(String),
    /// The new standing is one of these.
    Becomes(Vec<Standing>),
}

/// A filter on changes of standing, all of whose conditions must hold.
pub struct StandingFilter(Vec<StandingCondition>);

/// A filter whose Lists and licenses have been looked up. A change must be in each of its sets.
pub struct ResolvedStandingFilter<'a> {
    providers: Vec<BTreeSet<Subject>>,
    standings: Vec<&'a [Standing]>,
}

impl StandingFilter {
    /// Parses a search such as `Practitioner?_list=staff&standing=barred`.
    pub fn parse(search: &str) -> Result<Self, SearchError> {
        let unknown = || {
            SearchError::Unknown(format!(
                "{search}: this topic is filtered by npi, license, _list and standing"
            ))
        };
        let query = search.strip_prefix("Practitioner?").ok_or_else(unknown)?;
        let mut conditions = Vec::new();
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            let codes = value.split(',').map(without_system);
            conditions.push(match &*name {
                "npi" | "identifier" | "license" => StandingCondition::Providers(
                    codes.map(parse_subject).collect::<Result<_, _>>()?,
                ),
                "_list" => {
                    let (_, id) = split_reference(&value);
                    StandingCondition::List(id.into())
                }
                "standing" => {
                    StandingCondition::Becomes(codes.map(parse_standing).collect::<Result<_, _>>()?)
                }
                _ => return Err(unknown()),
            });
        }
        Ok(Self(conditions))
    }

    /// Checks that the reader can use the filter, and that none of its Lists has been deleted.
    pub fn check(&self, reader: &Reader) -> Result<(), SearchError> {
        self.resolve(reader)?;
        for condition in &self.0 {
            if let StandingCondition::List(id) = condition
                && !matches!(reader.read(ResourceType::List, id)?, Lookup::Found(_))
            {
                return Err(no_list(id));
            }
        }
        Ok(())
    }

    /// Looks up the filter's Lists and licenses as they are now.
    pub fn resolve(&self, reader: &Reader) -> Result<ResolvedStandingFilter<'_>, SearchError> {
        let mut providers = Vec::new();
        let mut standings = Vec::new();
        for condition in &self.0 {
            match condition {
                StandingCondition::Providers(subjects) => {
                    providers.push(with_holders(reader, subjects.clone())?)
                }
                StandingCondition::List(id) => {
                    providers.push(with_holders(reader, subjects_on_list(reader, id)?)?)
                }
                StandingCondition::Becomes(wanted) => standings.push(wanted.as_slice()),
            }
        }
        Ok(ResolvedStandingFilter {
            providers,
            standings,
        })
    }
}

impl ResolvedStandingFilter<'_> {
    pub fn passes(&self, change: &StandingChange) -> bool {
        self.providers
            .iter()
            .all(|set| set.contains(&change.subject))
            && self.standings.iter().all(|set| set.contains(&change.to))
    }
}

/// Returns the code of a search token, which may be written `system|code`.
fn without_system(token: &str) -> &str {
    token.rsplit('|').next().unwrap_or_default().trim()
}

fn parse_subject(code: &str) -> Result<Subject, SearchError> {
    code.parse::<Subject>()
        .map_err(|cause| SearchError::Invalid(cause.to_string()))
}

fn parse_standing(word: &str) -> Result<Standing, SearchError> {
    serde_json::from_value(word.into()).map_err(|_| {
        SearchError::Invalid(format!(
            "{word:?} is not barred, review, lapsed, restricted, good or unknown"
        ))
    })
}

/// Adds the NPI of each license's holder. Once a license has an NPI, changes of standing are
/// recorded under the NPI.
fn with_holders(reader: &Reader, subjects: Vec<Subject>) -> storage::Result<BTreeSet<Subject>> {
    let mut all = BTreeSet::new();
    for subject in subjects {
        if let Subject::License(code) = &subject
            && let Some(license) = License::get(reader.records(), code.as_str())?
        {
            all.insert(license.subject());
        }
        all.insert(subject);
    }
    Ok(all)
}

fn no_list(id: &str) -> SearchError {
    SearchError::Invalid(format!("_list: there is no List/{id}"))
}

/// Returns the NPIs and licenses that a List names, by identifier or through a resource.
fn subjects_on_list(reader: &Reader, id: &str) -> Result<Vec<Subject>, SearchError> {
    const PROVIDER_TYPES: [ResourceType; 2] =
        [ResourceType::Practitioner, ResourceType::Organization];
    reader.check_reach(ResourceType::List)?;
    // A deleted List stays in force, since a revocation must not go unreported.
    let list = reader
        .as_of(ResourceType::List, id, Seq::MAX)?
        .ok_or_else(|| no_list(id))?;
    let mut subjects = Vec::new();
    for entry in items(&list.json()?["entry"]) {
        if entry["deleted"] == true {
            continue;
        }
        let mut item = entry["item"].clone();
        if let Some(mut role) = follow_reference(reader, &item, &[ResourceType::PractitionerRole])?
        {
            item = role["practitioner"].take();
        }
        if let Some(identifier) = fhir::text(&item["identifier"]["value"])
            && let Ok(subject) = identifier.parse()
        {
            subjects.push(subject);
        }
        if let Some(provider) = follow_reference(reader, &item, &PROVIDER_TYPES)? {
            subjects.extend(directory::subjects_of(&provider));
        }
    }
    Ok(subjects)
}

/// Returns the resource that a reference names, if it is of one of these types. A deleted resource
/// still counts, since a Practitioner made from a license gives way to a submitted one.
fn follow_reference(
    reader: &Reader,
    reference: &Value,
    kinds: &[ResourceType],
) -> Result<Option<Value>, SearchError> {
    let (name, id) = split_reference(reference["reference"].as_str().unwrap_or_default());
    let Some(&kind) = kinds.iter().find(|kind| kind.name() == name) else {
        return Ok(None);
    };
    reader.check_reach(kind)?;
    match reader.as_of(kind, id, Seq::MAX)? {
        Some(resource) => Ok(Some(resource.json()?)),
        None => Ok(None),
    }
}
