//! Board actions and expiration dates, on a clock that jumps. It starts at noon on 2026-03-01.

use std::io::Write;

use super::{subscriber::*, *};
use crate::{app::commands, services::import};

const DAY: i64 = 86_400;
const STANDING_TOPIC: &str = "https://bonafide.invalid/fhir/SubscriptionTopic/standing-changed";

impl AppFixture {
    pub(super) fn import_roster(&self, content: &str) {
        self.import_with(content, &import::ImportOptions::default());
    }

    pub(super) fn import_with(&self, content: &str, options: &import::ImportOptions) {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(content.as_bytes()).unwrap();
        let inputs = [import::Input::of_copy(
            "roster.csv".into(),
            file,
            content.len() as u64,
        )];
        let report = commands::import(
            &self.app,
            &Caller::operator(None),
            &inputs,
            options,
            &mut |_| Ok(()),
        );
        assert_eq!(report.unwrap().refused, 0);
    }

    /// Returns the MLVS status of WV-MDR-1, and its holder's standing in the directory.
    pub(super) fn license_answers(&self) -> String {
        let (http_status, document) = self.get("/license/WV/MDR/1.json");
        let status = document["status"]
            .as_str()
            .map_or(http_status.to_string(), str::to_owned);
        let practitioner = self.get("/fhir/Practitioner/mlvs-WV-MDR-1").1;
        format!(
            "{status} {}",
            practitioner["extension"][0]["valueCode"].as_str().unwrap()
        )
    }

    /// Opens the same folder again, on the day that `in_folder` starts on.
    fn reopened(self, config: Config) -> Self {
        let Self { app, folder, .. } = self;
        drop(app);
        Self::in_folder(folder, config)
    }
}

#[test]
fn a_dated_suspension_starts_and_ends_by_the_clock() {
    let fixture = AppFixture::open();
    fixture.import_roster(
        "code,status,last_name,Action,Action Start Date,Action End Date\n\
         WV-MDR-1,Active,Lee,Suspension,2026-03-03,2026-03-04\n",
    );
    let mut days = Vec::new();
    for _ in 1..=5 {
        days.push(fixture.license_answers());
        fixture.after(DAY);
    }
    assert_eq!(
        days,
        [
            "ACTIVE good",
            "ACTIVE good",
            "404 review",
            "404 review",
            "ACTIVE good"
        ]
    );
    assert_eq!(
        fixture.get("/license/WV/MDR/1.json").1["updated_at"],
        "2026-03-05"
    );
}

#[test]
fn a_status_of_suspended_outlasts_the_action_behind_it() {
    let fixture = AppFixture::open();
    fixture.import_roster(
        "code,status,last_name,Action,Action End Date\n\
         WV-MDR-1,Suspended,Lee,Suspension,2026-03-02\n",
    );
    fixture.after(5 * DAY);
    assert_eq!(fixture.license_answers(), "404 review");
}

#[test]
fn an_active_license_past_its_grace_period_is_announced_as_under_review() {
    let fixture = AppFixture::notifying(1);
    fixture.import_roster("code,status,last_name,date_expires\nWV-MDR-1,Active,Lee,2026-03-01\n");
    let url = fixture.create(subscription(STANDING_TOPIC, None));
    fixture.after(30 * DAY);
    assert_eq!(fixture.license_answers(), "ACTIVE good");
    fixture.after(DAY);
    assert_eq!(fixture.license_answers(), "ACTIVE review");
    fixture.reaches(&url, "active 1");
    let events = Notice(fixture.get(&format!("{url}/$events")).1).events();
    assert!(events[0].ends_with("WV-MDR-1 good review"), "{events:?}");

    fixture.import_roster("code,status,last_name,date_expires\nWV-MDR-1,Active,Lee,2028-03-01\n");
    assert_eq!(fixture.license_answers(), "ACTIVE good");
}

#[test]
fn a_new_grace_period_applies_to_the_licenses_on_file() {
    let with_grace = |license_grace_days| Config {
        open: true,
        license_grace_days,
        ..Config::default()
    };
    let mut fixture = AppFixture::new(with_grace(30));
    fixture.import_roster("code,status,last_name,date_expires\nWV-MDR-1,Active,Lee,2026-02-20\n");
    for (days, answers) in [
        (30, "ACTIVE good"),
        (5, "ACTIVE review"),
        (90, "ACTIVE good"),
    ] {
        fixture = fixture.reopened(with_grace(days));
        assert_eq!(fixture.license_answers(), answers, "{days} days");
    }
}

#[test]
fn a_license_is_not_in_force_before_its_issue_date() {
    let fixture = AppFixture::open();
    fixture.import_roster("code,status,last_name,date_issued\nWV-MDR-1,Active,Lee,2026-03-03\n");
    fixture.after(DAY);
    assert_eq!(fixture.license_answers(), "404 lapsed");
    fixture.after(DAY);
    assert_eq!(fixture.license_answers(), "ACTIVE good");
}

#[test]
fn an_early_renewal_does_not_interrupt_the_running_period() {
    let fixture = AppFixture::open();
    fixture.import_roster(
        "code,status,last_name,date_issued,date_expires\n\
         WV-MDR-1,Active,Lee,2024-04-01,2026-03-31\n\
         WV-MDR-1,Active,Lee,2026-04-01,2028-03-31\n",
    );
    assert_eq!(fixture.license_answers(), "ACTIVE good");
}
