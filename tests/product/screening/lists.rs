//! What an import of a list lifts, and what answers say of the lists.

use super::*;

const HEADINGS: &str = "Name,NPI,Effective Date\n";

fn list_of(rows: &[&str]) -> String {
    let rows = rows.join("\n").replace("{NPI}", NPI);
    format!("{HEADINGS}{rows}\n")
}

const ADA: &str = "Ada Fenwold,{NPI},1/15/2015";
const OTHERS: [&str; 3] = [
    "Bram Oskerly,,1/15/2024",
    "Cleo Tarnwick,,1/15/2016",
    "Ned Birchwold,,1/15/2017",
];

/// A federal list in alphabetical order, with ten surnames for each letter.
fn alphabetical_list(states: &[&str]) -> Vec<String> {
    let mut rows = vec!["LASTNAME,FIRSTNAME,BUSNAME,NPI,STATE,EXCLTYPE,EXCLDATE,REINDATE\n".into()];
    for initial in 'A'..='Z' {
        for (at, second) in ('A'..='J').enumerate() {
            let state = states[at % states.len()];
            rows.push(format!(
                "{initial}{second}RNOCK,PAT,,,{state},1128b4,201{at}0120,\n"
            ));
        }
    }
    rows
}

#[test]
fn one_lists_import_never_lifts_anothers() {
    let office = loaded_office();
    let with_ada = list_of(&[&[ADA], &OTHERS[..]].concat());
    import_list(&office, "OH", &with_ada, &[]);
    import_list(&office, "KY", &with_ada, &[]);
    office.import_fixture(&format!("{CASES}/base_leie.csv"), &[]);
    assert_eq!(
        import_list(&office, "OH", &list_of(&OTHERS), &[]).json()["withdrawn"],
        1
    );
    assert_eq!(
        office.check(NPI)["cause"],
        "Excluded from Medicaid in Kentucky"
    );
    import_list(&office, "KY", &list_of(&OTHERS), &[]);
    assert_eq!(standing(&office, NPI), "unknown");
    assert_eq!(
        texts(&office.check(NPI)["lists"], "/list"),
        ["LEIE", "Medicaid KY", "Medicaid OH"]
    );
}

#[test]
fn a_list_that_is_not_whole_lifts_nothing_and_says_so_until_a_whole_one_comes() {
    let whole = list_of(&[&OTHERS[..], &[ADA]].concat());
    for (damaged, cause) in [
        (whole[..whole.len() - 25].to_owned(), "middle of a row"),
        (list_of(&OTHERS[..2]), "lacks the last rows"),
        (
            whole.replace("Ada Fenwold", "Fenwold, Ada"),
            "could not be read",
        ),
        (whole.replace(NPI, "2.90001E+09"), "rounded"),
        (HEADINGS.into(), "no exclusions"),
    ] {
        let office = loaded_office();
        import_list(&office, "OH", &whole, &[]);
        let ran = import_list(&office, "OH", &damaged, &["--yes"]);
        assert_eq!(
            (ran.code, &ran.json()["withdrawn"]),
            (3, &0.into()),
            "{cause}"
        );
        let answer = office.check(NPI);
        assert_eq!(answer["standing"], "barred");
        assert!(
            answer["caveat"].as_str().unwrap().contains(cause),
            "{answer}"
        );

        import_list(&office, "OH", &whole, &[]);
        assert!(office.check(NPI)["caveat"].is_null());
    }
}

#[test]
fn a_first_federal_file_is_partial_if_it_stops_early_or_has_one_state() {
    let whole = alphabetical_list(&["WV", "OH"]);
    for (rows, expected) in [
        (&whole[..], "loaded"),
        (&whole[..200], "partial"),
        (&alphabetical_list(&["WV"]), "partial"),
    ] {
        let office = Office::with_lasting_lists();
        office.import(rows.concat());
        assert_eq!(office.check(NPI)["exclusion_list"], expected);
    }
}

#[test]
fn additions_and_older_copies_lift_nothing_newer() {
    let office = loaded_office();
    import_list(
        &office,
        "OH",
        &list_of(&[&[ADA], &OTHERS[..]].concat()),
        &[],
    );
    let additions = import_list(&office, "OH", &list_of(&["Ida Callowen,,2/15/2024"]), &[]);
    assert_eq!(
        (additions.code, &additions.json()["withdrawn"]),
        (0, &0.into())
    );

    let older = import_list(&office, "OH", &list_of(&[ADA, OTHERS[1], OTHERS[2]]), &[]);
    assert_eq!(older.json()["withdrawn"], 0);
    let people = screen(&office, "Name\nIda Callowen\nBram Oskerly\n");
    assert_eq!(outcomes(&people), ["review", "review"]);
}

#[test]
fn a_reinstated_row_ends_only_the_same_persons_earlier_rows() {
    let office = Office::with_lasting_lists();
    let list = "Name,License,Status,Begin Date,End Date\n\
        Ada Fenwold,99001,Precluded,1/15/2010,\n\
        Ada Fenwold,99001,Reinstated,1/15/2012,1/15/2012\n\
        Bram Oskerly,,Reinstated,1/15/2010,1/15/2012\n\
        Bram Oskerly,,Precluded,1/15/2015,\n\
        John Smith,,Precluded,1/15/2005,\n\
        John Smith,,Reinstated,1/15/2010,1/15/2012\n\
        Cleo Tarnwick,,Precluded,1/15/2015,1/15/2012\n";
    import_list(&office, "PA", list, &[]);
    let people = screen(
        &office,
        "Name\nAda Fenwold\nBram Oskerly\nJohn Smith\nCleo Tarnwick\n",
    );
    assert_eq!(outcomes(&people), ["clear", "review", "review", "review"]);
}

#[test]
fn a_notice_of_reinstatements_lifts_those_alone() {
    let office = Office::with_lasting_lists();
    import_list(
        &office,
        "OH",
        &list_of(&[&[ADA], &OTHERS[..]].concat()),
        &[],
    );
    let notice = format!("Reinstated providers\nName,NPI,Date\nAda Fenwold,{NPI},3/15/2024\n");
    import_list(&office, "OH", &notice, &[]);
    let people = screen(
        &office,
        &format!("Name,NPI\nAda Fenwold,{NPI}\nBram Oskerly,\n"),
    );
    assert_eq!(outcomes(&people), ["clear", "review"]);
}

#[test]
fn a_lists_date_comes_from_its_title_its_rows_or_the_operator() {
    let rows = list_of(&OTHERS);
    for (list, flags, date) in [
        (rows.clone(), &[][..], "2024-01-15"),
        (format!("Updated March 2, 2025\n{rows}"), &[], "2025-03-02"),
        (format!("{rows}05.08.2025\n"), &[], "2025-05-08"),
        (rows, &["--as-of", "2025-07-01"], "2025-07-01"),
    ] {
        let office = Office::new();
        import_list(&office, "OH", &list, flags);
        let answer = office.check(NPI);
        assert_eq!(answer["lists"][0]["date"], date);
        assert!(answer["caveat"].as_str().unwrap().contains("stale"));
    }
}

#[test]
fn every_protocol_shows_a_states_exclusion() {
    let office = Office::with_lasting_lists();
    office.import_rows(&[&format!("WV,MDR,1,ACTIVE,Ada,Fenwold,{NPI}")]);
    import_list(&office, "OH", &list_of(&[ADA]), &[]);
    let server = office.serve();
    let id = server.find("Practitioner?standing=barred");
    for path in [
        format!("/provider/{id}"),
        format!("/fhir/Practitioner/{id}/$standing"),
    ] {
        let text = server.get(&path).text;
        assert!(
            text.contains("from Medicaid in Ohio") && text.contains("NOT CHECKED"),
            "{text}"
        );
    }
}
