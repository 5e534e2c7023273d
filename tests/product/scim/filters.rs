//! Random filters, whose results from the index are compared with a plain evaluation.

use fastrand::Rng;
use reqwest::Method;
use serde_json::json;

use crate::support::harness::*;

const WORDS: [&str; 4] = ["ab", "abc", "b", "Émile"];
const OPERATORS: [&str; 8] = ["eq", "co", "sw", "ew", "gt", "ge", "lt", "le"];
const BUILT_IN_ORG: &str = "00000000-0000-4000-8000-000000000000";

struct StaffEntry {
    title: Option<&'static str>,
    /// The type and the value of each address.
    emails: Vec<(&'static str, &'static str)>,
}

type Predicate<T> = Box<dyn Fn(&T) -> bool>;

/// Returns a random operator and value as text, with a function that does the same test.
fn random_comparison(random: &mut Rng) -> (String, Predicate<str>) {
    let operator = OPERATORS[random.usize(..OPERATORS.len())];
    let word = WORDS[random.usize(..WORDS.len())];
    let holds = move |own: &str| {
        let own = own.to_lowercase();
        let word = word.to_lowercase();
        match operator {
            "eq" => own == word,
            "co" => own.contains(&word),
            "sw" => own.starts_with(&word),
            "ew" => own.ends_with(&word),
            "gt" => own > word,
            "ge" => own >= word,
            "lt" => own < word,
            _ => own <= word,
        }
    };
    (
        format!("{operator} \"{}\"", word.to_uppercase()),
        Box::new(holds),
    )
}

/// Returns a random filter that nests at most `depth` deep, with a function that does the same.
fn random_filter(random: &mut Rng, depth: usize) -> (String, Predicate<StaffEntry>) {
    let (text, holds) = random_comparison(random);
    let (other_text, other_holds) = random_comparison(random);
    match random.usize(..if depth == 0 { 5 } else { 10 }) {
        0 => (
            format!("title {text}"),
            Box::new(move |person| person.title.is_some_and(&holds)),
        ),
        1 => (
            "emails pr".into(),
            Box::new(|person| !person.emails.is_empty()),
        ),
        2 => (
            format!("emails {text}"),
            Box::new(move |person| person.emails.iter().any(|(_, value)| holds(value))),
        ),
        3 => (
            format!("emails[type {text}].value {other_text}"),
            Box::new(move |person| {
                person
                    .emails
                    .iter()
                    .any(|(kind, value)| holds(kind) && other_holds(value))
            }),
        ),
        4 => (
            format!("emails[not (type {text})]"),
            Box::new(move |person| person.emails.iter().any(|(kind, _)| !holds(kind))),
        ),
        choice => {
            let (left, first) = random_filter(random, depth - 1);
            let (right, second) = random_filter(random, depth - 1);
            match choice {
                5 | 6 => (
                    format!("not ({left})"),
                    Box::new(move |person| !first(person)),
                ),
                7 => (
                    format!("({left}) and ({right})"),
                    Box::new(move |person| first(person) && second(person)),
                ),
                _ => (
                    format!("{left} or {right}"),
                    Box::new(move |person| first(person) || second(person)),
                ),
            }
        }
    }
}

#[test]
fn the_index_agrees_with_a_plain_reading_of_any_filter_also_when_rebuilt() {
    let office = Office::new();
    let mut random = Rng::with_seed(3);
    let mut word = || WORDS[random.usize(..4)];
    let people: Vec<_> = (0..24)
        .map(|index| StaffEntry {
            title: if index % 5 == 0 { None } else { Some(word()) },
            emails: (0..index % 3).map(|_| (word(), word())).collect(),
        })
        .collect();
    let as_user = |(index, person): (usize, &StaffEntry)| {
        let emails: Vec<_> = person
            .emails
            .iter()
            .map(|(kind, value)| json!({"type": kind, "value": value}))
            .collect();
        json!({
            "userName": index.to_string(),
            "userType": "Employee",
            "title": person.title,
            "emails": emails,
        })
    };
    office.write(
        "staff.json",
        ndjson(&Vec::from_iter(people.iter().enumerate().map(as_user))),
    );
    office.run(&["import", "--org", BUILT_IN_ORG, "staff.json"]);
    // The first round ends by deleting the index, so the second runs on a rebuilt one.
    for _ in 0..2 {
        let server = office.open();
        for _ in 0..120 {
            let (filter, holds) = random_filter(&mut random, 3);
            let found = server
                .request(Method::GET, "/scim/v2/Users")
                .query(&[("filter", &filter)])
                .ask()
                .json;
            let expected: Vec<_> = (0..people.len())
                .filter(|&index| holds(&people[index]))
                .map(|index| index.to_string())
                .collect();
            assert_eq!(found["totalResults"], expected.len(), "{filter}");
            assert_eq!(
                texts(&found["Resources"], "/userName"),
                expected,
                "{filter}"
            );
        }
        server.stop();
        std::fs::remove_dir_all(office.path("data/index")).unwrap();
    }
}
