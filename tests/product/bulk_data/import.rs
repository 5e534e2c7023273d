//! `$import`, and a release of the national directory.

use reqwest::Method;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{
    harness::*,
    jobs::Bulk,
    listener::{Listener, reply},
};

fn inputs(site: &str, names: &[&str]) -> Value {
    let input = |name| {
        json!({
            "name": "input",
            "part": [
                {"name": "type", "valueCode": "Location"},
                {"name": "url", "valueUri": format!("{site}{name}")},
            ],
        })
    };
    let format = json!({"name": "inputFormat", "valueCode": "application/fhir+ndjson"});
    json!({
        "resourceType": "Parameters",
        "parameter": names.iter().map(input).chain([format]).collect::<Vec<_>>(),
    })
}

#[test]
fn import_reports_each_input_that_it_cannot_store() {
    let files = Listener::start(|request| match request.target.as_str() {
        "/places?key=secret" => reply(
            "200 OK",
            ndjson(&[
                location("a", "WV"),
                json!({"resourceType": "Patient", "id": "p"}),
            ]) + "{\n"
                + &ndjson(&[location("b", "WV")]),
        ),
        "/roster" => reply("200 OK", format!("{HEADER}\nWV,MDR,1,ACTIVE,Ana,Cole,\n")),
        _ => reply("404 Not Found", ""),
    });
    let office = Office::new();
    let writer = office.bearer("system/*.*");
    let server = office.serve();
    let operator = office.admin_token();
    let bulk = Bulk(&server, &operator);
    let body = inputs(&files.url, &["places?key=secret", "roster", "missing"]);
    assert_eq!(
        Bulk(&server, &writer).post("/fhir/$import", &body).status,
        403
    );

    let job = bulk.collect(&bulk.post("/fhir/$import", &body));
    assert_eq!(
        job.resources[0]["issue"][0]["diagnostics"],
        "2 added, 0 changed, 0 unchanged, 4 refused"
    );
    let errors = texts(
        &bulk.lines(&job.manifest["error"]).into(),
        "/issue/0/diagnostics",
    )
    .join("\n");
    for expected in [
        "/places, row 2: ",
        "/places, row 3: not valid JSON",
        "/roster: this is not FHIR",
        "/missing: cannot be downloaded: it answered 404",
    ] {
        assert!(errors.contains(expected), "{errors}");
    }
    assert_eq!(
        (
            server.find("Location").as_str(),
            server.status_of("WV/MDR/1").as_str()
        ),
        ("a b", "404")
    );
    assert!(
        !bulk.get("/fhir/AuditEvent").text.contains("secret")
            && office.files_in("data/scratch").is_empty()
    );

    let failed = bulk.ending(
        bulk.post("/fhir/$import", &inputs(&files.url, &["missing"]))
            .header("content-location"),
    );
    assert!(
        failed.status == 500 && failed.diagnostics().contains("404"),
        "{}",
        failed.text
    );
    assert_eq!(
        [inputs("file:///", &["x"]), inputs("", &[])]
            .map(|body| bulk.post("/fhir/$import", &body).status),
        [400; 2]
    );
}

#[test]
fn an_unfinished_job_holds_its_callers_slot_until_a_delete_or_a_restart() {
    let stalled = Listener::start(|_| {
        loop {
            std::thread::park()
        }
    });
    let office = Office::with_settings("unfinished_jobs_per_caller = 1");
    let other = office.bearer("system/*.read");
    let server = office.serve();
    let operator = office.admin_token();
    let bulk = Bulk(&server, &operator);
    let start = || {
        bulk.post("/fhir/$import", &inputs(&stalled.url, &["x"]))
            .header("content-location")
            .replace(&server.https, "")
    };

    let job = start();
    let status = bulk.get(&job);
    assert_eq!((status.status, status.header("retry-after")), (202, "1"));
    assert!(!status.header("x-progress").is_empty());
    let refused = bulk.kick_off("");
    assert!(refused.status == 429 && !refused.header("retry-after").is_empty());
    assert_eq!(Bulk(&server, &other).export("").ids(), "");
    bulk.request(Method::DELETE, &job).ask();

    let job = start();
    server.stop_with(Signal::KILL);
    let status = office.serve().get_as(&operator, &job);
    assert!(
        status.status == 500 && status.diagnostics().contains("the server stopped"),
        "{}",
        status.text
    );
}

#[test]
fn a_release_of_the_national_directory_imports_as_it_is_shipped() {
    let office = Office::new();
    let npi = json!({"system": "http://terminology.hl7.org/NamingSystem/npi", "value": NPI});
    let provider = json!({
        "resourceType": "Practitioner",
        "id": format!("Practitioner-{NPI}"),
        "identifier": [npi],
    });
    for (name, resource) in [
        ("06-Practitioner", provider),
        ("Location_2026-05-07_2128", location("Location-1", "WV")),
    ] {
        office.write(
            &format!("npd/{name}.ndjson.zst"),
            zstd::encode_all(ndjson(&[resource]).as_bytes(), 1).unwrap(),
        );
    }
    let sizes = json!({"compressed_bytes": 1, "original_bytes": 2});
    let mut manifest = json!({
        "files": {"06-Practitioner.ndjson": sizes, "Location_2026-05-07_2128.ndjson": sizes},
    });
    office.write("npd/manifest.json", manifest.to_string());
    let whole = office.run(&["import", "--json", "npd"]);
    assert_eq!((whole.counts(), whole.warnings().len()), ([2, 0, 0, 0], 0));

    manifest["files"]["02-Endpoint.ndjson"] = sizes;
    office.write("npd/manifest.json", format!("{manifest:#}"));
    assert!(
        office
            .run(&["import", "npd"])
            .out
            .contains("it lists 02-Endpoint.ndjson, which is not among the files read")
    );
    assert_eq!(
        office
            .open()
            .find(&format!("Practitioner?identifier={NPI_SYSTEM}|{NPI}")),
        format!("Practitioner-{NPI}")
    );
}
