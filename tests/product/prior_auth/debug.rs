//! The reference server's debug routes.

use reqwest::Method;

use crate::support::{harness::*, jobs::Bulk, requests::*};

const CQL: &str = "library Beds version '1'\nusing FHIR version '4.0.1'\ncontext Patient\n\
                   define \"PRIORAUTH_GRANTED\": 1 < 2 and exists [Claim] and 'a<\\'b' = 'x'\n";

#[test]
fn the_debug_routes_are_for_the_operator_under_debug_only() {
    let office = Office::new();
    let token = office.bearer("system/*.* review");
    for (arguments, status) in [(&["serve"][..], 400), (&["serve", "--debug"], 200)] {
        let server = office.start(arguments);
        for (method, path) in [
            (Method::GET, "/fhir/debug/Claim"),
            (Method::POST, "/debug/PopulateRules"),
            (Method::POST, "/fhir/$expunge"),
        ] {
            let statuses = [&token, &office.admin_token()].map(|token| {
                Bulk(&server, token)
                    .request(method.clone(), path)
                    .ask()
                    .status
            });
            assert_eq!(statuses, [403, status], "{path}");
        }
    }
}

#[test]
fn the_timed_grant_needs_debug() {
    let ran = Office::with_settings("prior_auth_auto_grant_seconds = 15").run(&["serve"]);
    assert!(ran.err.contains("needs --debug"), "{}", ran.err);
}

#[test]
fn the_debug_routes_act_on_prior_authorization_only() {
    let office = Office::new();
    office.import_resources(&[location("kept", "WV")]);
    let server = office.payer();
    let post = |path| server.request(Method::POST, path).ask().text;
    assert_eq!(
        ["/debug/PopulateDatabaseTestData"; 2].map(post),
        ["Success!"; 2]
    );
    let examples = server
        .get("/fhir/ClaimResponse?patient.identifier=EXAMPLE-0001")
        .json;
    assert_eq!(
        texts(&examples["entry"], "/resource/disposition"),
        ["Denied", "Granted", "Granted"]
    );

    let response = PasRequest::of(&["<script>"]).submit(Bulk(&server, ""));
    for (table, rows) in [
        ("Bundle", 4),
        ("Claim", 4),
        ("ClaimResponse", 4),
        ("ClaimItem", 4),
        ("Subscription", 0),
        ("Rules", 7),
        ("Client", 0),
    ] {
        let page = server.get(&format!("/fhir/debug/{table}"));
        assert!(
            page.header("content-type").starts_with("text/html") && !page.text.contains("<script>")
        );
        assert_eq!(page.text.matches("<tr><td>").count(), rows, "{table}");
    }
    assert!(server.get("/debug/Audit").text.contains("read-patient"));
    assert_eq!(
        [response.id(), response.id(), "none"].map(|id| server
            .get(&format!("/debug/ReleaseClaim?identifier={id}"))
            .status),
        [200, 400, 400]
    );
    assert_eq!(response.poll(Bulk(&server, "")).summary(), "Granted A1");

    assert_eq!(post("/fhir/$expunge"), "Expunge success!");
    assert_eq!(
        (
            server.get(&response.url("Claim")).status,
            server.find("Location").as_str()
        ),
        (404, "kept")
    );
}

/// Asks the server to convert CQL to ELM.
fn convert(server: &Server, query: &str, cql: &str) -> Answer {
    server
        .request(Method::POST, &format!("/fhir/debug/Convert{query}"))
        .body(cql.to_owned())
        .ask()
}

#[test]
fn cql_becomes_elm_in_xml_or_json() {
    let office = Office::new();
    let server = office.payer();
    let xml = convert(&server, "", CQL).text;
    for part in [
        r#"<identifier id="Beds" version="1">"#,
        r#"<expression xsi:type="And""#,
        r#"valueType="t:Integer""#,
        r#"dataType="fhir:Claim""#,
        "a&lt;&apos;b",
    ] {
        assert!(xml.contains(part), "{part}: {xml}");
    }
    assert!(
        texts(
            &convert(&server, "?_format=json", CQL).json["library"]["statements"]["def"],
            "/name"
        )
        .contains(&"PRIORAUTH_GRANTED".into())
    );
}

#[test]
fn cql_is_compiled_as_hl7s_compiler_would_or_refused() {
    let office = Office::new();
    let server = office.payer();
    let case =
        |name| std::fs::read_to_string(format!("{FIXTURES}/prior-auth-cases/{name}.cql")).unwrap();
    let of_claims =
        |test| format!("using FHIR version '4.0.1'\ndefine A: exists([Claim] C where {test})");
    for (cql, status) in [
        (case("23-definition-named-today"), 200),
        ("define Now: Now()\ndefine Later: Now + 1 day".into(), 200),
        (case("24-implicit-conversion"), 400),
        (of_claims("First(C.item).quantity.value < 3"), 400),
        (of_claims("First(C.item).quantity.value.value < 3"), 200),
        (
            of_claims("C.status.value = 'active' and exists C.item"),
            200,
        ),
        (of_claims("C.status in {'active'}"), 400),
    ] {
        let answer = convert(&server, "", &cql);
        assert_eq!(answer.status, status, "{cql}: {}", answer.text);
        assert_eq!(answer.text.contains("adds no conversions"), status == 400);
    }
}

#[test]
fn cql_that_is_faulty_or_too_deep_is_400() {
    let office = Office::new();
    let server = office.payer();
    let nested = |open: &str, close: &str, depth| {
        format!("define x: {}1{}", open.repeat(depth), close.repeat(depth))
    };
    for (cql, status) in [
        ("define x: 1 +".into(), 400),
        (String::new(), 400),
        (nested("(", ")", 12), 200),
        (nested("(", ")", 17), 400),
        (nested("not ", "", 1_400), 200),
        (nested("1+", "", 700), 200),
        (nested("-", "", 100_000), 400),
    ] {
        assert_eq!(convert(&server, "", &cql).status, status, "{cql:.40}");
    }
}
