//! Expiry, schedules and waits, on a clock that jumps.

use super::{
    listener::{Listener, reply},
    *,
};
use crate::{
    app::{
        scheduler::{self, Follower},
        storage_upkeep,
    },
    domain::access::Organization,
    storage::ledger::{Record, Transaction},
};

const HOUR: i64 = 3_600;

impl AppFixture {
    /// Opens an app that requires no tokens.
    pub fn open() -> Self {
        Self::new(Config {
            open: true,
            ..Config::default()
        })
    }

    /// Sends a GET without a token.
    pub fn get(&self, target: &str) -> (u16, Value) {
        self.ask(TestRequest::get().uri(target))
    }

    /// Moves the clock forward, and does all the work that is then due.
    pub fn after(&self, seconds: i64) {
        self.time.advance(seconds);
        scheduler::tend(&self.app).unwrap();
        for job in self.app.jobs.all(|_| true) {
            actix_web::rt::System::new().block_on(self.app.jobs.until_ended(job.id));
        }
        scheduler::tend(&self.app).unwrap();
    }

    /// Counts the jobs that have files on disk.
    fn job_folders(&self) -> usize {
        fs::read_dir(self.app.ledger.folder().jobs())
            .unwrap()
            .count()
    }
}

#[test]
fn a_job_expires_with_its_files_after_a_day() {
    let fixture = AppFixture::open();
    fixture.get("/fhir/$export");
    fixture.after(0);
    let job = format!("/fhir/jobs/{}", fixture.app.jobs.all(|_| true)[0].id);
    fixture.after(24 * HOUR - 1);
    assert_eq!((fixture.get(&job).0, fixture.job_folders()), (200, 1));
    fixture.after(1);
    assert_eq!((fixture.get(&job).0, fixture.job_folders()), (404, 0));
}

#[test]
fn a_caller_that_never_deletes_keeps_its_newest_30_jobs() {
    let fixture = AppFixture::open();
    for number in 0..32 {
        fixture.get(&format!("/fhir/$export?_since={}", 2000 + number));
        fixture.after(1);
    }
    assert!(fixture.app.jobs.all(|_| true)[0].request.ends_with("2002"));
    assert_eq!(fixture.app.jobs.all(|_| true).len(), 30);
}

#[test]
fn a_clock_set_back_hides_no_change_from_since() {
    let fixture = AppFixture::open();
    let export = |query: &str| {
        fixture.get(&format!("/fhir/$export?{query}"));
        fixture.after(0);
        fixture
            .get(&format!(
                "/fhir/jobs/{}",
                fixture.app.jobs.all(|_| true).pop().unwrap().id
            ))
            .1
    };
    let first = export("");
    fixture.time.advance(-HOUR);
    fixture.ask(
        TestRequest::post()
            .uri("/fhir/Location")
            .set_json(json!({"resourceType": "Location"})),
    );
    assert_eq!(
        export(&format!(
            "_since={}",
            first["transactionTime"].as_str().unwrap()
        ))["output"][0]["count"],
        1
    );
}

#[test]
fn a_schedule_runs_once_in_each_period_until_it_is_cancelled() {
    let fixture = AppFixture::open();
    let schedule = |rest: &str| {
        fixture
            .get(&format!(
                "/fhir/$ndhschExport?_startdate=2026-03-02&_frequency=daily&_scheduledId=s&{rest}"
            ))
            .0
    };
    assert_eq!(
        ["_account=kept&_keepFile=true", "_account=replaced"].map(schedule),
        [202; 2]
    );
    let runs_after = |hours: i64| {
        fixture.after(hours * HOUR);
        ["kept", "replaced"].map(|account| {
            fixture.get(&format!("/fhir/accounts/{account}")).1["runs"]
                .as_array()
                .map_or(0, Vec::len)
        })
    };
    // It starts in 12 hours. Five missed days are made up for by one run.
    assert_eq!(
        [11, 1, 23, 1, 120].map(runs_after),
        [[0, 0], [1, 1], [1, 1], [2, 1], [3, 1]]
    );
    schedule("_account=kept&_cancel=true");
    assert_eq!([0, 23, 1].map(runs_after), [[3, 1], [3, 1], [0, 1]]);
    assert_eq!(fixture.job_folders(), 1);
    fixture.app.jobs.remove(|_| true);
    assert_eq!([1, 23].map(runs_after), [[0, 0], [0, 1]]);
}

#[test]
fn a_schedule_ends_with_its_owners_token() {
    let fixture = AppFixture::new(Config::default());
    let scope = "system/*.read".parse().ok();
    let token = &fixture.manage(ManageRequest::AddToken {
        org: fixture.add_org(),
        scope,
        label: None,
        days: Some(1),
    })["token"];
    let request = TestRequest::get()
        .uri("/fhir/$ndhExport?_account=a&_startdate=2026-03-03&_frequency=daily");
    assert_eq!(
        fixture
            .ask(request.insert_header((
                "authorization",
                format!("Bearer {}", token.as_str().unwrap())
            )))
            .0,
        202
    );
    fixture.after(48 * HOUR);
    assert!(
        fixture.job_folders() == 0
            && crate::services::export::Schedule::every(&fixture.app.ledger.snapshot())
                .unwrap()
                .is_empty()
    );
}

#[test]
fn a_follower_waits_as_long_as_the_source_or_its_period_requires() {
    let fixture = AppFixture::open();
    let clock = fixture.time.clock();
    let start = fixture.time.clock().now();
    let source = Listener::start(
        move |request| match (request.number, request.target.as_str()) {
            (1, _) => reply("429 Too Many Requests\r\nRetry-After: 30", ""),
            (3, _) => reply(
                "202 Accepted\r\nRetry-After: Sun, 01 Mar 2026 12:02:00 GMT",
                "",
            ),
            (_, "/job") => reply(
                "200 OK",
                json!({"transactionTime": clock.now(), "output": []}),
            ),
            (_, "/metadata") => reply("404 Not Found", ""),
            _ => reply(
                &format!("202 Accepted\r\nContent-Location: {}/job", request.site()),
                "",
            ),
        },
    );
    let follower =
        || Follower::new(toml::from_str(&format!("url = '{}'\nminutes = 10", source.url)).unwrap());
    follower().sync_if_due(&fixture.app);
    assert_eq!(
        fixture.time.clock().now().duration_since(start).as_secs(),
        120
    );

    let mut restarted = follower();
    let mut kick_offs_after = |seconds| {
        fixture.time.advance(seconds);
        restarted.sync_if_due(&fixture.app);
        source
            .received()
            .into_iter()
            .filter(|request| request.target.contains("_since=2026-03-01T12%3A02%3A00Z"))
            .count()
    };
    assert_eq!([599, 1].map(&mut kick_offs_after), [0, 1]);
}

#[test]
fn scheduled_backups_rotate_once_in_each_period() {
    let fixture = AppFixture::new(Config {
        backup_hours: 24,
        backups_kept: 2,
        ..Config::default()
    });
    fixture.add_org();
    let scheduled = crate::app::commands::backup::ScheduledBackups(&fixture.app);
    let days_after = |hours: i64| {
        fixture.time.advance(hours * HOUR);
        scheduled.make_if_due().unwrap();
        fs::write(scheduled.folder().join("someone-elses.backup"), "").unwrap();
        scheduled
            .kept()
            .unwrap()
            .iter()
            .map(|backup| backup.time.strftime("%-d").to_string())
            .collect::<Vec<_>>()
            .join(" ")
    };
    // The last step sets the clock back by days.
    assert_eq!(
        [0, 23, 1, 24, -47].map(days_after),
        ["1", "1", "1 2", "2 3", "1 2 3"]
    );
    assert_eq!(fs::read_dir(scheduled.folder()).unwrap().count(), 4);
}

#[test]
fn the_folder_is_checked_and_mended_once_a_day() {
    let fixture = AppFixture::open();
    fixture.add_org();
    let journal = fixture.app.ledger.folder().path().join("journal");
    let mended_after = |hours: i64| {
        for file in fs::read_dir(&journal).unwrap() {
            fs::write(file.unwrap().path(), "damaged").unwrap();
        }
        fixture.time.advance(hours * HOUR);
        storage_upkeep::check_if_due(&fixture.app).unwrap();
        fixture.app.ledger.health().mended().len()
    };
    assert_eq!([0, 23, 1].map(mended_after), [1, 1, 2]);
    assert_eq!(
        fixture.get("/healthz").1["warnings"][0],
        "damage was mended"
    );
}

#[test]
fn erased_records_are_wiped_at_once_and_then_at_most_hourly() {
    let fixture = AppFixture::open();
    let ledger = &fixture.app.ledger;
    let mut wiper = storage_upkeep::Wiper::default();
    let is_left_after = |minutes: i64| {
        let key = Organization::key(&fixture.add_org().to_string());
        let erase = |transaction: &mut Transaction| transaction.erase(key);
        ledger.commit(erase).wait().unwrap();
        fixture.time.advance(minutes * 60);
        wiper.wipe_if_due(&fixture.app).unwrap();
        ledger.has_unwiped()
    };
    assert_eq!([0, 59, 2].map(is_left_after), [false, true, false]);
}

#[test]
fn the_health_check_fails_once_an_entry_is_lost_from_both_copies() {
    let fixture = AppFixture::open();
    // With this many, sled is reopened, and so no longer has them in memory.
    let rows = (1..100).map(|number| format!("WV-MDR-{number},Active,Lee\n"));
    fixture.import_roster(&format!(
        "code,status,last_name\n{}",
        String::from_iter(rows)
    ));
    let folder = fixture.app.ledger.folder().path();
    for copy in ["journal", "log/slabs"] {
        for file in fs::read_dir(folder.join(copy)).unwrap() {
            let path = file.unwrap().path();
            fs::write(&path, vec![0; fs::read(&path).unwrap().len()]).unwrap();
        }
    }
    // Whether the check itself can finish does not matter here.
    let _ = storage_upkeep::check_if_due(&fixture.app);
    assert_eq!(fixture.get("/healthz").0, 503);
}
