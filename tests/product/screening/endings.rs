//! What ends an exclusion on a state's list, and what only seems to.

use super::*;

const HEADINGS: &str = "Name,NPI,Exclusion Date";

fn standing_after(list: &str) -> String {
    let office = Office::with_lasting_lists();
    let ran = import_list(&office, "KY", &list.replace("{NPI}", NPI), &[]);
    assert_ne!(ran.code, 1, "{list}: {}", ran.out);
    standing(&office, NPI)
}

/// Ten people, of whom the first has an NPI, with `end` as each one's reinstatement date.
fn list_of_ten(title: &str, end: &str) -> String {
    let mut list = format!("{title}\n{HEADINGS},Reinstatement Date\n");
    list += &format!("Ada Fenwold,{NPI},1/1/2020,{end}\n");
    for letter in "bcdefghij".chars() {
        list += &format!("Bram Osk{letter}rly,,1/1/2020,{end}\n");
    }
    list
}

#[test]
fn a_sentence_or_an_unclear_title_ends_nothing() {
    for note in [
        "Note: reinstated providers are shown in green",
        "Reinstated providers are removed from this list",
        "Providers Removed for Cause",
        "Removed Providers",
        "Reinstated\nBram Oskerly,,1/1/2020\n2026 Additions",
        "Reinstated\nBram Oskerly,,1/1/2020\nNew This Month",
    ] {
        let row = "Ada Fenwold,{NPI},1/1/2020\n";
        let mut lists = vec![format!("{HEADINGS}\nCleo Orsk,,1/1/2020\n{note}\n{row}")];
        if !note.contains('\n') {
            lists.push(format!("{note}\n{HEADINGS}\n{row}"));
        }
        for list in lists {
            assert_eq!(standing_after(&list), "barred", "{list}");
        }
    }
}

#[test]
fn only_the_lists_own_end_date_ends_an_exclusion() {
    for (heading, ends) in [
        ("Reinstatement Denied Date", false),
        ("Reinstatement Request Date", false),
        ("Probation End Date", false),
        ("Medicare Reinstatement Date", false),
        ("OIG Reinstatement Date", false),
        ("Federal Reinstate Date", false),
        ("Kentucky Medicaid Sanction Period End Date", true),
        ("Date of Reinstatement", true),
    ] {
        let list = format!("{HEADINGS},{heading}\nAda Fenwold,{{NPI}},1/1/2020,1/1/2021\n");
        assert_eq!(standing_after(&list) != "barred", ends, "{heading}");
    }
}

#[test]
fn a_fine_or_a_served_term_bars_nobody() {
    for (heading, cell, bars) in [
        ("Sanction Type", "FINE", false),
        ("Sanction Type", "Fine and termination", true),
        (
            "End Date,Status",
            "1/1/2021,Excluded - not reinstated",
            true,
        ),
        ("Term", "2 Years", false),
        ("Term", "2 years minimum", true),
    ] {
        let list = format!(
            "{HEADINGS},{heading}\nAda Fenwold,{{NPI}},1/1/2020,{cell}\n\
             Bram Oskerly,,1/1/2020,Permanent\n"
        );
        assert_eq!(standing_after(&list) == "barred", bars, "{cell}");
    }
}

#[test]
fn ending_most_of_a_list_is_asked_about() {
    let office = Office::with_lasting_lists();
    import_list(&office, "KY", &list_of_ten("", ""), &[]);
    let ended = list_of_ten("", "1/1/2021");
    assert_ne!(import_list(&office, "KY", &ended, &[]).code, 0);
    assert_eq!(standing(&office, NPI), "barred");
    assert_eq!(import_list(&office, "KY", &ended, &["--yes"]).code, 0);
    assert_ne!(standing(&office, NPI), "barred");
}

#[test]
fn an_older_copy_does_not_replace_a_newer_one() {
    let office = Office::with_lasting_lists();
    import_list(&office, "KY", &list_of_ten("Updated 12/01/2025", ""), &[]);
    let older = list_of_ten("Updated 10/01/2025", "");
    let without_ada = older.replace(&format!("Ada Fenwold,{NPI},1/1/2020,\n"), "");
    let ended = older.replacen("1/1/2020,", "1/1/2020,1/1/2021", 1);
    for list in [&without_ada, &ended] {
        let ran = import_list(&office, "KY", list, &[]);
        assert!(ran.out.contains("on file is newer"), "{}", ran.out);
        assert_eq!(standing(&office, NPI), "barred");
    }
    import_list(&office, "KY", &without_ada, &["--full"]);
    assert_ne!(standing(&office, NPI), "barred");
}

#[test]
fn another_states_list_is_refused() {
    for (title, state, code) in [
        ("Kansas Medicaid Termination List", "CO", 1),
        ("Arkansas Medicaid Termination List", "KS", 1),
        ("Arkansas Medicaid Termination List", "AR", 0),
        ("State of West Virginia", "WV", 0),
    ] {
        let office = Office::with_lasting_lists();
        let ran = import_list(&office, state, &list_of_ten(title, ""), &[]);
        assert_eq!(ran.code, code, "{title}: {}", ran.out);
    }
}

#[test]
fn a_second_table_on_the_sheet_is_never_passed_over_in_silence() {
    for (list, advice) in [
        (
            "Name,Exclusion Date,,Name,Exclusion Date\nAda Fenwold,1/1/2020,,Orsk LLC,1/1/2020\n",
            "side by side",
        ),
        (
            "Name,Exclusion Date\nAda Fenwold,1/1/2020\nDate,Entity Name\n1/1/2020,Orsk LLC\n",
            "other headings",
        ),
    ] {
        let ran = import_list(&Office::with_lasting_lists(), "KY", list, &[]);
        assert!(ran.code != 0 && ran.out.contains(advice), "{}", ran.out);
    }
}
