//! The ways in which a list says that an exclusion is over. Wrongly ending one would clear an
//! excluded person, so only words that leave no doubt count.

use jiff::{Span, ToSpan};

use crate::services::import::{
    dates,
    formats::{people::names_a_state_or_program, roster::heading_pieces},
};

const UNDOINGS: [&str; 6] = [
    "reinstated",
    "rescinded",
    "lifted",
    "vacated",
    "overturned",
    "reversed",
];
/// These end an exclusion only after its name. By itself, "Terminated" starts one.
const ENDINGS: [&str; 5] = ["terminated", "ended", "expired", "dissolved", "removed"];
const SANCTIONS: [&str; 6] = [
    "suspension",
    "exclusion",
    "sanction",
    "termination",
    "debarment",
    "preclusion",
];
const IDLE_WORDS: [&str; 8] = [
    "summary",
    "medicaid",
    "order",
    "was",
    "on",
    "effective",
    "eff",
    "provider",
];

/// The words that a plain heading over reinstated people can have.
const WORDS_OF_A_REMOVAL: &str = "reinstated reinstatements rescinded lifted removed removals \
    provider providers individuals entities persons list of the this from fx to into in as \
    previously formerly excluded exclusion exclusions sanctioned sanction sanctions suspended \
    terminated termination program state csv tsv txt xls xlsx ods";
/// A list of sanctions may have these, which keep nobody from taking part.
const MILD_SANCTIONS: [&str; 8] = [
    "fine",
    "fined",
    "fine only",
    "administrative fine",
    "monetary penalty",
    "corrective action plan",
    "reprimand",
    "warning",
];

/// Whether the whole of a cell names a sanction that excludes nobody.
pub fn is_mild_sanction(cell: &str) -> bool {
    MILD_SANCTIONS
        .iter()
        .any(|own| own.eq_ignore_ascii_case(cell))
}

/// Whether the whole of a cell ends it, as "Reinstated 4/2/2020" and "Summary Suspension
/// Terminated" do, and "License reinstated" and "Not reinstated" do not.
pub fn says_ended(cell: &str) -> bool {
    let mut words = heading_pieces(cell);
    words.retain(|word| !IDLE_WORDS.contains(&word.as_str()));
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    match words[..] {
        [word] => UNDOINGS.contains(&word),
        [sanction, word] if SANCTIONS.contains(&sanction) => {
            // "Suspension/Terminated" names two sanctions.
            let lower = cell.to_lowercase();
            UNDOINGS.contains(&word)
                || ENDINGS.contains(&word) && lower.contains(&format!("{sanction} {word}"))
        }
        _ => false,
    }
}

/// Whether a cell says that the exclusion goes on, whatever its row's dates are.
pub fn denies_an_end(cell: &str) -> bool {
    const SHORTEST: usize = "not reinstated".len();
    if cell.len() < SHORTEST {
        return false;
    }
    let lower = cell.to_lowercase();
    let denials = [
        "not reinstated",
        "not yet reinstated",
        "not been reinstated",
    ];
    denials.iter().any(|denial| lower.contains(denial))
}

/// Whether a sheet's name, a title or a heading says, and says only, that those below are no longer
/// excluded. "Reinstated providers are shown in green" and "Removed for cause" do not.
pub fn heads_removed_people(title: &str) -> bool {
    let words = heading_pieces(title);
    let is_plain = |word: &String| {
        WORDS_OF_A_REMOVAL.split_whitespace().any(|own| own == word)
            || names_a_state_or_program(word)
            || dates::looks_like_a_date(&format!("{word} 1, 2020"))
    };
    let has = |wanted: &str| words.iter().any(|word| word == wanted);
    let has_only_removed = (has("removed") || has("removals")) && !has("reinstated");
    let names_the_list = has("list") && (has("from") || has("fx"));
    may_head_removed_people(title)
        && words.iter().all(is_plain)
        && (names_the_list || !has_only_removed)
}

/// Whether it could mean that, or something else.
pub fn may_head_removed_people(title: &str) -> bool {
    const MOST_WORDS: usize = 8;
    let words = heading_pieces(title);
    let has = |wanted: &[&str]| words.iter().any(|word| wanted.contains(&word.as_str()));
    let speaks_of_sanctions = words.iter().any(|word| {
        ["exclu", "sanction", "suspen", "terminat", "debar"]
            .iter()
            .any(|stem| word.starts_with(stem))
    });
    let is_about_both = speaks_of_sanctions && !has(&["from", "fx", "previously", "formerly"]);
    let is_hedged = has(&[
        "and",
        "or",
        "not",
        "until",
        "unless",
        "includes",
        "including",
        "pending",
        "eligible",
        "denied",
        "are",
        "is",
        "will",
    ]);
    // Someone who is "removed from Medicaid" is excluded.
    let is_off_the_list =
        has(&["removed", "removals"]) && (has(&["list"]) || !has(&["from", "fx"]));
    let says_removed =
        is_off_the_list || has(&["reinstated", "reinstatements", "rescinded", "lifted"]);
    says_removed
        && !is_about_both
        && !is_hedged
        && !title.contains('&')
        && words.len() <= MOST_WORDS
}

/// Reads a length of time such as "5 years" or "18 Mos.". "At least 5 years" is none.
pub fn period(cell: &str) -> Option<Span> {
    let digits = cell.find(|letter: char| !letter.is_ascii_digit())?;
    let count: i16 = cell[..digits]
        .parse()
        .ok()
        .filter(|count| (1..1000).contains(count))?;
    if cell.contains(['+', '*']) || cell[digits..].contains(|letter: char| letter.is_ascii_digit())
    {
        return None;
    }
    match heading_pieces(cell).join(" ").trim_end_matches('s') {
        "year" | "yr" => Some(count.years()),
        "month" | "mo" => Some(count.months()),
        "day" => Some(count.days()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_words_end_an_exclusion() {
        for cell in [
            "Reinstated",
            "REINSTATED 4/2/2020",
            "Summary Suspension Terminated",
        ] {
            assert!(says_ended(cell), "{cell}");
        }
        for cell in [
            "Terminated",
            "Suspension/Terminated",
            "Not reinstated",
            "License reinstated",
            "License expired",
            "Until reinstated",
        ] {
            assert!(!says_ended(cell), "{cell}");
        }
    }

    #[test]
    fn only_a_plain_title_heads_those_who_were_removed() {
        for title in [
            "Removed fx the list",
            "Reinstatements",
            "Removed from Exclusion List",
            "ohio_reinstatements_May_2026.csv",
        ] {
            assert!(heads_removed_people(title), "{title}");
        }
        for title in [
            "Providers removed from Medicaid",
            "Exclusions & Reinstatements",
            "exclusions_reinstatements.csv",
            "Not yet reinstated",
            "Note: reinstated providers are shown in green",
            "Reinstated providers are removed from this list",
            "Providers Removed for Cause",
            "Removed Providers",
        ] {
            assert!(!heads_removed_people(title), "{title}");
        }
    }

    #[test]
    fn only_a_plain_length_of_time_is_a_period() {
        assert_eq!(period("5 Yrs").unwrap().get_years(), 5);
        for cell in [
            "Indefinite",
            "5 years minimum",
            "5+ years",
            "5-10 years",
            "5",
        ] {
            assert!(period(cell).is_none(), "{cell}");
        }
    }
}
