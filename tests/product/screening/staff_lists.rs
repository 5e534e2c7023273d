//! Staff lists as they come, and the report on them.

use std::collections::BTreeMap;

use super::*;

#[test]
fn the_usual_headings_of_payroll_systems_are_read() {
    let office = loaded_office();
    for staff in [
        "Employee ID,Legal First Name,Legal Last Name,Manager Name,Department\n\
         7,Tamsin,Quorvale,Ann Lee,Care\n8,Ann,Lee,Tamsin Quorvale,Care\n",
        "Staff roster\nPrinted 12/1/2026\n\nEmployee;Last Hire Date\n\
         QUORVALE, TAMSIN;1/2/2020\nLEE, ANN;1/2/2020\nTotal: 2\n",
        "EE_FNAME\tEE_LNAME\tCompany\nTamsin\tQuorvale\tX\nAnn\tLee\tLarkfen Ambulette\n",
        "Worker,Preferred Name\nWil Yarrold,Mike\nAnn Lee,Mike\n",
        "Vendor,Owner\nOrsk Linen LLC,Tamsin Quorvale\nMcKesson,\n",
        "Tamsin Quorvale\nAnn Lee\n",
        "Student,Preceptor Name\nTamsin Quorvale,Ann Lee\nAnn Lee,Tamsin Quorvale\n",
        "Name,Dependent DOB\nTamsin Quorvale,1/1/2001\nAnn Lee,\n",
        "Vendor,Print on Check as\nTQ,Tamsin Quorvale\nOrsk Linen,\nSunday 08:00 AM GMT-5\n",
        "Last Name,First Name\nQuorvale,Tamsin\n\nAgency,Name,Start\nOrsk,Ann Lee,1/1/2024\n",
    ] {
        assert_eq!(
            outcomes(&screen(&office, staff)),
            ["review", "clear"],
            "{staff}"
        );
    }
}

#[test]
fn what_was_not_screened_is_said_first_and_is_never_clear() {
    let office = loaded_office();
    for (row, cause) in [
        ("Ann,Lee,2.977E+09", "rounded"),
        ("Ann,Lee,297700009", "not ten digits"),
        ("Ann,Lee,#REF!", "not ten digits"),
        (",,2900009020", "no name is known"),
        ("A.,Lee,", "only part of a name"),
        (",Lee,N/A", "only part of a name"),
        ("Ann,Lee,Jr,2900009020", "could not be read in full"),
    ] {
        office.write(
            "staff.csv",
            format!("First,Last,NPI\nTamsin,Quorvale,\nJo,Ames,\n{row}\n"),
        );
        let ran = office.run(&["check", "staff.csv"]);
        let first_line = ran.out.lines().next().unwrap();
        assert!(
            first_line.starts_with("NOT SCREENED: line 4") && first_line.contains(cause),
            "{}",
            ran.out
        );
        assert!(
            ran.out.contains("3 screened, 2 need attention"),
            "{}",
            ran.out
        );
    }
}

#[test]
fn an_npi_that_colleagues_share_clears_nobody() {
    let office = Office::with_lasting_lists();
    import_list(&office, "OH", "Name,NPI\nAda Fenwold,2978000018\n", &[]);
    let alone = format!("Name,NPI\nAda Fenwold,{NPI}\n");
    assert_eq!(outcomes(&screen(&office, &alone)), ["clear"]);
    let people = screen(&office, &format!("{alone}Jo Ames,{NPI}\n"));
    assert_eq!(outcomes(&people), ["review", "clear"]);
}

#[test]
fn an_npi_in_wide_digits_is_read() {
    let office = Office::with_lasting_lists();
    import_list(&office, "OH", "Name,NPI\nAda Fenwold,2978000018\n", &[]);
    let people = screen(&office, "Name,NPI\nAda Orsk,２９７８００００１８\n");
    assert_eq!(outcomes(&people), ["barred"]);
}

#[test]
fn an_unread_file_among_several_makes_the_exit_code_3() {
    let office = loaded_office();
    office.write("staff/people.csv", "Name\nAnn Lee\n");
    assert_eq!(office.run(&["check", "staff"]).code, 0);
    office.write("staff/contractors.pdf", "%PDF-1.7\n");
    let ran = office.run(&["check", "staff", "--out", "report.csv"]);
    assert!(ran.code == 3 && ran.out.starts_with("NOT SCREENED: staff/contractors.pdf"));
    assert!(
        office
            .read("report.csv")
            .lines()
            .nth(1)
            .unwrap()
            .contains("attention")
    );
}

#[test]
fn a_claimed_license_needs_attention_only_if_its_boards_roster_is_on_file() {
    let office = loaded_office();
    let rows = [
        (
            "Ximena Gallowmere,Physician,West Virginia,099001",
            "clear",
            "",
        ),
        ("Ximena Gallowmere,,,WV 99001", "clear", ""),
        ("Ximena Gallowmere,,,99001", "clear", ""),
        ("Ann Lee,MD,WV,12345", "unknown", "is not on file"),
        ("Ann Lee,MD,WV,99001", "good", "name on file is another"),
        ("Ann Lee,RN,WV,99001", "clear", "could not be checked"),
        ("Ann Lee,MD,OH,12345", "clear", "could not be checked"),
        ("Ann Lee,,,OH-MDR-12345", "clear", "could not be checked"),
    ];
    let staff = rows.map(|(row, ..)| row).join("\n");
    let people = screen(
        &office,
        &format!("Name,Job Title,License State,License #\n{staff}\n"),
    );
    assert_eq!(outcomes(&people), rows.map(|(_, outcome, _)| outcome));
    for (person, (row, _, note)) in people.iter().zip(rows) {
        let said = [texts(&person["notes"], ""), texts(&person["remarks"], "")]
            .concat()
            .concat();
        assert!(
            said.contains(note) && said.is_empty() == note.is_empty(),
            "{row}: {said}"
        );
    }
}

#[test]
fn nobody_is_clear_without_a_list() {
    let office = Office::new();
    office.import_rows(&["WV,MDR,1,ACTIVE,Uma,Ames,"]);
    assert_eq!(outcomes(&screen(&office, "Name\nAnn Lee\n")), ["unknown"]);
}

#[test]
fn the_report_has_the_worst_first_and_the_screening_is_audited() {
    let office = loaded_office();
    office.write(
        "staff.csv",
        "Name,DOB,NPI\nAnn Lee,,\nOswin Brennock,,\nTamsin Quorvale,1970-01-01,\n\
         Mira Dunsmere,,2977000092\n",
    );
    office.run(&["check", "staff.csv", "--out", "report.csv"]);
    let mut report = csv::Reader::from_path(office.path("report.csv")).unwrap();
    let rows: Vec<BTreeMap<String, String>> = report.deserialize().map(Result::unwrap).collect();
    let results: Vec<_> = rows
        .iter()
        .map(|row| format!("{} {}", row["line"], row["result"]))
        .collect();
    assert_eq!(
        results,
        ["5 attention", "4 attention", "3 attention", "2 clear"]
    );

    let trail = office
        .serve()
        .get_as(&office.admin_token(), "/fhir/AuditEvent")
        .text;
    assert!(trail.contains("4 screened, 3 need attention") && trail.contains("staff.csv"));
    assert!(!trail.contains("Quorvale") && !trail.contains("1970"));
}
