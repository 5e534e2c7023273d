//! Random data and random searches, against an evaluator too plain to be wrong.

use std::collections::BTreeMap;

use fastrand::Rng;
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::harness::*;

const IDS: u8 = 90;

#[derive(Clone)]
struct Place {
    name: Option<String>,
    aliases: Vec<String>,
    kinds: Vec<u8>,
    parent: Option<u8>,
}

struct Role {
    years: Option<(u16, u16)>,
    places: Vec<u8>,
}

#[derive(Default)]
struct World {
    places: BTreeMap<u8, Place>,
    roles: BTreeMap<u8, Role>,
}

/// A parameter, and whether the resource with an id fits it.
type Criterion = (String, Box<dyn Fn(&World, u8) -> bool>);

fn word(random: &mut Rng) -> String {
    (0..random.usize(1..4))
        .map(|_| random.choice(['a', 'b', 'B', 'é', 'e']).unwrap())
        .collect()
}

fn plain(text: &str) -> String {
    text.to_lowercase().replace('é', "e")
}

fn some<T>(random: &mut Rng, make: fn(&mut Rng) -> T) -> Vec<T> {
    (0..random.u8(0..3)).map(|_| make(random)).collect()
}

fn change(world: &mut World, random: &mut Rng) -> Vec<Value> {
    let mut resources = Vec::new();
    let reference = |id: &u8| json!({"reference": format!("Location/{id}")});
    for id in (0..IDS)
        .filter(|_| random.u8(0..3) == 0)
        .collect::<Vec<_>>()
    {
        let parent = random.bool().then(|| random.u8(0..IDS));
        let place = Place {
            name: some(random, word).pop(),
            aliases: some(random, word),
            kinds: some(random, |r| r.u8(0..4)),
            parent,
        };
        let kinds: Vec<_> = place
            .kinds
            .iter()
            .map(|kind| json!({"coding": [{"system": "urn:k", "code": kind.to_string()}]}))
            .collect();
        resources.push(json!({
            "resourceType": "Location",
            "id": id.to_string(),
            "name": place.name,
            "alias": place.aliases,
            "type": kinds,
            "partOf": parent.as_ref().map(reference),
        }));
        world.places.insert(id, place);

        let start = random.u16(2000..2006);
        let role = Role {
            years: random.bool().then(|| (start, start + random.u16(0..3))),
            places: some(random, |r| r.u8(0..IDS)),
        };
        let period = role
            .years
            .map(|(start, end)| json!({"start": start.to_string(), "end": end.to_string()}));
        resources.push(json!({
            "resourceType": "PractitionerRole",
            "id": id.to_string(),
            "period": period,
            "location": role.places.iter().map(reference).collect::<Value>(),
        }));
        world.roles.insert(id, role);
    }
    resources
}

fn place_criterion(random: &mut Rng, depth: u8) -> Criterion {
    let text = word(random);
    let [one, two] = [(); 2].map(|()| random.u8(0..4));
    let other = random.u8(0..IDS);
    let own = |query: String, test: Box<dyn Fn(&Place) -> bool>| -> Criterion {
        (
            query,
            Box::new(move |world, id| world.places.get(&id).is_some_and(&test)),
        )
    };
    let named = |modifier: &str, test: fn(&str, &str) -> bool| {
        let text = text.clone();
        own(
            format!("name{modifier}={text}"),
            Box::new(move |place| {
                place
                    .name
                    .iter()
                    .chain(&place.aliases)
                    .any(|name| test(name, &text))
            }),
        )
    };
    match random.u8(0..if depth == 0 { 7 } else { 9 }) {
        0 => named("", |name, text| plain(name).starts_with(&plain(text))),
        1 => named(":contains", |name, text| plain(name).contains(&plain(text))),
        2 => named(":exact", |name, text| name == text),
        3 => own(
            format!("type={one},urn:k|{two}"),
            Box::new(move |place| place.kinds.contains(&one) || place.kinds.contains(&two)),
        ),
        4 => own(
            format!("type:not={one}"),
            Box::new(move |place| !place.kinds.contains(&one)),
        ),
        5 => own(
            format!("partof:missing={}", one < 2),
            Box::new(move |place| place.parent.is_none() == (one < 2)),
        ),
        6 => {
            let is_below = move |world: &World, id| {
                let parent = |id: &u8| world.places.get(id)?.parent;
                std::iter::successors(parent(&id), parent)
                    .take(IDS.into())
                    .any(|ancestor| ancestor == other)
            };
            (format!("partof:below=Location/{other}"), Box::new(is_below))
        }
        7 => {
            let (query, fits) = place_criterion(random, depth - 1);
            (
                format!("partof.{query}"),
                Box::new(move |world, id| {
                    world
                        .places
                        .get(&id)
                        .and_then(|place| place.parent)
                        .is_some_and(|parent| fits(world, parent))
                }),
            )
        }
        _ => {
            let (query, fits) = role_criterion(random, depth - 1);
            let has = move |world: &World, id| {
                world.places.contains_key(&id)
                    && world
                        .roles
                        .iter()
                        .any(|(&own, role)| role.places.contains(&id) && fits(world, own))
            };
            (
                format!("_has:PractitionerRole:location:{query}"),
                Box::new(has),
            )
        }
    }
}

fn role_criterion(random: &mut Rng, depth: u8) -> Criterion {
    if depth > 0 && random.bool() {
        let (query, fits) = place_criterion(random, depth - 1);
        return (
            format!("location.{query}"),
            Box::new(move |world, id| {
                world.roles[&id]
                    .places
                    .iter()
                    .any(|&place| fits(world, place))
            }),
        );
    }
    let prefix = random
        .choice(["eq", "ne", "gt", "lt", "ge", "le", "sa", "eb"])
        .unwrap();
    let year = random.u16(2000..2008);
    let fits = move |(start, end): (u16, u16)| match prefix {
        "eq" => (start, end) == (year, year),
        "ne" => (start, end) != (year, year),
        "gt" => end > year,
        "lt" => start < year,
        "ge" => end > year || (start, end) == (year, year),
        "le" => start < year || (start, end) == (year, year),
        "sa" => start > year,
        _ => end < year,
    };
    (
        format!("date={prefix}{year}"),
        Box::new(move |world, id| world.roles[&id].years.is_some_and(fits)),
    )
}

#[test]
fn searches_agree_with_a_naive_evaluator() {
    let office = Office::new();
    let mut world = World::default();
    let mut random = Rng::with_seed(11);
    let mut matched = 0;
    for _restart in 0..4 {
        // One import goes to disk and one stays in memory.
        office.import_resources(&change(&mut world, &mut random));
        let server = office.open();
        office.import_resources(&change(&mut world, &mut random));
        for id in some(&mut random, |r| r.u8(0..IDS)) {
            server
                .request(Method::DELETE, &format!("/fhir/Location/{id}"))
                .ask();
            world.places.remove(&id);
        }
        for _ in 0..60 {
            let is_place = random.bool();
            let criteria: Vec<_> = (0..random.u8(1..3))
                .map(|_| {
                    if is_place {
                        place_criterion(&mut random, 3)
                    } else {
                        role_criterion(&mut random, 3)
                    }
                })
                .collect();
            let ids: Vec<_> = if is_place {
                world.places.keys().collect()
            } else {
                world.roles.keys().collect()
            };
            let mut expected: Vec<_> = ids
                .into_iter()
                .filter(|&&id| criteria.iter().all(|(_, fits)| fits(&world, id)))
                .collect();
            expected.sort_by_key(|id| {
                let name = world.places.get(id).filter(|_| is_place).and_then(|place| {
                    place.name.as_deref().map(plain).or(place
                        .aliases
                        .iter()
                        .map(|alias| plain(alias))
                        .min())
                });
                (name.is_none(), name, std::cmp::Reverse(id.to_string()))
            });
            let parameters = criteria
                .iter()
                .map(|(query, _)| query.as_str())
                .collect::<Vec<_>>()
                .join("&");
            let query = format!(
                "{}&{parameters}&_count=9",
                if is_place {
                    "Location?_sort=name,-_id"
                } else {
                    "PractitionerRole?_sort=-_id"
                }
            );
            assert_eq!(
                server.find(&query),
                expected
                    .iter()
                    .map(|id| id.to_string())
                    .collect::<Vec<_>>()
                    .join(" "),
                "{query}"
            );
            matched += expected.len();
        }
    }
    assert!(matched > 1_000);
}
