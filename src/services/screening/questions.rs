//! The matches that await a decision by staff: licenses that several NPIs claim, and entries of the
//! exclusion list that may be a licensed provider.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::in_parallel;
use crate::{
    domain::registry::{
        self, Exclusion, License, LicenseCode, PrivateDetails, Provider, Question, Reinstatement,
        StaffDecision, Subject, nppes,
    },
    storage::{
        Result,
        index::{Hit, Query},
        ledger::{Record, Records, Snapshot},
        log::{Seq, Space},
    },
};

/// If more licenses than this have changed since the last search, all are read again.
const MOST_CHANGES: usize = 1_000;

const LICENSES_PER_SHARE: usize = 20;

#[derive(Debug, Serialize, Deserialize)]
pub struct OpenQuestion {
    pub question: Question,
    pub text: String,
}

/// Finds the open questions. It remembers where it found some, so that it reads every license only
/// after a national file (NPPES or the exclusion list) or many licenses have changed.
#[derive(Default)]
pub struct Questions(Mutex<Option<LastSearch>>);

struct LastSearch {
    /// The entry after the last of the snapshot that was searched.
    next_entry: Seq,
    /// All the licenses of each provider about whom there was a question.
    in_doubt: BTreeSet<LicenseCode>,
}

impl Questions {
    /// Returns the open questions, in the order of their licenses' codes.
    pub fn open(&self, snapshot: &Snapshot) -> Result<Vec<OpenQuestion>> {
        let mut last_search = self.0.lock();
        let codes = match last_search.take() {
            Some(earlier) => earlier.licenses_to_check(snapshot)?,
            None => None,
        };
        let mut found = FoundQuestions::default();
        if let Some(codes) = codes {
            for code in codes {
                if let Some(license) = License::get(snapshot, code.as_str())? {
                    found.add_questions_about(snapshot, &license)?;
                }
            }
        } else if have_national_files_changed(snapshot, 0)? {
            // Until a national file has been imported, there is nothing to match licenses with.
            let all = snapshot.search(Space::Public, &Query::kind(License::KIND), 0, usize::MAX)?;
            let search_share = |share: &&[Hit]| {
                let mut found = FoundQuestions::default();
                for hit in *share {
                    found.add_questions_about(snapshot, &snapshot.entry(hit.seq)?.parse()?)?;
                }
                Ok(found)
            };
            let shares: Vec<_> = all.hits.chunks(LICENSES_PER_SHARE).collect();
            for share in in_parallel(&shares, search_share)? {
                found.open.extend(share.open);
                found.in_doubt.extend(share.in_doubt);
            }
        }
        *last_search = Some(LastSearch {
            next_entry: snapshot.end() + 1,
            in_doubt: found.in_doubt,
        });
        found.open.sort_by_cached_key(|open| open.question.id());
        Ok(found.open)
    }
}

fn have_national_files_changed(snapshot: &Snapshot, from: Seq) -> Result<bool> {
    let kinds = [
        Exclusion::KIND,
        Reinstatement::KIND,
        nppes::NppesProvider::KIND,
    ];
    let is_national = Query::Any(
        kinds
            .iter()
            .flat_map(|kind| [Query::kind(kind), Query::deleted(kind)])
            .collect(),
    );
    let query = Query::All(vec![is_national, Query::From(from)]);
    Ok(snapshot.search(Space::Public, &query, 0, 0)?.total > 0)
}

impl LastSearch {
    /// Returns the licenses that may be in doubt now, or `None` if all have to be checked.
    fn licenses_to_check(mut self, snapshot: &Snapshot) -> Result<Option<BTreeSet<LicenseCode>>> {
        let changed = snapshot.changed_from(Space::Public, License::KIND, self.next_entry)?;
        // A birth date is stored apart from its license, and can raise or clear a match.
        let new_details =
            snapshot.changed_from(PrivateDetails::SPACE, PrivateDetails::KIND, self.next_entry)?;
        if changed.len() + new_details.len() > MOST_CHANGES
            || have_national_files_changed(snapshot, self.next_entry)?
        {
            return Ok(None);
        }
        for hit in new_details {
            let details: PrivateDetails = snapshot.entry(hit.seq)?.parse()?;
            let provider = Provider::gather(snapshot, &[Subject::License(details.license)])?;
            self.in_doubt.extend(license_codes(provider));
        }
        // A license that has left a provider may have taken a decision with it.
        for hit in changed {
            let latest = snapshot.entry(hit.seq)?;
            let replaced = snapshot.replaced_from(&latest, self.next_entry);
            for version in replaced.chain([Ok(latest.clone())]) {
                let license: License = version?.parse()?;
                let provider = Provider::gather(snapshot, &[license.subject()])?;
                self.in_doubt.extend(license_codes(provider));
            }
        }
        Ok(Some(self.in_doubt))
    }
}

#[derive(Default)]
struct FoundQuestions {
    open: Vec<OpenQuestion>,
    in_doubt: BTreeSet<LicenseCode>,
}

impl FoundQuestions {
    fn add_questions_about(&mut self, snapshot: &Snapshot, license: &License) -> Result<()> {
        if !license.is_public() {
            return Ok(());
        }
        let code = &license.stated.code;
        let name = format!("{} {}", license.stated.first_name, license.stated.last_name);
        let count_before = self.open.len();
        let candidates = if license.holder.is_none() {
            registry::candidates(snapshot, license)?
        } else {
            Vec::new()
        };
        for npi in candidates {
            let question = Question::Link {
                license: code.clone(),
                npi,
            };
            if StaffDecision::get(snapshot, &question.id())?.is_none() {
                self.open.push(OpenQuestion {
                    question,
                    text: format!("{name}: several NPIs claim this license"),
                });
            }
        }
        let provider = Provider::gather(snapshot, &[license.subject()])?;
        // A possible exclusion is asked about once for a provider, under their first license.
        let is_first_license = provider
            .licenses
            .first()
            .is_some_and(|first| first.stated.code == *code);
        if is_first_license {
            for found in provider.open_matches(snapshot)? {
                let question = Question::Exclusion {
                    subject: Subject::License(code.clone()),
                    case: found.exclusion.case(),
                };
                let text = format!("{name}: {}; {}", found.exclusion, found.explanation());
                self.open.push(OpenQuestion { question, text });
            }
        }
        if self.open.len() > count_before {
            self.in_doubt.extend(license_codes(provider));
        }
        Ok(())
    }
}

fn license_codes(provider: Provider) -> impl Iterator<Item = LicenseCode> {
    provider
        .licenses
        .into_iter()
        .map(|license| license.stated.code)
}
