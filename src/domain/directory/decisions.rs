//! Checks and stores what staff decide about a link or a match with an exclusion.

use serde::{Deserialize, Serialize};

use super::{WriteError, facts::publish_decided};
use crate::{
    domain::registry::{
        Evidence, Exclusion, License, MatchGrounds, Party, Provider, Question, ShownMatches,
        StaffDecision, Subject,
    },
    storage::ledger::{Record, Records, Transaction},
    system::clock::utc_date,
};

/// A person's answer to a question, before it is checked and stored as a [`StaffDecision`].
#[derive(Debug, Serialize, Deserialize)]
pub struct StaffAnswer {
    pub question: Question,
    pub is_confirmed: bool,
    #[serde(default)]
    pub reason: String,
    /// Whether the person knows the provider by a name that is not on file.
    pub allows_other_name: bool,
    /// Whether the answer may replace an earlier one that says the opposite.
    pub may_overrule: bool,
}

/// Checks and stores a person's answer, and publishes what follows from it.
pub fn decide(
    transaction: &mut Transaction,
    answer: StaffAnswer,
) -> Result<StaffDecision, WriteError> {
    let earlier = StaffDecision::of_question(transaction, &answer.question)?;
    let contradicts = |earlier: &StaffDecision| earlier.is_confirmed != answer.is_confirmed;
    if !answer.may_overrule && earlier.as_ref().is_some_and(contradicts) {
        return Err(WriteError::Overtaken);
    }
    if let Some(Subject::License(code)) = answer.question.subject() {
        License::get(transaction, code.as_str())?
            .ok_or(WriteError::NotOnFile(format!("license {code}")))?;
    }
    let mut grounds = None;
    if let Some(case) = answer.question.case() {
        let mut seen = checked_grounds(transaction, &answer, case)?;
        let same_answer = earlier.filter(|earlier| !contradicts(earlier));
        seen.extend(
            same_answer
                .and_then(|earlier| earlier.grounds)
                .unwrap_or_default(),
        );
        seen.sort();
        seen.dedup();
        grounds = Some(seen);
    }
    let decision = StaffDecision {
        question: answer.question,
        is_confirmed: answer.is_confirmed,
        decided_on: utc_date(transaction.time()),
        reason: answer.reason.trim().into(),
        grounds,
    };
    decision.put(transaction, None)?;
    publish_decided(transaction, &decision)?;
    Ok(decision)
}

/// Checks an answer about an exclusion, and returns the grounds for the match that its author had.
fn checked_grounds(
    records: &impl Records,
    answer: &StaffAnswer,
    case: &str,
) -> Result<Vec<MatchGrounds>, WriteError> {
    let exclusions = Exclusion::of_case(records, case)?;
    let Some(first) = exclusions.first() else {
        return Err(WriteError::NotOnFile(format!("exclusion {case}")));
    };
    let mut party = Party::default();
    if let Question::Namesake { name, .. } = &answer.question {
        party.names.add_whole(name);
    } else if let Some(subject) = answer.question.subject() {
        party = Provider::gather(records, &[subject])?.as_party(records)?;
    }
    let shown = ShownMatches::get(records, &answer.question.party_key())?;
    let mut grounds = shown
        .and_then(|mut shown| shown.cases.remove(case))
        .unwrap_or_default();
    let is_namesake = answer.question.subject().is_none();
    // A name alone must not stand in for the details of the person who was shown.
    if !is_namesake || grounds.is_empty() {
        let matches = exclusions
            .iter()
            .filter_map(|own| party.compare(own.clone()));
        grounds.extend(matches.map(|found| found.grounds));
    }
    let has_the_npi = exclusions.iter().any(|own| party.shares_an_npi(own));
    if has_the_npi {
        if !answer.is_confirmed && answer.reason.trim().is_empty() {
            return Err(WriteError::NoReason);
        }
        grounds.push(MatchGrounds::new(&[Evidence::SameNpi], None));
    }
    if grounds.is_empty() {
        if is_namesake {
            return Err(WriteError::NoSuchMatch(first.name()));
        }
        // One wrong digit would otherwise bar a stranger.
        let is_named = party.names.is_empty() || party.names.share_a_surname(&first.names());
        if answer.is_confirmed && !is_named && !answer.allows_other_name {
            return Err(WriteError::OtherName(first.name()));
        }
        grounds.push(MatchGrounds::default());
    }
    Ok(grounds)
}
