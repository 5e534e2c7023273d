//! `_include` and `_revinclude`.

use foldhash::HashSet;

use super::{
    Reader, SearchError, Shown,
    clause::{self, has},
    reader::{self, key},
    terms,
};
use crate::{
    fhir::{Parameter, ResourceType},
    storage::log::Entry,
};

/// More than this is refused, never cut short.
const MOST_INCLUDED: usize = 10_000;

type Result<T> = std::result::Result<T, SearchError>;

pub struct Include {
    parameters: Vec<&'static Parameter>,
    target: Option<ResourceType>,
    is_reverse: bool,
    /// Whether it applies to included resources too.
    iterates: bool,
}

impl Include {
    /// `value` is `Type:parameter`, perhaps with `:Target`; `*` stands for any parameter.
    pub fn parse(
        searched: ResourceType,
        value: &str,
        is_reverse: bool,
        iterates: bool,
    ) -> Result<Self> {
        // NDH's ballot lists this reverse include as a forward one.
        if value == "Practitioner:verification-attestation-who" {
            return Self::parse(
                searched,
                "VerificationResult:attestation-who",
                true,
                iterates,
            );
        }
        let (parameters, target) = match value.split(':').collect::<Vec<_>>()[..] {
            ["*"] => (
                ResourceType::directory()
                    .flat_map(ResourceType::references)
                    .collect(),
                None,
            ),
            [source, "*"] => (clause::served_type(source)?.references().collect(), None),
            [source, code, ref target @ ..] if target.len() <= 1 => {
                let parameter = clause::reference_parameter(clause::served_type(source)?, code)?;
                let target = target
                    .first()
                    .map(|name| clause::served_type(name))
                    .transpose()?;
                target
                    .into_iter()
                    .chain((is_reverse && !iterates).then_some(searched))
                    .try_for_each(|kind| clause::check_target(parameter, kind))?;
                if !is_reverse && !iterates && parameter.resource != searched {
                    return Err(SearchError::Invalid(format!(
                        "the matches are of type {searched}; to go on from included resources, use _include:iterate"
                    )));
                }
                (vec![parameter], target)
            }
            _ => {
                return Err(SearchError::Invalid(format!(
                    "expected Type:parameter, and found {value:?}"
                )));
            }
        };
        Ok(Self {
            parameters,
            target,
            is_reverse,
            iterates,
        })
    }

    fn leads_to(&self, parameter: &Parameter, kind: ResourceType) -> bool {
        self.target.is_none_or(|only| only == kind) && parameter.targets.contains(&kind)
    }
}

impl Reader<'_> {
    pub(super) fn included(&self, matches: &[Shown], includes: &[Include]) -> Result<Vec<Shown>> {
        let mut seen: HashSet<_> = matches.iter().map(|shown| shown.entry.seq).collect();
        let (mut all, mut round_start) = (Vec::new(), None);
        while !includes.is_empty() && round_start != Some(all.len()) {
            let sources = round_start.map_or(matches, |start| &all[start..]);
            let active: Vec<_> = includes
                .iter()
                .filter(|include| include.iterates || round_start.is_none())
                .collect();
            let mut found = Vec::new();
            let mut add = |entry: Entry| {
                if seen.insert(entry.seq) {
                    found.extend(self.show(entry)?);
                }
                if all.len() + found.len() > MOST_INCLUDED {
                    return Err(SearchError::TooCostly(format!(
                        "this page would include more than {MOST_INCLUDED} resources: lower _count, or search for them"
                    )));
                }
                Ok(())
            };
            self.follow_forward(sources, &active, &mut add)?;
            self.follow_backward(sources, &active, &mut add)?;
            round_start = Some(all.len());
            all.append(&mut found);
        }
        Ok(all)
    }

    /// Up to `limit` resources of these types that refer to the source, or with `both_ways` that it refers to.
    pub fn related(
        &self,
        source: &Shown,
        kinds: &[ResourceType],
        both_ways: bool,
        limit: usize,
    ) -> Result<Vec<Shown>> {
        let mut includes = Vec::new();
        for &kind in kinds.iter().filter(|&&kind| self.may_reach(kind)) {
            let own = source
                .kind()
                .into_iter()
                .filter(|_| both_ways)
                .flat_map(ResourceType::references);
            includes.push(Include {
                parameters: own.collect(),
                target: Some(kind),
                is_reverse: false,
                iterates: false,
            });
            includes.push(Include {
                parameters: kind.references().collect(),
                target: None,
                is_reverse: true,
                iterates: false,
            });
        }
        let (sources, includes, mut found) = (
            std::slice::from_ref(source),
            Vec::from_iter(&includes),
            Vec::new(),
        );
        let mut seen = HashSet::from_iter([source.entry.header.first]);
        let mut add = |entry: Entry| {
            if found.len() == limit {
                return Err(SearchError::TooCostly(String::new()));
            }
            if seen.insert(entry.header.first) {
                found.extend(self.show(entry)?);
            }
            Ok(())
        };
        match self
            .follow_forward(sources, &includes, &mut add)
            .and_then(|()| self.follow_backward(sources, &includes, &mut add))
        {
            Ok(()) | Err(SearchError::TooCostly(_)) => Ok(found),
            Err(other) => Err(other),
        }
    }

    fn follow_forward(
        &self,
        sources: &[Shown],
        includes: &[&Include],
        add: &mut dyn FnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        for source in sources {
            let forward = includes.iter().filter(|include| !include.is_reverse);
            let steps = forward.flat_map(|include| {
                include
                    .parameters
                    .iter()
                    .map(move |parameter| (include, parameter))
            });
            let steps: Vec<_> = steps
                .filter(|(_, parameter)| Some(parameter.resource) == source.kind())
                .collect();
            if steps.is_empty() {
                continue;
            }
            let (json, mut targets) = (source.json()?, Vec::new());
            for (include, parameter) in steps {
                for element in reader::elements(parameter) {
                    element.path.select(&json, &mut |reference| {
                        let (name, id) = terms::split_reference(
                            reference["reference"].as_str().unwrap_or_default(),
                        );
                        targets.extend(
                            ResourceType::from_name(name)
                                .filter(|&kind| include.leads_to(parameter, kind))
                                .map(|kind| (kind, id)),
                        );
                    });
                }
            }
            for (kind, id) in targets {
                self.check_reach(kind)?;
                self.records
                    .get(&key(kind, id))?
                    .map_or(Ok(()), &mut *add)?;
            }
        }
        Ok(())
    }

    fn follow_backward(
        &self,
        sources: &[Shown],
        includes: &[&Include],
        add: &mut dyn FnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        for include in includes.iter().filter(|include| include.is_reverse) {
            for parameter in &include.parameters {
                let targets = sources.iter().filter(|source| {
                    source
                        .kind()
                        .is_some_and(|kind| include.leads_to(parameter, kind))
                });
                let references: Vec<_> = targets
                    .map(|source| &source.entry.header.key)
                    .map(|key| terms::target_term(key.kind(), key.id()))
                    .collect();
                if !references.is_empty() {
                    self.check_reach(parameter.resource)?;
                    for hit in self
                        .matches(
                            parameter.resource,
                            has(parameter, &terms::one_of(references)),
                        )?
                        .hits
                    {
                        add(self.records.entry(hit.seq)?)?;
                    }
                }
            }
        }
        Ok(())
    }
}
