//! The standing topic's filters. They name providers, who need not have any resource.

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

type Result<T> = std::result::Result<T, SearchError>;

enum Condition {
    Providers(Vec<Subject>),
    List(String),
    Becomes(Vec<Standing>),
}

/// Every condition must hold.
pub struct StandingFilter(Vec<Condition>);

/// A filter, with its Lists and licenses as they are now.
pub struct Resolved<'a> {
    providers: Vec<BTreeSet<Subject>>,
    standings: Vec<&'a [Standing]>,
}

impl StandingFilter {
    pub fn parse(search: &str) -> Result<Self> {
        let unknown = || {
            SearchError::Unknown(format!(
                "{search}: this topic is filtered by npi, license, _list and standing"
            ))
        };
        let condition = |name: &str, value: &str| {
            let values = value
                .split(',')
                .map(|item| item.rsplit('|').next().unwrap_or_default().trim());
            let standing = |word: &str| {
                let cause =
                    format!("{word:?} is not barred, review, lapsed, restricted, good or unknown");
                serde_json::from_value(word.into()).map_err(|_| SearchError::Invalid(cause))
            };
            match name {
                "npi" | "identifier" | "license" => values
                    .map(|item| item.parse().map_err(SearchError::Invalid))
                    .collect::<Result<_>>()
                    .map(Condition::Providers),
                "_list" => Ok(Condition::List(split_reference(value).1.into())),
                "standing" => values
                    .map(standing)
                    .collect::<Result<_>>()
                    .map(Condition::Becomes),
                _ => Err(unknown()),
            }
        };
        let query = search.strip_prefix("Practitioner?").ok_or_else(unknown)?;
        form_urlencoded::parse(query.as_bytes())
            .map(|(name, value)| condition(&name, &value))
            .collect::<Result<_>>()
            .map(Self)
    }

    pub fn check(&self, reader: &Reader) -> Result<()> {
        self.resolve(reader)?;
        for condition in &self.0 {
            if let Condition::List(id) = condition
                && !matches!(reader.read(ResourceType::List, id)?, Lookup::Found(_))
            {
                return Err(no_list(id));
            }
        }
        Ok(())
    }

    pub fn resolve(&self, reader: &Reader) -> Result<Resolved<'_>> {
        let mut resolved = Resolved {
            providers: Vec::new(),
            standings: Vec::new(),
        };
        for condition in &self.0 {
            match condition {
                Condition::Providers(subjects) => resolved
                    .providers
                    .push(with_holders(reader, subjects.clone())?),
                Condition::List(id) => resolved
                    .providers
                    .push(with_holders(reader, listed(reader, id)?)?),
                Condition::Becomes(standings) => resolved.standings.push(standings),
            }
        }
        Ok(resolved)
    }
}

impl Resolved<'_> {
    pub fn passes(&self, change: &StandingChange) -> bool {
        self.providers
            .iter()
            .all(|among| among.contains(&change.subject))
            && self
                .standings
                .iter()
                .all(|among| among.contains(&change.to))
    }
}

/// A license's standing is that of its NPI, once it has one.
fn with_holders(reader: &Reader, subjects: Vec<Subject>) -> storage::Result<BTreeSet<Subject>> {
    let mut all = BTreeSet::new();
    for subject in subjects {
        if let Subject::License(code) = &subject {
            all.extend(
                License::get(reader.records(), code.as_str())?.map(|license| license.subject()),
            );
        }
        all.insert(subject);
    }
    Ok(all)
}

fn no_list(id: &str) -> SearchError {
    SearchError::Invalid(format!("_list: there is no List/{id}"))
}

fn listed(reader: &Reader, id: &str) -> Result<Vec<Subject>> {
    reader.check_reach(ResourceType::List)?;
    // One that was deleted stays in force, since a revocation must not go unheard.
    let list = reader
        .as_of(ResourceType::List, id, Seq::MAX)?
        .ok_or_else(|| no_list(id))?;
    let mut subjects = Vec::new();
    for entry in items(&list.json()?["entry"])
        .iter()
        .filter(|entry| entry["deleted"] != true)
    {
        let mut item = entry["item"].clone();
        if let Some(mut role) = target(reader, &item, &[ResourceType::PractitionerRole])? {
            item = role["practitioner"].take();
        }
        subjects
            .extend(fhir::text(&item["identifier"]["value"]).and_then(|name| name.parse().ok()));
        subjects.extend(
            target(
                reader,
                &item,
                &[ResourceType::Practitioner, ResourceType::Organization],
            )?
            .iter()
            .flat_map(directory::subjects_of),
        );
    }
    Ok(subjects)
}

/// A deleted one still counts, since a Practitioner made from a license gives way to a submitted one.
fn target(reader: &Reader, reference: &Value, kinds: &[ResourceType]) -> Result<Option<Value>> {
    let (name, id) = split_reference(reference["reference"].as_str().unwrap_or_default());
    let Some(&kind) = kinds.iter().find(|kind| kind.name() == name) else {
        return Ok(None);
    };
    reader.check_reach(kind)?;
    Ok(reader
        .as_of(kind, id, Seq::MAX)?
        .map(|shown| shown.json())
        .transpose()?)
}
