//! Filters, sorting, paging and the choice of attributes.

use fastrand::Rng;
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{harness::*, provisioner::*};

const WORDS: [&str; 4] = ["ab", "abc", "b", "Émile"];

struct Person {
    title: Option<&'static str>,
    /// Each one's type and value.
    emails: Vec<(&'static str, &'static str)>,
}

type Test<T> = Box<dyn Fn(&T) -> bool>;

fn comparison(random: &mut Rng) -> (String, Test<str>) {
    let (operator, word) = (
        ["eq", "co", "sw", "ew", "gt", "ge", "lt", "le"][random.usize(..8)],
        WORDS[random.usize(..4)],
    );
    let holds = move |own: &str| {
        let (own, word) = (own.to_lowercase(), word.to_lowercase());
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

fn invent(random: &mut Rng, depth: usize) -> (String, Test<Person>) {
    let ((text, holds), (other_text, other_holds)) = (comparison(random), comparison(random));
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
            let ((left, first), (right, second)) =
                (invent(random, depth - 1), invent(random, depth - 1));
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
    let (office, mut random) = (Office::new(), Rng::with_seed(3));
    let mut word = || WORDS[random.usize(..4)];
    let people: Vec<_> = (0..24)
        .map(|at| Person {
            title: (at % 5 > 0).then(&mut word),
            emails: (0..at % 3).map(|_| (word(), word())).collect(),
        })
        .collect();
    let as_user = |(at, person): (usize, &Person)| {
        let emails: Vec<_> = person
            .emails
            .iter()
            .map(|(kind, value)| json!({"type": kind, "value": value}))
            .collect();
        json!({"userName": at.to_string(), "userType": "Employee", "title": person.title, "emails": emails})
    };
    office.write(
        "staff.json",
        ndjson(&Vec::from_iter(people.iter().enumerate().map(as_user))),
    );
    office.run(&[
        "import",
        "--org",
        "00000000-0000-4000-8000-000000000000",
        "staff.json",
    ]);
    for _ in 0..2 {
        let server = office.open();
        for _ in 0..120 {
            let (filter, holds) = invent(&mut random, 3);
            let found = server
                .request(Method::GET, "/scim/v2/Users")
                .query(&[("filter", &filter)])
                .ask()
                .json;
            let expected: Vec<_> = (0..people.len())
                .filter(|&at| holds(&people[at]))
                .map(|at| at.to_string())
                .collect();
            assert_eq!(
                (
                    &found["totalResults"],
                    texts(&found["Resources"], "/userName")
                ),
                (&json!(expected.len()), expected),
                "{filter}"
            );
        }
        server.stop();
        std::fs::remove_dir_all(office.path("data/index")).unwrap();
    }
}

#[test]
fn results_are_sorted_paged_and_cut_to_what_is_asked() {
    let office = Office::new();
    let server = office.serve();
    let scim = Provisioner::new(&office, &server, "scim");
    let paths = [("cy", json!("a")), ("Al", Value::Null), ("bo", json!("B"))].map(|(name, title)| {
        scim.create(&json!({"userName": name, "userType": "Employee", "title": title, "emails": [{"value": "z"}, {"value": name, "primary": true}]}))
    });
    let desk = scim.create(&team("desk", &[&paths[0]]));
    scim.patch(
        &paths[0],
        json!({"op": "add", "path": "active", "value": true}),
    );
    let made = scim.get(&desk).json["meta"]["created"].clone();
    for (endpoint, parameters, names) in [
        ("Users", json!({}), "cy Al bo"),
        ("Users", json!({"startIndex": 2, "count": 1}), "Al"),
        ("Users", json!({"startIndex": -4, "count": -1}), ""),
        ("Users", json!({"sortBy": "title"}), "cy bo Al"),
        (
            "Users",
            json!({"sortBy": "userName", "sortOrder": "descending", "startIndex": 2}),
            "bo Al",
        ),
        ("Users", json!({"sortBy": "emails"}), "Al bo cy"),
        (
            "Users",
            json!({"filter": format!("meta.lastModified gt {made}")}),
            "cy",
        ),
        (
            "Users",
            json!({"filter": "title ne \"a\" and active eq null"}),
            "Al bo",
        ),
        (
            "Users",
            json!({"filter": format!("groups eq \"{}\"", id_in(&desk))}),
            "cy",
        ),
        (
            "Groups",
            json!({"filter": format!("members[value eq \"{}\"]", id_in(&paths[0]))}),
            "desk",
        ),
        (
            "",
            json!({"filter": "userName sw \"b\" or organizationType pr"}),
            "bo desk",
        ),
        (
            "",
            json!({"filter": "meta.resourceType eq \"Group\""}),
            "desk",
        ),
    ] {
        assert_eq!(
            scim.find(endpoint, parameters.clone()),
            names,
            "{parameters}"
        );
    }
    for filter in [
        "title",
        "titel pr",
        "title eq",
        "(title pr",
        "active gt true",
        "name eq \"x\"",
        "meta.created gt \"soon\"",
        "title pr title pr",
    ] {
        assert_eq!(
            refusal(scim.get(&format!("Users?filter={filter}"))),
            "400 invalidFilter",
            "{filter}"
        );
    }
    let only = scim
        .get(&format!("{}?attributes=emails.value", paths[1]))
        .json;
    assert_eq!(
        (only.as_object().unwrap().len(), &only["emails"]),
        (3, &json!([{"value": "z"}, {"value": "Al"}]))
    );
    let without = scim
        .get(&format!("{desk}?excludedAttributes=members,id&embed=true"))
        .json;
    assert!(
        without["members"].is_null()
            && without["id"].is_string()
            && without["displayName"] == "desk"
    );
}
