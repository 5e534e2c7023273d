//! Links that several NPIs fit, and possible exclusions of licensed providers.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{
    domain::registry::{
        self, Decision, Exclusion, License, LicenseCode, Provider, Question, Reinstatement,
        Subject, nppes,
    },
    storage::{
        Result,
        index::Query,
        ledger::{Record, Records, Snapshot},
        log::Space,
    },
};

#[derive(Debug, Serialize, Deserialize)]
pub struct OpenQuestion {
    pub question: Question,
    pub text: String,
}

/// Remembers where it found questions, so that it reads every license only after a national file has changed.
#[derive(Default)]
pub struct Questions(Mutex<Option<Searched>>);

struct Searched {
    until_micros: i64,
    /// All the licenses of each provider in doubt.
    in_doubt: BTreeSet<LicenseCode>,
}

impl Questions {
    /// In the order of their licenses' codes.
    pub fn open(&self, snapshot: &Snapshot) -> Result<Vec<OpenQuestion>> {
        let (mut searched, mut found) = (self.0.lock(), Found::default());
        match searched
            .take()
            .map(|earlier| earlier.suspects(snapshot))
            .transpose()?
            .flatten()
        {
            Some(codes) => {
                for code in codes {
                    License::get(snapshot, code.as_str())?
                        .map_or(Ok(()), |license| found.ask(snapshot, &license))?;
                }
            }
            None if has_national_files(snapshot, 0)? => {
                License::all(snapshot)?.try_for_each(|license| found.ask(snapshot, &license?))?
            }
            None => {}
        }
        *searched = Some(Searched {
            until_micros: snapshot.time().as_microsecond(),
            in_doubt: found.in_doubt,
        });
        found.open.sort_by_cached_key(|open| open.question.id());
        Ok(found.open)
    }
}

fn has_national_files(snapshot: &Snapshot, since_micros: i64) -> Result<bool> {
    let kinds = [
        Exclusion::KIND,
        Reinstatement::KIND,
        nppes::NppesProvider::KIND,
    ];
    let any = Query::Any(
        kinds
            .iter()
            .flat_map(|kind| [Query::kind(kind), Query::deleted(kind)])
            .collect(),
    );
    Ok(snapshot
        .search(
            Space::Public,
            &Query::All(vec![any, Query::Written(since_micros..i64::MAX)]),
            0,
            0,
        )?
        .total
        > 0)
}

impl Searched {
    /// The licenses that may be in doubt now, or `None` if any may.
    fn suspects(mut self, snapshot: &Snapshot) -> Result<Option<BTreeSet<LicenseCode>>> {
        const MOST_CHANGES: usize = 1_000;
        let changed = snapshot.changed_since(Space::Public, License::KIND, self.until_micros)?;
        if changed.len() > MOST_CHANGES || has_national_files(snapshot, self.until_micros)? {
            return Ok(None);
        }
        // A license that has left a provider may have taken a decision with it.
        for hit in changed {
            let latest = snapshot.entry(hit.seq)?;
            for version in snapshot
                .replaced_since(&latest, self.until_micros)
                .chain([Ok(latest.clone())])
            {
                let provider =
                    Provider::gather(snapshot, &[version?.parse::<License>()?.subject()])?;
                self.in_doubt.extend(
                    provider
                        .licenses
                        .into_iter()
                        .map(|license| license.stated.code),
                );
            }
        }
        Ok(Some(self.in_doubt))
    }
}

#[derive(Default)]
struct Found {
    open: Vec<OpenQuestion>,
    in_doubt: BTreeSet<LicenseCode>,
}

impl Found {
    fn ask(&mut self, snapshot: &Snapshot, license: &License) -> Result<()> {
        if !license.is_public() {
            return Ok(());
        }
        let (code, name) = (
            &license.stated.code,
            format!("{} {}", license.stated.first_name, license.stated.last_name),
        );
        let before = self.open.len();
        for npi in if license.holder.is_none() {
            registry::candidates(snapshot, license)?
        } else {
            Vec::new()
        } {
            let question = Question::Link {
                license: code.clone(),
                npi,
            };
            if Decision::get(snapshot, &question.id())?.is_none() {
                self.open.push(OpenQuestion {
                    question,
                    text: format!("{name}: several NPIs claim this license"),
                });
            }
        }
        let provider = Provider::gather(snapshot, &[license.subject()])?;
        if provider
            .licenses
            .first()
            .is_some_and(|first| first.stated.code == *code)
        {
            self.open.extend(
                provider
                    .possible_exclusions(snapshot, &[])?
                    .into_iter()
                    .map(|exclusion| OpenQuestion {
                        question: Question::Exclusion {
                            subject: Subject::License(code.clone()),
                            case: exclusion.case(),
                        },
                        text: format!("{name}: {exclusion}"),
                    }),
            );
        }
        if self.open.len() > before {
            self.in_doubt.extend(
                provider
                    .licenses
                    .into_iter()
                    .map(|license| license.stated.code),
            );
        }
        Ok(())
    }
}
