//! A job's files: over HTTP, across restarts, and from the command line.

use std::io::Read;

use reqwest::Method;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{harness::*, jobs::Bulk, signer::Signer, tokens::Client};

/// Serves about 2.5 MB of organizations, which are exported in files of at most 1 MB.
fn large_directory() -> (Office, Server) {
    let office = Office::with_settings("export_file_megabytes = 1");
    office.import_resources(
        &(0..25)
            .map(|n| organization(&n.to_string(), &"x".repeat(99_000)))
            .collect::<Vec<_>>(),
    );
    let server = office.open();
    (office, server)
}

#[test]
fn files_are_split_by_size() {
    let (_office, server) = large_directory();
    let export = Bulk(&server, "").export("");
    assert_eq!(
        export.manifest["output"]
            .as_array()
            .unwrap()
            .iter()
            .map(|file| file["count"].as_u64().unwrap())
            .collect::<Vec<_>>(),
        [10, 10, 5]
    );
}

#[test]
fn a_file_is_gzipped_only_for_a_client_that_accepts_it() {
    let (_office, server) = large_directory();
    let export = Bulk(&server, "").export("");

    let url = export.manifest["output"][0]["url"].as_str().unwrap();
    let whole = server.get(url);
    let with = |name, value: &str| server.request(Method::GET, url).header(name, value);
    let zipped = with("accept-encoding", "br, gzip;q=0.5").send().unwrap();
    assert_eq!(zipped.headers()["content-encoding"], "gzip");
    let mut unzipped = String::new();
    flate2::read::GzDecoder::new(zipped)
        .read_to_string(&mut unzipped)
        .unwrap();
    assert!(unzipped == whole.text && with("accept-encoding", "gzip;q=0").ask().text == whole.text);
}

#[test]
fn a_file_is_served_in_part_while_its_etag_matches() {
    let (_office, server) = large_directory();
    let export = Bulk(&server, "").export("");

    let url = export.manifest["output"][0]["url"].as_str().unwrap();
    let whole = server.get(url);
    let with = |name, value: &str| server.request(Method::GET, url).header(name, value);

    let size = whole.text.len();
    for (range, first, last) in [
        ("bytes=2-11", 2, 11),
        ("bytes=300000-", 300_000, size - 1),
        ("bytes=-5", size - 5, size - 1),
    ] {
        let part = with("range", range)
            .header("accept-encoding", "gzip")
            .header("if-range", whole.header("etag"))
            .ask();
        assert_eq!(
            (part.status, part.header("content-range")),
            (206, format!("bytes {first}-{last}/{size}").as_str())
        );
        assert!(part.text == whole.text[first..=last]);
    }
    assert_eq!(with("range", &format!("bytes={size}-")).ask().status, 416);
    assert_eq!(
        with("range", "bytes=0-1")
            .header("if-range", "\"other\"")
            .ask()
            .status,
        200
    );
}

#[test]
fn a_file_that_the_client_has_is_not_sent_again() {
    let (_office, server) = large_directory();
    let export = Bulk(&server, "").export("");

    let url = export.manifest["output"][0]["url"].as_str().unwrap();
    let whole = server.get(url);
    let with = |name, value: &str| server.request(Method::GET, url).header(name, value);
    assert_eq!(
        with("if-none-match", whole.header("etag")).ask().status,
        304
    );
}

#[test]
fn a_jobs_own_record_is_not_served_as_a_file() {
    let (_office, server) = large_directory();
    let export = Bulk(&server, "").export("");

    let url = export.manifest["output"][0]["url"].as_str().unwrap();
    assert_eq!(
        server
            .get(&url.replace("Organization-1.ndjson", "job.json"))
            .status,
        404
    );
}

#[test]
fn a_job_belongs_to_its_caller() {
    let office = Office::new();
    office.import_resources(&[shelter()]);
    let client = Client::add(&office, Signer::p384(), "system/*.read restricted");
    let stranger = office.bearer("system/*.read restricted");
    let server = office.serve();
    let full = "system/*.read restricted";
    let token = client.token(&server, full);
    let accepted = Bulk(&server, &token).kick_off("");
    let job = accepted.header("content-location");
    let export = Bulk(&server, &token).collect(&accepted);
    let file = export.manifest["output"][0]["url"].as_str().unwrap();

    let stranger = Bulk(&server, &stranger);
    assert_eq!(
        [
            stranger.get(job),
            stranger.get(file),
            stranger.request(Method::DELETE, job).ask()
        ]
        .map(|answer| answer.status),
        [404; 3]
    );
    let scopes = [full, "system/*.read", "system/Endpoint.read restricted"];
    assert_eq!(
        scopes.map(|scope| server.get_as(&client.token(&server, scope), file).status),
        [200, 403, 403]
    );

    assert_eq!(
        Bulk(&server, &token)
            .request(Method::DELETE, job)
            .ask()
            .status,
        202
    );
    assert_eq!(
        (
            server.get_as(&token, file).status,
            office.files_in("data/jobs").len()
        ),
        (404, 0)
    );
}

#[test]
fn a_finished_job_outlives_a_crash_unless_a_file_is_cut_short() {
    let office = Office::new();
    office.import_resources(&[organization("acme", "Acme")]);
    let server = office.open();
    let [kept, damaged] = [(); 2].map(|()| {
        let accepted = Bulk(&server, "").kick_off("");
        Bulk(&server, "").collect(&accepted);
        accepted
            .header("content-location")
            .rsplit('/')
            .next()
            .unwrap()
            .to_owned()
    });
    server.stop_with(Signal::KILL);
    office.write(&format!("data/jobs/{damaged}/Organization-1.ndjson"), "{");
    let server = office.open();
    let manifest = server.get(&format!("/fhir/jobs/{kept}")).json;
    assert_eq!(
        Bulk(&server, "").lines(&manifest["output"])[0]["name"],
        "Acme"
    );
    assert_eq!(
        server
            .get(&format!("/fhir/jobs/{damaged}/Organization-1.ndjson"))
            .status,
        404
    );
}

#[test]
fn export_fhir_writes_a_folder_that_imports_again() {
    let office = Office::new();
    let other = Office::new();
    office.import_resources(&[
        organization("acme", "Acme"),
        location("wv", "WV"),
        shelter(),
    ]);
    let public = office.run(&["export", "fhir", "out"]);
    assert!(
        public.out.starts_with("2 resources written") && public.err.contains("--restricted"),
        "{}",
        public.err
    );
    assert_eq!(
        office.files_in("out"),
        [
            "Location-1.ndjson",
            "Organization-1.ndjson",
            "manifest.json"
        ]
    );

    let _server = office.serve();
    let whole = office.run(&[
        "export",
        "fhir",
        "out",
        "--json",
        "--restricted",
        "--type",
        "Location",
    ]);
    assert_eq!(
        office.files_in("out"),
        ["Location-1.ndjson", "manifest.json"]
    );
    assert_eq!(
        serde_json::from_str::<Value>(&office.read("out/manifest.json")).unwrap(),
        whole.json()
    );
    let imported = other.run(&["import", "--json", office.path("out").to_str().unwrap()]);
    assert_eq!(
        (imported.counts(), imported.warnings()),
        ([2, 0, 0, 0], vec!["restricted".into()])
    );

    office.import_resources(&[location("ca", "CA"), location("tx", "TX")]);
    let since = whole.json()["transactionTime"].as_str().unwrap().to_owned();
    let later = office.run(&[
        "export",
        "fhir",
        "out",
        "--json",
        "--since",
        &since,
        "--filter",
        "Location?address-state=CA,WV",
    ]);
    assert_eq!(
        later.json()["output"],
        json!([{"type": "Location", "url": "Location-1.ndjson", "count": 1}])
    );
    assert!(office.files_in("data/scratch").is_empty());

    office.write("out/notes.txt", "mine");
    let refused = office.run(&["export", "fhir", "out"]);
    assert!(
        refused.code == 1
            && refused.err.contains("holds notes.txt")
            && office.files_in("out").len() == 3
    );
}

#[test]
fn a_damaged_file_is_not_served_to_its_end() {
    let office = Office::new();
    office.import_rows(&["WV,MDR,1,REVOKED,Uma,Roe,"]);
    let server = office.open();
    let export = Bulk(&server, "").export("_type=Practitioner");
    let files = office.files_in("data/jobs");
    let name = files.iter().find(|name| name.ends_with(".ndjson")).unwrap();
    let name = format!("data/jobs/{name}");
    office.write(&name, office.read(&name).replace("Roe", "Rof"));
    let url = export.manifest["output"][0]["url"].as_str().unwrap();
    let download = server.request(reqwest::Method::GET, url).send();
    assert!(download.and_then(|answer| answer.text()).is_err());
}
