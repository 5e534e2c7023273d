//! `$ndhExport` and `$ndhschExport`. What needs a moving clock is tested beside the server.

use reqwest::Method;
use rustix::process::Signal;
use serde_json::json;

use crate::support::{harness::*, jobs::Bulk};

const ACCOUNT: &str = "/fhir/accounts/ann@clinic.example";

#[test]
fn a_scheduled_export_stays_in_its_owners_account_across_a_crash() {
    let office = Office::new();
    office.import_resources(&[
        location("ca", "CA"),
        location("tx", "TX"),
        organization("acme", "Acme"),
    ]);
    let token = office.bearer("system/*.read");
    let stranger = office.bearer("system/*.read");
    let server = office.serve();
    let query = "_account=ann@clinic.example&_scheduledId=west&_type=Location&\
                 _typeFilter=Location?address-state=CA&_outputFormat=application/fhir+ndjson&\
                 _startdate=2020-01-01&_frequency=1|wk&_keepFile=true";
    let bulk = Bulk(&server, &token);
    let accepted = bulk
        .request(Method::POST, &format!("/fhir/$ndhschExport?{query}"))
        .ask();
    assert_eq!(
        (accepted.status, accepted.header("content-location")),
        (202, format!("{}{ACCOUNT}", server.https).as_str())
    );
    assert_eq!(
        bulk.ending(bulk.get(ACCOUNT).json["runs"][0]["job"].as_str().unwrap())
            .status,
        200
    );

    server.stop_with(Signal::KILL);
    let server = office.serve();
    let bulk = Bulk(&server, &token);
    let listing = bulk.get(ACCOUNT).json;
    assert_eq!(
        (
            &listing["schedules"][0]["frequency"],
            listing["runs"].as_array().unwrap().len()
        ),
        (&json!("7|d"), 1)
    );
    let [status, links, data] = texts(&listing["runs"][0]["files"], "").try_into().unwrap();
    let time = status
        .split_once("/west-status-")
        .unwrap()
        .1
        .trim_end_matches(".txt");
    assert!(
        time.len() == 19
            && links.ends_with(&format!("/west-ndjson-links-{time}.txt"))
            && data.ends_with(&format!("/west-location-{time}.ndjson"))
    );
    assert_eq!(
        (bulk.get(&status).text, bulk.get(&links).text),
        ("completed ready for download\n".into(), format!("{data}\n"))
    );
    assert_eq!(bulk.get(&data).json["id"], "ca");

    let cancel = "/fhir/$ndhschExport?_account=ann@clinic.example&_scheduledId=west&_cancel=true";
    assert_eq!(
        [ACCOUNT, &data, cancel].map(|url| server.get_as(&stranger, url).status),
        [404; 3]
    );
    assert_eq!(
        [cancel, cancel, &data].map(|url| bulk.get(url).status),
        [202, 404, 200]
    );
    assert_eq!(bulk.get(ACCOUNT).json["schedules"], json!([]));
}

#[test]
fn both_editions_take_their_own_parameters() {
    let office = Office::new();
    let server = office.open();
    let bulk = Bulk(&server, "");
    let parameters = json!([
        {"name": "_account", "valueString": "a"},
        {"name": "_scheduledId", "valueId": "release"},
        {"name": "_startdate", "valueDateTime": "2999-01-01T06:00:00+01:00"},
        {
            "name": "_frequency",
            "valueDuration": {"value": 2, "code": "mo", "system": "http://unitsofmeasure.org"},
        },
    ]);
    assert_eq!(
        bulk.post(
            "/fhir/$ndhschExport",
            &json!({"resourceType": "Parameters", "parameter": parameters})
        )
        .status,
        202
    );
    assert_eq!(
        bulk.get("/fhir/$ndhExport?_account=a&_startdate=2999-02-01&_frequency=quarterly")
            .status,
        202
    );
    let expected = json!([
        {
            "id": "release",
            "frequency": "2|mo",
            "keepFile": false,
            "nextRun": "2999-01-01T05:00:00Z",
        },
        {"id": "a", "frequency": "3|mo", "keepFile": true, "nextRun": "2999-02-01T00:00:00Z"},
    ]);
    assert_eq!(
        bulk.get("/fhir/accounts/a").json,
        json!({"schedules": expected, "runs": []})
    );
}

#[test]
fn a_faulty_schedule_is_refused_with_its_cause() {
    let office = Office::new();
    let server = office.open();
    let bulk = Bulk(&server, "");

    for (query, cause) in [
        ("_scheduledId=s", "_account is missing"),
        ("_account=a/b&_scheduledId=s", "_account: use"),
        ("_account=a", "_scheduledId is missing"),
        (
            "_account=a&_scheduledId=s&_frequency=1|d",
            "_startdate is missing",
        ),
        (
            "_account=a&_scheduledId=s&_startdate=2999&_frequency=1|h",
            "_frequency: expected",
        ),
        (
            "_account=a&_scheduledId=s&_startdate=2999&_frequency=1|d&\
             _typeFilter=Location?color=red",
            "color",
        ),
    ] {
        let answer = bulk.get(&format!("/fhir/$ndhschExport?{query}"));
        assert!(
            answer.status == 400 && answer.diagnostics().contains(cause),
            "{query}: {}",
            answer.text
        );
    }
}
