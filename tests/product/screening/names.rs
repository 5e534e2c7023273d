//! Which names match, and how the evidence grades a match.

use proptest::prelude::*;

use super::*;
use crate::support::random::check_random_cases;

/// Gives the grade of each person's first match, or "none".
fn grades(people: &[Value]) -> Vec<String> {
    let first_grade = |person: &Value| {
        let grades = texts(&person["assessment"]["reasons"], "/match/grade");
        grades.into_iter().find(|grade| !grade.is_empty())
    };
    people
        .iter()
        .map(|person| first_grade(person).unwrap_or("none".into()))
        .collect()
}

#[test]
fn a_name_in_one_column_matches_in_any_order() {
    for (listed, on_staff, matches) in [
        ("Fenwold,Ada", "FENWOLD ADA BETH MD", true),
        ("Fenwold,Ada", "Fenwold, M.D., Ada", true),
        ("Fenwold,Ada", "Dr. Ada B. Fenwold Jr., RN", true),
        ("Fenwold,Ada", "Ada Fenwold Registered Nurse", true),
        ("Fenwold,Ada", "Ada Fenwold MD PC", true),
        ("Fenwold,Ada", "Ada Orsk (nee Fenwold)", true),
        ("De La Cruz,Maria", "DELACRUZ MARIA", true),
        ("Garcia Lopez,Maria", "GARCIA LOPEZ MARIA", true),
        ("Mc Donald,John", "John McDonald", true),
        ("Do,Minh", "Minh T Do", true),
        ("Billings,Ann", "BILLINGS ANN", true),
        ("Center,Ann", "Center, Ann", true),
        ("Nee,Ann", "NEE ANN", true),
        ("Thomas,James", "THOMAS JAMES", true),
        ("Smith,William", "Bill Smith", true),
        ("Fenwold,Ada", "Ada Penwold", true),
        ("Fenwold,Mohammad", "Muhammed Fenwold", true),
        ("Smith,Mark", "Mary Smith", false),
        ("Johnson,John", "John Johnston", false),
        ("Fenwold,Ada", "Bram Fenwold", false),
        ("Larkfen Home Care LLC,", "The Larkfen Homecare, Inc.", true),
        (
            "Larkfen Medical Svcs,",
            "Orsk LLC d/b/a Larkfen Medical Services",
            true,
        ),
        (
            "Larkfen Medical Supply,",
            "Larkfen Medical Supply #44",
            true,
        ),
        ("Larkfen Pharmacy,", "Larkfen Pharmacy of Denver LLC", true),
        (
            "1st Larkfen Transportation,",
            "First Larkfen Transport",
            true,
        ),
        ("Fenwold,Ike", "Ike Fenwold Consulting LLC", true),
        ("Fenwold,Ada", "Ada Fenwold c/o Orsk Staffing", true),
        ("Penax,Jose", "JosÃ© PeÃ±ax", true),
        ("Larkfen Medical Supply,", "Larkfen Dental Supply", false),
        ("Home Health,", "Home Health Supply", false),
    ] {
        let office = Office::with_lasting_lists();
        import_list(
            &office,
            "OH",
            &format!("Last Name,First Name\n{listed}\n"),
            &[],
        );
        let people = screen(&office, &format!("Name\n\"{on_staff}\"\n"));
        assert_eq!(
            grades(&people)[0] != "none",
            matches,
            "{listed}: {on_staff}"
        );
    }
}

#[test]
fn other_facts_raise_lower_or_clear_a_match() {
    let office = Office::with_lasting_lists();
    let list = format!(
        "Last Name,First Name,Middle Name,DOB,NPI,License\n\
         Smith,John,Paul,3/4/1970,{OTHER_NPI},RN0099123\n"
    );
    import_list(&office, "OH", &list, &[]);
    let rows = [
        ("Smith,John,,,,", "likely"),
        ("Smith,John,,03/04/70,,", "strong"),
        ("Smith,John,,04/03/1970,,", "likely"),
        ("Smith,John,,1970,,", "likely"),
        ("Smith,John,,3/4/1980,,", "cleared"),
        ("Smith,John,,1/1/1900,,", "likely"),
        ("Smith,John,,3/4/1980,,99123", "strong"),
        ("Smith,John,Adam,,,", "weak"),
        ("Smith,John,,,{NPI},", "cleared"),
        ("Smith,John,,3/4/1970,{NPI},", "strong"),
        ("Smith,Paul,,,,", "none"),
        ("Smith,Paul,,3/4/1970,,", "strong"),
        ("Orsk,John,,,,99123", "weak"),
        ("Orsk,Ada,,,,99123", "none"),
    ];
    let staff = rows.map(|(row, _)| row.replace("{NPI}", NPI)).join("\n");
    let people = screen(
        &office,
        &format!("Last,First,Middle,Born,NPI,License\n{staff}\n"),
    );
    assert_eq!(grades(&people), rows.map(|(_, grade)| grade));
}

#[test]
fn a_rosters_birth_date_clears_a_licensee() {
    let office = loaded_office();
    assert_eq!(standing(&office, "WV-MDR-99004"), "review");
    let roster = "License Number,Name,Status,DOB\n99004,Maria Stelland,Active,1996-03-04\n";
    office.import_roster(roster, &["--type", "MDR"]);
    assert_eq!(standing(&office, "WV-MDR-99004"), "good");
}

#[test]
fn one_slip_anywhere_in_a_rare_name_is_found() {
    let office = Office::with_lasting_lists();
    import_list(
        &office,
        "OH",
        "Last Name,First Name\nQuorvale,Tamsin\n",
        &[],
    );
    let slips = prop::collection::vec((0..2usize, 0..5usize, 0..4u8, b'a'..=b'z'), 50);
    check_random_cases(20, 4, &slips, |slips| {
        let mut staff = String::from("First Name,Last Name\n");
        for (word, at, kind, letter) in slips {
            let mut words = [b"tamsin".to_vec(), b"quorvale".to_vec()];
            match kind {
                0 => words[word][at] = letter,
                1 => words[word].insert(at, letter),
                2 => words[word].swap(at, at + 1),
                _ => drop(words[word].remove(at)),
            }
            staff += &format!("{}\n", String::from_utf8(words.join(&b',')).unwrap());
        }
        prop_assert_eq!(
            grades(&screen(&office, &staff))
                .iter()
                .position(|own| own == "none"),
            None
        );
        Ok(())
    });
}
