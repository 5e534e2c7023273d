//! Committing writes: one alone, a batch whose entries stand or fall each by itself, or an atomic transaction.

use std::{collections::HashMap, sync::Arc};

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::{
    Answer, Context, Problem, Return, off_worker,
    read::Reading,
    request::{self, Request},
    write::{Step, Write},
};
use crate::{
    domain::{
        access::{Right, audit::Action},
        fhir_search::Reader,
    },
    fhir::{ResourceType, items},
    storage::ledger::Transaction,
};

const MOST_ENTRIES: usize = 10_000;
/// Reads are held in memory until the last is done, and any token may ask for them.
const MOST_READS: usize = 100;

/// One interaction of a commit.
struct Part {
    /// Its place in the Bundle, if it came in one.
    position: Option<usize>,
    /// The names by which other entries refer to its resource.
    aliases: Vec<String>,
    write: Write,
}

pub async fn write_one(context: Arc<Context>, request: Request) -> Result<Answer, Problem> {
    let checker = context.clone();
    let part = Part {
        position: None,
        aliases: Vec::new(),
        write: off_worker(move || Write::check(&checker, request)).await?,
    };
    commit_one(
        &context,
        part,
        context.returns.unwrap_or(Return::Representation),
    )
    .await
}

/// Queues the write at once, so that writes queued in turn are applied in turn and share a flush.
fn commit_one(
    context: &Arc<Context>,
    part: Part,
    returns: Return,
) -> impl Future<Output = Result<Answer, Problem>> + use<> {
    let writer = context.clone();
    let change = move |transaction: &mut Transaction| {
        apply_all(&writer, transaction, vec![part], returns)?
            .pop()
            .map(|(_, answer)| answer)
            .ok_or_else(|| Problem::internal("a write gave no answer"))
    };
    context.app.ledger.commit(change).done()
}

pub async fn process(context: Arc<Context>, mut bundle: Value) -> Result<Answer, Problem> {
    let is_atomic = match bundle["type"]
        .as_str()
        .filter(|_| bundle["resourceType"] == "Bundle")
    {
        Some("transaction") => true,
        Some("batch") => false,
        _ => {
            return Err(Problem::bad_request(
                "the body must be a Bundle of type batch or transaction",
            ));
        }
    };
    let reads = items(&bundle["entry"])
        .iter()
        .filter(|entry| {
            entry["request"]["method"] == "GET"
                || entry["request"]["url"]
                    .as_str()
                    .is_some_and(|url| url.contains("/_search") || url.contains("/$validate"))
        })
        .count();
    let entries = match bundle["entry"].take() {
        Value::Array(entries) if entries.len() <= MOST_ENTRIES && reads <= MOST_READS => entries,
        Value::Null => Vec::new(),
        _ => {
            return Err(Problem::bad_request(format!(
                "Bundle.entry must be an array of at most {MOST_ENTRIES} entries, of which {MOST_READS} may read"
            )));
        }
    };
    let checker = context.clone();
    let tasks = off_worker(move || {
        Ok(entries
            .into_iter()
            .enumerate()
            .map(|(at, entry)| Task::check(&checker, at, entry))
            .collect())
    })
    .await?;
    let answers = if is_atomic {
        transaction(context, tasks).await?
    } else {
        batch(context, tasks).await?
    };

    let mut response = json!({"resourceType": "Bundle", "type": if is_atomic { "transaction-response" } else { "batch-response" }});
    off_worker(move || {
        if !answers.is_empty() {
            response["entry"] = answers
                .into_iter()
                .map(Answer::into_entry)
                .collect::<Result<_, _>>()?;
        }
        Ok(Answer::of_json(&response))
    })
    .await
}

enum Task {
    Read(Box<Request>),
    Write(Box<Part>),
}

impl Task {
    fn check(context: &Context, position: usize, entry: Value) -> Result<Self, Problem> {
        let full_url = entry["fullUrl"].as_str().map(str::to_owned);
        let request = Request::of_entry(entry, &context.base)?;
        if !request.is_write() {
            return Ok(Self::Read(request.into()));
        }
        // Beside a RESTful fullUrl, the entries of a Bundle may use its relative form.
        let own = request
            .kind
            .zip(request.body["id"].as_str())
            .map(|(kind, id)| format!("{kind}/{id}"));
        let relative = own.filter(|own| {
            full_url
                .as_ref()
                .is_some_and(|url| url.ends_with(&format!("/{own}")))
        });
        let aliases = full_url.into_iter().chain(relative).collect();
        Ok(Self::Write(
            Part {
                position: Some(position),
                aliases,
                write: Write::check(context, request)?,
            }
            .into(),
        ))
    }
}

/// Writes are applied in the order given, and reads after them all.
async fn batch(
    context: Arc<Context>,
    tasks: Vec<Result<Task, Problem>>,
) -> Result<Vec<Answer>, Problem> {
    let (mut writes, mut reads, mut results) = (Vec::new(), Vec::new(), Vec::new());
    for (at, task) in tasks.into_iter().enumerate() {
        match task {
            Ok(Task::Write(part)) => {
                let pending =
                    commit_one(&context, *part, context.returns.unwrap_or(Return::Minimal));
                writes.push(async move { (at, pending.await) });
            }
            Ok(Task::Read(request)) => reads.push((at, request)),
            Err(problem) => results.push((at, Err(problem))),
        }
    }
    results.extend(join_all(writes).await);
    for (at, request) in reads {
        results.push((at, context.clone().read(*request).await));
    }
    if let Some(denied) = results
        .iter()
        .find_map(|(_, result)| result.as_ref().err()?.denied.as_ref())
    {
        context
            .app
            .authority
            .note_denial(&context.caller, "POST /fhir", denied)
            .await?;
    }
    results.sort_by_key(|(at, _)| *at);
    Ok(results
        .into_iter()
        .map(|(_, result)| result.unwrap_or_else(|problem| Answer::of_problem(&problem)))
        .collect())
}

async fn transaction(
    context: Arc<Context>,
    tasks: Vec<Result<Task, Problem>>,
) -> Result<Vec<Answer>, Problem> {
    // Its reads run in the writer too, which is not for everyone to hold up.
    context.caller.require(Right::Admin)?;
    let (mut parts, mut readings) = (Vec::new(), Vec::new());
    for (at, task) in tasks.into_iter().enumerate() {
        match task.map_err(|problem| in_entry(problem, Some(at)))? {
            Task::Write(part) => parts.push(*part),
            Task::Read(request) => readings.push((
                at,
                Reading::plan(&context, *request).map_err(|problem| in_entry(problem, Some(at)))?,
            )),
        }
    }
    let ledger = context.app.ledger.clone();
    let change = move |transaction: &mut Transaction| {
        let mut answers = apply_all(
            &context,
            transaction,
            parts,
            context.returns.unwrap_or(Return::Minimal),
        )?;
        let visibility = context.caller.visibility();
        let reader = Reader::new(transaction, &visibility);
        for (at, reading) in readings {
            answers.push((
                Some(at),
                reading
                    .run(&context, &reader)
                    .map_err(|problem| in_entry(problem, Some(at)))?,
            ));
        }
        let disclosed = Vec::from_iter(reader.disclosed());
        context.audit(transaction, Action::ReadRestricted, disclosed)?;
        answers.sort_by_key(|(at, _)| *at);
        Ok(answers.into_iter().map(|(_, answer)| answer).collect())
    };
    ledger.commit(change).done().await
}

fn in_entry(mut problem: Problem, position: Option<usize>) -> Problem {
    let Some(at) = position else { return problem };
    problem.message = format!("Bundle.entry[{at}]: {}", problem.message);
    for issue in &mut problem.issues {
        issue.path = format!(
            "Bundle.entry[{at}].resource{}",
            issue.path.trim_start_matches(char::is_alphabetic)
        );
    }
    problem
}

/// Applies the writes as one: deletions first, and last those with conditional references, which can then find
/// what the others wrote.
fn apply_all(
    context: &Context,
    transaction: &mut Transaction,
    mut parts: Vec<Part>,
    returns: Return,
) -> Result<Vec<(Option<usize>, Answer)>, Problem> {
    let aliases = aim_all(context, transaction, &mut parts)?;
    let mut staged = Vec::new();
    for mut part in parts {
        let conditions = localize(context, &mut part, &aliases)
            .map_err(|problem| in_entry(problem, part.position))?;
        let stage = match part.write.step {
            Step::Delete => 0,
            Step::Keep => 3,
            _ => 1 + usize::from(!conditions.is_empty()),
        };
        staged.push((stage, part, conditions));
    }
    staged.sort_by_key(|(stage, ..)| *stage);

    let (mut answers, mut audited, mut resolved) = (Vec::new(), Vec::new(), HashMap::new());
    for (
        _,
        Part {
            position,
            mut write,
            ..
        },
        conditions,
    ) in staged
    {
        let apply = || {
            for condition in conditions {
                if !resolved.contains_key(&condition) {
                    resolved.insert(
                        condition.clone(),
                        resolve(context, transaction, &condition)?,
                    );
                }
            }
            if let Some(resource) = write.resource().filter(|_| !resolved.is_empty()) {
                resource.for_each_reference(&mut |reference| {
                    resolved
                        .get(reference)
                        .into_iter()
                        .for_each(|path| reference.clone_from(path))
                });
            }
            write.apply(context, transaction, returns)
        };
        let (answer, event) = apply().map_err(|problem| in_entry(problem, position))?;
        answers.push((position, answer));
        audited.extend(event);
    }
    for action in [Action::Delete, Action::Create, Action::Update] {
        context.audit(
            transaction,
            action,
            audited
                .iter()
                .filter(|(done, _)| *done == action)
                .map(|(_, path)| path.clone())
                .collect(),
        )?;
    }
    Ok(answers)
}

/// Settles which resource each write concerns, and gives the `Type/id` that each alias stands for.
fn aim_all(
    context: &Context,
    transaction: &Transaction,
    parts: &mut [Part],
) -> Result<HashMap<String, String>, Problem> {
    let (mut aliases, mut created_for, mut written) = (
        HashMap::new(),
        HashMap::new(),
        std::collections::HashSet::new(),
    );
    for Part {
        position,
        aliases: own,
        write,
    } in parts
    {
        let mut aim = || {
            write.aim(context, transaction)?;
            // The same conditional create, twice in a Bundle, makes one resource.
            if let Some(criteria) = write.criteria().filter(|_| write.creates_for_condition()) {
                let first = created_for
                    .entry((write.kind, criteria.clone()))
                    .or_insert(write.id.clone());
                if *first != write.id && !matches!(write.step, Step::Create(_)) {
                    return Err(Problem::bad_request(
                        "an earlier entry writes the resource of this condition too",
                    ));
                } else if *first != write.id {
                    (write.id, write.step) = (first.clone(), Step::Keep);
                }
            }
            let Some(path) = write.path() else {
                return Ok(());
            };
            if !matches!(write.step, Step::Keep) && !written.insert(path.clone()) {
                return Err(Problem::bad_request(format!(
                    "{path} is written by an earlier entry too"
                )));
            }
            match own.drain(..).find_map(|alias| {
                aliases
                    .insert(alias, path.clone())
                    .filter(|other| *other != path)
            }) {
                Some(_) => Err(Problem::bad_request(
                    "an earlier entry has the same fullUrl",
                )),
                None => Ok(()),
            }
        };
        aim().map_err(|problem| in_entry(problem, *position))?;
    }
    Ok(aliases)
}

/// Makes references to the Bundle's entries and to this server relative, and gives those that are conditional.
fn localize(
    context: &Context,
    part: &mut Part,
    aliases: &HashMap<String, String>,
) -> Result<Vec<String>, Problem> {
    let (mut conditions, mut dangling, is_in_bundle) = (Vec::new(), None, part.position.is_some());
    let Some(resource) = part.write.resource() else {
        return Ok(conditions);
    };
    resource.for_each_reference(&mut |reference| {
        let local = reference
            .strip_prefix(&context.base)
            .and_then(|rest| rest.strip_prefix('/'));
        if let Some(path) = aliases.get(reference).cloned().or(local.map(str::to_owned)) {
            *reference = path;
        }
        if reference
            .split_once('?')
            .is_some_and(|(kind, _)| kind.bytes().all(|byte| byte.is_ascii_alphabetic()))
        {
            conditions.push(reference.clone());
        } else if is_in_bundle && reference.starts_with("urn:uuid:") {
            dangling = Some(reference.clone());
        }
    });
    dangling.map_or(Ok(conditions), |urn| {
        Err(Problem::bad_request(format!(
            "{urn} is the fullUrl of no entry in the same transaction"
        )))
    })
}

fn resolve(
    context: &Context,
    transaction: &Transaction,
    condition: &str,
) -> Result<String, Problem> {
    let (name, query) = condition.split_once('?').unwrap_or_default();
    let kind = ResourceType::from_name(name).ok_or_else(|| {
        Problem::bad_request(format!(
            "the reference {condition} is to a type that is not served here"
        ))
    })?;
    let id = context.only_match(
        transaction,
        &context.condition(kind, &request::parameters(query.as_bytes()))?,
    )?;
    id.map(|id| format!("{kind}/{id}"))
        .ok_or_else(|| Problem::not_found(format!("the reference {condition} matches nothing")))
}
