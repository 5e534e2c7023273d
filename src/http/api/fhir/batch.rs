//! Commits writes: one alone, a batch whose entries each succeed or fail by themselves, or an
//! atomic transaction. No write is answered before its commit is done.

use std::sync::Arc;

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::{
    answer::FhirAnswer,
    apply::{EntryAnswer, WriteEntry, apply_all, in_entry},
    context::{FhirContext, ReturnPreference},
    interaction::Interaction,
    read::{self, ReadPlan},
    write::CheckedWrite,
};
use crate::{
    domain::{
        access::{Right, audit::AuditAction},
        fhir_search::Reader,
    },
    fhir::items,
    http::support::{Problem, workload::off_worker},
    storage::ledger::Transaction,
};

const MOST_ENTRIES: usize = 10_000;
/// The most entries that may read. Their answers stay in memory until the last is done, and any
/// token may ask for them.
const MOST_READS: usize = 100;

/// Checks and commits a write that came as an HTTP request of its own.
pub async fn write_one(
    context: Arc<FhirContext>,
    interaction: Interaction,
) -> Result<FhirAnswer, Problem> {
    let write = {
        let context = context.clone();
        off_worker(move || CheckedWrite::check(&context, interaction)).await?
    };
    let entry = WriteEntry {
        position: None,
        aliases: Vec::new(),
        write,
    };
    let returns = context.returns.unwrap_or(ReturnPreference::Representation);
    commit_one(&context, entry, returns).await
}

/// Queues a write at once, before the future is awaited. Writes that are queued in turn are thus
/// applied in turn, and share a flush.
fn commit_one(
    context: &Arc<FhirContext>,
    entry: WriteEntry,
    returns: ReturnPreference,
) -> impl Future<Output = Result<FhirAnswer, Problem>> + use<> {
    let ledger = &context.common.app.ledger;
    let context = context.clone();
    let change = move |transaction: &mut Transaction| {
        let mut answers = apply_all(&context, transaction, vec![entry], returns)?;
        match answers.pop() {
            Some(only) => Ok(only.answer),
            None => Err(Problem::internal("a write gave no answer")),
        }
    };
    ledger.commit(change).done()
}

/// Runs a Bundle of type `batch` or `transaction`, and answers with a Bundle in the same order.
pub async fn process(context: Arc<FhirContext>, mut bundle: Value) -> Result<FhirAnswer, Problem> {
    let is_atomic = bundle["type"] == "transaction";
    if bundle["resourceType"] != "Bundle" || !(is_atomic || bundle["type"] == "batch") {
        return Err(Problem::bad_request(
            "the body must be a Bundle of type batch or transaction",
        ));
    }
    let entries = take_entries(&mut bundle)?;
    let checked = {
        let context = context.clone();
        let check = move |(position, entry)| CheckedEntry::check(&context, position, entry);
        off_worker(move || Ok(entries.into_iter().enumerate().map(check).collect())).await?
    };
    let (response_type, answers) = if is_atomic {
        (
            "transaction-response",
            run_transaction(context, checked).await?,
        )
    } else {
        ("batch-response", run_batch(context, checked).await?)
    };
    off_worker(move || {
        let mut response = json!({"resourceType": "Bundle", "type": response_type});
        if !answers.is_empty() {
            let entries = answers.into_iter().map(FhirAnswer::into_entry);
            response["entry"] = entries.collect::<Result<_, _>>()?;
        }
        Ok(FhirAnswer::of_json(&response))
    })
    .await
}

fn take_entries(bundle: &mut Value) -> Result<Vec<Value>, Problem> {
    let reads = items(&bundle["entry"])
        .iter()
        .filter(|entry| looks_like_read(entry))
        .count();
    match bundle["entry"].take() {
        Value::Array(entries) if entries.len() <= MOST_ENTRIES && reads <= MOST_READS => {
            Ok(entries)
        }
        Value::Null => Ok(Vec::new()),
        _ => Err(Problem::bad_request(format!(
            "Bundle.entry must be an array of at most {MOST_ENTRIES} entries, \
             of which {MOST_READS} may read"
        ))),
    }
}

fn looks_like_read(entry: &Value) -> bool {
    let request = &entry["request"];
    let url = request["url"].as_str().unwrap_or_default();
    request["method"] == "GET" || url.contains("/_search") || url.contains("/$validate")
}

enum CheckedEntry {
    /// The caller's scopes for a read are checked later, when it is planned.
    Read(Box<Interaction>),
    Write(Box<WriteEntry>),
}

impl CheckedEntry {
    fn check(context: &FhirContext, position: usize, entry: Value) -> Result<Self, Problem> {
        let full_url = entry["fullUrl"].as_str().map(str::to_owned);
        let interaction = Interaction::of_entry(entry, &context.base)?;
        if !interaction.is_write() {
            return Ok(Self::Read(interaction.into()));
        }
        Ok(Self::Write(Box::new(WriteEntry {
            position: Some(position),
            aliases: aliases(full_url, &interaction),
            write: CheckedWrite::check(context, interaction)?,
        })))
    }
}

/// Lists the names by which other entries may refer to an entry's resource: its `fullUrl`, and also
/// `Type/id` if the `fullUrl` ends with that.
fn aliases(full_url: Option<String>, interaction: &Interaction) -> Vec<String> {
    let Some(full_url) = full_url else {
        return Vec::new();
    };
    if let Some(kind) = interaction.kind
        && let Some(id) = interaction.body["id"].as_str()
    {
        let relative = format!("{kind}/{id}");
        if full_url.ends_with(&format!("/{relative}")) {
            return vec![full_url, relative];
        }
    }
    vec![full_url]
}

/// Commits each write by itself in the order given, and then runs the reads.
async fn run_batch(
    context: Arc<FhirContext>,
    entries: Vec<Result<CheckedEntry, Problem>>,
) -> Result<Vec<FhirAnswer>, Problem> {
    let returns = context.returns.unwrap_or(ReturnPreference::Minimal);
    let mut writes = Vec::new();
    let mut reads = Vec::new();
    let mut results = Vec::new();
    for (position, entry) in entries.into_iter().enumerate() {
        match entry {
            Ok(CheckedEntry::Write(entry)) => {
                let pending = commit_one(&context, *entry, returns);
                writes.push(async move { (position, pending.await) });
            }
            Ok(CheckedEntry::Read(interaction)) => reads.push((position, interaction)),
            Err(problem) => results.push((position, Err(problem))),
        }
    }
    results.extend(join_all(writes).await);
    for (position, interaction) in reads {
        results.push((position, read::answer(context.clone(), *interaction).await));
    }

    // The batch as a whole succeeds, so the gate would not audit an entry's denial.
    let mut problems = results
        .iter()
        .filter_map(|(_, result)| result.as_ref().err());
    if let Some(denied) = problems.find_map(|problem| problem.denied.as_ref()) {
        let authority = &context.common.app.authority;
        authority
            .note_denial(&context.common.caller, "POST /fhir", denied)
            .await?;
    }
    results.sort_by_key(|(position, _)| *position);
    let answers = results
        .into_iter()
        .map(|(_, result)| result.unwrap_or_else(|problem| FhirAnswer::of_problem(&problem)));
    Ok(answers.collect())
}

/// Applies all writes and then runs the reads, in one commit. If any entry fails, none is stored.
async fn run_transaction(
    context: Arc<FhirContext>,
    entries: Vec<Result<CheckedEntry, Problem>>,
) -> Result<Vec<FhirAnswer>, Problem> {
    // Even the reads run on the ledger's one writer thread, which not everyone may hold up.
    context.common.caller.require(Right::Admin)?;
    let mut writes = Vec::new();
    let mut reads = Vec::new();
    for (position, entry) in entries.into_iter().enumerate() {
        let locate = |problem| in_entry(problem, Some(position));
        match entry.map_err(locate)? {
            CheckedEntry::Write(entry) => writes.push(*entry),
            CheckedEntry::Read(interaction) => {
                let plan = ReadPlan::new(&context, *interaction).map_err(locate)?;
                reads.push((Some(position), plan));
            }
        }
    }
    let ledger = context.common.app.ledger.clone();
    let change = move |transaction: &mut Transaction| {
        let returns = context.returns.unwrap_or(ReturnPreference::Minimal);
        let mut answers = apply_all(&context, transaction, writes, returns)?;
        let visibility = context.common.caller.visibility();
        let reader = Reader::new(transaction, &visibility);
        for (position, plan) in reads {
            let answer = plan
                .run(&context, &reader)
                .map_err(|problem| in_entry(problem, position))?;
            answers.push(EntryAnswer { position, answer });
        }
        let disclosed = Vec::from_iter(reader.disclosed());
        context.audit(transaction, AuditAction::ReadRestricted, disclosed)?;
        answers.sort_by_key(|entry| entry.position);
        Ok(answers.into_iter().map(|entry| entry.answer).collect())
    };
    ledger.commit(change).done().await
}
