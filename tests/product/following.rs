//! A server that follows another honors the standing that it has synced.

use reqwest::Method;
use serde_json::json;

use crate::support::{
    clinic::*,
    harness::*,
    provisioner::{self, Provisioner, clinician},
    requests::*,
    subscriber::*,
    subscribing::*,
};

fn set_status(office: &Office, status: &str) {
    let ran = office.import_rows(&[&format!("WV,MDR,1,{status},Ann,Lee,{NPI}")]);
    assert_eq!(ran.code, 0, "{}", ran.out);
}

#[test]
fn the_worse_of_a_local_and_a_synced_fact_governs_every_answer() {
    let board = Office::new();
    set_status(&board, "ACTIVE");
    let upstream = board.open();
    let follower = Office::new();
    follower.import_resources(&claims_of(1, NPI, 30));
    let server = follower.start(&["serve", "--debug"]);
    let sync = || {
        let ran = follower.run(&[
            "sync",
            &format!("{}/fhir", upstream.http),
            "--name",
            "board",
        ]);
        assert_eq!(ran.code, 0, "{}", ran.err);
    };
    sync();
    let clinic = Clinic::new(&follower, &server, &["claims"]);
    let roster = clinic.roster(NPI, &clinic.register([1]));
    let scim = Provisioner::new(&follower, &server, "scim");
    let user = scim.create(&clinician("ann", NPI));
    let topic = "https://bonafide.invalid/fhir/SubscriptionTopic/standing-changed";
    let watched = Subscribed::to(clinic.bulk(), &subscription(topic, None).sending("id-only"));
    let approved = PasRequest::complete(&[BED]).submit(clinic.bulk());
    let answers = |trace: &str| {
        let standing = server
            .get(&format!("/fhir/Practitioner/board-npi-{NPI}/$standing"))
            .json;
        let request = PasRequest::complete(&[BED])
            .changed(|claim| claim["identifier"][0]["value"] = trace.into());
        [
            standing["parameter"][0]["valueCode"]
                .as_str()
                .unwrap()
                .to_owned(),
            server.status_of("WV/MDR/1"),
            scim.get(&user).json[provisioner::STANDING]["standing"]
                .as_str()
                .unwrap()
                .into(),
            request.submit(clinic.bulk()).summary(),
            clinic.export(&roster, "").ids(),
        ]
    };
    assert_eq!(
        answers("first"),
        ["good", "ACTIVE", "good", "Granted A1", "-1 c1 e1"]
    );

    let barred = ["barred", "REVOKED", "barred", "Pending A4", ""];
    set_status(&board, "REVOKED");
    sync();
    assert_eq!(answers("second"), barred);
    assert_eq!(approved.poll(clinic.bulk()).summary(), "Pending A4");
    assert!(
        watched.events()[0].ends_with("good barred"),
        "{:?}",
        watched.events()
    );

    let copy = format!("/fhir/Practitioner/board-npi-{NPI}");
    let mut edited = server.get(&copy).json;
    edited["gender"] = "female".into();
    for method in [Method::PUT, Method::DELETE] {
        let write = server
            .sending(method, &copy, &edited)
            .bearer_auth(follower.admin_token());
        assert_eq!(write.ask().status, 409);
    }

    set_status(&follower, "ACTIVE");
    sync();
    assert_eq!(answers("third"), barred);
    let reasons = follower.check(NPI)["reasons"].to_string().to_lowercase();
    assert!(
        reasons.contains("active") && reasons.contains("revoked"),
        "{reasons}"
    );
}

#[test]
fn a_lapsed_license_does_not_outweigh_an_active_one_of_another_state() {
    for (synced, local) in [("ACTIVE", "EXPIRED"), ("EXPIRED", "ACTIVE")] {
        let board = Office::new();
        set_status(&board, synced);
        let upstream = board.open();
        let follower = Office::new();
        follower.import_rows(&[&format!("OH,MDR,2,{local},Ann,Lee,{NPI}")]);
        assert_eq!(
            follower
                .run(&["sync", &format!("{}/fhir", upstream.http)])
                .code,
            0
        );
        assert_eq!(follower.check(NPI)["standing"], "good", "{synced}");
    }
}

#[test]
fn a_restricted_qualification_is_hidden_wherever_the_provider_is_shown() {
    let office = Office::new();
    set_status(&office, "ACTIVE");
    let ndh = "http://hl7.org/fhir/us/ndh/StructureDefinition";
    let mut hidden = practitioner("h", "Lee", NPI);
    hidden["extension"] = json!([{
        "url": format!("{ndh}/base-ext-usage-restriction"),
        "valueReference": {"reference": "#c"},
    }]);
    hidden["contained"] = json!([{
        "resourceType": "Consent",
        "id": "c",
        "status": "active",
        "provision": {"type": "deny"},
        "extension": [{
            "url": format!("{ndh}/base-ext-restrictFhirPath"),
            "valueExpression": {"language": "text/fhirpath", "expression": "Practitioner.qualification"},
        }],
    }]);
    office.import_resources(&[hidden]);
    let server = office.serve();
    for path in [
        "/fhir/Practitioner/h",
        "/fhir/Practitioner/h/$standing",
        "/provider/h",
    ] {
        let answer = server.get(path);
        assert_eq!(answer.status, 200, "{path}");
        assert!(
            !answer.text.contains("WV-MDR-1") && !answer.text.contains("WV/MDR/1"),
            "{}",
            answer.text
        );
    }
}
