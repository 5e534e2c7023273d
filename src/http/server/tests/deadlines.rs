//! Prior authorization on a clock that jumps, and what erasure leaves in the log.

use super::*;
use crate::domain::prior_auth::example_request;

const HOUR: i64 = 3_600;

impl AppFixture {
    /// Submits an example request after applying `change` to its Claim, and returns the
    /// authorization number.
    fn submit(&self, patient: &str, code: &str, change: impl FnOnce(&mut Value)) -> String {
        let mut bundle = example_request(patient, "2900009012", code);
        change(&mut bundle["entry"][0]["resource"]);
        self.ask(
            TestRequest::post()
                .uri("/fhir/Claim/$submit")
                .set_json(bundle),
        )
        .1["entry"][0]["resource"]["preAuthRef"]
            .as_str()
            .unwrap()
            .into()
    }

    /// Fetches what a reviewer sees of a request.
    fn case(&self, number: &str) -> Value {
        self.get(&format!("/pas/review/{number}")).1
    }

    /// Posts a reviewer's ruling, which must be accepted.
    fn rule(&self, number: &str, action: &str) {
        let ruling = json!({
            "version": self.case(number)["version"],
            "action": action,
            "reason": "Because.",
        });
        assert_eq!(
            self.ask(
                TestRequest::post()
                    .uri(&format!("/pas/review/{number}"))
                    .set_json(ruling)
            )
            .0,
            200
        );
    }
}

fn urgent(claim: &mut Value) {
    claim["priority"]["coding"][0]["code"] = "stat".into();
}

#[test]
fn a_deadline_is_72_hours_or_7_days_from_the_first_submission() {
    let fixture = AppFixture::open();
    let [standard, expedited] = [
        fixture.submit("a", "X1", |_| ()),
        fixture.submit("b", "X1", urgent),
    ];
    fixture.time.advance(73 * HOUR);
    fixture.submit(
        "a",
        "X2",
        |claim| {
            claim["related"] =
                json!([{"id": standard, "relationship": {"coding": [{"code": "replaces"}]}}])
        },
    );
    let due = [&standard, &expedited].map(|number| {
        json!([
            fixture.case(number)["deadline"],
            fixture.case(number)["overdue"]
        ])
    });
    assert_eq!(
        due,
        [
            json!(["2026-03-08T12:00:00Z", false]),
            json!(["2026-03-04T12:00:00Z", true])
        ]
    );
}

#[test]
fn the_metrics_report_a_years_decisions_as_far_as_there_is_data() {
    let fixture = AppFixture::open();
    let numbers = ["a", "b", "c", "d", "cancelled", "next year"]
        .map(|patient| fixture.submit(patient, "X1", |_| ()));
    fixture.submit("cancelled", "X1", |claim| {
        claim["id"] = json!(numbers[4]);
        claim["status"] = "cancelled".into();
    });
    for (number, (hours, action)) in numbers.iter().zip([
        (1, "approve"),
        (1, "approve"),
        (2, "approve"),
        (196, "deny"),
    ]) {
        fixture.time.advance(hours * HOUR);
        fixture.rule(number, action);
    }
    fixture.time.advance(365 * 24 * HOUR);
    fixture.rule(&numbers[5], "approve");
    let (_, report) = fixture.get("/pas/metrics");
    let value = |name: &str| {
        report["metrics"]
            .as_array()
            .unwrap()
            .iter()
            .find(|metric| metric["name"] == name)
            .unwrap()["value"]
            .as_f64()
    };
    let names = [
        "decided",
        "decided_late",
        "approved_percent",
        "denied_percent",
        "mean_hours",
        "median_hours",
    ];
    assert_eq!(
        names.map(|name| value(&format!("standard_{name}"))),
        [4.0, 1.0, 75.0, 25.0, 51.75, 3.0].map(Some)
    );
    assert_eq!(
        [
            "expedited_approved_percent",
            "standard_approved_after_appeal_percent"
        ]
        .map(value),
        [None; 2]
    );
    let csv = crate::domain::prior_auth::Metrics::of_year(&fixture.app.ledger.snapshot(), 2026)
        .unwrap()
        .to_csv()
        .unwrap();
    let csv = String::from_utf8(csv).unwrap();
    assert!(
        csv.contains("\n2026,standard_mean_hours,51.75,\n")
            && csv.contains(",,no data: appeals are not recorded\n"),
        "{csv}"
    );
}

#[test]
fn the_timed_grant_leaves_a_request_for_documents_waiting() {
    let fixture = AppFixture::new(Config {
        open: true,
        debug: true,
        prior_auth_auto_grant_seconds: 15,
        ..Config::default()
    });
    fixture.app.load_rules().unwrap();
    let mri = |claim: &mut Value| {
        claim["item"][0]["productOrService"]["coding"][0]["system"] =
            "http://www.ama-assn.org/go/cpt".into()
    };
    let numbers = [
        fixture.submit("a", "X1", |_| ()),
        fixture.submit("b", "73722", mri),
    ];
    let after = |seconds| {
        fixture.time.advance(seconds);
        crate::app::scheduler::tend(&fixture.app).unwrap();
        numbers
            .each_ref()
            .map(|number| fixture.case(number)["disposition"].take())
    };
    assert_eq!(
        [14, 1].map(after),
        [["Pending", "Pending"], ["Granted", "Pending"]]
    );
}

#[test]
fn deleting_a_request_takes_its_content_out_of_the_log() {
    let fixture = AppFixture::open();
    let number = fixture.submit("M-ERASED", "X1", |_| ());
    let earlier = fixture.app.ledger.snapshot();
    fixture.submit("M-KEPT", "X1", |_| ());
    let criteria = format!("identifier={number}&patient.identifier=M-ERASED");
    assert_eq!(
        fixture
            .ask(
                TestRequest::post()
                    .uri("/fhir/Subscription")
                    .set_json(subscriber::subscription(&criteria, None))
            )
            .0,
        201
    );
    fixture.rule(&number, "deny");
    fixture.ask(TestRequest::delete().uri(&format!("/fhir/Claim/{number}")));
    let log: String = (1..)
        .map_while(|seq| earlier.entry(seq).ok())
        .map(|entry| {
            format!(
                "{:?}{}",
                entry.header,
                String::from_utf8_lossy(entry.body())
            )
        })
        .collect();
    assert!(log.contains("M-KEPT") && !log.contains("M-ERASED") && !log.contains("Because."));
    assert!(
        audit::verify(&fixture.app.ledger.snapshot())
            .unwrap()
            .is_ok()
    );
}
