//! Files that reuse an id, and the operator's removal of claims.

use serde_json::{Value, json};

use crate::support::{clinic::*, harness::*};

/// The claims of patient `number`, under the ids that patient 1's have.
fn under_the_same_ids(number: usize) -> [Value; 3] {
    let mut claims = claims_of(1, NPI, 30);
    claims[0]["identifier"] = patient(number)["identifier"].take();
    claims
}

fn import_as(office: &Office, source: &str, claims: &[Value]) {
    office.write("claims.ndjson", ndjson(claims));
    let ran = office.run(&["import", "claims.ndjson", "--json", "--source", source]);
    assert_eq!(ran.counts(), [3, 0, 0, 0], "{}", ran.out);
}

#[test]
fn another_person_under_a_known_id_is_refused_with_their_claims() {
    let office = Office::new();
    office.import_resources(&under_the_same_ids(1));
    let [patient, _, mut claim] = under_the_same_ids(2);
    claim["id"] = "theirs".into();
    let ran = office.import_resources(&[claim, patient]);
    assert_eq!(ran.counts(), [0, 0, 0, 2]);
    assert!(ran.out.contains("--source"), "{}", ran.out);

    let [patient, _, mut claim] = claims_of(3, NPI, 30);
    claim["id"] = "e1".into();
    assert_eq!(
        office.import_resources(&[patient, claim]).counts(),
        [1, 0, 0, 1]
    );
}

#[test]
fn two_people_under_one_id_in_one_import_are_both_refused() {
    let both = [under_the_same_ids(1), under_the_same_ids(2)].concat();
    assert_eq!(Office::new().import_resources(&both).counts(), [0, 0, 0, 6]);
}

#[test]
fn sources_keep_people_apart_and_can_be_removed() {
    let office = Office::new();
    import_as(&office, "a", &under_the_same_ids(1));
    import_as(&office, "b", &under_the_same_ids(2));
    import_as(&office, "c", &under_the_same_ids(2));
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &["claims"]);
    let roster = clinic.roster(NPI, &clinic.register([2]));
    let exported = clinic.export(&roster, "_type=ExplanationOfBenefit");
    assert_eq!(exported.ids(), "b.e1 c.e1");
    assert_eq!(
        exported.resources[0]["patient"]["reference"],
        "Patient/b.-1"
    );

    let unconfirmed = office.run(&["remove", "source", "b"]);
    assert!(unconfirmed.code == 1 && unconfirmed.err.contains("3 imported resources"));
    for (command, left) in [
        ("remove source b --yes", "c.-1 c.c1 c.e1"),
        ("remove claim c1 --source c --yes", "c.-1 c.e1"),
    ] {
        assert_eq!(office.run(&command.split(' ').collect::<Vec<_>>()).code, 0);
        assert_eq!(clinic.export(&roster, "").ids(), left);
    }
    let erased = office.run(&["remove", "patient", &mbi(2), "--yes"]);
    assert_eq!(
        erased.out.trim(),
        "Erased 2 imported resources, 1 roster patient."
    );
    assert_eq!(office.run(&["remove", "patient", &mbi(2), "--yes"]).code, 1);
    let other = clinic.roster(OTHER_NPI, &clinic.register([1]));
    office.field(&["org", "grant", &clinic.org, "no-look-back"], "id");
    assert_eq!(clinic.export(&other, "").ids(), "a.-1 a.c1 a.e1");
}

#[test]
fn a_practitioners_id_that_two_files_use_gives_neither_doctor_the_others_patient() {
    for (sources, expected) in [(None, ""), (Some(["a", "b"]), "a.e1")] {
        let office = Office::new();
        for (at, npi) in [NPI, OTHER_NPI].into_iter().enumerate() {
            let [patient, _, mut claim] = claims_of(at + 1, npi, 30);
            claim["careTeam"][0]["provider"] = json!({"reference": "Practitioner/d"});
            office.write(
                "all.ndjson",
                ndjson(&[practitioner("d", "Lee", npi), patient, claim]),
            );
            let mut command = vec!["import", "all.ndjson"];
            command.extend(sources.iter().flat_map(|names| ["--source", names[at]]));
            assert_eq!(office.run(&command).code, 0);
        }
        let server = office.serve();
        let clinic = Clinic::new(&office, &server, &["claims"]);
        let patients = clinic.register([1]);
        let given = |npi| {
            clinic
                .export(&clinic.roster(npi, &patients), "_type=ExplanationOfBenefit")
                .ids()
        };
        assert_eq!([given(NPI), given(OTHER_NPI)], [expected, ""]);
    }
}

#[test]
fn a_claim_without_its_patient_is_warned_of_or_if_they_were_erased_refused() {
    let office = Office::new();
    let [patient, _, claim] = claims_of(1, NPI, 30);
    let alone = [claim];
    assert!(
        office
            .import_resources(&alone)
            .out
            .contains("its Patient is not on file")
    );
    office.import_resources(&[patient]);
    office.run(&["remove", "patient", &mbi(1), "--yes"]);
    assert_eq!(office.import_resources(&alone).counts(), [0, 0, 0, 1]);
}

#[test]
fn a_refused_patients_claims_are_refused_when_they_come_in_a_later_file() {
    let office = Office::new();
    let first = under_the_same_ids(1);
    office.import_resources(&first);
    let [patient, _, mut claim] = under_the_same_ids(2);
    claim["id"] = "theirs".into();
    assert_eq!(office.import_resources(&[patient]).counts(), [0, 0, 0, 1]);
    assert_eq!(office.import_resources(&[claim]).counts(), [0, 0, 0, 1]);
    assert_eq!(office.import_resources(&first).counts(), [0, 0, 3, 0]);
}
