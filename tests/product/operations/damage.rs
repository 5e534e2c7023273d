//! One damage at a time, to any file of a data folder, after a revocation. `DAMAGE_ROUNDS` and
//! `DAMAGE_SEED` make a longer run.

#![cfg(target_os = "linux")]

use std::{collections::BTreeMap, fs};

use fastrand::Rng;
use reqwest::Method;

use crate::support::{
    faults::{Fault, setting},
    harness::*,
    jobs::Bulk,
    subscriber::{STANDING, subscription},
    subscribing::Subscribed,
};

const ROUNDS_ON_ONE_RECORD: u32 = 25;
/// Each is as likely as the others, since sled has far more files than the rest.
const PLACES: [&str; 7] = [
    "data/log/metadata",
    "data/log/slabs",
    "data/log/durability_cookie",
    "data/journal",
    "data/index",
    "data/index/meta.json",
    "data/",
];
const FOLDERS: [&str; 8] = [
    "log",
    "log/metadata",
    "log/slabs",
    "journal",
    "index",
    "tls",
    "jobs",
    "scratch",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Harm {
    Flip,
    Cut,
    Delete,
    LoseFolder,
    FailedRead,
    FailedFlush,
    WhileServing,
}

const HARMS: [Harm; 7] = [
    Harm::Flip,
    Harm::Cut,
    Harm::Delete,
    Harm::LoseFolder,
    Harm::FailedRead,
    Harm::FailedFlush,
    Harm::WhileServing,
];

/// A data folder whose last change is a revocation, and what it must go on answering.
struct RevokedRecord {
    office: Office,
    token: String,
    subscription: String,
    places: u32,
}

impl RevokedRecord {
    fn new(random: &mut Rng) -> Self {
        let office = Office::new();
        let token = office.bearer("system/*.*");
        let rows: Vec<_> = (2..random.u32(3..300))
            .map(|number| format!("WV,MDR,{number},ACTIVE,Ann,Lee,"))
            .collect();
        office.import_rows(&rows.iter().map(String::as_str).collect::<Vec<_>>());
        let server = office.serve();
        let subscribed = Subscribed::to(Bulk(&server, &token), &subscription(STANDING, None));
        office.import_rows(&[&format!("WV,MDR,1,ACTIVE,Uma,Roe,{NPI}")]);
        Bulk(&server, &token).export("_type=Practitioner");
        let places = random.u32(1..40);
        for number in 0..places {
            assert_eq!(put_place(&office, &server, number), 201);
        }
        office.import_rows(&[&format!("WV,MDR,1,REVOKED,Uma,Roe,{NPI}")]);
        subscribed.reaches("active 2");
        let subscription = subscribed.id;
        if random.u32(..4) == 0 {
            server.stop();
        } else {
            drop(server);
        }
        Self {
            office,
            token,
            subscription,
            places,
        }
    }

    fn copy(&self) -> Office {
        let copy = Office::new();
        for name in self.office.files_in("data") {
            let name = format!("data/{name}");
            copy.write(&name, fs::read(self.office.path(&name)).unwrap());
        }
        fs::create_dir(copy.path("data/scratch")).unwrap();
        copy
    }

    fn assert_answers(&self, server: &Server, places: u32) {
        assert_eq!(server.status_of("WV/MDR/1"), "REVOKED");
        let standing = server.get(&format!("/fhir/Practitioner/npi-{NPI}/$standing"));
        assert_eq!(standing.json["parameter"][0]["valueCode"], "barred");
        assert_eq!(server.find("Practitioner?family=roe&standing=good"), "");
        assert_eq!(server.get("/fhir/Location?_count=0").json["total"], places);
        let subscribed = Subscribed {
            caller: Bulk(server, &self.token),
            id: self.subscription.clone(),
        };
        assert_eq!(subscribed.events().len(), 2);
    }
}

fn put_place(office: &Office, server: &Server, number: u32) -> u16 {
    let id = format!("place{number}");
    let path = format!("/fhir/Location/{id}");
    let request = server.sending(Method::PUT, &path, &location(&id, "WV"));
    request.bearer_auth(office.admin_token()).ask().status
}

/// Returns a file that has content, or `None` if the place has none.
fn choose_file(office: &Office, random: &mut Rng) -> Option<String> {
    let place = random.choice(PLACES)?;
    let mut names: Vec<_> = office
        .stored_files()
        .into_iter()
        .map(|(name, _)| name)
        .collect();
    names.retain(|name| name.starts_with(place));
    if place == "data/" {
        names.retain(|name| !PLACES[..6].iter().any(|other| name.starts_with(other)));
    }
    random.choice(names)
}

/// Damages one file, and says how.
fn spoil_file(office: &Office, harm: Harm, is_serving: bool, random: &mut Rng) -> String {
    let name = loop {
        // Only a restart replaces the operator's token, since deleting it is how that is asked for.
        match choose_file(office, random) {
            Some(name) if !(is_serving && name.ends_with(".token")) => break name,
            _ => {}
        }
    };
    let Ok(mut bytes) = fs::read(office.path(&name)) else {
        return format!("{name} was gone");
    };
    // The end of a file, where the newest commits are, is hit half of the time.
    let from = if random.bool() {
        bytes.len().saturating_sub(600)
    } else {
        0
    };
    let at = random.usize(from..bytes.len().max(1));
    // The index is mapped into memory, where a failing disk changes nothing. So its file is replaced.
    if harm == Harm::Delete || name.starts_with("data/index") {
        let _ = fs::remove_file(office.path(&name));
    }
    match harm {
        // The marker of a newer format is refused, and cannot be told from one with another digit.
        Harm::Flip if name == "data/format" && bytes[at].is_ascii_digit() => bytes[at] ^= 0x40,
        Harm::Flip => bytes[at] ^= 1 << random.u32(..8),
        Harm::Cut => bytes.truncate(at),
        _ => return format!("{name} deleted"),
    }
    office.write(&name, bytes);
    format!("{name} at {at}")
}

/// Starts a server with the harm done, and says what that was.
fn serve_harmed(office: &Office, harm: Harm, random: &mut Rng) -> (Server, String) {
    let announce = |what: String| {
        println!("{harm:?}: {what}");
        what
    };
    match harm {
        Harm::Flip | Harm::Cut | Harm::Delete => {
            let what = announce(spoil_file(office, harm, false, random));
            (office.serve(), what)
        }
        Harm::LoseFolder => {
            let what = announce(format!("data/{}", random.choice(FOLDERS).unwrap()));
            office.remove(&what);
            (office.serve(), what)
        }
        Harm::FailedRead | Harm::FailedFlush => {
            let places = ["data/log", "data/journal", "data/index", "data/"];
            let place = random.choice(places).unwrap();
            let after = random.u32(..6) * random.u32(1..5) + random.u32(..2);
            let fault = match harm {
                Harm::FailedRead => Fault::Read(after),
                _ => Fault::Flush(after),
            };
            let what = announce(format!("{place} {fault:?}"));
            let command = office.faulty(&["serve"], place, fault);
            (office.start_command(command), what)
        }
        Harm::WhileServing => {
            let server = office.serve();
            if random.u32(..4) == 0 {
                let what = announce(format!("data/{}", random.choice(FOLDERS).unwrap()));
                // The server may be writing in it, or making it again.
                let _ = fs::remove_dir_all(office.path(&what));
                return (server, what);
            }
            let how = random
                .choice([Harm::Flip, Harm::Cut, Harm::Delete])
                .unwrap();
            let what = announce(format!("{how:?} {}", spoil_file(office, how, true, random)));
            (server, what)
        }
    }
}

/// Does one harm, and returns what came of it.
fn run_round(record: &RevokedRecord, harm: Harm, random: &mut Rng) -> &'static str {
    let office = record.copy();
    let (server, what) = serve_harmed(&office, harm, random);
    record.assert_answers(&server, record.places);

    // The first check may find what no answer needed, and must mend it.
    let first = office.run(&["verify"]);
    let is_mended =
        |line: &str| line.ends_with("Nothing was lost") || line.starts_with("The audit");
    assert!(
        first.code == 0 || first.code == 3 && first.out.lines().all(is_mended),
        "{what}: {}{}",
        first.out,
        first.err
    );
    let places = record.places + 3;
    for number in record.places..places {
        // An index that could not be saved refuses writes until it has tried again.
        let is_stored = (0..100_000).any(|_| put_place(&office, &server, number) == 201);
        assert!(is_stored, "{what}");
    }
    record.assert_answers(&server, places);
    let warnings = server.get("/healthz").json["warnings"].take();
    drop(server);

    // Either copy must now be enough by itself.
    office.remove(random.choice(["data/log", "data/journal"]).unwrap());
    record.assert_answers(&office.serve(), places);
    if warnings[0] == "damage was mended" {
        "mended"
    } else if matches!(harm, Harm::FailedRead | Harm::FailedFlush) && !office.has_reached_fault() {
        "never reached"
    } else {
        "needed no mending"
    }
}

#[test]
fn after_any_one_damage_nothing_is_lost_and_no_answer_is_older() {
    let mut random = Rng::with_seed(setting("DAMAGE_SEED", 1).into());
    let mut record = RevokedRecord::new(&mut random);
    let mut counts = BTreeMap::<String, u32>::new();
    for round in 1..=setting("DAMAGE_ROUNDS", 14) {
        if round % ROUNDS_ON_ONE_RECORD == 0 {
            record = RevokedRecord::new(&mut random);
        }
        let harm = HARMS[round as usize % HARMS.len()];
        let outcome = run_round(&record, harm, &mut random);
        *counts.entry(format!("{harm:?}, {outcome}")).or_default() += 1;
    }
    println!("{counts:#?}");
    assert!(counts.keys().any(|outcome| outcome.ends_with("mended")));
}
