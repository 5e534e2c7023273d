//! Files that reuse an id, and the operator's removal of claims.

use serde_json::Value;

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
