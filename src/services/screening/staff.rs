//! The standing of each person on a staff list.

use jiff::{ToSpan, civil::Date};
use serde::{Deserialize, Serialize};

use crate::{
    domain::registry::{
        self, Assessment, Audience, ExclusionList, Provider, Source, Standing, Subject,
    },
    services::{export, import::staff_list::StaffMember},
    storage::{Result, ledger::Snapshot},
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

impl Screening {
    pub fn to_csv(&self) -> std::io::Result<Vec<u8>> {
        let headings = "checked_on line listed_name asked name_on_file npi standing reasons exclusion_list expiring notes sources";
        let rows = self
            .people
            .iter()
            .map(|person| person.cells(self.checked_on));
        export::spreadsheet(
            [headings.split(' ').map(String::from).collect()]
                .into_iter()
                .chain(rows),
        )
    }
}

impl Screened {
    pub fn asked_as_text(&self) -> String {
        self.asked
            .iter()
            .map(Subject::to_string)
            .collect::<Vec<_>>()
            .join(" ")
    }

    fn cells(&self, today: Date) -> Vec<String> {
        let assessment = &self.assessment;
        vec![
            today.to_string(),
            self.line.to_string(),
            self.listed_name.clone(),
            self.asked_as_text(),
            assessment.name.clone(),
            assessment.npi.map(String::from).unwrap_or_default(),
            assessment.standing.to_string(),
            assessment
                .reasons
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
                .join("; "),
            assessment
                .exclusion_list
                .caveat()
                .unwrap_or("checked")
                .into(),
            self.expiring.join("; "),
            self.notes.join("; "),
            assessment
                .sources
                .iter()
                .map(|source| source.describe_age(today))
                .collect::<Vec<_>>()
                .join("; "),
        ]
    }

    pub fn needs_attention(&self) -> bool {
        self.assessment.standing != Standing::Good || !self.notes.is_empty()
    }
}

pub fn screen(snapshot: &Snapshot, staff: Vec<StaffMember>, today: Date) -> Result<Screening> {
    let people = staff
        .into_iter()
        .map(|member| screen_one(snapshot, member, today))
        .collect::<Result<_>>()?;
    Ok(Screening {
        checked_on: today,
        exclusion_list: ExclusionList::of(snapshot)?,
        sources: Source::all(snapshot)?,
        people,
    })
}

fn share_a_surname(providers: &[Provider]) -> bool {
    providers.windows(2).all(|pair| {
        pair[0]
            .names()
            .iter()
            .any(|(last, _)| registry::name_matches(&pair[1], last))
    })
}

fn screen_one(snapshot: &Snapshot, member: StaffMember, today: Date) -> Result<Screened> {
    let StaffMember {
        line,
        first_name,
        last_name,
        subjects,
        faults: mut notes,
    } = member;
    let provider = Provider::gather(snapshot, &subjects)?;
    // Each by itself, so that a stranger's number cannot hide behind a right one.
    let mut named = subjects
        .chunks(1)
        .map(|one| Provider::gather(snapshot, one))
        .collect::<Result<Vec<_>>>()?;
    named.retain(|one| !one.names().is_empty());
    for subject in &subjects {
        let is_missing = matches!(subject, Subject::License(code) if provider.licenses.iter().all(|license| license.stated.code != *code));
        notes.extend(is_missing.then(|| format!("the license {subject} is not on file")));
    }
    if subjects.is_empty() {
        notes.push("no NPI or license code, so only the name was screened".into());
    } else if provider.npis.len() > 1 || !share_a_surname(&named) {
        notes.push("the NPI and the license belong to different providers".into());
    }
    if !last_name.is_empty()
        && named
            .iter()
            .any(|one| !registry::name_matches(one, &last_name))
    {
        notes.push("the name on file is another".into());
    }
    let assessment = provider.assess(snapshot, Audience::Staff, &[(&last_name, &first_name)])?;
    let dated = assessment
        .licenses
        .iter()
        .filter(|license| license.is_active)
        .filter_map(|license| Some((&license.code, license.expires?)));
    let soon =
        dated.filter(|(_, expires)| *expires <= today.saturating_add(EXPIRING_WITHIN_DAYS.days()));
    let expiring = soon
        .map(|(code, expires)| {
            format!(
                "{code} {} on {expires}",
                if expires < today {
                    "expired"
                } else {
                    "expires"
                }
            )
        })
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
