//! Kills a server at random moments, under writes in every protocol. `KILL_ROUNDS` and `KILL_SEED`
//! make a longer run.

use std::{
    io::{BufRead, BufReader},
    process::Stdio,
    sync::{
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
};

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{
    clinic::{MBI_SYSTEM, patient},
    faults::setting,
    harness::*,
    jobs::Bulk,
    provisioner::employee,
    requests::{OXYGEN, PasRequest},
    subscriber::subscription,
    subscribing::Subscribed,
};

const ROWS_IN_A_ROSTER: u64 = 10;

/// Makes one write. Once that is acknowledged, it returns a path that must answer 200 from then on.
type Write = fn(&Callers, u32) -> Option<String>;

struct Callers<'a> {
    office: &'a Office,
    server: &'a Server,
    token: &'a str,
}

impl Callers<'_> {
    /// Returns the job's path, if a job was started, and the JSON body. Returns `None` if the
    /// server died first.
    fn send(&self, method: Method, path: &str, body: &Value) -> Option<(String, Value)> {
        let response = self
            .server
            .sending(method, path, body)
            .bearer_auth(self.token)
            .send()
            .ok()?;
        assert!(
            response.status().is_success(),
            "{path}: {}",
            response.text().unwrap_or_default()
        );
        let job = response
            .headers()
            .get("content-location")
            .map(|url| url.to_str().unwrap().replace(&self.server.https, ""));
        Some((
            job.unwrap_or_default(),
            serde_json::from_str(&response.text().ok()?).unwrap_or_default(),
        ))
    }

    fn transaction(&self, number: u32) -> Option<String> {
        let entry = |state| {
            json!({
                "resource": location(&format!("{state}{number}"), state),
                "request": {"method": "PUT", "url": format!("Location/{state}{number}")},
            })
        };
        self.send(
            Method::POST,
            "/fhir",
            &json!({
                "resourceType": "Bundle",
                "type": "transaction",
                "entry": [entry("WV"), entry("MA")],
            }),
        )?;
        Some(format!("/fhir/Location/WV{number}"))
    }

    fn update(&self, number: u32) -> Option<String> {
        let (_, stored) = self.send(
            Method::PUT,
            "/fhir/Organization/one",
            &organization("one", &number.to_string()),
        )?;
        Some(format!(
            "/fhir/Organization/one/_history/{}",
            stored["meta"]["versionId"].as_str()?
        ))
    }

    fn user(&self, number: u32) -> Option<String> {
        let user = employee(&number.to_string());
        let (_, stored) = self.send(Method::POST, "/scim/v2/Users", &user)?;
        Some(format!("/scim/v2/Users/{}", stored["id"].as_str()?))
    }

    fn authorization(&self, number: u32) -> Option<String> {
        let request = PasRequest::of(&[OXYGEN])
            .changed(|claim| claim["identifier"][0]["value"] = number.to_string().into());
        let (_, answer) = self.send(Method::POST, "/fhir/Claim/$submit", &request.0)?;
        Some(format!(
            "/fhir/ClaimResponse/{}",
            answer["entry"][0]["resource"]["id"].as_str()?
        ))
    }

    fn patient(&self, number: u32) -> Option<String> {
        let mut patient = patient(0);
        let digit = |place: u32| number / 10_u32.pow(place) % 10;
        let mbi = format!(
            "1S{}{}E{}{}AA{}{}",
            digit(5),
            digit(4),
            digit(3),
            digit(2),
            digit(1),
            digit(0)
        );
        patient["identifier"] = json!([{"system": MBI_SYSTEM, "value": mbi}]);
        Some(format!(
            "/api/v1/Patient/{}",
            self.send(Method::POST, "/api/v1/Patient", &patient)?.1["id"].as_str()?
        ))
    }

    fn roster(&self, number: u32) -> Option<String> {
        let rows: String = (0..ROWS_IN_A_ROSTER)
            .map(|row| format!("WV,MDR,{number}-{row},ACTIVE,Ann,Lee,\n"))
            .collect();
        self.office.write("roster.csv", format!("{HEADER}\n{rows}"));
        if self.office.run(&["import", "roster.csv"]).code != 0 {
            return None;
        }
        Some(format!("/license/WV/MDR/{number}-0.json"))
    }

    /// Jobs are removed as new ones come, so an export promises nothing later.
    fn export(&self, _: u32) -> Option<String> {
        let (job, _) = self.send(
            Method::GET,
            "/fhir/$export?_type=Organization",
            &Value::Null,
        )?;
        while self.send(Method::GET, &job, &Value::Null)?.1["output"].is_null() {}
        Some("/healthz".into())
    }
}

const WRITES: [Write; 7] = [
    |callers, number| callers.transaction(number),
    |callers, number| callers.update(number),
    |callers, number| callers.user(number),
    |callers, number| callers.authorization(number),
    |callers, number| callers.patient(number),
    |callers, number| callers.roster(number),
    |callers, number| callers.export(number),
];

/// Runs every kind of write at once, kills the server after so many acknowledgments, and returns
/// the paths of all acknowledged writes.
fn write_until_killed(callers: &Callers, round: u32, acknowledgments: usize) -> Vec<String> {
    let is_killed = AtomicBool::new(false);
    let (acknowledge, acknowledged) = mpsc::channel();
    std::thread::scope(|scope| {
        for write in WRITES {
            let acknowledge = acknowledge.clone();
            let is_killed = &is_killed;
            scope.spawn(move || {
                let mut number = round * 1_000;
                while !is_killed.load(Ordering::Relaxed) {
                    let Some(path) = write(callers, number) else {
                        break;
                    };
                    if acknowledge.send(path).is_err() {
                        break;
                    }
                    number += 1;
                }
            });
        }
        drop(acknowledge);
        let mut paths: Vec<_> = acknowledged.iter().take(acknowledgments).collect();
        is_killed.store(true, Ordering::Relaxed);
        callers.server.kill();
        paths.extend(&acknowledged);
        paths
    })
}

/// Starts a server and kills it after a short wait, or as soon as it is ready.
fn kill_while_starting(office: &Office, idle_steps: u32) {
    let mut command =
        office.command(&["serve", "--json", "--https", "off", "--http", "127.0.0.1:0"]);
    let mut child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut ready = BufReader::new(child.stdout.take().unwrap());
    std::thread::scope(|scope| {
        let waiting = scope.spawn(move || ready.fill_buf().is_ok());
        for _ in 0..idle_steps {
            if waiting.is_finished() {
                break;
            }
            // Any cheap system call will do to let a moment pass.
            let _ = office.path("data").metadata();
        }
        child.kill().unwrap();
    });
    child.wait().unwrap();
}

#[test]
fn a_killed_server_restarts_with_every_acknowledged_commit_whole() {
    let rounds = setting("KILL_ROUNDS", 4);
    // This does not use proptest: where a kill lands depends on timing, so a failure would not
    // repeat reliably enough to shrink.
    let mut random = fastrand::Rng::with_seed(setting("KILL_SEED", 1).into());
    let office = Office::new();
    let mut server = office.serve();
    let token = office.admin_token();
    let mut all = Vec::new();
    let id = Subscribed::to(
        Bulk(&server, &token),
        &subscription("Location?address-state=WV", None),
    )
    .id;
    for round in 1..=rounds {
        let newest = write_until_killed(
            &Callers {
                office: &office,
                server: &server,
                token: &token,
            },
            round,
            random.usize(5..40),
        );
        drop(server);
        kill_while_starting(&office, random.u32(..60_000));
        server = office.serve();
        let log = office.read("server.log");
        assert!(!log.contains("damaged"), "round {round}: {log}");
        all.extend(newest.iter().cloned());
        for path in if round == rounds { &all } else { &newest } {
            assert_eq!(
                server.get_as(&token, path).status,
                200,
                "round {round}: {path}"
            );
        }
        let total = |query: &str| {
            server.get(&format!("/fhir/{query}&_count=0")).json["total"]
                .as_u64()
                .unwrap()
        };
        let pairs = total("Location?address-state=WV");
        let licensed = total("Practitioner?family=lee");
        assert_eq!(
            (
                total("Location?address-state=MA"),
                total("VerificationResult?"),
                licensed % ROWS_IN_A_ROSTER
            ),
            (pairs, licensed, 0)
        );
        let subscribed = Subscribed {
            caller: Bulk(&server, &token),
            id: id.clone(),
        };
        subscribed.reaches(&format!("active {pairs}"));
        if round % 50 == 0 || round == rounds {
            assert_eq!(office.run(&["verify"]).code, 0, "round {round}");
        }
    }
    println!("{rounds} rounds, {} acknowledgments", all.len());
}
