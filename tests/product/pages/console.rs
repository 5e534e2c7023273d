//! The console, as a browser without JavaScript uses it.

use reqwest::Method;
use serde_json::json;

use crate::support::{
    browser::*,
    harness::*,
    jobs::Bulk,
    listener::{Listener, reply},
    provisioner::*,
    requests::*,
    subscriber::{STANDING, subscription},
};

const PAGES: [&str; 14] = [
    "overview",
    "import",
    "licenses",
    "licenses/new",
    "matches",
    "screening",
    "authorizations",
    "organization",
    "subscriptions",
    "jobs",
    "organizations",
    "users",
    "audit",
    "backup",
];

#[test]
fn the_printed_link_makes_one_administrator_whose_session_is_guarded() {
    let office = Office::with_settings("failed_attempts_per_minute = 2");
    let server = office.serve();
    let mut browser = Browser::new(&office, &server);
    let secret = server.ready["set_up"]
        .as_str()
        .unwrap()
        .rsplit('=')
        .next()
        .unwrap();
    let mut set_up = |secret: &str, password: &str| {
        browser.enter(
            "set-up",
            &[
                ("secret", secret),
                ("name", "ann"),
                ("password", password),
                ("again", password),
            ],
        )
    };
    assert_eq!(
        [
            set_up("guess", "a long password").status,
            set_up(secret, "short").status
        ],
        [403, 400]
    );
    assert!(
        set_up(secret, "a long password")
            .header("set-cookie")
            .ends_with("; HttpOnly; SameSite=Strict; Secure")
    );
    assert_eq!(set_up(secret, "another password").status, 403);

    let right = [("name", "ann"), ("password", "a long password")];
    assert_eq!(
        browser
            .request(Method::POST, "sign-in")
            .header("sec-fetch-site", "cross-site")
            .form(&right)
            .ask()
            .status,
        403
    );
    browser.enter("sign-in", &right);
    assert_eq!(PAGES.map(|page| browser.get(page).status), [200; 14]);
    assert_eq!(
        server
            .request(Method::GET, "/fhir/AuditEvent")
            .header("cookie", &browser.cookie)
            .ask()
            .status,
        401
    );
    assert_eq!(
        browser
            .request(Method::POST, "sign-out")
            .form(&[("form_token", "")])
            .ask()
            .status,
        403
    );
    assert_eq!(
        [
            browser.post("sign-out", &[]).status,
            browser.get("overview").status
        ],
        [303, 401]
    );

    assert_eq!(
        ["ann", "nobody", "ann"].map(|name| browser
            .enter("sign-in", &[("name", name), ("password", "guess")])
            .status),
        [401, 401, 429]
    );
    assert!(
        [secret, "long password"]
            .iter()
            .all(|private| !office.read("server.log").contains(private))
    );
    server.stop();
    assert!(office.serve().ready["set_up"].is_null());
}

#[test]
fn each_role_sees_only_what_is_its_own() {
    let office = Office::new();
    let server = office.serve();
    let [own, other] = [(); 2].map(|()| Provisioner::new(&office, &server, "scim"));
    own.create(&clinician("ann", NPI));
    other.create(&clinician("bob", OTHER_NPI));
    office.import_rows(&[&format!("WV,MDR,1,REVOKED,Ann,Lee,{NPI}")]);
    for (role, flags, own_pages) in [
        ("clerk", &[][..], &PAGES[..6]),
        ("reviewer", &[], &PAGES[6..7]),
        ("organization", &["--org", &own.org], &PAGES[7..10]),
    ] {
        let browser = Browser::signed_in(&office, &server, role, flags);
        assert_eq!(
            PAGES.map(|page| browser.get(page).status),
            PAGES.map(|page| if own_pages.contains(&page) { 200 } else { 403 }),
            "{role}"
        );
        let staff = format!("organizations/{}/staff", other.org);
        assert_eq!(
            [
                browser.get(&staff).status,
                browser.post("backup", &[]).status,
                browser.post("users", &[]).status
            ],
            [403; 3]
        );
        assert_eq!(
            browser.post("authorizations/1", &[]).status,
            if role == "reviewer" { 404 } else { 403 }
        );
        if role == "organization" {
            let page = browser.get("organization").text;
            assert!(page.contains(NPI) && page.contains("Revoked") && !page.contains(OTHER_NPI));
            office.run(&["org", "remove", &own.org]);
            assert_eq!(browser.get("organization").status, 401);
        }
    }
}

#[test]
fn a_clerk_confirms_a_possible_exclusion() {
    let office = Office::new();
    office.import_rows(&[&format!("WV,MDR,1,ACTIVE,Ann,Lee,{NPI}")]);
    office.import(
        "LASTNAME,FIRSTNAME,BUSNAME,NPI,STATE,EXCLTYPE,EXCLDATE,REINDATE\n\
         LEE,ANN,,0000000000,WV,1128b4,20200101,00000000\n",
    );
    let server = office.serve();
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);
    assert_eq!(
        clerk
            .post(
                "matches",
                &[
                    ("question", &clerk.hidden("matches", "question")),
                    ("confirmed", "true")
                ]
            )
            .status,
        303
    );
    assert!(
        clerk
            .get("matches")
            .text
            .contains("No link or possible exclusion")
    );
    assert_eq!(
        server.get("/fhir/Practitioner?standing=barred").json["total"],
        1
    );
}

#[test]
fn a_reviewer_decides_the_checked_items_of_a_documented_request() {
    let office = Office::new();
    let token = office.bearer("system/*.*");
    let server = office.serve();
    let clinic = Bulk(&server, &token);
    let reviewer = Browser::signed_in(&office, &server, "reviewer", &[]);
    let response = PasRequest::of(&[BED, OXYGEN]).submit(clinic);
    let note = json!({
        "resourceType": "DocumentReference",
        "content": [{"attachment": {"contentType": "text/html", "data": "PGI+"}}],
    });
    let parts = json!([
        {"name": "TrackingId", "valueString": response.number()},
        {"name": "MemberId", "valueString": PATIENT},
        {"name": "Attachment", "part": [{"name": "Content", "resource": note}]},
    ]);
    clinic.post(
        "/fhir/$submit-attachment",
        &json!({"resourceType": "Parameters", "parameter": parts}),
    );
    let path = format!("authorizations/{}", response.number());
    let queue = reviewer.get("authorizations").text;
    assert!(queue.contains(&path) && !queue.contains(PATIENT));
    let file = reviewer.get(&format!(
        "{path}/documents/{}",
        &reviewer
            .get(&path)
            .text
            .split("/documents/")
            .nth(1)
            .unwrap()[..36]
    ));
    assert!(file.text == "<b>" && file.header("content-disposition").ends_with(".dat\""));

    let version = reviewer.hidden(&path, "version");
    let deny = |item: (&str, &str), reason: &str| {
        reviewer.post(
            &path,
            &[
                ("version", &version),
                ("action", "deny"),
                item,
                ("reason", reason),
            ],
        )
    };
    assert!(
        deny(("", ""), "Kept as typed")
            .text
            .contains("value=\"Kept as typed\"")
    );
    assert_eq!(
        [
            deny(("item", "2"), "").status,
            deny(("item", "2"), "No.").status,
            deny(("item", "1"), "No.").status
        ],
        [400, 303, 409]
    );
    assert_eq!(response.poll(clinic).summary(), "Pending A4 A3");
    let trail = server
        .get_as(&office.admin_token(), "/fhir/AuditEvent?subtype=decide")
        .json;
    assert!(
        trail["total"] == 1
            && trail["entry"][0]["resource"]["agent"][0]["name"]
                .as_str()
                .unwrap()
                .starts_with("user/")
    );
}

#[test]
fn an_administrator_approves_a_client() {
    let office = Office::new();
    let server = office.serve();
    let admin = Browser::signed_in(&office, &server, "administrator", &[]);
    let jwks = crate::support::signer::Signer::p384().jwks("k");
    let application = json!({
        "jwks": jwks,
        "organization_name": "Applicant",
        "organization_contact": "a@example.org",
    });
    let client = server
        .request(Method::POST, "/auth/register")
        .json(&application)
        .ask()
        .json["client_id"]
        .take();
    assert!(
        admin
            .get("overview")
            .text
            .contains("Clients that await approval")
    );
    let listed = || office.run(&["client", "list", "--json"]).json()[0].take();
    let path = format!("organizations/{}", listed()["org"].as_str().unwrap());
    admin.follow(admin.post(
        &path,
        &[
            ("action", "approve"),
            ("id", client.as_str().unwrap()),
            ("scope", "system/Location.read"),
        ],
    ));
    assert!(
        listed()["status"] == "approved"
            && listed()["scope"]
                .as_str()
                .unwrap()
                .starts_with("system/Location.")
    );
}

#[test]
fn an_administrator_manages_an_organizations_access() {
    let office = Office::new();
    let server = office.serve();
    let admin = Browser::signed_in(&office, &server, "administrator", &[]);

    let (path, _) = admin.follow(admin.post("organizations", &[("name", "Marlow"), ("npi", NPI)]));
    let added = admin.post(&path, &[("action", "add-token"), ("token_scope", "scim")]);
    let token = secret_in(&added);
    assert!(
        server.get_as(token, "/scim/v2/Users").status == 200
            && !admin.get(&path).text.contains(token)
    );
    let refused = admin.post(
        &path,
        &[("action", "add-key"), ("keys", "typed by mistake")],
    );
    assert!(refused.status == 400 && refused.text.contains(">typed by mistake<"));
    assert!(
        admin
            .follow(admin.post(&path, &[("action", "grant"), ("grant", "claims")]))
            .1
            .contains("Revoke claims")
    );
    admin.follow(admin.post(
        &path,
        &[
            ("action", "remove-token"),
            ("id", &admin.hidden(&path, "id")),
        ],
    ));
    assert_eq!(server.get_as(token, "/scim/v2/Users").status, 401);
    assert!(admin.get("audit").text.contains("add Marlow"));
}

#[test]
fn a_new_password_ends_the_sessions_of_the_old_one() {
    let office = Office::new();
    let server = office.serve();
    let admin = Browser::signed_in(&office, &server, "administrator", &[]);
    let mut bo = Browser::new(&office, &server);
    let added = admin.post(
        "users",
        &[("action", "add"), ("name", "bo"), ("role", "clerk")],
    );
    bo.enter(
        "sign-in",
        &[("name", "bo"), ("password", secret_in(&added))],
    );
    let change = |current| {
        bo.post(
            "account",
            &[
                ("current", current),
                ("password", "of my own choice"),
                ("again", "of my own choice"),
            ],
        )
        .status
    };
    assert_eq!(
        [
            change("a wrong guess"),
            change(secret_in(&added)),
            bo.get("overview").status
        ],
        [400, 303, 401]
    );
    assert_eq!(
        bo.enter(
            "sign-in",
            &[("name", "bo"), ("password", "of my own choice")]
        )
        .status,
        303
    );

    let ids = texts(&office.run(&["user", "list", "--json"]).json(), "/id");
    assert_eq!(
        admin
            .post("users", &[("action", "remove"), ("id", &ids[0])])
            .status,
        400
    );
    let password = office.field(&["user", "reset", &ids[1]], "password");
    assert_eq!(
        [
            bo.get("overview").status,
            bo.enter("sign-in", &[("name", "bo"), ("password", &password)])
                .status
        ],
        [401, 303]
    );
}

#[test]
fn only_its_own_organization_sees_a_subscription_or_a_job() {
    let office = Office::with_settings("outbound_allow = ['127.0.0.1']\nhook_attempts = 1");
    let server = office.serve();
    let hook = Listener::start(|_| reply("503 Busy", ""));
    let [own, other] = [(); 2].map(|()| crate::support::clinic::Clinic::new(&office, &server, &[]));
    let endpoint = format!("{}secret-path", hook.url);
    crate::support::subscribing::Subscribed::to(
        own.bulk(),
        &subscription(STANDING, Some(&endpoint)),
    )
    .reaches("error 0");
    own.bulk().export("");
    let pages = |clinic: &crate::support::clinic::Clinic| {
        let browser = Browser::signed_in(&office, &server, "organization", &["--org", &clinic.org]);
        let text = browser.get("subscriptions").text + &browser.get("jobs").text;
        office.run(&["org", "remove", &clinic.org]);
        ["Last error", "503", "$export", "secret-path"].map(|words| text.contains(words))
    };
    assert_eq!(
        [pages(&other), pages(&own)],
        [[false; 4], [true, true, true, false]]
    );
}

#[test]
fn recent_requests_explain_refusals_without_private_data() {
    let office = Office::with_settings("site_name = 'Marlow Board'");
    let token = office.bearer("system/*.*");
    let server = office.start(&["serve", "--debug"]);
    assert!(
        server
            .get("/console/requests")
            .text
            .contains("Marlow Board")
    );
    server.get("/fhir/Practitioner?birthdate=never&_count=x");
    PasRequest::of(&[OXYGEN])
        .submit(Bulk(&server, &token))
        .poll(Bulk(&server, &token));
    let page = Browser::signed_in(&office, &server, "administrator", &[])
        .get("requests")
        .text;
    assert!(
        page.contains("Refused: ")
            && page.contains("OperationOutcome")
            && page.contains("POST /fhir/Claim/$submit")
    );
    assert!(!page.contains(PATIENT) && !page.contains(&token));
}
