//! Notes that an import has begun, so that one that stops halfway is never taken for whole.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, BufReader},
};

use anyhow::Context as _;
use uuid::Uuid;
use xxhash_rust::xxh3::Xxh3;

use super::{ImportOptions, Input, plan::PostImportChanges};
use crate::{
    domain::registry::{BegunImport, Reach, Shortfall, ShortfallCause, SourceKind},
    storage::{
        Result,
        ledger::{Ledger, Record, Transaction},
    },
};

const READ_BUFFER_BYTES: usize = 256 << 10;

/// An import that is noted as under way.
pub struct RunningImport {
    id: Uuid,
    import: BegunImport,
    /// The sources of which it has all, so that no earlier import of them is needed any more.
    replaced_sources: BTreeSet<String>,
}

impl RunningImport {
    pub fn begin(
        ledger: &Ledger,
        inputs: &[Input],
        options: &ImportOptions,
        changes: &PostImportChanges,
    ) -> anyhow::Result<Self> {
        let mut import = BegunImport {
            list_files: BTreeSet::new(),
            digests: BTreeSet::new(),
            sources: BTreeSet::new(),
            state: options.state.clone(),
            is_whole: options.is_whole,
            is_interrupted: false,
        };
        for input in inputs {
            let digest = digest(input).with_context(|| format!("cannot read {}", input.name))?;
            import.digests.insert(digest);
        }
        let mut replaced_sources = BTreeSet::new();
        for source in &changes.sources {
            import.list_files.insert(source.file.clone());
            import.sources.insert(source.id.clone());
            let is_replaced = match source.kind {
                SourceKind::Roster | SourceKind::OtherList => options.is_whole,
                SourceKind::ExclusionList => true,
                SourceKind::Nppes | SourceKind::ExclusionSupplement => false,
            };
            if is_replaced && source.gap.is_none() {
                replaced_sources.insert(source.id.clone());
            }
        }

        let id = Uuid::new_v4();
        let reach = reach_of(changes);
        let cause = ShortfallCause::Import(import.clone());
        let note = move |transaction: &mut Transaction| {
            let shortfall = Shortfall {
                id,
                since: transaction.time(),
                reach,
                cause,
            };
            shortfall.put(transaction, None)
        };
        ledger.commit(note).wait()?;
        Ok(Self {
            id,
            import,
            replaced_sources,
        })
    }

    /// Removes the note, and that of each interrupted import whose work this one has done.
    pub fn finish(self, ledger: &Ledger) -> Result<()> {
        let remove_notes = move |transaction: &mut Transaction| {
            for shortfall in Shortfall::all(transaction)? {
                if shortfall.id == self.id || self.finishes(&shortfall) {
                    shortfall.delete(transaction)?;
                }
            }
            Ok(())
        };
        ledger.commit(remove_notes).wait()
    }

    fn finishes(&self, shortfall: &Shortfall) -> bool {
        let ShortfallCause::Import(earlier) = &shortfall.cause else {
            return false;
        };
        let is_run_again = earlier.digests.is_subset(&self.import.digests)
            && earlier.state == self.import.state
            && (self.import.is_whole || !earlier.is_whole);
        let is_replaced =
            !earlier.sources.is_empty() && earlier.sources.is_subset(&self.replaced_sources);
        earlier.is_interrupted && (is_run_again || is_replaced)
    }

    /// Notes that the import has stopped. If it had stored nothing, the note just goes.
    pub fn stop(self, ledger: &Ledger, has_stored: bool) -> Result<()> {
        let change = move |transaction: &mut Transaction| match Shortfall::get(
            transaction,
            &self.id.to_string(),
        )? {
            Some(shortfall) if has_stored => mark_interrupted(transaction, shortfall),
            Some(shortfall) => shortfall.delete(transaction),
            None => Ok(()),
        };
        ledger.commit(change).wait()
    }
}

/// Marks as interrupted the imports that an earlier process left running. Call it at startup, before
/// any import begins.
pub fn note_interrupted_imports(ledger: &Ledger) -> Result<()> {
    let mut running = Shortfall::all(&ledger.snapshot())?;
    running.retain(Shortfall::is_under_way);
    ledger.commit_in_batches(running, mark_interrupted)
}

fn mark_interrupted(transaction: &mut Transaction, mut shortfall: Shortfall) -> Result<()> {
    if let ShortfallCause::Import(import) = &mut shortfall.cause {
        import.is_interrupted = true;
    }
    shortfall.put(transaction, None)
}

fn reach_of(changes: &PostImportChanges) -> Reach {
    let mut kinds = changes.sources.iter().map(|source| source.kind);
    if kinds.any(|kind| kind != SourceKind::Roster) {
        Reach::Everyone
    } else if changes.roster_states.is_empty() {
        Reach::Nobody
    } else {
        Reach::LicensedIn(changes.roster_states.clone())
    }
}

fn digest(input: &Input) -> io::Result<u64> {
    let mut hash = Xxh3::new();
    let mut file = BufReader::with_capacity(READ_BUFFER_BYTES, File::open(&input.path)?);
    io::copy(&mut file, &mut hash)?;
    Ok(hash.digest())
}
