//! Compares the server's answers to random searches with those of a naive model.
//!
//! The searches come from proptest, so a failing one shrinks. The data comes from a seeded
//! generator and does not shrink, because each smaller directory would need a new server.

use std::{cell::Cell, cmp::Reverse, collections::BTreeMap, iter::successors};

use fastrand::Rng;
use proptest::{collection::vec, prelude::*, sample::select, strategy::Union};
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{harness::*, random::check_random_cases};

const SEED: u64 = 11;
const RESTARTS: u64 = 4;
const SEARCHES_PER_RESTART: u32 = 60;
/// Locations and roles have the ids below this number.
const IDS: u8 = 90;
/// Locations have the type codes below this number.
const TYPE_CODES: u8 = 4;
/// The most references that one search parameter follows.
const DEEPEST_CHAIN: u8 = 3;
/// Names are made of these few letters, so that they often match apart from case or accent.
const LETTERS: &[char] = &['a', 'b', 'B', 'é', 'e'];
const DATE_PREFIXES: &[&str] = &["eq", "ne", "gt", "lt", "ge", "le", "sa", "eb"];

/// The model of a Location.
struct Place {
    name: Option<String>,
    aliases: Vec<String>,
    type_codes: Vec<u8>,
    parent: Option<u8>,
}

/// The model of a PractitionerRole.
struct Role {
    years: Option<Years>,
    places: Vec<u8>,
}

/// A period of whole years, which includes both ends.
#[derive(Clone, Copy)]
struct Years {
    start: u16,
    end: u16,
}

/// What the server should hold, by id. A reference may point to a place that does not exist.
#[derive(Default)]
struct Model {
    places: BTreeMap<u8, Place>,
    roles: BTreeMap<u8, Role>,
}

/// One parameter of a search for Locations.
#[derive(Clone, Debug)]
enum PlaceCriterion {
    NameStartsWith(String),
    NameContains(String),
    NameIs(String),
    TypeIsEither(u8, u8),
    TypeIsNot(u8),
    ParentIsMissing(bool),
    Below(u8),
    Parent(Box<PlaceCriterion>),
    HasRole(Box<RoleCriterion>),
}

/// One parameter of a search for PractitionerRoles.
#[derive(Clone, Debug)]
enum RoleCriterion {
    Date { prefix: &'static str, year: u16 },
    AtPlace(Box<PlaceCriterion>),
}

/// A search, all of whose criteria must match.
#[derive(Clone, Debug)]
enum Search {
    Places(Vec<PlaceCriterion>),
    Roles(Vec<RoleCriterion>),
}

/// Removes case and accents, as a string search does.
fn normalize(text: &str) -> String {
    text.to_lowercase().replace('é', "e")
}

fn random_word(random: &mut Rng) -> String {
    (0..random.usize(1..4))
        .map(|_| random.choice(LETTERS).unwrap())
        .collect()
}

fn up_to_two<T>(random: &mut Rng, make: fn(&mut Rng) -> T) -> Vec<T> {
    (0..random.u8(0..3)).map(|_| make(random)).collect()
}

fn random_id(random: &mut Rng) -> u8 {
    random.u8(0..IDS)
}

fn place_reference(id: &u8) -> Value {
    json!({"reference": format!("Location/{id}")})
}

impl Place {
    fn random(random: &mut Rng) -> Self {
        Self {
            parent: random.bool().then(|| random_id(random)),
            name: up_to_two(random, random_word).pop(),
            aliases: up_to_two(random, random_word),
            type_codes: up_to_two(random, |random| random.u8(0..TYPE_CODES)),
        }
    }

    fn to_resource(&self, id: u8) -> Value {
        let concept =
            |code: &u8| json!({"coding": [{"system": "urn:k", "code": code.to_string()}]});
        json!({
            "resourceType": "Location",
            "id": id.to_string(),
            "name": self.name,
            "alias": self.aliases,
            "type": self.type_codes.iter().map(concept).collect::<Value>(),
            "partOf": self.parent.as_ref().map(place_reference),
        })
    }

    /// Returns what `_sort=name` goes by: the name, or else the least alias.
    fn sort_name(&self) -> Option<String> {
        match &self.name {
            Some(name) => Some(normalize(name)),
            None => self.aliases.iter().map(|alias| normalize(alias)).min(),
        }
    }
}

impl Role {
    fn random(random: &mut Rng) -> Self {
        let start = random.u16(2000..2006);
        let years = random.bool().then(|| Years {
            start,
            end: start + random.u16(0..3),
        });
        Self {
            years,
            places: up_to_two(random, random_id),
        }
    }

    fn to_resource(&self, id: u8) -> Value {
        let period = self
            .years
            .map(|years| json!({"start": years.start.to_string(), "end": years.end.to_string()}));
        json!({
            "resourceType": "PractitionerRole",
            "id": id.to_string(),
            "period": period,
            "location": self.places.iter().map(place_reference).collect::<Value>(),
        })
    }
}

impl Years {
    /// Compares the period with a year, as FHIR defines each prefix of a date search.
    fn matches(self, prefix: &str, year: u16) -> bool {
        let is_equal = self.start == year && self.end == year;
        match prefix {
            "eq" => is_equal,
            "ne" => !is_equal,
            "gt" => self.end > year,
            "lt" => self.start < year,
            "ge" => self.end > year || is_equal,
            "le" => self.start < year || is_equal,
            "sa" => self.start > year,
            "eb" => self.end < year,
            _ => panic!("{prefix} is not a date prefix"),
        }
    }
}

impl Model {
    /// Replaces the place and the role of about a third of the ids, and returns them as resources.
    fn change(&mut self, random: &mut Rng) -> Vec<Value> {
        let mut resources = Vec::new();
        for id in 0..IDS {
            if random.u8(0..3) != 0 {
                continue;
            }
            let place = Place::random(random);
            resources.push(place.to_resource(id));
            self.places.insert(id, place);

            let role = Role::random(random);
            resources.push(role.to_resource(id));
            self.roles.insert(id, role);
        }
        resources
    }

    /// Walks up from a place. The walk is cut off, because parents can form a circle.
    fn ancestors(&self, place: &Place) -> impl Iterator<Item = u8> {
        successors(place.parent, |id| self.places.get(id)?.parent).take(IDS.into())
    }
}

impl PlaceCriterion {
    /// Generates criteria that follow at most `depth` references. Each variant is equally likely.
    fn strategy(depth: u8) -> BoxedStrategy<Self> {
        let word = || vec(select(LETTERS), 1..4).prop_map(String::from_iter);
        let mut variants = vec![
            word().prop_map(Self::NameStartsWith).boxed(),
            word().prop_map(Self::NameContains).boxed(),
            word().prop_map(Self::NameIs).boxed(),
            (0..TYPE_CODES, 0..TYPE_CODES)
                .prop_map(|(one, other)| Self::TypeIsEither(one, other))
                .boxed(),
            (0..TYPE_CODES).prop_map(Self::TypeIsNot).boxed(),
            any::<bool>().prop_map(Self::ParentIsMissing).boxed(),
            (0..IDS).prop_map(Self::Below).boxed(),
        ];
        if depth > 0 {
            let of_parent = Self::strategy(depth - 1).prop_map(Box::new);
            let of_role = RoleCriterion::strategy(depth - 1).prop_map(Box::new);
            variants.push(of_parent.prop_map(Self::Parent).boxed());
            variants.push(of_role.prop_map(Self::HasRole).boxed());
        }
        Union::new(variants).boxed()
    }

    fn parameter(&self) -> String {
        match self {
            Self::NameStartsWith(text) => format!("name={text}"),
            Self::NameContains(text) => format!("name:contains={text}"),
            Self::NameIs(text) => format!("name:exact={text}"),
            Self::TypeIsEither(one, other) => format!("type={one},urn:k|{other}"),
            Self::TypeIsNot(code) => format!("type:not={code}"),
            Self::ParentIsMissing(is_missing) => format!("partof:missing={is_missing}"),
            Self::Below(ancestor) => format!("partof:below=Location/{ancestor}"),
            Self::Parent(inner) => format!("partof.{}", inner.parameter()),
            Self::HasRole(inner) => format!("_has:PractitionerRole:location:{}", inner.parameter()),
        }
    }

    fn matches(&self, model: &Model, id: u8) -> bool {
        let Some(place) = model.places.get(&id) else {
            return false;
        };
        let mut names = place.name.iter().chain(&place.aliases);
        match self {
            Self::NameStartsWith(text) => {
                names.any(|name| normalize(name).starts_with(&normalize(text)))
            }
            Self::NameContains(text) => {
                names.any(|name| normalize(name).contains(&normalize(text)))
            }
            Self::NameIs(text) => names.any(|name| name == text),
            Self::TypeIsEither(one, other) => {
                place.type_codes.contains(one) || place.type_codes.contains(other)
            }
            Self::TypeIsNot(code) => !place.type_codes.contains(code),
            Self::ParentIsMissing(is_missing) => place.parent.is_none() == *is_missing,
            Self::Below(ancestor) => model.ancestors(place).any(|id| id == *ancestor),
            Self::Parent(inner) => place
                .parent
                .is_some_and(|parent| inner.matches(model, parent)),
            Self::HasRole(inner) => model
                .roles
                .values()
                .any(|role| role.places.contains(&id) && inner.matches(model, role)),
        }
    }
}

impl RoleCriterion {
    /// Generates criteria that follow at most `depth` references. Each variant is equally likely.
    fn strategy(depth: u8) -> BoxedStrategy<Self> {
        let date = (select(DATE_PREFIXES), 2000..2008_u16)
            .prop_map(|(prefix, year)| Self::Date { prefix, year });
        if depth == 0 {
            return date.boxed();
        }
        let of_place = PlaceCriterion::strategy(depth - 1).prop_map(Box::new);
        prop_oneof![date, of_place.prop_map(Self::AtPlace)].boxed()
    }

    fn parameter(&self) -> String {
        match self {
            Self::Date { prefix, year } => format!("date={prefix}{year}"),
            Self::AtPlace(inner) => format!("location.{}", inner.parameter()),
        }
    }

    fn matches(&self, model: &Model, role: &Role) -> bool {
        match self {
            Self::Date { prefix, year } => {
                role.years.is_some_and(|years| years.matches(prefix, *year))
            }
            Self::AtPlace(inner) => role.places.iter().any(|&id| inner.matches(model, id)),
        }
    }
}

impl Search {
    /// Generates searches with one or two criteria.
    fn strategy() -> impl Strategy<Value = Self> {
        prop_oneof![
            vec(PlaceCriterion::strategy(DEEPEST_CHAIN), 1..3).prop_map(Self::Places),
            vec(RoleCriterion::strategy(DEEPEST_CHAIN), 1..3).prop_map(Self::Roles),
        ]
    }

    /// Returns the query, with pages small enough that most answers have several.
    fn query(&self) -> String {
        match self {
            Self::Places(criteria) => {
                let parameters: Vec<_> = criteria.iter().map(PlaceCriterion::parameter).collect();
                format!("Location?_sort=name,-_id&{}&_count=9", parameters.join("&"))
            }
            Self::Roles(criteria) => {
                let parameters: Vec<_> = criteria.iter().map(RoleCriterion::parameter).collect();
                format!(
                    "PractitionerRole?_sort=-_id&{}&_count=9",
                    parameters.join("&")
                )
            }
        }
    }

    /// Returns the ids that the server should find, in the order that the query asks for.
    fn expected_ids(&self, model: &Model) -> Vec<String> {
        let mut ids = Vec::new();
        match self {
            Self::Places(criteria) => {
                for &id in model.places.keys() {
                    if criteria
                        .iter()
                        .all(|criterion| criterion.matches(model, id))
                    {
                        ids.push(id);
                    }
                }
                ids.sort_by_key(|id| {
                    let name = model.places[id].sort_name();
                    // Places without a name come last.
                    (name.is_none(), name, Reverse(id.to_string()))
                });
            }
            Self::Roles(criteria) => {
                for (&id, role) in &model.roles {
                    if criteria
                        .iter()
                        .all(|criterion| criterion.matches(model, role))
                    {
                        ids.push(id);
                    }
                }
                ids.sort_by_key(|id| Reverse(id.to_string()));
            }
        }
        ids.iter().map(u8::to_string).collect()
    }
}

#[test]
fn searches_agree_with_a_naive_evaluator() {
    let office = Office::new();
    let mut model = Model::default();
    let mut random = Rng::with_seed(SEED);
    let searches = Search::strategy();
    let matched = Cell::new(0);
    for restart in 0..RESTARTS {
        // One import goes to disk and one stays in memory.
        office.import_resources(&model.change(&mut random));
        let server = office.open();
        office.import_resources(&model.change(&mut random));
        for id in up_to_two(&mut random, random_id) {
            server
                .request(Method::DELETE, &format!("/fhir/Location/{id}"))
                .ask();
            model.places.remove(&id);
        }
        check_random_cases(SEED + restart, SEARCHES_PER_RESTART, &searches, |search| {
            let query = search.query();
            let expected = search.expected_ids(&model);
            prop_assert_eq!(server.find(&query), expected.join(" "), "{}", query);
            matched.set(matched.get() + expected.len());
            Ok(())
        });
    }
    // Searches that find nothing would agree too easily.
    assert!(matched.get() > 1_000);
}
