//! Which license type a roster's row gets.

use serde_json::json;

use crate::support::harness::*;

/// Imports one active license for each label, numbered from 1.
fn import_labels(office: &Office, labels: &[&str], flags: &[&str]) -> Ran {
    let rows: String = labels
        .iter()
        .zip(1..)
        .map(|(label, number)| format!("{number},Lee,Active,{label}\n"))
        .collect();
    office.import_roster(
        &format!("License No,Last Name,Status,Profession,License Type\n{rows}"),
        flags,
    )
}

#[test]
fn the_common_professions_and_their_lesser_licenses_are_known() {
    let cases = [
        ("Licensed Practical Nurse,", "LPN"),
        ("Certified Nursing Assistant,", "NAS"),
        ("Psychologist,", "PSY"),
        ("Licensed Professional Counselor,", "LPC"),
        ("Social Work,LCSW", "CSW"),
        ("Occupational Therapy,Occupational Therapy Assistant", "OTA"),
        ("Respiratory Care Practitioner,", "RCP"),
        ("Pharmacy,Pharmacy Technician", "PHT"),
        ("Radiologic Technologist,", "RAD"),
        ("Dietician,", "DIE"),
        ("EMT-Paramedic,", "PAR"),
        ("Registered Nurse,Nurse Midwife", "CNM"),
        ("APRN,Nurse Practitioner", "NPR"),
        ("Pharmacy,Technician", "PHT"),
        ("Medical Licensing Board,Physician", "MDR"),
        ("Physician,Regular", "MDR"),
        ("Physician,Temporary", "TMD"),
        ("Pharmacy Intern,", "IPH"),
        ("Dental,Dental Faculty Permit", "XDE"),
    ];
    let office = Office::new();
    let ran = import_labels(&office, &cases.map(|(labels, _)| labels), &[]);
    assert_eq!(ran.code, 0, "{}", ran.out);
    let server = office.serve();
    for ((labels, code), number) in cases.iter().zip(1..) {
        assert_eq!(
            server.status_of(&format!("WV/{code}/{number}")),
            "ACTIVE",
            "{labels}"
        );
    }
    assert_eq!(
        server.get("/license/WV/TMD/17").json["credential"],
        "Medical Doctor (temporary license)"
    );
}

#[test]
fn the_territories_issue_licenses() {
    let rows = [
        "GU,MDR,1,ACTIVE,A,B,",
        "AS,RNU,1,ACTIVE,A,B,",
        "MP,DEN,1,ACTIVE,A,B,",
    ];
    assert_eq!(Office::new().import_rows(&rows).counts(), [3, 0, 0, 0]);
}

#[test]
fn a_vague_or_contradictory_label_is_a_question() {
    let ran = import_labels(
        &Office::new(),
        &[
            "Nursing,",
            "Physician,Wizard",
            "Dentist,Pharmacist",
            "Dentist,",
        ],
        &[],
    );
    assert_eq!(
        ran.json()["undecided"][0]["types"],
        json!({"Nursing": 1, "Wizard": 1, "Dentist / Pharmacist": 1})
    );
}

#[test]
fn other_trades_and_added_permits_are_left_out_without_a_refusal() {
    let ran = import_labels(
        &Office::new(),
        &["Barber,", "Physician,Controlled Substance", "Dentist,"],
        &[],
    );
    assert_eq!(
        (ran.code, ran.counts(), &ran.json()["skipped"]),
        (0, [1, 0, 0, 0], &json!(2))
    );
}

#[test]
fn an_operators_own_code_keeps_its_meaning() {
    let office = Office::with_settings(
        "license_types = [{code = 'RGN', credential = 'Registered Nurse'}, {code = 'PSY', \
         credential = 'Psychic'}]",
    );
    let ran = import_labels(&office, &["RN,", "Psychic,", "Psychologist,"], &[]);
    assert_eq!(
        ran.json()["undecided"][0]["types"],
        json!({"Psychologist": 1})
    );
    let statuses =
        ["WV-RGN-1", "WV-RNU-1", "WV-PSY-2", "WV-PSY-3"].map(|code| office.status_of(code));
    assert_eq!(statuses, ["ACTIVE", "absent", "ACTIVE", "absent"]);
}

#[test]
fn a_license_stored_under_a_broader_type_is_withdrawn_when_its_row_gives_the_right_one() {
    let office = Office::new();
    import_labels(&office, &["Physician,"], &[]);
    assert_eq!(
        import_labels(&office, &["Physician,Osteopathic Physician"], &[]).json()["withdrawn"],
        1
    );
    let server = office.serve();
    assert_eq!(
        ["WV/MDR/1", "WV/DOS/1"].map(|code| server.status_of(code)),
        ["404", "ACTIVE"]
    );
}

#[test]
fn a_degree_tells_an_osteopath_from_other_physicians() {
    let office = Office::new();
    office.import_roster(
        "License No,Last Name,Status,Profession,Degree\n1,Lee,Active,Physician,D.O.\n\
         2,Oz,Active,Physician,MBBS\n",
        &[],
    );
    assert_eq!(
        ["WV-DOS-1", "WV-MDR-2"].map(|code| office.status_of(code)),
        ["ACTIVE"; 2]
    );
}

#[test]
fn a_column_about_another_license_does_not_overrule_the_given_type() {
    let office = Office::new();
    office.import_roster(
        "License No,Last Name,Status,Base License\n1,Lee,Revoked,RN\n",
        &["--type", "NPR"],
    );
    assert_eq!(
        ["WV-NPR-1", "WV-RNU-1"].map(|code| office.status_of(code)),
        ["REVOKED", "absent"]
    );
}
