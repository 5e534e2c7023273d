//! What a board's words say about a license: as its status, as a remark on the status, or as a
//! board action.
//!
//! The rule is lopsided on purpose. Text counts as active only if every word of it is known. Text
//! that names a status under which nobody may practice counts even with unknown words beside it.

use std::{collections::BTreeMap, sync::LazyLock};

use aho_corasick::AhoCorasick;
use foldhash::{HashMap, HashSet};
use serde::Deserialize;

use crate::domain::registry::{ActionKind, LicenseStatus, plain};

const MOST_WORDS_IN_A_PHRASE: usize = 5;
/// A mark such as the one in "Active*" points to a footnote that the file may lack.
const FOOTNOTE_MARKS: [char; 7] = ['*', '?', '†', '‡', '^', '+', '!'];

/// The content of `assets/rosters/statuses.toml`.
#[derive(Deserialize)]
struct StatusWords {
    harmless: Vec<String>,
    yes: HashSet<String>,
    no: HashSet<String>,
    not_now: Vec<String>,
    over: Vec<String>,
    stayed: Vec<String>,
    reinstated: Vec<String>,
    hedges: Vec<String>,
    orders: Vec<String>,
    reprimands: Vec<String>,
    fines: Vec<String>,
    ended_applications: HashSet<String>,
    statuses: BTreeMap<LicenseStatus, Vec<String>>,
}

/// What one word or phrase of a status means by itself.
#[derive(Clone, Copy, PartialEq)]
enum StatusToken {
    Status(LicenseStatus),
    /// A board action that changes no status.
    Action(ActionKind),
    NotNow,
    Over,
    Stayed,
    Hedge,
    /// Punctuation that ends a clause.
    Break,
    Harmless,
    Unknown,
}

impl StatusToken {
    fn is_sanction(self) -> bool {
        match self {
            Self::Status(status) => ActionKind::imposing(status).is_some(),
            Self::Action(kind) => kind != ActionKind::Reinstatement,
            _ => false,
        }
    }
}

struct StatusVocabulary {
    listed: StatusWords,
    phrases: HashMap<String, StatusToken>,
}

static VOCABULARY: LazyLock<StatusVocabulary> = LazyLock::new(|| {
    let listed: StatusWords = super::load(include_str!(
        "../../../../../../assets/rosters/statuses.toml"
    ));
    let lists = [
        (&listed.harmless, StatusToken::Harmless),
        (&listed.not_now, StatusToken::NotNow),
        (&listed.over, StatusToken::Over),
        (&listed.stayed, StatusToken::Stayed),
        (&listed.hedges, StatusToken::Hedge),
        (
            &listed.reinstated,
            StatusToken::Action(ActionKind::Reinstatement),
        ),
        (&listed.orders, StatusToken::Action(ActionKind::Other)),
        (
            &listed.reprimands,
            StatusToken::Action(ActionKind::Reprimand),
        ),
        (&listed.fines, StatusToken::Action(ActionKind::Fine)),
    ];
    let statuses = listed
        .statuses
        .iter()
        .map(|(&status, list)| (list, StatusToken::Status(status)));
    let mut phrases = HashMap::default();
    for (list, token) in lists.into_iter().chain(statuses) {
        phrases.extend(list.iter().map(|phrase| (plain(phrase), token)));
    }
    StatusVocabulary { listed, phrases }
});

struct ClauseWord {
    letters: String,
    starts_clause: bool,
}

fn words(text: &str) -> Vec<ClauseWord> {
    let text = without_code(text)
        .replace(" - ", ",")
        .replace("N/A", "NA")
        .replace("n/a", "na");
    let mut words = Vec::new();
    for clause in text.split(['/', ',', ';', ':', '(', ')', '.', '|', '–', '—']) {
        let pieces = clause
            .split(|letter: char| !letter.is_alphanumeric())
            .filter(|piece| !piece.is_empty());
        words.extend(pieces.enumerate().map(|(at, piece)| ClauseWord {
            letters: plain(piece),
            starts_clause: at == 0,
        }));
    }
    words
}

/// Drops the code from "A - Active" or "Active (A)".
fn without_code(text: &str) -> &str {
    let is_code = |code: &str| {
        let code = code.trim();
        let is_short = code.len() <= 2 && code.bytes().all(|byte| byte.is_ascii_alphanumeric());
        is_short && !VOCABULARY.phrases.contains_key(&plain(code))
    };
    // Two letters and a hyphen may be a prefix, as in "De-Certified".
    if let Some((code, rest)) = text.split_once(['-', '–', ':', '='])
        && is_code(code)
        && !(code.len() == 2
            && code.bytes().all(|byte| byte.is_ascii_alphabetic())
            && text[2..].starts_with('-'))
    {
        return rest;
    }
    match text
        .strip_suffix(')')
        .and_then(|inner| inner.rsplit_once('('))
    {
        Some((rest, code)) if is_code(code) => rest,
        _ => text,
    }
}

fn tokens(text: &str) -> Vec<StatusToken> {
    let words = words(text);
    let mut tokens = Vec::new();
    let mut rest = &words[..];
    while let Some(first) = rest.first() {
        if first.starts_clause {
            tokens.push(StatusToken::Break);
        }
        let is_number = || first.letters.bytes().all(|byte| byte.is_ascii_digit());
        let (length, token) = match longest_phrase(rest) {
            Some(phrase) => phrase,
            None if is_number() => (1, StatusToken::Harmless),
            None => (1, StatusToken::Unknown),
        };
        if token != StatusToken::Harmless {
            tokens.push(token);
        }
        rest = &rest[length..];
    }
    if text.contains(FOOTNOTE_MARKS) {
        tokens.push(StatusToken::Unknown);
    }
    tokens
}

/// Finds the longest known phrase that the words start with, and returns its number of words and
/// its meaning.
fn longest_phrase(words: &[ClauseWord]) -> Option<(usize, StatusToken)> {
    for length in (1..=words.len().min(MOST_WORDS_IN_A_PHRASE)).rev() {
        let key: String = words[..length]
            .iter()
            .map(|word| word.letters.as_str())
            .collect();
        if let Some(&token) = VOCABULARY.phrases.get(&key) {
            return Some((length, token));
        }
    }
    None
}

/// What is left of a text once its words have been read in their context.
#[derive(Default)]
struct StatusFindings {
    statuses: Vec<LicenseStatus>,
    actions: Vec<ActionKind>,
    /// It speaks of a sanction that is over, or says that there is none.
    has_denied_sanction: bool,
    has_unknown_words: bool,
    has_hedge: bool,
}

impl StatusFindings {
    fn of(text: &str) -> Self {
        use LicenseStatus::{Applicant, Canceled, Probation, Revoked, Suspended, UnderReview};
        let mut findings = Self::default();
        let tokens = tokens(text);
        let mut rest = &tokens[..];
        loop {
            rest = match rest {
                [] => return findings,
                [StatusToken::NotNow, sanction, rest @ ..] if sanction.is_sanction() => {
                    findings.has_denied_sanction = true;
                    rest
                }
                // "Probation terminated" is over, and the license is not canceled.
                [sanction, StatusToken::Over, rest @ ..]
                | [
                    sanction @ StatusToken::Status(Probation),
                    StatusToken::Status(Canceled),
                    rest @ ..,
                ] if sanction.is_sanction() => {
                    findings.has_denied_sanction = true;
                    rest
                }
                [
                    StatusToken::Status(Revoked | Suspended),
                    StatusToken::Stayed,
                    rest @ ..,
                ]
                | [
                    StatusToken::Status(Revoked | Suspended),
                    StatusToken::Break,
                    StatusToken::Stayed,
                    rest @ ..,
                ]
                | [
                    StatusToken::Stayed,
                    StatusToken::Status(Revoked | Suspended),
                    rest @ ..,
                ] => {
                    findings.statuses.push(Probation);
                    rest
                }
                // "Pending revocation" has not happened yet.
                [StatusToken::Status(Applicant), sanction, rest @ ..] if sanction.is_sanction() => {
                    findings.statuses.push(UnderReview);
                    rest
                }
                [
                    StatusToken::Status(Revoked),
                    StatusToken::Status(Applicant),
                    rest @ ..,
                ] => {
                    findings.statuses.push(UnderReview);
                    rest
                }
                [token, rest @ ..] => {
                    findings.add(*token);
                    rest
                }
            };
        }
    }

    fn add(&mut self, token: StatusToken) {
        match token {
            StatusToken::Status(status) => self.statuses.push(status),
            StatusToken::Action(kind) => self.actions.push(kind),
            StatusToken::NotNow | StatusToken::Over | StatusToken::Stayed | StatusToken::Hedge => {
                self.has_hedge = true
            }
            StatusToken::Unknown => self.has_unknown_words = true,
            StatusToken::Break | StatusToken::Harmless => {}
        }
    }

    fn gravest(&self) -> Option<LicenseStatus> {
        self.statuses.iter().copied().min()
    }

    fn has(&self, kind: ActionKind) -> bool {
        self.actions.contains(&kind)
    }

    /// "Suspended, reinstated" may tell a story whose end is not clear.
    fn is_doubtful(&self) -> bool {
        let is_inactive = self.gravest().is_some_and(|status| !status.is_active());
        self.has_hedge || (self.has(ActionKind::Reinstatement) && is_inactive)
    }
}

/// The meaning of a status column's value, or `None` if a person must say.
pub fn status(text: &str) -> Option<LicenseStatus> {
    let findings = StatusFindings::of(text);
    if findings.is_doubtful() {
        return None;
    }
    let is_reinstated = ["reinstated", "restored", "reactivated"].contains(&plain(text).as_str());
    let status = findings
        .gravest()
        .or(is_reinstated.then_some(LicenseStatus::Active))?;
    let says_active = findings.statuses.iter().any(|status| status.is_active());
    if status == LicenseStatus::Applicant && says_active {
        return None;
    }
    if !status.is_active() {
        return Some(status);
    }
    if findings.has_unknown_words {
        return None;
    }
    // "Active with board order" is not plain active.
    Some(if findings.has(ActionKind::Other) {
        status.min(LicenseStatus::Restricted)
    } else {
        status
    })
}

/// Whether the text is a status with no unknown word in it. Names and addresses can hold a status
/// word by chance.
pub fn is_plain_status(text: &str) -> bool {
    !StatusFindings::of(text).has_unknown_words && status(text).is_some()
}

/// Whether a row without dates that has this status is an application that ended.
pub fn can_end_an_application(text: &str) -> bool {
    VOCABULARY.listed.ended_applications.contains(&plain(text))
}

/// The statuses that a title, a file name or a heading names, whatever its other words are.
pub fn named_in(text: &str) -> Vec<LicenseStatus> {
    StatusFindings::of(text).statuses
}

/// What a reason or a comment says about the status.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Remark {
    Harmless,
    Says(LicenseStatus),
    Unclear,
}

/// The meaning of a reason or a comment beside the status.
pub fn remark(text: &str) -> Remark {
    if check_box(text) == Some(false) {
        return Remark::Harmless;
    }
    let findings = StatusFindings::of(text);
    let is_known = !findings.has_unknown_words;
    match findings.gravest() {
        _ if findings.is_doubtful() => Remark::Unclear,
        // An order may restrict the license, and the remark does not say.
        None | Some(LicenseStatus::Active)
            if findings.has(ActionKind::Other) && !findings.has_denied_sanction =>
        {
            Remark::Unclear
        }
        None | Some(LicenseStatus::Active) if is_known => Remark::Harmless,
        Some(status) if is_known => Remark::Says(status),
        // A sentence is enough for these. One that mentions a death or a revocation may be about
        // someone else's.
        Some(
            status @ (LicenseStatus::Suspended
            | LicenseStatus::Probation
            | LicenseStatus::Restricted),
        ) => Remark::Says(status),
        _ => Remark::Unclear,
    }
}

/// What a cell in a column of board actions says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Discipline {
    None,
    Action(ActionKind),
    /// It speaks of an action that is over.
    Past,
    /// It gives a status that no kind of action imposes, such as deceased.
    Status(LicenseStatus),
    Unclear,
}

/// The meaning of a cell in a column of board actions.
pub fn discipline(text: &str) -> Discipline {
    match check_box(text) {
        Some(true) => return Discipline::Action(ActionKind::Other),
        Some(false) => return Discipline::None,
        None => {}
    }
    let findings = StatusFindings::of(text);
    let says_no_status = findings
        .gravest()
        .is_none_or(|status| status == LicenseStatus::Active);
    if !says_no_status || findings.is_doubtful() {
        return match remark(text) {
            Remark::Says(status) => {
                ActionKind::imposing(status).map_or(Discipline::Status(status), Discipline::Action)
            }
            Remark::Harmless | Remark::Unclear => Discipline::Unclear,
        };
    }
    let is_in_force = words(text)
        .iter()
        .any(|word| ["under", "current", "active"].contains(&word.letters.as_str()));
    match findings.actions.iter().copied().min() {
        // An order that is in force may restrict the license, and the cell does not say.
        Some(ActionKind::Other) if is_in_force => Discipline::Unclear,
        // The rest of "Reprimand for late renewal" gives the reason. The rest of an order may give
        // its terms.
        Some(kind) if kind != ActionKind::Other || !findings.has_unknown_words => {
            Discipline::Action(kind)
        }
        _ if findings.has_unknown_words => Discipline::Unclear,
        _ if findings.has_denied_sanction && !is_denial(text) => Discipline::Past,
        _ => Discipline::None,
    }
}

fn is_denial(text: &str) -> bool {
    words(text)
        .first()
        .is_some_and(|word| ["no", "not", "never", "without"].contains(&word.letters.as_str()))
}

/// Whether a cell such as "Y" or "False" is checked, or `None` if it says anything else.
pub fn check_box(cell: &str) -> Option<bool> {
    if cell.len() > "false".len() {
        return None;
    }
    let StatusWords { yes, no, .. } = &VOCABULARY.listed;
    let cell = cell.to_ascii_lowercase();
    if yes.contains(&cell) {
        Some(true)
    } else if cell.is_empty() || no.contains(&cell) {
        Some(false)
    } else {
        None
    }
}

/// A quick test for text that may speak of a sanction, for columns that have no known meaning.
pub fn may_name_a_sanction(text: &str) -> bool {
    const STEMS: [&str; 19] = [
        "suspend",
        "suspension",
        "probation",
        "revoked",
        "revocation",
        "restrict",
        "surrender",
        "relinquish",
        "deceased",
        "retired",
        "emeritus",
        "inactive",
        "lapsed",
        "prohibited",
        "not allowed",
        "not authorized",
        "may not",
        "no practice",
        "board order",
    ];
    static SEARCHER: LazyLock<AhoCorasick> = LazyLock::new(|| {
        AhoCorasick::builder()
            .ascii_case_insensitive(true)
            .build(STEMS)
            .expect("these few words fit any searcher")
    });
    SEARCHER.is_match(text)
}

#[cfg(test)]
mod tests {
    use LicenseStatus::*;

    use super::*;

    #[test]
    fn the_boards_words_are_known() {
        for (expected, words) in [
            (
                Active,
                "Active|CLEAR / ACTIVE|Current|Active in renewal|Active Not Renewable|\
                 In Good Standing|A - Active",
            ),
            (
                Active,
                "Active (A)|20-Active|Reinstated|Active - No Restrictions|\
                 Active - Probation Terminated|Unrestricted Active",
            ),
            (
                Restricted,
                "Active – With Restrictions|ACTIVE_WITH_RESTRICTIONS|Active - Provisional|\
                 Obligations|Charity",
            ),
            (
                Restricted,
                "Active - Telehealth ONLY|MILITARY ACTIVE|Active - Military|\
                 Active with Board Order|ACTIVE CHAPERONE REQUIRED",
            ),
            (
                Probation,
                "Active On Probation|Active/Probate|Revoked - Stayed|Stayed Suspension|\
                 Revoked, Stayed, Probation",
            ),
            (
                Expired,
                "Non Renewed|Lapsed|DELINQUENT/ACTIVE|Expired - NSF|Expired – Active MSL|\
                 Probation/Expired",
            ),
            (
                Inactive,
                "Inactive|In-active|Not Active|Non-Active|CLEAR/INACTIVE|Military|Deactivated",
            ),
            (Retired, "Retired|Retired Active|Emeritus"),
            (
                Canceled,
                "Cancelled|NULL AND VOID|Superseded|Annulled|Terminated|\
                 Transferred to Compact Physician",
            ),
            (
                Suspended,
                "Summary Suspension|EMERG SUSPENS|Enf Suspension|Suspended for child support|\
                 REFUSE TO RENEW",
            ),
            (
                Suspended,
                "Suspended - Expired|Non-Disciplinary Suspension|Active/Suspended|\
                 Suspended pending hearing",
            ),
            (
                Surrendered,
                "Vol Surrender|DISC RELINQUISH|Voluntarily Surrendered",
            ),
            (Revoked, "Revoked|Administrative Revocation"),
            (Deceased, "Deceased (Individual)"),
            (Applicant, "PENDING|EXPIRED APPLICATION|Application Denied"),
            (
                UnderReview,
                "Under Review|Pending Revocation|Not in good standing|Active - Under Investigation",
            ),
        ] {
            for word in words.split('|') {
                assert_eq!(status(word), Some(expected), "{word}");
            }
        }
    }

    #[test]
    fn an_unclear_status_is_never_guessed() {
        let words = "A|20||Active*|Active - Tier 2|Active/Pending|Not Revoked|Renewal Pending|\
            Reinstatement|Suspension lifted|No - Active|De-Certified|Ex-Licensed|Was Active|\
            Approved for Reinstatement|Suspended, reinstated|Probation - tolled";
        for word in words.split('|') {
            assert_eq!(status(word), None, "{word}");
        }
    }

    #[test]
    fn a_remark_is_harmless_only_if_all_of_it_is_known() {
        for (expected, texts) in [
            (
                Remark::Harmless,
                "CURRENT|RENEWAL APPLICATION SENT|PRIOR DISCIPLINE|None|N/A|\
                 Probation completed 3/2019",
            ),
            (
                Remark::Says(Probation),
                "ON PROBATION|On probation under a consent order|Probation ends 2031",
            ),
            (
                Remark::Says(Restricted),
                "LICENSE RESTRICTED|Restricted from surgery",
            ),
            (
                Remark::Says(Suspended),
                "SUSPENDED|Probation ended; suspended 2026",
            ),
            (
                Remark::Unclear,
                "See file|Consent order|Revoked in Ohio|DEA suspended|\
                 Suspended until course is completed",
            ),
        ] {
            for text in texts.split('|') {
                assert_eq!(remark(text), expected, "{text}");
            }
        }
    }

    #[test]
    fn a_discipline_cell_gives_the_kind_of_action() {
        for (expected, texts) in [
            (Discipline::None, "|N|None|False|No discipline"),
            (
                Discipline::Action(ActionKind::Other),
                "Y|Yes|CLS Stipulation|Consent Order",
            ),
            (
                Discipline::Action(ActionKind::Reprimand),
                "CLS Letter of Admonition|Reprimand for late renewal",
            ),
            (
                Discipline::Action(ActionKind::Suspension),
                "ITRM Summary Suspension|Fined and suspended",
            ),
            (Discipline::Past, "Prior probation|Suspension lifted"),
            (
                Discipline::Unclear,
                "See website|UNDER BOARD ORDER|Order: shall not treat minors",
            ),
        ] {
            for text in texts.split('|') {
                assert_eq!(discipline(text), expected, "{text}");
            }
        }
    }
}
