//! Ordinary mistakes that must not release a patient's claims.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{browser::Browser, clinic::*, harness::*, jobs::Bulk};

const ALL: &str = "-1 c1 e1";

/// What a payer holds for patient 1, with the name and birth date that clinics register.
fn named_claims() -> [Value; 3] {
    let mut claims = claims_of(1, NPI, 30);
    for element in ["name", "birthDate"] {
        claims[0][element] = patient(1)[element].take();
    }
    claims
}

fn office_with(claims: &[Value], settings: &str) -> Office {
    let office = Office::with_settings(settings);
    assert_eq!(office.import_resources(claims).code, 0);
    office
}

fn set_status(office: &Office, status: &str) {
    let ran = office.import_rows(&[&format!("WV,MDR,1,{status},Ann,Lee,{NPI}")]);
    assert_eq!(ran.code, 0, "{}", ran.out);
}

#[test]
fn the_surname_and_birth_date_must_agree_within_a_slip() {
    let office = office_with(&named_claims(), "");
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &["claims"]);
    let ids = clinic.register([1]);
    let roster = clinic.roster(NPI, &ids);
    for (family, born, agrees) in [
        ("Okafor", "1950-01-31", true),
        ("OKAFOR-LEE", "1950-01-13", true),
        ("Okafro", "1950", true),
        ("王", "1950-01-31", false),
        ("Stranger", "1950-01-31", false),
        ("Okafor", "2001-01-01", false),
    ] {
        let mut sent = patient(1);
        sent["name"][0]["family"] = family.into();
        sent["birthDate"] = born.into();
        let path = format!("Patient/{}", ids[0]);
        assert_eq!(clinic.sending(Method::PUT, &path, &sent).ask().status, 200);
        assert_eq!(
            clinic.export(&roster, "").ids() == ALL,
            agrees,
            "{family} {born}"
        );
    }
}

#[test]
fn a_put_cannot_change_the_mbi_or_the_npi() {
    let office = Office::new();
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &[]);
    for (first, corrected) in [
        (patient(1), patient(2)),
        (provider(NPI), provider(OTHER_NPI)),
    ] {
        let path = format!(
            "{}/{}",
            first["resourceType"].as_str().unwrap(),
            clinic.create(&first)
        );
        assert_eq!(
            clinic.sending(Method::PUT, &path, &corrected).ask().status,
            422
        );
    }
}

#[test]
fn only_a_provider_in_good_standing_gets_claims() {
    for (status, settings, expected) in [
        ("Active", "", ALL),
        ("Suspended", "dpc_lapsed_providers = true", ""),
        ("Surrendered", "dpc_lapsed_providers = true", ""),
        ("Expired", "", ""),
        ("Expired", "dpc_lapsed_providers = true", ALL),
    ] {
        let office = office_with(&named_claims(), settings);
        let server = office.serve();
        let clinic = Clinic::new(&office, &server, &["claims"]);
        let roster = clinic.roster(NPI, &clinic.register([1]));
        set_status(&office, status);
        assert_eq!(
            clinic.export(&roster, "").ids(),
            expected,
            "{status} {settings}"
        );
    }
}

#[test]
fn a_malformed_npi_does_not_hide_a_barred_one() {
    let office = office_with(&named_claims(), "");
    set_status(&office, "REVOKED");
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &["claims", "no-look-back"]);
    let patients = clinic.register([1]);
    for disguise in [
        "02900009012",
        "808402900009012",
        "290000901",
        "2900009013",
        "2900009021",
    ] {
        clinic.create(&provider(disguise));
        let refused = clinic.post("Group", &group(disguise, &patients));
        assert_eq!(refused.status, 403, "{disguise}");
    }
}

#[test]
fn the_operator_limits_an_organization_to_approved_providers() {
    let office = office_with(&named_claims(), "");
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &["claims"]);
    let roster = clinic.roster(NPI, &clinic.register([1]));
    for (verb, argument, expected) in [
        ("approve", OTHER_NPI, ""),
        ("approve", NPI, ALL),
        ("unapprove", NPI, ""),
        ("approve", "--any", ALL),
    ] {
        office.field(&["org", verb, &clinic.org, argument], "id");
        assert_eq!(
            clinic.export(&roster, "").ids(),
            expected,
            "{verb} {argument}"
        );
    }
}

#[test]
fn the_console_offers_the_limit_with_the_grant() {
    let office = office_with(&named_claims(), "");
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &[]);
    let roster = clinic.roster(NPI, &clinic.register([1]));
    let browser = Browser::signed_in(&office, &server, "administrator", &[]);
    let page = format!("organizations/{}", clinic.org);
    assert!(
        browser
            .get(&page)
            .text
            .contains(r#"name="only_approved" value="yes" checked"#)
    );
    browser.post(
        &page,
        &[
            ("action", "grant"),
            ("grant", "claims"),
            ("only_approved", "yes"),
        ],
    );
    assert!(clinic.export(&roster, "").withheld[0].contains("has not approved"));
    assert!(browser.get(&page).text.contains(&format!("Approve {NPI}")));
    browser.post(&page, &[("action", "approve-provider"), ("npi", NPI)]);
    assert_eq!(clinic.export(&roster, "").ids(), ALL);
}

#[test]
fn a_sensitive_claim_is_withheld_without_a_trace_unless_it_is_granted() {
    for meta in [
        json!({"security": [{"code": "42CFRPart2"}]}),
        json!({"security": [{"code": "N"}, {"code": "a-payers-own-label"}]}),
        json!({"tag": [{"code": "ETH"}]}),
    ] {
        let [patient, coverage, visit] = named_claims();
        let mut sensitive = claims_of(1, OTHER_NPI, 30)[2].clone();
        sensitive["id"] = "s1".into();
        sensitive["meta"] = meta;
        let office = office_with(&[patient, coverage, visit, sensitive], "");
        let server = office.serve();
        let clinic = Clinic::new(&office, &server, &["claims"]);
        let patients = clinic.register([1]);
        let rosters = [NPI, OTHER_NPI].map(|npi| clinic.roster(npi, &patients));
        let exported = clinic.export(&rosters[0], "");
        assert_eq!((exported.ids(), exported.withheld.len()), (ALL.into(), 0));
        assert_eq!(
            clinic.export(&rosters[1], "").withheld,
            [format!("suppressed {}", mbi(1))]
        );
        office.field(&["org", "grant", &clinic.org, "sensitive-claims"], "id");
        assert_eq!(clinic.export(&rosters[1], "").ids(), format!("{ALL} s1"));
    }
}

#[test]
fn a_later_opt_out_erasure_or_bar_ends_only_the_downloads_that_it_touches() {
    for change in ["opt-out", "delete", "bar", "remove claim", "remove patient"] {
        let office = office_with(&[named_claims(), claims_of(2, OTHER_NPI, 30)].concat(), "");
        let server = office.serve();
        let clinic = Clinic::new(&office, &server, &["claims"]);
        let patients = [clinic.register([1]), clinic.register([2])];
        let files = [(NPI, &patients[0]), (OTHER_NPI, &patients[1])].map(|(npi, members)| {
            let manifest = clinic.export(&clinic.roster(npi, members), "").manifest;
            manifest["output"][0]["url"].as_str().unwrap().to_owned()
        });
        match change {
            "opt-out" => drop(office.run(&["opt-out", "add", &mbi(1)])),
            "delete" => drop(clinic.delete(&format!("Patient/{}", patients[0][0]))),
            "bar" => set_status(&office, "REVOKED"),
            "remove claim" => drop(office.run(&["remove", "claim", "e1", "--yes"])),
            _ => drop(office.run(&["remove", "patient", &mbi(1), "--yes"])),
        }
        assert_eq!(
            files.map(|url| clinic.bulk().get(&url).status),
            [410, 200],
            "{change}"
        );
    }
}

#[test]
fn the_audit_trail_says_who_got_a_patients_claims_after_the_roster_entry_is_gone() {
    let office = office_with(&named_claims(), "");
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &["claims"]);
    let patients = clinic.register([1]);
    clinic.export(&clinic.roster(NPI, &patients), "");
    clinic.delete(&format!("Patient/{}", patients[0]));
    let operator = office.admin_token();
    let events = Bulk(&server, &operator).get("/fhir/AuditEvent?entity-name:exact=Patient/-1");
    assert_eq!(
        texts(&events.json["entry"], "/resource/agent/0/altId"),
        [clinic.org],
        "{}",
        events.text
    );
}

#[test]
fn the_look_back_reads_every_day_of_treatment_and_every_kind_of_reference() {
    let today = day_from_now(0);
    let by_reference = |reference: String| json!({"provider": {"reference": reference}});
    let on_the_day = json!({"billablePeriod": {"end": today}});
    let by_npi = json!({"provider": {"identifier": {"system": NPI_SYSTEM, "value": NPI}}});
    let cases = [
        (
            json!({"item": [{"sequence": 1, "servicedDate": today}]}),
            by_npi.clone(),
            true,
        ),
        (
            json!({"item": [{"servicedPeriod": {"start": today}}]}),
            by_npi.clone(),
            true,
        ),
        (
            json!({"billablePeriod": {"start": today}}),
            by_npi.clone(),
            true,
        ),
        (json!({"created": today}), by_npi, false),
        (
            on_the_day.clone(),
            by_reference("Practitioner/lee".into()),
            true,
        ),
        (
            on_the_day.clone(),
            by_reference("Practitioner/other".into()),
            false,
        ),
        (
            on_the_day,
            by_reference(format!("Practitioner?identifier={NPI_SYSTEM}|{NPI}")),
            true,
        ),
    ];
    let mut resources = vec![practitioner("lee", "Lee", NPI)];
    for (number, (days, provider, _)) in cases.iter().enumerate() {
        let [patient, _, mut claim] = claims_of(number, NPI, 900);
        let elements = claim.as_object_mut().unwrap();
        elements.retain(|name, _| name != "billablePeriod" && name != "careTeam");
        for added in [days, provider] {
            elements.extend(added.as_object().unwrap().clone());
        }
        resources.extend([patient, claim]);
    }
    let office = office_with(&resources, "");
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &["claims"]);
    let given = clinic
        .export(&clinic.roster(NPI, &clinic.register(0..cases.len())), "")
        .ids();
    for (number, (days, provider, is_given)) in cases.iter().enumerate() {
        assert_eq!(
            given.contains(&format!("e{number}")),
            *is_given,
            "{days} {provider}"
        );
    }
}

#[test]
fn an_opt_out_under_a_former_mbi_holds() {
    let mut claims = claims_of(1, NPI, 30);
    let office = office_with(&claims, "");
    claims[0]["identifier"][1]["value"] = mbi(2).into();
    office.import_resources(&claims);
    office.run(&["opt-out", "add", &mbi(1)]);
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &["claims"]);
    let exported = clinic.export(&clinic.roster(NPI, &clinic.register([2])), "");
    assert_eq!(
        (exported.ids(), exported.withheld.len()),
        (String::new(), 1)
    );
}

#[test]
fn a_credential_shows_its_maker_and_can_go_with_it() {
    let office = Office::new();
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &[]);
    let tokens = || office.run(&["token", "list", "--json"]).json();
    let maker = tokens()[0]["id"].as_str().unwrap().to_owned();
    assert_eq!(tokens()[0]["made_by"], "operator");
    let made = clinic.post("Token", &json!({})).json["id"].take();
    let removed = office.run(&["token", "remove", &maker]);
    assert!(removed.err.contains(made.as_str().unwrap()) && removed.err.contains("--with-made"));
    assert_eq!(texts(&tokens(), "/made_by"), [format!("token/{maker}")]);
    assert_eq!(
        office.run(&["token", "remove", &maker, "--with-made"]).code,
        0
    );
    assert_eq!(tokens(), json!([]));
}

#[test]
fn the_wire_is_as_dpcs_clients_expect() {
    let office = Office::new();
    let server = office.serve();
    let clinic = Clinic::new(&office, &server, &[]);
    assert_eq!(
        clinic.get("Patient").header("content-type"),
        "application/fhir+json"
    );
    assert_eq!(
        clinic
            .get("StructureDefinition/dpc-profile-endpoint")
            .status,
        200
    );
    let roster = clinic.roster(NPI, &clinic.register([1]));
    let export = clinic
        .bulk()
        .request(Method::GET, &format!("/api/v1/{roster}/$export"));
    let accepted = export
        .header("accept", "application/json, application/fhir+json")
        .header("prefer", "respond-async");
    assert_eq!(accepted.ask().status, 202);
}
