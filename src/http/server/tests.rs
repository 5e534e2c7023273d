//! Tests what cannot be seen from outside the process: the route table, the stored records, and
//! what happens when the clock jumps.

mod by_the_clock;
mod deadlines;
mod license_dates;
mod list_dates;
#[path = "../../../tests/product/support/listener.rs"]
#[expect(dead_code, reason = "the product tests use the rest")]
mod listener;
mod memberships;
#[path = "../../../tests/product/support/signer.rs"]
#[expect(dead_code, reason = "the product tests use the rest")]
mod signer;
#[path = "../../../tests/product/support/subscriber.rs"]
#[expect(dead_code, reason = "the product tests use the rest")]
mod subscriber;
mod subscriptions;
mod wrong_clock;

use actix_web::test::{self, TestRequest};
use serde_json::{Value, json};
use signer::{Signer, token_form};

use super::*;
use crate::{
    domain::access::{
        Caller, KeySource, Role,
        audit::{self, AuditAction, AuditEvent},
        manage::ManageRequest,
    },
    http::support::{self, Access},
    storage::{
        index::Terms,
        ledger::{Draft, Records},
        log::{DataFolder, Key, Space},
    },
    system::clock::ManualClock,
};

/// The routes that anyone may always call. The websockets among them send nothing until a token is
/// shown. Adding to this list is a decision about what the world may see.
const ALWAYS_PUBLIC: [&str; 30] = [
    "GET /api/v1/metadata",
    "GET /api/v1/version",
    "GET /api/v1/openapi.json",
    "GET /api/v1/StructureDefinition",
    "GET /api/v1/StructureDefinition/{id}",
    "GET /api/v1/.well-known/smart-configuration",
    "POST /api/v1/Token/auth",
    "POST /api/v1/Token/validate",
    "GET /fhir/connect",
    "GET /fhir/subscribe",
    "GET /pas/2.2/fhir/metadata",
    "GET /pas/2.2/fhir/.well-known/smart-configuration",
    "POST /pas/2.2/fhir/auth/token",
    "POST /pas/2.2/fhir/auth/register",
    "GET /fhir/websocket",
    "GET /console/sign-in",
    "POST /console/sign-in",
    "GET /console/set-up",
    "POST /console/set-up",
    "GET /docs",
    "GET /docs/{topic}",
    "GET /assets/{file}",
    "GET /healthz",
    "GET /.well-known/smart-configuration",
    "GET /fhir/.well-known/smart-configuration",
    "GET /fhir/metadata",
    "POST /auth/token",
    "POST /auth/register",
    "POST /fhir/auth/token",
    "POST /fhir/auth/register",
];
/// The resource types of the public directory.
const PUBLIC_TYPES: [&str; 13] = [
    "CareTeam",
    "Consent",
    "Endpoint",
    "Group",
    "HealthcareService",
    "InsurancePlan",
    "List",
    "Location",
    "Organization",
    "OrganizationAffiliation",
    "Practitioner",
    "PractitionerRole",
    "VerificationResult",
];

/// The routes that are public for each of [`PUBLIC_TYPES`].
const PUBLIC_ON_EACH_TYPE: [&str; 7] = [
    "GET /fhir/TYPE",
    "POST /fhir/TYPE/_search",
    "GET /fhir/TYPE/_history",
    "GET /fhir/TYPE/{id}",
    "GET /fhir/TYPE/{id}/_history",
    "GET /fhir/TYPE/{id}/_history/{version}",
    "POST /fhir/TYPE/$validate",
];

/// Tells whether anyone may call a route as long as `require_token_for_public_data` is not set.
fn is_public_data(route: &str) -> bool {
    let reads = |kind| PUBLIC_ON_EACH_TYPE.map(|route| route.replace("TYPE", kind));
    [
        "GET /license/{*code}",
        "GET /",
        "GET /provider/{id}",
        "GET /npi/{npi}",
        "GET /fhir/_history",
        "GET /api",
        "GET /fhir/Practitioner/{id}/$standing",
    ]
    .contains(&route)
        || PUBLIC_TYPES
            .into_iter()
            .flat_map(reads)
            .any(|read| read == route)
}

/// The port on which all of actix's test requests seem to arrive.
const TEST_REQUEST_PORT: u16 = 8080;
/// A port on which no request arrives. Nothing listens or connects there.
const UNUSED_PORT: u16 = 1;

/// An [`App`] in a temporary folder, on a clock that only the test moves. Requests reach it without
/// a socket.
struct AppFixture {
    app: Arc<App>,
    time: ManualClock,
    folder: tempfile::TempDir,
}

impl AppFixture {
    /// Opens an app in a new folder.
    fn new(config: Config) -> Self {
        Self::in_folder(tempfile::tempdir().unwrap(), config)
    }

    /// Opens an app in the given folder, with the clock at noon on 2026-03-01.
    fn in_folder(folder: tempfile::TempDir, config: Config) -> Self {
        let time = ManualClock::at("2026-03-01T12:00:00Z");
        let lock = DataFolder::prepare(folder.path()).unwrap().try_lock();
        Self {
            app: Arc::new(App::open(lock.unwrap().unwrap(), config, time.clock()).unwrap()),
            time,
            folder,
        }
    }

    /// Sends a request as if to a public listener, and returns the status and the JSON body.
    fn ask(&self, request: TestRequest) -> (u16, Value) {
        self.ask_with_control_port(UNUSED_PORT, request)
    }

    /// Sends a request as if to the control listener, which serves the command line.
    fn ask_control(&self, request: TestRequest) -> (u16, Value) {
        self.ask_with_control_port(TEST_REQUEST_PORT, request)
    }

    /// Sends a request to a server that takes `port` to be its control listener's.
    fn ask_with_control_port(&self, port: u16, request: TestRequest) -> (u16, Value) {
        let control = (Ipv4Addr::LOCALHOST, port).into();
        let gate = web::Data::new(Gate::new(self.app.clone(), control).unwrap());
        actix_web::rt::System::new().block_on(async {
            let service = test::init_service(
                actix_web::App::new()
                    .app_data(gate)
                    .default_service(web::to(gate::handle)),
            )
            .await;
            let response = test::call_service(&service, request.to_request()).await;
            (
                response.status().as_u16(),
                serde_json::from_slice(&test::read_body(response).await).unwrap_or_default(),
            )
        })
    }

    /// Returns the status of a search that is made with this bearer token.
    fn status_with(&self, token: &Value) -> u16 {
        let bearer = format!("Bearer {}", token.as_str().unwrap());
        self.ask(
            TestRequest::get()
                .uri("/fhir/Location")
                .insert_header(("authorization", bearer)),
        )
        .0
    }

    /// Runs a management request as the operator, and returns the members of the resulting record.
    fn manage(&self, request: ManageRequest) -> Value {
        let shown = json!(self.app.manage(&Caller::operator(None), request).unwrap()[0]);
        shown.as_object().unwrap().values().next().unwrap().clone()
    }

    /// Adds an organization, and returns its id.
    fn add_org(&self) -> crate::domain::access::OrgId {
        self.manage(ManageRequest::AddOrganization {
            name: "Acme".into(),
            npi: None,
        })["id"]
            .as_str()
            .unwrap()
            .parse()
            .unwrap()
    }
}

#[test]
fn every_route_is_on_the_public_list_or_answers_401_without_a_token() {
    for require_token_for_public_data in [false, true] {
        let fixture = AppFixture::new(Config {
            require_token_for_public_data,
            ..Config::default()
        });
        for route in routes::all() {
            let name = format!("{} {}", route.method, route.path);
            let path: Vec<_> = route
                .path
                .split('/')
                .map(|part| if part.starts_with('{') { "1" } else { part })
                .collect();
            // The query and body are faulty too, to show that credentials come first.
            let request = TestRequest::with_uri(&format!("{}?_format=none", path.join("/")))
                .method(route.method)
                .set_payload("{");
            let (status, _) = if route.access == Access::Control {
                fixture.ask_control(request)
            } else {
                fixture.ask(request)
            };
            let is_public = ALWAYS_PUBLIC.contains(&name.as_str())
                || is_public_data(&name) && !require_token_for_public_data;
            // A wrong password is a 401 too.
            let is_public = is_public && name != "POST /console/sign-in";
            assert_eq!(status != 401, is_public, "{name} answered {status}");
        }
    }
}

#[test]
fn an_assertion_good_for_at_most_360_seconds_earns_a_token_that_lasts_300() {
    let fixture = AppFixture::new(Config::default());
    for signer in [Signer::rsa(), Signer::p384()] {
        let keys = KeySource::from_json(&signer.jwks("k1")).unwrap();
        let client = fixture.manage(ManageRequest::AddClient {
            org: fixture.add_org(),
            keys,
            scope: "system/*.read".parse().unwrap(),
        });
        let ask = |life: i64| {
            let start = fixture.time.clock().now().as_second() + life - 300;
            let draft = signer.draft(
                client["client_id"].as_str().unwrap(),
                "http://localhost:8080/auth/token",
                start,
            );
            fixture.ask(
                TestRequest::post()
                    .uri("/auth/token")
                    .set_form(token_form(&signer.sign(&draft), "system/*.read")),
            )
        };
        assert_eq!(
            [0, 1, 360, 361].map(|life| ask(life).0),
            [400, 200, 200, 400]
        );

        let token = &ask(300).1["access_token"];
        fixture.time.advance(299);
        assert_eq!(fixture.status_with(token), 200);
        fixture.time.advance(1);
        assert_eq!(fixture.status_with(token), 401);
    }
}

#[test]
fn an_expired_bearer_token_is_still_refused_once_the_throttle_lifts() {
    let fixture = AppFixture::new(Config {
        failed_attempts_per_minute: 1,
        ..Config::default()
    });
    let scope = "system/*.read".parse().ok();
    let token = &fixture.manage(ManageRequest::AddToken {
        org: fixture.add_org(),
        scope,
        label: None,
        days: Some(1),
    })["token"];
    let after = |seconds| {
        fixture.time.advance(seconds);
        fixture.status_with(token)
    };
    assert_eq!([86_399, 2, 59, 1].map(after), [200, 401, 429, 401]);
}

#[test]
fn a_session_lasts_twelve_hours() {
    let fixture = AppFixture::new(Config::default());
    let user = fixture.manage(ManageRequest::AddUser {
        name: "ann".into(),
        role: Role::Clerk,
        org: None,
    });
    let sessions = &fixture.app.sessions;
    let secret = sessions
        .sign_in("Ann", user["password"].as_str().unwrap(), None)
        .unwrap();
    let is_open_after = |seconds| {
        fixture.time.advance(seconds);
        sessions.find(&secret, None).unwrap().is_some()
    };
    assert_eq!([43_199, 1].map(is_open_after), [true, false]);
}

#[test]
fn the_log_holds_no_secret() {
    let fixture = AppFixture::new(Config::default());
    let token = fixture.manage(ManageRequest::AddToken {
        org: fixture.add_org(),
        scope: None,
        label: None,
        days: None,
    });
    let user = fixture.manage(ManageRequest::AddUser {
        name: "ann".into(),
        role: Role::Clerk,
        org: None,
    });
    assert_eq!(fixture.status_with(&token["token"]), 401);

    let snapshot = fixture.app.ledger.snapshot();
    let log: String = (1..)
        .map_while(|seq| snapshot.entry(seq).ok())
        .map(|entry| String::from_utf8_lossy(entry.body()).into_owned())
        .collect();
    assert!(log.contains("$argon2id$") && log.contains(token["id"].as_str().unwrap()));
    assert!(
        [&token["token"], &user["password"]]
            .iter()
            .all(|secret| !log.contains(secret.as_str().unwrap()))
    );
}

#[test]
fn an_altered_audit_event_breaks_the_chain() {
    for (altered, finding) in [
        ("1", "audit event 2 does not follow"),
        ("2", "audit event 2, the last, was altered"),
    ] {
        let fixture = AppFixture::new(Config::default());
        fixture.add_org();
        fixture.add_org();
        let ledger = &fixture.app.ledger;
        assert_eq!(
            audit::verify(&ledger.snapshot()).unwrap().unwrap().events,
            2
        );

        let key = Key::new(Space::Operator, "AuditEvent", altered);
        let body = String::from_utf8_lossy(ledger.snapshot().get(&key).unwrap().unwrap().body())
            .replace("operator", "somebody");
        ledger
            .commit(move |tx| {
                tx.put(
                    tx.slot(key)?,
                    Draft::stated(body.into(), Terms::new(Space::Operator)),
                )
            })
            .wait()
            .unwrap();
        assert!(
            audit::verify(&ledger.snapshot())
                .unwrap()
                .unwrap_err()
                .to_string()
                .starts_with(finding)
        );
    }
}

#[test]
fn an_import_that_died_is_audited_at_the_next_start() {
    let AppFixture { app, folder, .. } = AppFixture::new(Config::default());
    let event = AuditEvent::new(&Caller::operator(None), AuditAction::Import).on(["roster.csv"]);
    app.ledger
        .commit(move |transaction| audit::begin(transaction, &event))
        .wait()
        .unwrap();
    drop(app);

    let fixture = AppFixture::in_folder(
        folder,
        Config {
            open: true,
            ..Config::default()
        },
    );
    let (_, trail) =
        fixture.ask(TestRequest::get().uri("/fhir/AuditEvent?outcome=8&entity-name=roster.csv"));
    assert_eq!(trail["total"], 1);
}
