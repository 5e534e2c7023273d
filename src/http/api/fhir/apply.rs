//! Applies a group of writes in one ledger transaction, and resolves the references between them.

use std::collections::{HashMap, HashSet};

use super::{
    answer::FhirAnswer,
    context::{FhirContext, ReturnPreference},
    parameters::{self, ParameterPairs},
    write::{AppliedWrite, CheckedWrite, WriteCondition, WriteStep},
};
use crate::{
    domain::access::audit::AuditAction, fhir::ResourceType, http::support::Problem,
    storage::ledger::Transaction,
};

/// One write of a group.
pub struct WriteEntry {
    /// Its index in the Bundle, if it came in one.
    pub position: Option<usize>,
    /// The names by which other entries refer to its resource.
    pub aliases: Vec<String>,
    pub write: CheckedWrite,
}

/// An answer, with the index of the Bundle's entry that it is for.
pub struct EntryAnswer {
    pub position: Option<usize>,
    pub answer: FhirAnswer,
}

/// The order in which the writes of a group are applied.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum WritePhase {
    Delete,
    Store,
    /// These come late so that their references can find what the other entries wrote.
    StoreWithConditionalReferences,
    /// These come last so that they answer with what the other entries made of their resource.
    Keep,
}

struct StagedWrite {
    phase: WritePhase,
    entry: WriteEntry,
    /// The references of its resource that are searches, such as `Organization?identifier=1`.
    conditional_references: Vec<String>,
}

/// Makes a problem say which entry of the Bundle caused it.
pub fn in_entry(mut problem: Problem, position: Option<usize>) -> Problem {
    let Some(at) = position else { return problem };
    problem.message = format!("Bundle.entry[{at}]: {}", problem.message);
    for issue in &mut problem.issues {
        let below_type = issue.path.trim_start_matches(char::is_alphabetic);
        issue.path = format!("Bundle.entry[{at}].resource{below_type}");
    }
    problem
}

/// Applies and audits the writes, and returns their answers in the order of application. After an
/// error some may have been applied, so the error must end the transaction.
pub fn apply_all(
    context: &FhirContext,
    transaction: &mut Transaction,
    mut entries: Vec<WriteEntry>,
    returns: ReturnPreference,
) -> Result<Vec<EntryAnswer>, Problem> {
    let mut targets = WriteTargets::default();
    for entry in &mut entries {
        targets
            .add(context, transaction, entry)
            .map_err(|problem| in_entry(problem, entry.position))?;
    }

    let mut staged = Vec::new();
    for mut entry in entries {
        let conditional_references =
            localize_references(context, &mut entry, &targets.path_by_alias)
                .map_err(|problem| in_entry(problem, entry.position))?;
        let phase = match entry.write.step {
            WriteStep::Delete => WritePhase::Delete,
            WriteStep::Keep => WritePhase::Keep,
            _ if conditional_references.is_empty() => WritePhase::Store,
            _ => WritePhase::StoreWithConditionalReferences,
        };
        staged.push(StagedWrite {
            phase,
            entry,
            conditional_references,
        });
    }
    staged.sort_by_key(|write| write.phase);

    let mut answers = Vec::new();
    let mut changes = Vec::new();
    let mut path_by_condition = HashMap::new();
    for write in staged {
        let position = write.entry.position;
        let applied = write
            .apply(context, transaction, &mut path_by_condition, returns)
            .map_err(|problem| in_entry(problem, position))?;
        answers.push(EntryAnswer {
            position,
            answer: applied.answer,
        });
        changes.extend(applied.change);
    }
    for action in [
        AuditAction::Delete,
        AuditAction::Create,
        AuditAction::Update,
    ] {
        let paths = changes
            .iter()
            .filter(|change| change.action == action)
            .map(|change| change.path.clone());
        context.audit(transaction, action, paths.collect())?;
    }
    Ok(answers)
}

impl StagedWrite {
    /// Replaces the conditional references and applies the write. Each condition is searched for
    /// once in a group, and remembered in `path_by_condition`.
    fn apply(
        self,
        context: &FhirContext,
        transaction: &mut Transaction,
        path_by_condition: &mut HashMap<String, String>,
        returns: ReturnPreference,
    ) -> Result<AppliedWrite, Problem> {
        for condition in self.conditional_references {
            if !path_by_condition.contains_key(&condition) {
                let path = resolve_reference(context, transaction, &condition)?;
                path_by_condition.insert(condition.clone(), path);
            }
        }
        let mut write = self.entry.write;
        if !path_by_condition.is_empty()
            && let Some(resource) = write.resource_mut()
        {
            resource.for_each_reference(&mut |reference| {
                if let Some(path) = path_by_condition.get(reference) {
                    reference.clone_from(path);
                }
            });
        }
        write.apply(context, transaction, returns)
    }
}

/// The resources that the writes of a group concern. A path is `Type/id`.
#[derive(Default)]
struct WriteTargets {
    path_by_alias: HashMap<String, String>,
    /// The id of the resource that is created for each condition that matched nothing.
    created_for: HashMap<(ResourceType, ParameterPairs), Option<String>>,
    written_paths: HashSet<String>,
}

impl WriteTargets {
    /// Settles which resource an entry concerns, and refuses it if it clashes with an earlier one.
    fn add(
        &mut self,
        context: &FhirContext,
        transaction: &Transaction,
        entry: &mut WriteEntry,
    ) -> Result<(), Problem> {
        let write = &mut entry.write;
        write.resolve_target(context, transaction)?;
        self.merge_repeated_create(write)?;
        let Some(path) = write.path() else {
            return Ok(());
        };
        if !matches!(write.step, WriteStep::Keep) && !self.written_paths.insert(path.clone()) {
            return Err(Problem::bad_request(format!(
                "{path} is written by an earlier entry too"
            )));
        }
        for alias in entry.aliases.drain(..) {
            let earlier = self.path_by_alias.insert(alias, path.clone());
            if earlier.is_some_and(|earlier| earlier != path) {
                return Err(Problem::bad_request(
                    "an earlier entry has the same fullUrl",
                ));
            }
        }
        Ok(())
    }

    /// Lets the same conditional create, twice in a Bundle, make only one resource.
    fn merge_repeated_create(&mut self, write: &mut CheckedWrite) -> Result<(), Problem> {
        let Some(condition) = write.creating_condition() else {
            return Ok(());
        };
        let first_id = self
            .created_for
            .entry((write.kind, condition.clone()))
            .or_insert(write.id.clone());
        if *first_id == write.id {
            return Ok(());
        }
        if !matches!(write.step, WriteStep::Create(_)) {
            return Err(Problem::bad_request(
                "an earlier entry writes the resource of this condition too",
            ));
        }
        write.id = first_id.clone();
        write.step = WriteStep::Keep;
        Ok(())
    }
}

/// Rewrites references to the Bundle's entries and to this server as `Type/id`. Returns the
/// references that are conditional.
fn localize_references(
    context: &FhirContext,
    entry: &mut WriteEntry,
    path_by_alias: &HashMap<String, String>,
) -> Result<Vec<String>, Problem> {
    let is_in_bundle = entry.position.is_some();
    let Some(resource) = entry.write.resource_mut() else {
        return Ok(Vec::new());
    };
    let mut conditional = Vec::new();
    let mut dangling = None;
    resource.for_each_reference(&mut |reference| {
        let below_base = reference
            .strip_prefix(&context.base)
            .and_then(|rest| rest.strip_prefix('/'));
        if let Some(path) = path_by_alias.get(reference) {
            reference.clone_from(path);
        } else if let Some(path) = below_base {
            *reference = path.to_owned();
        }
        if is_conditional(reference) {
            conditional.push(reference.clone());
        } else if is_in_bundle && reference.starts_with("urn:uuid:") {
            dangling = Some(reference.clone());
        }
    });
    if let Some(urn) = dangling {
        return Err(Problem::bad_request(format!(
            "{urn} is the fullUrl of no entry in the same transaction"
        )));
    }
    Ok(conditional)
}

/// Whether a reference has the form `Type?query`.
fn is_conditional(reference: &str) -> bool {
    reference
        .split_once('?')
        .is_some_and(|(kind, _)| kind.bytes().all(|byte| byte.is_ascii_alphabetic()))
}

/// Returns the `Type/id` of the one resource that a conditional reference matches.
fn resolve_reference(
    context: &FhirContext,
    transaction: &Transaction,
    reference: &str,
) -> Result<String, Problem> {
    let (name, query) = reference.split_once('?').unwrap_or_default();
    let Some(kind) = ResourceType::from_name(name) else {
        return Err(Problem::bad_request(format!(
            "the reference {reference} is to a type that is not served here"
        )));
    };
    let condition = WriteCondition::parse(context, kind, parameters::parse(query.as_bytes()))?;
    match condition.only_match(context, transaction)? {
        Some(id) => Ok(format!("{kind}/{id}")),
        None => Err(Problem::not_found(format!(
            "the reference {reference} matches nothing"
        ))),
    }
}
