//! The console, as a browser without JavaScript uses it.

use reqwest::{Method, blocking::Client, redirect::Policy};
use serde_json::json;

use crate::{harness::*, jobs::Bulk, provisioner::*, requests::*};

const PAGES: [&str; 4] = ["overview", "matches", "authorizations", "organization"];

struct Browser<'a> {
    server: &'a Server,
    client: Client,
    cookie: String,
}

impl<'a> Browser<'a> {
    fn new(office: &Office, server: &'a Server) -> Self {
        Self {
            server,
            client: trusting(Some(&office.read("data/tls/cert.pem"))).redirect(Policy::none()).build().unwrap(),
            cookie: String::new(),
        }
    }

    fn signed_in(office: &Office, server: &'a Server, role: &str, flags: &[&str]) -> Self {
        let (password, mut browser) = (
            office.field(&[&["user", "add", role, "--role", role], flags].concat(), "password"),
            Self::new(office, server),
        );
        assert_eq!(browser.enter("sign-in", &[("name", role), ("password", &password)]).status, 303);
        browser
    }

    fn request(&self, method: Method, path: &str) -> reqwest::blocking::RequestBuilder {
        self.client.request(method, format!("{}/console/{path}", self.server.https)).header("cookie", &self.cookie)
    }

    fn get(&self, path: &str) -> Answer {
        self.request(Method::GET, path).ask()
    }

    fn enter(&mut self, path: &str, fields: &[(&str, &str)]) -> Answer {
        let answer = self.request(Method::POST, path).form(fields).ask();
        self.cookie = answer.header("set-cookie").split(';').next().unwrap().into();
        answer
    }

    fn hidden(&self, path: &str, name: &str) -> String {
        self.get(path)
            .text
            .split(&format!("name=\"{name}\" value=\""))
            .nth(1)
            .unwrap()
            .split('"')
            .next()
            .unwrap()
            .replace("&#34;", "\"")
    }

    fn post(&self, path: &str, fields: &[(&str, &str)]) -> Answer {
        let token = self.hidden(self.get("").header("location").trim_start_matches("/console/"), "form_token");
        self.request(Method::POST, path).form(&[fields, &[("form_token", &token)]].concat()).ask()
    }
}

#[test]
fn the_printed_link_makes_one_administrator_whose_session_is_guarded() {
    let office = Office::with_settings("failed_attempts_per_minute = 2");
    let server = office.serve();
    let (mut browser, secret) =
        (Browser::new(&office, &server), server.ready["set_up"].as_str().unwrap().rsplit('=').next().unwrap());
    let mut set_up = |secret: &str, password: &str| {
        browser.enter("set-up", &[("secret", secret), ("name", "ann"), ("password", password), ("again", password)])
    };
    assert_eq!([set_up("guess", "a long password").status, set_up(secret, "short").status], [403, 400]);
    assert!(set_up(secret, "a long password").header("set-cookie").ends_with("; HttpOnly; SameSite=Strict; Secure"));
    assert_eq!(set_up(secret, "another password").status, 403);

    let right = [("name", "ann"), ("password", "a long password")];
    assert_eq!(
        browser.request(Method::POST, "sign-in").header("sec-fetch-site", "cross-site").form(&right).ask().status,
        403
    );
    browser.enter("sign-in", &right);
    assert_eq!(PAGES.map(|page| browser.get(page).status), [200; 4]);
    assert_eq!(server.request(Method::GET, "/fhir/AuditEvent").header("cookie", &browser.cookie).ask().status, 401);
    assert_eq!(browser.request(Method::POST, "sign-out").form(&[("form_token", "")]).ask().status, 403);
    assert_eq!([browser.post("sign-out", &[]).status, browser.get("overview").status], [303, 401]);

    assert_eq!(
        ["ann", "nobody", "ann"].map(|name| browser.enter("sign-in", &[("name", name), ("password", "guess")]).status),
        [401, 401, 429]
    );
    assert!([secret, "long password"].iter().all(|private| !office.read("server.log").contains(private)));
    server.stop();
    assert!(office.serve().ready["set_up"].is_null());
}

#[test]
fn each_role_opens_only_its_pages_and_an_organization_sees_only_its_own() {
    let office = Office::new();
    let server = office.serve();
    let [own, other] = [(); 2].map(|()| Provisioner::new(&office, &server, "scim"));
    own.create(&clinician("ann", NPI));
    other.create(&clinician("bob", OTHER_NPI));
    office.import_rows(&[&format!("WV,MDR,1,REVOKED,Ann,Lee,{NPI}")]);
    for (role, flags, statuses) in [
        ("clerk", &[][..], [200, 200, 403, 403]),
        ("reviewer", &[], [403, 403, 200, 403]),
        ("organization", &["--org", &own.org], [403, 403, 403, 200]),
    ] {
        let browser = Browser::signed_in(&office, &server, role, flags);
        assert_eq!(PAGES.map(|page| browser.get(page).status), statuses, "{role}");
        assert_eq!(browser.post("authorizations/1", &[]).status, if role == "reviewer" { 404 } else { 403 });
        if role == "organization" {
            let page = browser.get("organization").text;
            assert!(page.contains(NPI) && page.contains("Barred") && !page.contains(OTHER_NPI));
            office.run(&["org", "remove", &own.org]);
            assert_eq!(browser.get("organization").status, 401);
        }
    }
}

#[test]
fn a_clerk_confirms_a_possible_exclusion() {
    let office = Office::new();
    office.import_rows(&[&format!("WV,MDR,1,ACTIVE,Ann,Lee,{NPI}")]);
    office.import("LASTNAME,FIRSTNAME,BUSNAME,NPI,STATE,EXCLTYPE,EXCLDATE,REINDATE\nLEE,ANN,,0000000000,WV,1128b4,20200101,00000000\n");
    let server = office.serve();
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);
    assert_eq!(
        clerk.post("matches", &[("question", &clerk.hidden("matches", "question")), ("confirmed", "true")]).status,
        303
    );
    assert!(clerk.get("matches").text.contains("No link or possible exclusion"));
    assert_eq!(server.get("/fhir/Practitioner?standing=barred").json["total"], 1);
}

#[test]
fn a_reviewer_reads_a_request_with_its_document_and_decides_the_checked_items() {
    let office = Office::new();
    let (token, server) = (office.bearer("system/*.*"), office.serve());
    let (clinic, reviewer) = (Bulk(&server, &token), Browser::signed_in(&office, &server, "reviewer", &[]));
    let response = Request::of(&[BED, OXYGEN]).submit(clinic);
    let note = json!({"resourceType": "DocumentReference", "content": [{"attachment": {"contentType": "text/html", "data": "PGI+"}}]});
    let parts = json!([{"name": "TrackingId", "valueString": response.number()}, {"name": "MemberId", "valueString": PATIENT}, {"name": "Attachment", "part": [{"name": "Content", "resource": note}]}]);
    clinic.post("/fhir/$submit-attachment", &json!({"resourceType": "Parameters", "parameter": parts}));
    let (path, queue) = (format!("authorizations/{}", response.number()), reviewer.get("authorizations").text);
    assert!(queue.contains(&path) && !queue.contains(PATIENT));
    let file = reviewer
        .get(&format!("{path}/documents/{}", &reviewer.get(&path).text.split("/documents/").nth(1).unwrap()[..36]));
    assert!(file.text == "<b>" && file.header("content-disposition").ends_with(".dat\""));

    let version = reviewer.hidden(&path, "version");
    let deny = |item: (&str, &str), reason: &str| {
        reviewer.post(&path, &[("version", &version), ("action", "deny"), item, ("reason", reason)])
    };
    assert!(deny(("", ""), "Kept as typed").text.contains("value=\"Kept as typed\""));
    assert_eq!(
        [deny(("item", "2"), "").status, deny(("item", "2"), "No.").status, deny(("item", "1"), "No.").status],
        [400, 303, 409]
    );
    assert_eq!(response.poll(clinic).summary(), "Pending A4 A3");
    let trail = server.get_as(&office.admin_token(), "/fhir/AuditEvent?subtype=decide").json;
    assert!(
        trail["total"] == 1 && trail["entry"][0]["resource"]["agent"][0]["name"].as_str().unwrap().starts_with("user/")
    );
}
