//! Dismissing and confirming matches.

use super::*;
use crate::support::browser::Browser;

fn case_of(person: &Value) -> String {
    let reason = &person["assessment"]["reasons"][0];
    reason["match"]["case"].as_str().unwrap().into()
}

fn decide(office: &Office, answer: &str, party: &str, case: &str) -> Ran {
    office.run(&[
        "review",
        "exclusion",
        answer,
        party,
        case,
        "--reason",
        "Checked the SSN",
    ])
}

#[test]
fn a_dismissal_holds_until_the_evidence_changes() {
    for (party, npi) in [
        ("Tamsin Quorvale", ""),
        (NPI, NPI),
        ("QUORVALE, TAMSIN", NPI),
    ] {
        let office = loaded_office();
        let with_birth = |born| {
            screen(
                &office,
                &format!("Name,NPI,DOB\nTamsin Quorvale,{npi},{born}\n"),
            )
        };
        let case = case_of(&with_birth("")[0]);
        assert_eq!(decide(&office, "dismiss", party, &case).code, 0);
        office.import_fixture(&format!("{CASES}/base_leie.csv"), &[]);
        let dismissed = with_birth("");
        assert_eq!(outcomes(&dismissed), ["clear"], "{party}");
        assert!(dismissed[0].to_string().contains("Checked the SSN"));

        assert_eq!(outcomes(&with_birth("1/1/1970")), ["review"], "{party}");
        decide(&office, "dismiss", party, &case);
        assert_eq!(outcomes(&with_birth("1/1/1970")), ["clear"], "{party}");
    }
}

#[test]
fn a_dismissal_does_not_cover_a_colleague_of_the_same_name() {
    let office = Office::with_lasting_lists();
    import_list(&office, "OH", "Name\nAnn Lee\n", &[]);
    let first = "Name,DOB\nAnn Lee,1/2/1980\n";
    decide(
        &office,
        "dismiss",
        "Ann Lee",
        &case_of(&screen(&office, first)[0]),
    );
    let people = screen(&office, &format!("{first}Ann Lee,5/6/1990\n"));
    assert_eq!(outcomes(&people), ["clear", "review"]);
}

#[test]
fn a_dismissal_without_a_birth_date_is_asked_again_when_a_namesake_is_hired() {
    let office = Office::with_lasting_lists();
    import_list(&office, "OH", "Name\nAnn Lee\n", &[]);
    let first = "Name,DOB\nAnn Lee,\n";
    let case = case_of(&screen(&office, first)[0]);
    decide(&office, "dismiss", "Ann Lee", &case);
    let both = format!("{first}Ann Lee,5/6/1990\n");
    assert_eq!(outcomes(&screen(&office, &both)), ["review", "review"]);
    decide(&office, "dismiss", "Ann Lee", &case);
    assert_eq!(outcomes(&screen(&office, &both)), ["clear", "clear"]);
}

#[test]
fn a_list_that_gains_the_npi_bars_despite_a_dismissal_by_name() {
    let office = Office::with_lasting_lists();
    import_list(&office, "OH", "Name,NPI\nAda Fenwold,\n", &[]);
    let case = case_of(&screen(&office, &format!("Name,NPI\nAda Fenwold,{NPI}\n"))[0]);
    decide(&office, "dismiss", NPI, &case);
    import_list(
        &office,
        "OH",
        &format!("Name,NPI\nAda Fenwold,{NPI}\n"),
        &[],
    );
    assert_eq!(standing(&office, NPI), "barred");
    assert_eq!(
        office.check(NPI)["reasons"][0]["match"]["case"],
        case.as_str()
    );

    let without_reason = office.run(&["review", "exclusion", "dismiss", NPI, &case]);
    assert!(without_reason.err.contains("add --reason"));
    decide(&office, "dismiss", NPI, &case);
    assert_eq!(standing(&office, NPI), "unknown");
}

#[test]
fn a_confirmed_name_is_barred_for_staff_alone_and_a_wrong_name_is_refused() {
    let office = loaded_office();
    let staff = "Name\nBill Drennovar\n";
    let case = case_of(&screen(&office, staff)[0]);
    assert_eq!(decide(&office, "confirm", "Ann Lee", &case).code, 1);
    decide(&office, "confirm", "Bill Drennovar", &case);
    assert_eq!(outcomes(&screen(&office, staff)), ["barred"]);
    let public = office
        .serve()
        .get("/fhir/Practitioner/mlvs-WV-MDR-99002/$standing");
    assert_eq!(public.json["parameter"][0]["valueCode"], "good");
}

#[test]
fn the_console_imports_a_states_list_screens_and_dismisses() {
    let office = Office::with_lasting_lists();
    let server = office.serve();
    let browser = Browser::signed_in(&office, &server, "administrator", &[]);
    let choices = [("kind", "exclusions"), ("state", "OH")];
    let upload = browser.upload("import", &choices, "list.csv", "Name\nAda Fenwold\n");
    let (path, preview) = browser.follow(upload);
    assert!(preview.contains("Medicaid list of Ohio"), "{preview}");
    browser.follow(browser.post(&path, &[&choices[..], &[("action", "apply")]].concat()));

    let screened = || {
        browser
            .upload("screening", &[], "staff.csv", "Name\nAda Fenwold\n")
            .text
    };
    let page = screened();
    let (_, rest) = page.split_once("name=\"question\" value=\"").unwrap();
    let question = rest.split('"').next().unwrap().replace("&#34;", "\"");
    let answer = [
        ("question", question.as_str()),
        ("confirmed", "false"),
        ("reason", "<b>Not her"),
    ];
    assert_eq!(browser.post("matches", &answer).status, 303);
    assert!(screened().contains("In need of attention: 0"));
    assert!(browser.get("matches").text.contains("&#60;b&#62;Not her"));
}
