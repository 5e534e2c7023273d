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
/// The columns of the report, in the order of [`ScreenedPerson::cells`].
const HEADINGS: [&str; 12] = [
    "checked_on",
    "line",
    "listed_name",
    "asked",
    "name_on_file",
    "npi",
    "standing",
    "reasons",
    "exclusion_list",
    "expiring",
    "notes",
    "sources",
];

/// The result for one person on the staff list.
#[derive(Debug, Serialize, Deserialize)]
pub struct ScreenedPerson {
    /// The number of their line in the staff list.
    pub line: u64,
    pub listed_name: String,
    /// The NPI and license codes that the list gives for them.
    pub asked: Vec<Subject>,
    pub assessment: Assessment,
    /// A phrase for each active license that expires soon, or is past its date.
    pub expiring: Vec<String>,
    /// What makes the answer doubtful.
    pub notes: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Screening {
    pub checked_on: Date,
    pub exclusion_list: ExclusionList,
    pub sources: Vec<Source>,
    pub people: Vec<ScreenedPerson>,
}

impl Screening {
    pub fn to_csv(&self) -> std::io::Result<Vec<u8>> {
        let headings = Vec::from(HEADINGS.map(String::from));
        let rows = self
            .people
            .iter()
            .map(|person| person.cells(self.checked_on));
        export::spreadsheet([headings].into_iter().chain(rows))
    }
}

impl ScreenedPerson {
    pub fn asked_as_text(&self) -> String {
        self.asked
            .iter()
            .map(Subject::to_string)
            .collect::<Vec<_>>()
            .join(" ")
    }

    fn cells(&self, today: Date) -> Vec<String> {
        let assessment = &self.assessment;
        let reasons: Vec<_> = assessment.reasons.iter().map(ToString::to_string).collect();
        let exclusion_list = assessment.exclusion_list.caveat().unwrap_or("checked");
        let sources: Vec<_> = assessment
            .sources
            .iter()
            .map(|source| source.describe_age(today))
            .collect();
        vec![
            today.to_string(),
            self.line.to_string(),
            self.listed_name.clone(),
            self.asked_as_text(),
            assessment.name.clone(),
            assessment.npi.map(String::from).unwrap_or_default(),
            assessment.standing.to_string(),
            reasons.join("; "),
            exclusion_list.into(),
            self.expiring.join("; "),
            self.notes.join("; "),
            sources.join("; "),
        ]
    }

    pub fn needs_attention(&self) -> bool {
        self.assessment.standing != Standing::Good || !self.notes.is_empty()
    }
}

/// Assesses each person on a staff list. The result is meant for staff, and may say more than the
/// public is told.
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

/// Tells whether each provider has a surname in common with the next.
fn share_a_surname(providers: &[Provider]) -> bool {
    providers.windows(2).all(|pair| {
        pair[0]
            .names()
            .iter()
            .any(|(last, _)| registry::name_matches(&pair[1], last))
    })
}

fn screen_one(snapshot: &Snapshot, member: StaffMember, today: Date) -> Result<ScreenedPerson> {
    let StaffMember {
        line,
        first_name,
        last_name,
        subjects,
        faults: mut notes,
    } = member;
    let provider = Provider::gather(snapshot, &subjects)?;
    // Each identifier is also looked up alone, so that someone else's number cannot hide behind a
    // right one.
    let mut named = subjects
        .chunks(1)
        .map(|one| Provider::gather(snapshot, one))
        .collect::<Result<Vec<_>>>()?;
    named.retain(|one| !one.names().is_empty());
    for subject in &subjects {
        if let Subject::License(code) = subject
            && !provider
                .licenses
                .iter()
                .any(|license| license.stated.code == *code)
        {
            notes.push(format!("the license {subject} is not on file"));
        }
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
    let expiring = expiring_licenses(&assessment, today);
    Ok(ScreenedPerson {
        line,
        listed_name: format!("{first_name} {last_name}").trim().into(),
        asked: subjects,
        assessment,
        expiring,
        notes,
    })
}

fn expiring_licenses(assessment: &Assessment, today: Date) -> Vec<String> {
    let horizon = today.saturating_add(EXPIRING_WITHIN_DAYS.days());
    let mut phrases = Vec::new();
    for license in &assessment.licenses {
        if license.is_active
            && let Some(expires) = license.expires
            && expires <= horizon
        {
            let verb = if expires < today {
                "expired"
            } else {
                "expires"
            };
            phrases.push(format!("{} {verb} on {expires}", license.code));
        }
    }
    phrases
}
