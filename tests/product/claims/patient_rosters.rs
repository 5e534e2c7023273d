//! DPC's credentials, patients, practitioners and rosters.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{clinic::*, harness::*, signer::token_form};

#[test]
fn an_organization_manages_its_own_credentials() {
    let office = Office::new();
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &[]);
    let small = include_str!("../../fixtures/test-only-rsa-2048.pub.pem");
    for (path, body, cause) in [
        (
            "Key",
            json!({"key": PUBLIC_KEY, "signature": "AAAA"}),
            "signature must be",
        ),
        ("Key", json!({"key": small}), "4096 bits"),
        ("Key", json!({"key": "hello"}), "PEM"),
        (
            "Key?label=twenty-six-characters-long",
            key_upload(),
            "25 characters",
        ),
        (
            "Token?expiration=2001-01-01T00:00:00Z",
            json!({}),
            "in the future",
        ),
        (
            "Token",
            json!({"expiresAt": "2999-01-01T00:00:00Z"}),
            "at most a year",
        ),
    ] {
        let answer = clinic.post(path, &body);
        assert!(
            answer.status == 400 && answer.diagnostics().contains(cause),
            "{}",
            answer.text
        );
    }

    let key = clinic
        .bulk()
        .request(Method::POST, "/api/v1/Key?label=old")
        .header("content-type", "text/plain")
        .body(PUBLIC_KEY)
        .ask()
        .json;
    assert_eq!(
        (key["publicKey"].as_str().map(str::trim), &key["label"]),
        (Some(PUBLIC_KEY.trim()), &json!("old"))
    );
    assert_eq!(
        clinic.post("Key", &key_upload()).status,
        400,
        "the same key twice"
    );
    let token = clinic
        .post("Token?label=query", &json!({"label": "body"}))
        .json;
    let listed = clinic.get("Token").json;
    assert_eq!(
        (
            &listed["count"],
            &listed["entities"][0]["label"],
            &listed["entities"][0]["token"]
        ),
        (&json!(1), &json!("body"), &Value::Null)
    );

    let validate = |jwt: &str| {
        server
            .request(Method::POST, "/api/v1/Token/validate")
            .body(jwt.to_owned())
            .ask()
            .status
    };
    let jwt = assertion(&server, &token["token"], &key["id"]);
    assert_eq!(
        [
            &jwt,
            &jwt,
            &assertion(&server, &token["id"], &key["id"]),
            "a.b.c"
        ]
        .map(validate),
        [200, 200, 400, 400]
    );
    let by_query = server
        .request(Method::POST, "/api/v1/Token/auth")
        .query(&token_form(&jwt, "system/*.*"))
        .ask();
    assert_eq!(
        (
            exchange(&server, &jwt).status,
            exchange(&server, "a.b.c").status,
            validate(&jwt)
        ),
        (401, 400, 400)
    );

    let status = || {
        server.get_as(
            by_query.json["access_token"].as_str().unwrap(),
            "/api/v1/Patient",
        )
    };
    let [token, key] = [("Token", token), ("Key", key)]
        .map(|(kind, one)| format!("{kind}/{}", one["id"].as_str().unwrap()));
    assert_eq!(
        (status().status, clinic.delete(&token), status().status),
        (200, 200, 401)
    );
    assert_eq!(
        status().json["issue"][0]["details"]["coding"][0]["code"],
        "MSG_AUTH_REQUIRED"
    );
    assert_eq!(
        [
            clinic.get(&key).status,
            clinic.delete(&key),
            clinic.delete(&key)
        ],
        [200, 200, 404]
    );
}

#[test]
fn a_read_only_token_creates_nothing() {
    let office = Office::new();
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &[]);

    let reader = Clinic {
        token: office.bearer("system/*.read"),
        ..clinic
    };
    assert_eq!(
        [
            reader.post("Token", &json!({})).status,
            reader.post("Patient", &patient(1)).status
        ],
        [403; 2]
    );
}

#[test]
fn a_patient_has_one_record_from_registration_to_deletion() {
    let office = Office::new();
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &[]);
    let id = clinic.create(&patient(1));
    let mut again = patient(1);
    again["identifier"][0]["value"] = "1s00-e00-aa01".into();
    again["name"][0]["family"] = "Other".into();
    let known = clinic.post("Patient/", &again);
    assert_eq!(
        (
            known.status,
            &known.json["id"],
            &known.json["name"][0]["family"]
        ),
        (200, &json!(id), &json!("Okafor"))
    );

    again["identifier"][0]["value"] = "123".into();
    let refused = clinic.post("Patient/$submit", &submission([patient(2), again.clone()]));
    assert!(
        refused.status == 422
            && refused
                .diagnostics()
                .starts_with("Bundle.entry[1]: Patient.identifier")
    );
    assert_eq!(
        clinic.post("Patient/$validate", &again).json["issue"][0]["severity"],
        "error"
    );
    assert_eq!(clinic.get("Patient").ids(), [id.as_str()]);
    assert_eq!(clinic.register([1, 2, 3, 3])[2], id, "the known come last");

    again["identifier"][0]["value"] = mbi(1).into();
    let changed = clinic
        .sending(Method::PUT, &format!("Patient/{id}"), &again)
        .ask()
        .json;
    assert_eq!(
        (
            &changed["identifier"][0]["value"],
            &changed["name"][0]["family"]
        ),
        (&json!(mbi(1)), &json!("Other"))
    );
    assert_eq!(
        clinic
            .get(&format!("Patient?identifier={MBI_SYSTEM}|{}", mbi(1)))
            .ids(),
        [id.as_str()]
    );
    let page = clinic.get("Patient?_count=2&_offset=2");
    assert_eq!((page.ids().len(), &page.json["total"]), (1, &json!(3)));
    assert_eq!(
        ["identifier=http://other|1", "_count=-1", "name=x"]
            .map(|query| clinic.get(&format!("Patient?{query}")).status),
        [400; 3]
    );
    assert_eq!(
        clinic
            .sending(Method::GET, "Patient", &Value::Null)
            .header("accept", "application/xml")
            .ask()
            .status,
        415
    );

    let roster = clinic.roster(NPI, std::slice::from_ref(&id));
    assert_eq!(
        (
            clinic.delete(&format!("Patient/{id}")),
            clinic.get(&format!("Patient/{id}")).status
        ),
        (200, 404)
    );
    assert_eq!(clinic.get(&roster).json["member"], Value::Null);
    assert!(!office.read("server.log").contains("1S00E00"));
}

#[test]
fn the_forms_of_2019_pass_unless_the_setting_is_strict() {
    for (setting, statuses) in [
        ("false", [201, 201, 201, 200]),
        ("true", [422, 422, 400, 400]),
    ] {
        let office = Office::with_settings(&format!("dpc_strict = {setting}"));
        let server = office.serve();
        let clinic = Clinic::new(&office, &server, &[]);
        let old = json!({
            "resourceType": "Patient",
            "identifier": [{"system": BENE_ID_SYSTEM, "value": "20000000001809"}],
        });
        clinic.create(&provider(NPI));
        let answers = [
            clinic.post("Patient", &old),
            clinic.post("Practitioner", &provider("110001029483")),
            clinic.post("Group", &group(NPI, &clinic.register([1]))),
            clinic
                .bulk()
                .request(Method::POST, "/api/v1/Key")
                .body(PUBLIC_KEY)
                .ask(),
        ];
        assert_eq!(answers.map(|answer| answer.status), statuses);
    }
}

#[test]
fn only_a_valid_attestation_reaches_the_audit_trail() {
    let office = Office::new();
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &[]);
    let [own, other] = [NPI, OTHER_NPI].map(|npi| clinic.create(&provider(npi)));
    let patients = clinic.register([1]);
    let attest = |header: String| {
        clinic
            .sending(Method::POST, "Group", &group(NPI, &patients))
            .header("x-provenance", header)
            .ask()
            .status
    };
    let good = clinic.provenance(&own).to_string();
    let faulty = [
        "{".into(),
        good.replace("TREAT", "HPAYMT"),
        good.replace(&clinic.org, &office.add_org()),
        good.replace(&own, &other),
        good.replace(&own, &patients[0]),
    ];
    assert_eq!(faulty.map(attest), [400, 422, 422, 422, 422]);
    assert_eq!([good.clone(), good].map(attest), [201, 403]);

    let trail = server.get_as(&office.admin_token(), "/fhir/AuditEvent?subtype=attest");
    assert_eq!(
        texts(&trail.json["entry"], "/resource/outcomeDesc"),
        [format!(
            "attested for NPI {NPI} by X-Provenance recorded 2026-01-15T14:30:00Z"
        )]
    );
    assert!(
        trail.text.contains(&patients[0])
            && trail.text.contains(&clinic.org)
            && !trail.text.contains(&mbi(1))
    );
}

#[test]
fn a_roster_follows_each_change_to_its_members() {
    let office = Office::new();
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &[]);
    let patients = clinic.register(0..3);
    assert_eq!(clinic.post("Group", &group(NPI, &patients)).status, 404);
    let roster = clinic.roster(NPI, &patients[..1]);
    let _ = clinic.roster(OTHER_NPI, &patients[2..]);
    let inactive = |answer: Answer| {
        Vec::from_iter(
            answer.json["member"]
                .as_array()
                .expect(&answer.text)
                .iter()
                .map(|member| member["inactive"] == true),
        )
    };
    let change = |operation: &str, members: &[String]| {
        clinic.post(&format!("{roster}/${operation}"), &group(NPI, members))
    };
    assert_eq!(
        change("add", &[patients[1].clone(), clinic.org.clone()]).status,
        400
    );
    assert_eq!(
        change("remove", &patients[1..2]).status,
        400,
        "the failed addition stored nothing"
    );
    assert_eq!(inactive(change("add", &patients[..2])), [false, false]);
    assert_eq!(inactive(change("remove", &patients[..1])), [true, false]);

    for query in [
        format!("characteristic-value=attributed-to${NPI}"),
        format!("characteristic-value=|attributed-to$|{NPI}"),
        format!("characteristic-value=attributed-to${NPI_SYSTEM}|{NPI}"),
        format!("characteristic=attributed-to&characteristic-code={NPI}"),
        format!("member=Patient/{}", patients[1]),
        format!("member={}", patients[1]),
    ] {
        assert_eq!(
            clinic.get(&format!("Group?{query}")).ids(),
            [&roster[6..]],
            "{query}"
        );
    }
    assert_eq!(clinic.get("Group").ids().len(), 2);
    assert_eq!(
        inactive(
            clinic
                .sending(Method::PUT, &roster, &group(NPI, &patients[2..]))
                .ask()
        ),
        [false]
    );
    change("remove", &patients[2..]);
    assert_eq!(
        [
            clinic.kick_off(&format!("{roster}/$export")).status,
            clinic.delete(&roster),
            clinic.get(&roster).status
        ],
        [406, 200, 404]
    );
}

#[test]
fn the_limit_holds_under_concurrent_additions() {
    let office = Office::with_settings("dpc_most_patients = 5");
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &[]);
    let patients = clinic.register(0..17);
    let roster = clinic.roster(NPI, &patients[..1]);
    let add = |pair: &[String]| {
        clinic
            .post(&format!("{roster}/$add"), &group(NPI, pair))
            .status
    };
    let mut statuses: Vec<_> = std::thread::scope(|scope| {
        let sent: Vec<_> = patients[1..]
            .chunks(2)
            .map(|pair| scope.spawn(|| add(pair)))
            .collect();
        sent.into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    });
    statuses.sort();
    assert_eq!(statuses, [200, 200, 400, 400, 400, 400, 400, 400]);
    assert_eq!(
        (
            clinic.get(&roster).json["member"].as_array().unwrap().len(),
            add(&patients[..1])
        ),
        (5, 200)
    );
}

#[test]
fn each_entry_of_a_batch_stands_alone() {
    let office = Office::new();
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &[]);
    let entry = |method: &str, url: &str, resource: Value| {
        json!({
            "request": {"method": method, "url": url},
            "resource": resource,
        })
    };
    let entries = [
        entry("POST", "Patient", patient(1)),
        entry("POST", "Patient", provider(NPI)),
        entry(
            "GET",
            &format!("Patient?identifier={}", mbi(1)),
            Value::Null,
        ),
        entry("POST", "Token", json!({})),
    ];
    let answer = clinic
        .post(
            "",
            &json!({"resourceType": "Bundle", "type": "batch", "entry": entries}),
        )
        .json;
    assert_eq!(
        texts(&answer["entry"], "/response/status"),
        ["201 Created", "400 Bad Request", "200 OK", "404 Not Found"]
    );
    assert_eq!(answer["entry"][2]["resource"]["total"], 1);
}

#[test]
fn the_operator_makes_an_organization_which_can_change_all_but_its_npi() {
    let office = Office::new();
    let server = office.serve();
    let operator = Clinic {
        server: &server,
        org: String::new(),
        token: office.admin_token(),
    };
    let mut own = json!({
        "resourceType": "Organization",
        "name": "Marlow Clinic",
        "identifier": [{"system": NPI_SYSTEM, "value": NPI}],
    });
    let org = operator
        .post("Organization/$submit", &submission([own.clone()]))
        .json["id"]
        .as_str()
        .unwrap()
        .to_owned();
    let clinic = Clinic {
        server: &server,
        token: office.field(
            &["token", "add", "--org", &org, "--scope", "system/*.*"],
            "token",
        ),
        org,
    };
    let path = format!("Organization/{}", clinic.org);
    own["name"] = "Marlow Health".into();
    assert_eq!(
        clinic.sending(Method::PUT, &path, &own).ask().json["name"],
        "Marlow Health"
    );
    own["identifier"][0]["value"] = OTHER_NPI.into();
    assert_eq!(
        [
            clinic.sending(Method::PUT, &path, &own).ask().status,
            clinic
                .post("Organization/$submit", &submission([own]))
                .status,
            clinic.delete(&path)
        ],
        [422, 403, 403]
    );
    assert_eq!(
        [operator.delete(&path), clinic.get(&path).status],
        [200, 401]
    );
}
