//! Exclusion lists, and screening staff against them.

mod cases;
mod decisions;
mod endings;
mod layouts;
mod lists;
mod names;
mod staff_lists;

use serde_json::Value;

use crate::support::harness::*;

const CASES: &str = "screening-cases";

/// An office with the sample federal list and a roster of four physicians.
fn loaded_office() -> Office {
    let office = Office::with_lasting_lists();
    for name in ["base_leie.csv", "base_roster.csv"] {
        let ran = office.import_fixture(&format!("{CASES}/{name}"), &["--state", "WV"]);
        assert_eq!(ran.code, 0, "{}", ran.out);
    }
    office
}

fn import_list(office: &Office, state: &str, content: &str, flags: &[&str]) -> Ran {
    office.write("list.csv", content);
    let command = [
        "import",
        "list.csv",
        "--json",
        "--kind",
        "exclusions",
        "--state",
        state,
    ];
    office.run(&[&command, flags].concat())
}

/// Screens a staff list, and returns its people in the list's order.
fn screen(office: &Office, staff: &str) -> Vec<Value> {
    office.write("staff.csv", staff);
    people_of(&office.check("staff.csv"))
}

fn people_of(report: &Value) -> Vec<Value> {
    report["screening"]["people"].as_array().unwrap().clone()
}

/// Gives "clear" for each person who is, and the standing of each who needs attention.
fn outcomes(people: &[Value]) -> Vec<&str> {
    let mut outcomes = Vec::new();
    for person in people {
        let outcome = if person["result"] == "clear" {
            &person["result"]
        } else {
            &person["assessment"]["standing"]
        };
        outcomes.push(outcome.as_str().unwrap());
    }
    outcomes
}

fn standing(office: &Office, provider: &str) -> String {
    office.check(provider)["standing"].as_str().unwrap().into()
}
