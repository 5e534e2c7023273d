//! Random filters, whose results from the index are compared with a plain evaluation.

use fastrand::Rng;
use proptest::{prelude::*, sample::select};
use reqwest::Method;
use serde_json::json;

use crate::support::{harness::*, random::check_random_cases};

const WORDS: [&str; 4] = ["ab", "abc", "b", "Émile"];
const OPERATORS: [&str; 8] = ["eq", "co", "sw", "ew", "gt", "ge", "lt", "le"];
const BUILT_IN_ORG: &str = "00000000-0000-4000-8000-000000000000";

struct StaffEntry {
    title: Option<&'static str>,
    /// The type and the value of each address.
    emails: Vec<(&'static str, &'static str)>,
}

#[derive(Clone, Copy, Debug)]
struct Comparison {
    operator: &'static str,
    word: &'static str,
}

impl Comparison {
    fn text(self) -> String {
        format!("{} \"{}\"", self.operator, self.word.to_uppercase())
    }

    fn holds(self, value: &str) -> bool {
        let value = value.to_lowercase();
        let word = self.word.to_lowercase();
        match self.operator {
            "eq" => value == word,
            "co" => value.contains(&word),
            "sw" => value.starts_with(&word),
            "ew" => value.ends_with(&word),
            "gt" => value > word,
            "ge" => value >= word,
            "lt" => value < word,
            _ => value <= word,
        }
    }
}

/// A filter that can be written as text, and also be evaluated without the server.
#[derive(Clone, Debug)]
enum StaffFilter {
    Title(Comparison),
    HasEmail,
    Email(Comparison),
    EmailOfType { kind: Comparison, value: Comparison },
    EmailNotOfType(Comparison),
    Not(Box<Self>),
    And(Box<Self>, Box<Self>),
    Or(Box<Self>, Box<Self>),
}

impl StaffFilter {
    fn text(&self) -> String {
        match self {
            Self::Title(title) => format!("title {}", title.text()),
            Self::HasEmail => "emails pr".into(),
            Self::Email(value) => format!("emails {}", value.text()),
            Self::EmailOfType { kind, value } => {
                format!("emails[type {}].value {}", kind.text(), value.text())
            }
            Self::EmailNotOfType(kind) => format!("emails[not (type {})]", kind.text()),
            Self::Not(inner) => format!("not ({})", inner.text()),
            Self::And(left, right) => format!("({}) and ({})", left.text(), right.text()),
            Self::Or(left, right) => format!("{} or {}", left.text(), right.text()),
        }
    }

    fn holds(&self, person: &StaffEntry) -> bool {
        let mut emails = person.emails.iter();
        match self {
            Self::Title(title) => person.title.is_some_and(|own| title.holds(own)),
            Self::HasEmail => !person.emails.is_empty(),
            Self::Email(value) => emails.any(|(_, own)| value.holds(own)),
            Self::EmailOfType { kind, value } => {
                emails.any(|(own_kind, own_value)| kind.holds(own_kind) && value.holds(own_value))
            }
            Self::EmailNotOfType(kind) => emails.any(|(own, _)| !kind.holds(own)),
            Self::Not(inner) => !inner.holds(person),
            Self::And(left, right) => left.holds(person) && right.holds(person),
            Self::Or(left, right) => left.holds(person) || right.holds(person),
        }
    }
}

fn any_comparison() -> impl Strategy<Value = Comparison> {
    (select(&OPERATORS[..]), select(&WORDS[..]))
        .prop_map(|(operator, word)| Comparison { operator, word })
}

fn any_filter() -> impl Strategy<Value = StaffFilter> {
    let simple = prop_oneof![
        any_comparison().prop_map(StaffFilter::Title),
        Just(StaffFilter::HasEmail),
        any_comparison().prop_map(StaffFilter::Email),
        (any_comparison(), any_comparison())
            .prop_map(|(kind, value)| StaffFilter::EmailOfType { kind, value }),
        any_comparison().prop_map(StaffFilter::EmailNotOfType),
    ];
    simple.prop_recursive(3, 15, 2, |inner| {
        let part = inner.prop_map(Box::new);
        let pair = (part.clone(), part.clone());
        prop_oneof![
            part.prop_map(StaffFilter::Not),
            pair.clone()
                .prop_map(|(left, right)| StaffFilter::And(left, right)),
            pair.prop_map(|(left, right)| StaffFilter::Or(left, right)),
        ]
    })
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
    for seed in [3, 4] {
        let server = office.open();
        check_random_cases(seed, 120, &any_filter(), |filter| {
            let text = filter.text();
            let request = server.request(Method::GET, "/scim/v2/Users");
            let found = request.query(&[("filter", &text)]).ask().json;
            let expected: Vec<_> = (0..people.len())
                .filter(|&index| filter.holds(&people[index]))
                .map(|index| index.to_string())
                .collect();
            prop_assert_eq!(&found["totalResults"], expected.len(), "{}", text);
            prop_assert_eq!(
                texts(&found["Resources"], "/userName"),
                expected,
                "{}",
                text
            );
            Ok(())
        });
        server.stop();
        std::fs::remove_dir_all(office.path("data/index")).unwrap();
    }
}
