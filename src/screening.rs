//! What staff ask of the registry: a screening of their colleagues, the matches that await a decision, and a
//! license's history.

use jiff::{Timestamp, ToSpan, civil::Date};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    ingest::staff_list::StaffMember,
    ledger::{Record, Records, Snapshot},
    registry::{
        self, Assessment, Audience, Decision, ExclusionList, License, LicenseCode, Provider, Question, Source,
        Standing, Subject,
    },
    store::{Origin, Result},
};

const EXPIRING_WITHIN_DAYS: i32 = 60;

#[derive(Debug, Serialize, Deserialize)]
pub struct Screened {
    /// Of the staff list, with the name that it gives.
    pub line: u64,
    pub listed_name: String,
    pub asked: Vec<Subject>,
    pub assessment: Assessment,
    pub expiring: Vec<String>,
    /// What makes the answer doubtful.
    pub notes: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Screening {
    pub checked_on: Date,
    pub exclusion_list: ExclusionList,
    pub sources: Vec<Source>,
    pub people: Vec<Screened>,
}

impl Screened {
    pub fn needs_attention(&self) -> bool {
        self.assessment.standing != Standing::Good || !self.notes.is_empty()
    }
}

pub fn screen(snapshot: &Snapshot, staff: Vec<StaffMember>, today: Date) -> Result<Screening> {
    let people = staff.into_iter().map(|member| screen_one(snapshot, member, today)).collect::<Result<_>>()?;
    Ok(Screening {
        checked_on: today,
        exclusion_list: ExclusionList::of(snapshot)?,
        sources: Source::all(snapshot)?,
        people,
    })
}

fn screen_one(snapshot: &Snapshot, member: StaffMember, today: Date) -> Result<Screened> {
    let StaffMember { line, first_name, last_name, subjects, faults: mut notes } = member;
    let provider = Provider::gather(snapshot, &subjects)?;
    for subject in &subjects {
        let is_missing = matches!(subject, Subject::License(code) if provider.licenses.iter().all(|license| license.stated.code != *code));
        notes.extend(is_missing.then(|| format!("the license {subject} is not on file")));
    }
    if subjects.is_empty() {
        notes.push("no NPI or license code, so only the name was screened".into());
    } else if provider.npis.len() > 1 {
        notes.push("the NPI and the license belong to different providers".into());
    }
    if !last_name.is_empty() && !provider.names().is_empty() && !registry::name_matches(&provider, &last_name) {
        notes.push("the name on file is another".into());
    }
    let assessment = provider.assess(snapshot, Audience::Staff, &[(&last_name, &first_name)])?;
    let dated = assessment
        .licenses
        .iter()
        .filter(|license| license.is_active)
        .filter_map(|license| Some((&license.code, license.expires?)));
    let soon = dated.filter(|(_, expires)| *expires <= today.saturating_add(EXPIRING_WITHIN_DAYS.days()));
    let expiring = soon
        .map(|(code, expires)| format!("{code} {} on {expires}", if expires < today { "expired" } else { "expires" }))
        .collect();
    Ok(Screened {
        line,
        listed_name: format!("{first_name} {last_name}").trim().into(),
        asked: subjects,
        assessment,
        expiring,
        notes,
    })
}

#[derive(Debug, Serialize, Deserialize)]
pub struct OpenQuestion {
    pub question: Question,
    pub text: String,
}

/// Links that several NPIs fit, and possible exclusions of licensed providers.
pub fn open_questions(snapshot: &Snapshot) -> Result<Vec<OpenQuestion>> {
    let mut open = Vec::new();
    for license in License::all(snapshot)? {
        let license = license?;
        let (code, name) =
            (&license.stated.code, format!("{} {}", license.stated.first_name, license.stated.last_name));
        for npi in if license.holder.is_none() { registry::candidates(snapshot, &license)? } else { Vec::new() } {
            let question = Question::Link { license: code.clone(), npi };
            if Decision::get(snapshot, &question.id())?.is_none() {
                open.push(OpenQuestion { question, text: format!("{name}: several NPIs claim this license") });
            }
        }
        let provider = Provider::gather(snapshot, &[license.subject()])?;
        if provider.licenses.first().is_some_and(|first| first.stated.code == *code) {
            open.extend(provider.possible_exclusions(snapshot, &[])?.into_iter().map(|exclusion| OpenQuestion {
                question: Question::Exclusion { subject: Subject::License(code.clone()), case: exclusion.case() },
                text: format!("{name}: {exclusion}"),
            }));
        }
    }
    Ok(open)
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Revision {
    pub time: Timestamp,
    /// Absent when the change came from no row of a roster: a link, or a withdrawal.
    pub origin: Option<Origin>,
    pub changes: Vec<Difference>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Difference {
    pub field: String,
    pub from: Value,
    pub to: Value,
}

/// Oldest first; empty if the license is not on file.
pub fn history(snapshot: &Snapshot, code: &LicenseCode) -> Result<Vec<Revision>> {
    let (mut entries, mut next) = (Vec::new(), snapshot.latest(&License::key(code.as_str()))?);
    while let Some(entry) = next {
        next = entry.header.previous.map(|seq| snapshot.entry(seq)).transpose()?;
        entries.push(entry);
    }
    let (mut revisions, mut before, mut earlier) = (Vec::new(), serde_json::Map::new(), None::<License>);
    for entry in entries.into_iter().rev() {
        let license: License = entry.parse()?;
        let mut now: serde_json::Map<_, _> = serde_json::from_value(serde_json::to_value(&license.stated)?)?;
        now.retain(|field, _| !["code", "verdict", "npi"].contains(&field.as_str()));
        now.shift_insert(0, "status".into(), license.verdict().name().into());
        now.extend([
            ("npi".into(), serde_json::to_value(license.npi())?),
            ("withdrawn_on".into(), serde_json::to_value(license.withdrawn_on)?),
        ]);
        let value =
            |members: &serde_json::Map<_, Value>, field: &String| members.get(field).cloned().unwrap_or_default();
        let fields = now.keys().chain(before.keys().filter(|field| !now.contains_key(*field)));
        let changes: Vec<_> = fields
            .map(|field| Difference { field: field.clone(), from: value(&before, field), to: value(&now, field) })
            .filter(|d| d.from != d.to)
            .collect();
        let is_restated = earlier
            .is_none_or(|earlier| earlier.stated != license.stated || earlier.withdrawn_on > license.withdrawn_on);
        if !changes.is_empty() {
            revisions.push(Revision {
                time: entry.time(),
                origin: is_restated.then(|| license.origin.clone()),
                changes,
            });
        }
        (before, earlier) = (now, Some(license));
    }
    Ok(revisions)
}
