//! Who is given which claims.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{clinic::*, harness::*};

/// Imports claims for four patients. The provider [`NPI`] saw 1 and 2 recently enough, and 3 two
/// years ago. Another provider saw 4.
pub(super) fn office_with_claims() -> Office {
    let office = Office::new();
    let all = [
        (1, NPI, 30),
        (2, NPI, 500),
        (3, NPI, 730),
        (4, OTHER_NPI, 30),
    ]
    .map(|(number, npi, age)| claims_of(number, npi, age));
    assert_eq!(
        office.import_resources(all.as_flattened()).counts(),
        [12, 0, 0, 0]
    );
    office
}

#[test]
fn a_clinic_gets_from_its_first_key_to_verified_claim_files() {
    let office = office_with_claims();
    let server = office.serve();
    let first = Clinic::new(&office, &server, &["claims"]);
    let key = first.post("Key", &key_upload()).json;
    let secret = first.post("Token", &json!({})).json;
    let granted = exchange(&server, &assertion(&server, &secret["token"], &key["id"]));
    let clinic = Clinic {
        token: granted.json["access_token"]
            .as_str()
            .expect(&granted.text)
            .into(),
        ..first
    };
    let patients = clinic.register([1, 5]);
    let roster = clinic.roster(NPI, &patients);

    let claims = clinic.export(&roster, "");
    assert_eq!(
        (&claims.resources[..], claims.withheld),
        (
            &claims_of(1, NPI, 30)[..],
            vec![format!("exception {}", mbi(5))]
        )
    );
    let file = &claims.manifest["output"][2];
    let url = file["url"].as_str().unwrap();
    let text = clinic.bulk().get(url).text;
    let hash: String = ring::digest::digest(&ring::digest::SHA256, text.as_bytes())
        .as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    assert_eq!(
        (
            &file["extension"][0]["valueString"],
            &file["extension"][1]["valueDecimal"]
        ),
        (&json!(format!("sha256:{hash}")), &json!(text.len()))
    );
    assert!(url.ends_with("-0.explanationofbenefit.ndjson"));
    assert_eq!(
        clinic.bulk().get(&url.replace("/Data/", "/data/42/")).text,
        text
    );
    let part = clinic
        .bulk()
        .request(Method::GET, url)
        .header("range", "bytes=2-9")
        .ask();
    assert_eq!((part.status, part.text.as_str()), (206, &text[2..10]));
    assert_eq!(
        clinic
            .bulk()
            .request(Method::GET, url)
            .header("if-none-match", hash)
            .ask()
            .status,
        304
    );

    assert_eq!(
        clinic.export(&roster, "_type=coverage,Patient").ids(),
        "-1 c1"
    );
    assert_eq!(
        clinic
            .export(&format!("Patient/{}", patients[0]), "_type=Coverage")
            .ids(),
        "c1"
    );
    assert_eq!(
        clinic
            .get(&format!("Patient/{}/$everything", patients[0]))
            .ids(),
        ["-1", "c1", "e1"]
    );
    for query in [
        "_type=Claim",
        "_since=soon",
        "_since=2999-01-01T00:00:00Z",
        "_outputFormat=csv",
        "_typeFilter=x",
    ] {
        assert_eq!(
            clinic.kick_off(&format!("{roster}/$export?{query}")).status,
            400,
            "{query}"
        );
    }
    assert_eq!(
        clinic.get(&format!("{roster}/$export")).status,
        400,
        "without Prefer"
    );
    assert_eq!(
        (
            clinic
                .bulk()
                .request(Method::DELETE, &claims.job)
                .ask()
                .status,
            clinic.bulk().get(url).status
        ),
        (202, 404)
    );
    let trail = server.get_as(
        &office.admin_token(),
        "/fhir/AuditEvent?subtype=read-patient",
    );
    assert!(
        trail.json["total"] == 4
            && trail.text.contains(&patients[0])
            && !trail.text.contains(&patients[1])
    );
}

#[test]
fn each_grant_widens_whose_claims_are_released() {
    let office = office_with_claims();
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &[]);
    let patients = clinic.register(1..=4);
    let roster = clinic.roster(NPI, &patients);
    let everything = |at: usize| {
        clinic
            .get(&format!("Patient/{}/$everything", patients[at]))
            .status
    };
    assert_eq!(
        (
            clinic.kick_off(&format!("{roster}/$export")).status,
            everything(0)
        ),
        (403, 403)
    );
    let after = |verb: &str, grant: &str| {
        office.field(&["org", verb, &clinic.org, grant], "id");
        clinic.export(&roster, "_type=Patient")
    };
    let claims = after("grant", "claims");
    assert_eq!(
        (claims.ids(), &claims.withheld[..]),
        (
            "-1 -2".into(),
            &[3, 4].map(|number| format!("suppressed {}", mbi(number)))[..]
        )
    );
    assert_eq!([0, 3].map(everything), [200, 403]);

    let mut booked = group(NPI, &patients[2..]);
    for (at, days) in [(0, 9), (1, 12)] {
        booked["member"][at]["extension"] = json!([{
            "url": "https://bonafide.invalid/fhir/StructureDefinition/appointment",
            "valueDate": day_from_now(days),
        }]);
    }
    clinic.post(&format!("{roster}/$add"), &booked);
    assert_eq!(clinic.export(&roster, "_type=Patient").ids(), "-1 -2");
    assert_eq!(after("grant", "appointments").ids(), "-1 -2 -3");
    assert_eq!(after("grant", "no-look-back").ids(), "-1 -2 -3 -4");
    assert!(
        server
            .get_as(&office.admin_token(), "/fhir/AuditEvent?subtype=attest")
            .text
            .contains(&format!("appointment {}", day_from_now(9)))
    );

    office.field(&["org", "revoke", &clinic.org, "claims"], "id");
    assert_eq!(
        clinic
            .bulk()
            .get(claims.manifest["output"][0]["url"].as_str().unwrap())
            .status,
        403
    );
}

#[test]
fn open_mode_releases_claims_by_bene_id_without_a_grant() {
    let office = office_with_claims();
    let server = office.open();
    let clinic = Clinic {
        server: &server,
        org: String::new(),
        token: "none".into(),
    };
    let id = clinic.create(&json!({
        "resourceType": "Patient",
        "identifier": [{"system": BENE_ID_SYSTEM, "value": "-4"}],
    }));
    assert_eq!(
        clinic.export(&clinic.roster(NPI, &[id]), "").ids(),
        "-4 c4 e4"
    );
}

#[test]
fn the_directory_never_shows_claims() {
    let office = office_with_claims();
    let server = office.open();
    let clinic = Clinic {
        server: &server,
        org: String::new(),
        token: "none".into(),
    };
    let id = clinic.create(&json!({
        "resourceType": "Patient",
        "identifier": [{"system": BENE_ID_SYSTEM, "value": "-4"}],
    }));
    clinic.export(&clinic.roster(NPI, &[id]), "");
    for path in [
        "Patient/-4",
        "Patient",
        "Coverage/c4",
        "ExplanationOfBenefit/e4",
        "ExplanationOfBenefit?patient=-4",
    ] {
        assert_eq!(server.get(&format!("/fhir/{path}")).status, 404, "{path}");
    }
    assert_eq!(
        (
            clinic.bulk().export("").ids(),
            server.get("/fhir/_history").ids()
        ),
        (String::new(), vec![])
    );
}

#[test]
fn an_opt_out_under_either_identifier_or_a_removal_withholds() {
    let office = office_with_claims();
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &["claims"]);
    let patients = clinic.register([1, 2]);
    let roster = clinic.roster(NPI, &patients);
    let everything = || {
        clinic
            .get(&format!("Patient/{}/$everything", patients[0]))
            .status
    };
    assert_eq!(office.run(&["opt-out", "add", "-1"]).code, 0);
    let claims = clinic.export(&roster, "");
    assert_eq!(
        (claims.ids(), claims.withheld, everything()),
        (
            "-2 c2 e2".into(),
            vec![format!("exception {}", mbi(1))],
            403
        )
    );
    office.run(&["opt-out", "remove", &mbi(1)]);
    assert_eq!(
        (
            everything(),
            office
                .run(&["opt-out", "list", "--json"])
                .json()
                .as_array()
                .unwrap()
                .len()
        ),
        (200, 2)
    );
    clinic.post(&format!("{roster}/$remove"), &group(NPI, &patients[..1]));
    assert_eq!(
        (clinic.export(&roster, "").ids(), everything()),
        ("-2 c2 e2".into(), 403)
    );
}

#[test]
fn an_opt_out_for_nobody_warns() {
    let office = office_with_claims();
    let _server = office.serve();
    assert_eq!(
        [1, 9].map(|number| office
            .run(&["opt-out", "add", &mbi(number)])
            .err
            .contains("no imported Patient")),
        [false, true]
    );
}

#[test]
fn an_opt_out_outlasts_a_change_of_identifiers() {
    let office = office_with_claims();
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &["claims"]);
    for number in [1, 9] {
        office.run(&["opt-out", "add", &mbi(number)]);
    }
    let [mut renamed, ..] = claims_of(1, NPI, 30);
    renamed["identifier"] = json!([{"system": MBI_SYSTEM, "value": mbi(7)}]);
    office.import_resources(&[renamed]);
    let claims = clinic.export(&clinic.roster(NPI, &clinic.register([7])), "");
    assert_eq!(
        (claims.ids(), claims.withheld),
        (String::new(), vec![format!("exception {}", mbi(7))])
    );
    let narrow = office.field(
        &[
            "token",
            "add",
            "--org",
            &clinic.org,
            "--scope",
            "system/Coverage.read",
        ],
        "token",
    );
    assert_eq!(
        server
            .get_as(
                &narrow,
                claims.manifest["error"][0]["url"].as_str().unwrap()
            )
            .status,
        403
    );
}

/// Imports claims for patients 1 to 3, of which only the last shows treatment: the first is in
/// the future and the second is canceled.
fn office_with_doubtful_claims() -> Office {
    let office = Office::new();
    let mut all = [(1, -30), (2, 30), (3, 30)].map(|(number, age)| claims_of(number, NPI, age));
    all[1][2]["status"] = "cancelled".into();
    all[2][2]["billablePeriod"]["end"] = day_from_now(-30)[..7].into();
    office.import_resources(all.as_flattened());
    office
}

/// Adds a clinic whose own NPI is [`OTHER_NPI`], with the grant for claims.
fn clinic_with_npi<'a>(office: &Office, server: &'a Server) -> Clinic<'a> {
    let org = office.field(&["org", "add", "Clinic", "--npi", OTHER_NPI], "id");
    office.field(&["org", "grant", &org, "claims"], "id");
    let token = office.field(
        &["token", "add", "--org", &org, "--scope", "system/*.*"],
        "token",
    );
    Clinic { server, org, token }
}

#[test]
fn only_a_real_past_claim_shows_treatment() {
    let office = office_with_doubtful_claims();
    let server = office.serve();
    let clinic = clinic_with_npi(&office, &server);
    let roster = clinic.roster(NPI, &clinic.register(1..=3));
    assert_eq!(clinic.export(&roster, "_type=Patient").ids(), "-3");
}

#[test]
fn a_barred_organization_gets_no_claims() {
    let office = office_with_doubtful_claims();
    let server = office.serve();
    let clinic = clinic_with_npi(&office, &server);
    let roster = clinic.roster(NPI, &clinic.register(1..=3));
    office.import(format!(
        "LASTNAME,FIRSTNAME,BUSNAME,NPI,STATE,EXCLTYPE,EXCLDATE,REINDATE\n\
         ,,CLINIC,{OTHER_NPI},WV,1128b4,20200101,00000000\n"
    ));
    let claims = clinic.export(&roster, "");
    assert!(
        claims.resources.is_empty() && claims.withheld[0].starts_with("forbidden the organization")
    );
}

#[test]
fn since_gives_whatever_the_roster_has_not_yet_received() {
    let office = office_with_claims();
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &["claims"]);
    let patients = clinic.register([1, 2]);
    let roster = clinic.roster(NPI, &patients[..1]);
    let since = format!(
        "_since={}",
        clinic.export(&roster, "").manifest["transactionTime"]
            .as_str()
            .unwrap()
    );
    assert_eq!(
        clinic.export(&roster, &since.replace('Z', "+00:00")).ids(),
        ""
    );

    let [.., mut late] = claims_of(1, NPI, 5);
    late["id"] = "late".into();
    office.import_resources(&[late]);
    clinic.post(&format!("{roster}/$add"), &group(NPI, &patients));
    assert_eq!(clinic.export(&roster, &since).ids(), "-2 c2 e2 late");
}

#[test]
fn a_barred_provider_can_neither_attest_nor_export_until_reinstated() {
    let office = office_with_claims();
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &["claims"]);
    let patients = clinic.register([1]);
    let roster = clinic.roster(NPI, &patients);
    let with = |status: &str| {
        office.import_rows(&[&format!("WV,MDR,1,{status},Ann,Lee,{NPI}")]);
        (
            clinic
                .post(&format!("{roster}/$add"), &group(NPI, &patients))
                .status,
            clinic
                .get(&format!("Patient/{}/$everything", patients[0]))
                .status,
            clinic.export(&roster, ""),
        )
    };
    let (attested, read, claims) = with("REVOKED");
    assert_eq!((attested, read, claims.ids()), (403, 403, String::new()));
    assert!(
        claims.withheld[0].starts_with(&format!("forbidden the provider {NPI} is barred")),
        "{:?}",
        claims.withheld
    );
    let (attested, read, claims) = with("ACTIVE");
    assert_eq!(
        (attested, read, claims.ids()),
        (200, 200, "-1 c1 e1".into())
    );
}

#[test]
fn a_claim_that_belongs_to_no_one_is_refused_at_import() {
    let [mut patient, mut coverage, _] = claims_of(1, NPI, 1);
    patient["identifier"] = json!([{"system": MBI_SYSTEM, "value": "secret"}]);
    coverage["beneficiary"] = Value::Null;
    let ran = Office::new().import_resources(&[patient, coverage]);
    assert_eq!(ran.counts(), [0, 0, 0, 2]);
    assert!(
        ran.out.contains("well-formed MBI")
            && ran.out.contains("must refer to its Patient")
            && !ran.out.contains("secret")
    );
}
