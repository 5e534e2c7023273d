//! `backup`, `restore` and `verify`.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    sync::atomic::{AtomicBool, Ordering},
};

use reqwest::Method;
use serde_json::json;

use crate::support::{
    browser::Browser, harness::*, jobs::Bulk, subscriber::*, subscribing::Subscribed,
};

fn restore(from: &Office) -> (Office, Ran) {
    let office = Office::new();
    let ran = office.run(&["restore", from.path("saved").to_str().unwrap()]);
    (office, ran)
}

#[test]
fn a_backup_made_during_writes_restores_a_consistent_record() {
    let office = Office::with_settings("site_name = 'Marlow Board'");
    let token = office.bearer("system/*.read");
    let server = office.serve();
    let subscribed = Subscribed::to(Bulk(&server, &token), &subscription(STANDING, None));
    for status in ["ACTIVE", "REVOKED"] {
        office.import_rows(&[&format!("WV,MDR,1,{status},Ann,Lee,{NPI}")]);
    }
    subscribed.reaches("active 2");
    let is_done = AtomicBool::new(false);
    let admin = office.admin_token();
    let write_pair = |number: usize| {
        let entry = |side| {
            json!({
                "resource": location(&format!("{side}{number}"), "WV"),
                "request": {"method": "PUT", "url": format!("Location/{side}{number}")},
            })
        };
        let bundle = json!({
            "resourceType": "Bundle",
            "type": "transaction",
            "entry": [entry("a"), entry("b")],
        });
        assert_eq!(Bulk(&server, &admin).post("/fhir", &bundle).status, 200);
    };
    write_pair(0);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut number = 1;
            while !is_done.load(Ordering::Relaxed) {
                write_pair(number);
                number += 1;
            }
        });
        let ran = office.run(&["backup", "saved"]);
        is_done.store(true, Ordering::Relaxed);
        assert_eq!(ran.code, 0, "{}", ran.err);
    });
    assert_eq!(
        fs::metadata(office.path("saved"))
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );

    let (restored, ran) = restore(&office);
    assert_eq!(
        (ran.code, restored.run(&["verify"]).code),
        (0, 0),
        "{}",
        ran.err
    );
    let copy = restored.serve();
    let places = copy.get("/fhir/Location").json["total"].as_u64().unwrap();
    assert!(places >= 2 && places % 2 == 0);
    assert_eq!(
        restored.run(&["history", "WV-MDR-1"]).out,
        office.run(&["history", "WV-MDR-1"]).out
    );
    assert_eq!(
        Subscribed {
            caller: Bulk(&copy, &token),
            id: subscribed.id.clone()
        }
        .events(),
        subscribed.events()
    );
    assert!(
        copy.get("/").text.contains("Marlow Board")
            && copy.get_as(&admin, "/fhir/AuditEvent").status == 401
    );
}

/// Imports the sample roster and backs it up to the file `saved`.
fn backed_up() -> Office {
    let office = Office::new();
    office.run(&["import", ROSTER]);
    office.run(&["backup", "saved"]);
    office
}

#[test]
fn restore_refuses_a_folder_that_is_in_use() {
    let office = backed_up();
    let ran = office.run(&["restore", "saved"]);
    assert!(
        ran.code == 1 && ran.err.contains("is not empty"),
        "{}",
        ran.err
    );
}

#[test]
fn an_unreadable_backup_restores_nothing() {
    let office = backed_up();
    let whole = fs::read(office.path("saved")).unwrap();

    let changed = |at: usize, byte: u8| [&whole[..at], &[byte], &whole[at + 1..]].concat();
    let flipped =
        [25, whole.len() / 2, whole.len() - 1].map(|at| (changed(at, !whole[at]), "damaged"));
    let cut =
        [18, whole.len() / 2, whole.len() - 1].map(|length| (whole[..length].to_vec(), "damaged"));
    let others = [
        (changed(16, b'3'), "newer Bonafide"),
        (Vec::new(), "not a Bonafide backup"),
        ([&whole[..], b"more"].concat(), "damaged"),
    ];
    for (bytes, cause) in [flipped, cut, others].concat() {
        office.write("saved", bytes);
        let (target, ran) = restore(&office);
        assert!(
            ran.code == 1 && ran.err.contains(cause) && !target.path("data").exists(),
            "{cause}: {}",
            ran.err
        );
    }
}

#[test]
fn a_backup_does_not_overwrite_another_kind_of_file() {
    let office = backed_up();
    office.write("roster.csv", "mine");
    assert_eq!(
        (
            office.run(&["backup", "roster.csv"]).code,
            office.read("roster.csv")
        ),
        (1, "mine".into())
    );
}

#[test]
fn an_administrator_downloads_a_backup_that_restores() {
    let office = Office::new();
    office.run(&["import", ROSTER]);
    let server = office.serve();
    let admin = Browser::signed_in(&office, &server, "administrator", &[]);
    let form = [("form_token", admin.hidden("backup", "form_token"))];
    office.write(
        "saved",
        admin
            .request(Method::POST, "backup")
            .form(&form)
            .send()
            .unwrap()
            .bytes()
            .unwrap(),
    );
    assert_eq!(
        restore(&office).0.serve().status_of("WV/MDR/99901"),
        "ACTIVE"
    );
    assert!(office.files_in("data/scratch").is_empty());
}

#[test]
fn verify_accepts_every_kind_of_record_across_a_rebuild() {
    let office = Office::new();
    let server = office.start(&["demo"]);
    assert_eq!(server.put(&shelter()).status, 201);
    server.delete("PractitionerRole/provider-1");
    for flags in [
        &["verify", "--json"][..],
        &["verify", "--json", "--rebuild-index"],
    ] {
        let ran = office.run(flags);
        assert!(
            ran.code == 0 && ran.json()["entries"].as_u64() > Some(10_000),
            "{}{}",
            ran.out,
            ran.err
        );
    }
    assert_eq!(server.put(&location("after", "ZZ")).status, 201);
    assert_eq!(server.find("Location?address-state=ZZ"), "after");
}
