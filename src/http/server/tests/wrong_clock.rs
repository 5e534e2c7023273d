//! A clock that is far ahead for a moment, or far behind. It starts at noon on 2026-03-01.

use jiff::Timestamp;

use super::*;
use crate::{
    domain::{
        access::StoredToken,
        registry::{License, LicenseStatus},
    },
    storage::ledger::Record,
};

const DAY: i64 = 86_400;
const YEAR: i64 = 365 * DAY;
const HEADINGS: &str = "state,license_type,number,status,first_name,last_name,updated_at";

impl AppFixture {
    fn restate(&self, number: u32, status: &str, updated_at: &str) {
        self.import_roster(&format!(
            "{HEADINGS}\nWV,MDR,{number},{status},Uma,Lee,{updated_at}\n"
        ));
    }

    fn license(&self, number: u32) -> License {
        let code = format!("WV-MDR-{number}");
        let license = License::get(&self.app.ledger.snapshot(), &code);
        license.unwrap().unwrap()
    }

    /// Returns the numbers of the licenses that have changed since a time.
    fn changed_since(&self, time: Timestamp) -> String {
        let snapshot = self.app.ledger.snapshot();
        let first = snapshot.first_since(time.as_microsecond()).unwrap();
        let hits = snapshot.changed_from(Space::Public, License::KIND, first);
        let number = |seq| snapshot.entry(seq).unwrap().header.key.id()[7..].to_owned();
        hits.unwrap().iter().map(|hit| number(hit.seq)).collect()
    }
}

#[test]
fn after_a_clock_that_was_ahead_writes_have_real_dates_and_a_renewal_counts() {
    let fixture = AppFixture::new(Config::default());
    fixture.restate(1, "ACTIVE", "");
    fixture.time.advance(YEAR);
    fixture.restate(1, "EXPIRED", "");
    fixture.time.advance(DAY - YEAR);
    fixture.app.apply_due_dates().unwrap();
    assert_eq!(fixture.license(1).last_stored.to_string(), "2026-03-02");

    fixture.time.advance(DAY);
    fixture.restate(1, "ACTIVE", "2026-03-03");
    assert_eq!(fixture.license(1).status(), LicenseStatus::Active);
    let ledger = &fixture.app.ledger;
    assert!(
        ledger
            .snapshot()
            .time()
            .to_string()
            .starts_with("2026-03-03")
    );
    assert_eq!(ledger.verify(&|| ()).unwrap().1, [""; 0]);
}

#[test]
fn a_suspension_that_a_wrong_clock_ended_is_in_force_again() {
    let fixture = AppFixture::open();
    fixture.import_roster(
        "code,status,last_name,Action,Action Start Date,Action End Date\n\
         WV-MDR-1,Active,Lee,Suspension,2026-02-01,2026-06-01\n",
    );
    let answers = [YEAR, DAY - YEAR].map(|seconds| {
        fixture.after(seconds);
        fixture.license_answers()
    });
    assert_eq!(answers, ["ACTIVE good", "404 review"]);
}

#[test]
fn a_token_of_one_day_lasts_one_day_even_if_the_clock_was_ahead_when_it_was_made() {
    let fixture = AppFixture::new(Config::default());
    fixture.restate(1, "ACTIVE", "");
    fixture.time.advance(YEAR);
    let request = ManageRequest::AddToken {
        org: fixture.add_org(),
        scope: None,
        label: None,
        days: Some(1),
    };
    fixture.manage(request);
    fixture.after(-YEAR + 60);
    let token = StoredToken::every(&fixture.app.ledger.snapshot()).unwrap();
    let end = token[0].expires_at.unwrap().to_string();
    assert!(end.starts_with("2026-03-02T12:01"), "{end}");
}

#[test]
fn since_misses_nothing_whichever_clock_gave_the_time() {
    let fixture = AppFixture::new(Config::default());
    let told = || fixture.app.ledger.snapshot().time();
    fixture.restate(1, "ACTIVE", "");
    let before = told();
    fixture.time.advance(YEAR);
    fixture.restate(2, "ACTIVE", "");
    let during = told();
    fixture.time.advance(DAY - YEAR);
    fixture.restate(3, "ACTIVE", "");
    let after = told();
    fixture.time.advance(DAY);
    fixture.restate(4, "ACTIVE", "");
    assert_eq!(
        [before, during, after].map(|time| fixture.changed_since(time)),
        ["234", "234", "4"]
    );
}

#[test]
fn a_clock_that_is_behind_a_long_record_is_not_believed() {
    let fixture = AppFixture::new(Config::default());
    for number in 1..=4 {
        fixture.restate(number, "ACTIVE", "");
        fixture.time.advance(10 * DAY);
    }
    let told = fixture.app.ledger.snapshot().time();
    for (seconds_back, number) in [(35 * DAY, 5), (50 * YEAR, 6)] {
        fixture.time.advance(-seconds_back);
        fixture.restate(number, "ACTIVE", "");
        assert_eq!(
            fixture.license(number).last_stored.to_string(),
            "2026-03-31"
        );
    }
    assert_eq!(fixture.app.today().to_string(), "2026-03-31");
    assert_eq!(fixture.changed_since(told), "56");
}
