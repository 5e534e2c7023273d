//! Exclusions that end and lists that go stale, on a clock that jumps. It starts at noon on
//! 2026-03-01.

use super::*;
use crate::services::import::{FileKind, ImportOptions};

const DAY: i64 = 86_400;
const STANDING: &str = "/fhir/Practitioner/npi-2900009012/$standing";
const FEDERAL_HEADINGS: &str = "LASTNAME,FIRSTNAME,BUSNAME,NPI,STATE,EXCLTYPE,EXCLDATE,REINDATE";

fn fixture_with_a_doctor() -> AppFixture {
    let fixture = AppFixture::open();
    fixture.import_roster("code,status,last_name,npi\nWV-MDR-1,Active,Lee,2900009012\n");
    fixture
}

#[test]
fn an_exclusion_ends_after_its_last_day() {
    let fixture = fixture_with_a_doctor();
    let options = ImportOptions {
        kind: Some(FileKind::Exclusions),
        state: Some("OH".into()),
        ..ImportOptions::default()
    };
    fixture.import_with(
        "Name,NPI,End Date\nAnn Lee,2900009012,2026-03-02\n",
        &options,
    );
    let barred = || fixture.get("/fhir/Practitioner?standing=barred").1["total"].take();
    fixture.after(DAY);
    assert_eq!(barred(), 1);
    fixture.after(DAY);
    assert_eq!(barred(), 0);
}

#[test]
fn a_list_goes_stale_unless_supplements_follow_it_without_a_break() {
    let fixture = fixture_with_a_doctor();
    let is_stale = || fixture.get(STANDING).1.to_string().contains("OUT OF DATE");
    let supplement = |day| {
        fixture.import_roster(&format!(
            "{FEDERAL_HEADINGS}\nORSK,ADA,,,WV,1128b4,{day},\n"
        ));
    };
    fixture.import_roster(&format!(
        "{FEDERAL_HEADINGS}\nAMES,ED,,,WV,1128b4,20100120,\nCOLE,JO,,,OH,1128b4,20251220,\n"
    ));
    fixture.after(4 * DAY);
    assert!(!is_stale());
    fixture.after(DAY);
    assert!(is_stale());
    supplement("20260220");
    assert!(is_stale());
    supplement("20260120");
    assert!(!is_stale());
}
