//! `_include` and `_revinclude`, which add to a page the resources that its matches refer to, or
//! that refer to them.
//!
//! Only references that the caller may see are followed, only into types that they may read, and
//! every resource that is reached goes through [`Reader::show`].

use foldhash::HashSet;

use super::{
    Reader, SearchError, VisibleVersion,
    keys::key,
    parser::{check_target, reference_parameter, served_type},
    terms::{self, has},
};
use crate::{
    fhir::{Parameter, ResourceType},
    storage::log::Entry,
};

/// The most resources that one page may include. A page with more is refused, never cut short.
const MOST_INCLUDED: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IncludeDirection {
    /// To the resources that a match refers to.
    Forward,
    /// To the resources that refer to a match.
    Reverse,
}

/// One value of `_include` or `_revinclude`.
pub struct Include {
    /// The references to follow.
    parameters: Vec<&'static Parameter>,
    /// If this is set, only references to this type are followed.
    target: Option<ResourceType>,
    direction: IncludeDirection,
    /// Whether it applies to included resources too.
    iterates: bool,
}

/// Takes an entry that a reference led to. The entry is not redacted yet. An error stops the walk.
type AddIncluded<'a> = &'a mut dyn FnMut(Entry) -> Result<(), SearchError>;

impl Include {
    /// Parses `Type:parameter` or `Type:parameter:Target`, for a search of the type `searched`. A
    /// `*` stands for any parameter.
    pub fn parse(
        searched: ResourceType,
        value: &str,
        direction: IncludeDirection,
        iterates: bool,
    ) -> Result<Self, SearchError> {
        // The ballot version of the National Directory of Healthcare guide lists this reverse
        // include as a forward one.
        if value == "Practitioner:verification-attestation-who" {
            let meant = "VerificationResult:attestation-who";
            return Self::parse(searched, meant, IncludeDirection::Reverse, iterates);
        }
        let mut target = None;
        let parameters = match value.split(':').collect::<Vec<_>>()[..] {
            ["*"] => ResourceType::directory()
                .flat_map(ResourceType::references)
                .collect(),
            [source, "*"] => served_type(source)?.references().collect(),
            [source, code, ref rest @ ..] if rest.len() <= 1 => {
                let parameter = reference_parameter(served_type(source)?, code)?;
                if let [target_name] = rest {
                    let kind = served_type(target_name)?;
                    check_target(parameter, kind)?;
                    target = Some(kind);
                }
                if !iterates {
                    check_applies_to(searched, parameter, direction)?;
                }
                vec![parameter]
            }
            _ => return Err(SearchError::expected("Type:parameter", value)),
        };
        Ok(Self {
            parameters,
            target,
            direction,
            iterates,
        })
    }

    fn leads_to(&self, parameter: &Parameter, kind: ResourceType) -> bool {
        self.target.is_none_or(|only| only == kind) && parameter.targets.contains(&kind)
    }
}

/// Fails unless the reference can be followed in this direction from a resource of the searched
/// type.
fn check_applies_to(
    searched: ResourceType,
    parameter: &Parameter,
    direction: IncludeDirection,
) -> Result<(), SearchError> {
    match direction {
        IncludeDirection::Reverse => check_target(parameter, searched),
        IncludeDirection::Forward if parameter.resource == searched => Ok(()),
        IncludeDirection::Forward => Err(SearchError::Invalid(format!(
            "the matches are of type {searched}; to go on from included resources, \
             use _include:iterate"
        ))),
    }
}

impl Reader<'_> {
    /// Reads the resources that the includes add to a page. Each comes once, and none is one of the
    /// matches.
    pub(super) fn included(
        &self,
        matches: &[VisibleVersion],
        includes: &[Include],
    ) -> Result<Vec<VisibleVersion>, SearchError> {
        let mut all = Vec::new();
        if includes.is_empty() {
            return Ok(all);
        }
        let mut seen: HashSet<_> = matches.iter().map(|shown| shown.entry.seq).collect();
        // The first round starts from the matches. Each later one starts from what the round before
        // added, with only the includes that iterate.
        let mut active: Vec<_> = includes.iter().collect();
        let mut sources = matches;
        loop {
            let mut found = Vec::new();
            self.follow_includes(sources, &active, &mut |entry| {
                if seen.insert(entry.seq) {
                    found.extend(self.show(entry)?);
                }
                if all.len() + found.len() > MOST_INCLUDED {
                    return Err(SearchError::TooCostly(format!(
                        "this page would include more than {MOST_INCLUDED} resources: \
                         lower _count, or search for them"
                    )));
                }
                Ok(())
            })?;
            if found.is_empty() {
                return Ok(all);
            }
            let round_start = all.len();
            all.append(&mut found);
            sources = &all[round_start..];
            active.retain(|include| include.iterates);
        }
    }

    /// Reads up to `limit` resources of these types that refer to the source. With `both_ways`,
    /// those that the source refers to come first. Types that the caller may not read are skipped.
    pub fn related(
        &self,
        source: &VisibleVersion,
        kinds: &[ResourceType],
        both_ways: bool,
        limit: usize,
    ) -> Result<Vec<VisibleVersion>, SearchError> {
        let mut includes = Vec::new();
        for &kind in kinds.iter().filter(|&&kind| self.may_reach(kind)) {
            if both_ways && let Some(source_kind) = source.kind() {
                includes.push(Include {
                    parameters: source_kind.references().collect(),
                    target: Some(kind),
                    direction: IncludeDirection::Forward,
                    iterates: false,
                });
            }
            includes.push(Include {
                parameters: kind.references().collect(),
                target: None,
                direction: IncludeDirection::Reverse,
                iterates: false,
            });
        }
        let includes: Vec<_> = includes.iter().collect();
        let mut found = Vec::new();
        let mut seen = HashSet::from_iter([source.entry.header.first]);
        let mut add = |entry: Entry| {
            if found.len() == limit {
                // This error only stops the walk, and is dropped below.
                return Err(SearchError::TooCostly(String::new()));
            }
            if seen.insert(entry.header.first) {
                found.extend(self.show(entry)?);
            }
            Ok(())
        };
        match self.follow_includes(std::slice::from_ref(source), &includes, &mut add) {
            Ok(()) | Err(SearchError::TooCostly(_)) => Ok(found),
            Err(other) => Err(other),
        }
    }

    /// Calls `add` with every entry that is one step from the sources, the forward steps first.
    fn follow_includes(
        &self,
        sources: &[VisibleVersion],
        includes: &[&Include],
        add: AddIncluded,
    ) -> Result<(), SearchError> {
        for source in sources {
            self.follow_forward(source, includes, add)?;
        }
        for include in includes {
            if include.direction == IncludeDirection::Reverse {
                self.follow_reverse(sources, include, add)?;
            }
        }
        Ok(())
    }

    fn follow_forward(
        &self,
        source: &VisibleVersion,
        includes: &[&Include],
        add: AddIncluded,
    ) -> Result<(), SearchError> {
        let mut steps = Vec::new();
        for include in includes {
            if include.direction != IncludeDirection::Forward {
                continue;
            }
            for parameter in &include.parameters {
                if Some(parameter.resource) == source.kind() {
                    steps.push((include, parameter));
                }
            }
        }
        if steps.is_empty() {
            return Ok(());
        }
        // This is the redacted body, so a hidden reference is not followed.
        let json = source.json()?;
        let mut targets = Vec::new();
        for (include, parameter) in steps {
            for element in terms::elements(parameter) {
                element.path.select(&json, &mut |reference| {
                    let reference = reference["reference"].as_str().unwrap_or_default();
                    let (type_name, id) = terms::split_reference(reference);
                    if let Some(kind) = ResourceType::from_name(type_name)
                        && include.leads_to(parameter, kind)
                    {
                        targets.push((kind, id));
                    }
                });
            }
        }
        for (kind, id) in targets {
            self.check_reach(kind)?;
            if let Some(entry) = self.records.get(&key(kind, id))? {
                add(entry)?;
            }
        }
        Ok(())
    }

    fn follow_reverse(
        &self,
        sources: &[VisibleVersion],
        include: &Include,
        add: AddIncluded,
    ) -> Result<(), SearchError> {
        for parameter in &include.parameters {
            let mut references = Vec::new();
            for source in sources {
                if let Some(kind) = source.kind()
                    && include.leads_to(parameter, kind)
                {
                    let key = &source.entry.header.key;
                    references.push(terms::target_term(key.kind(), key.id()));
                }
            }
            if references.is_empty() {
                continue;
            }
            self.check_reach(parameter.resource)?;
            let refers_to_source = has(parameter, &terms::one_of(references));
            for hit in self.matches(parameter.resource, refers_to_source)?.hits {
                add(self.records.entry(hit.seq)?)?;
            }
        }
        Ok(())
    }
}
