//! An invented state, written as the files a board and a directory would send, and imported like any others.

mod claims;
mod files;
mod fill;

pub use files::{ROSTER_FILE, TO_TRY};
pub use fill::begin_export;
use std::sync::LazyLock;

use fastrand::Rng;
use jiff::{ToSpan, civil::Date};
use serde::Deserialize;
use serde_json::json;

use crate::domain::{
    prior_auth,
    registry::{LicenseType, Npi},
};

pub const STATE_NAME: &str = "Westmark";
/// No real state's code, so that an invented license can never be taken for a real one.
const STATE_CODE: &str = "WM";
const PATIENT: &str = "WM-000001";
const PROVIDERS: usize = 3_000;
const PRACTICES: usize = 240;
/// The boards' words, with their shares in a thousand.
const STATUSES: [(&str, u32); 6] = [
    ("ACTIVE", 850),
    ("ACTIVE_WITH_RESTRICTIONS", 25),
    ("EXPIRED", 85),
    ("REVOKED", 12),
    ("DECEASED", 16),
    ("SUSPENDED", 12),
];

#[derive(Deserialize)]
struct Makings {
    given_names_female: String,
    given_names_male: String,
    family_names: String,
    streets: String,
    practice_kinds: Vec<String>,
    towns: Vec<Town>,
    professions: Vec<Profession>,
}

#[derive(Deserialize)]
struct Town {
    name: String,
    zip: String,
    latitude: f64,
    longitude: f64,
    share: u32,
}

#[derive(Deserialize)]
struct Profession {
    license_type: String,
    credential: String,
    suffix: String,
    board: String,
    share: u32,
    /// NUCC code and plain name.
    specialties: Vec<(String, String)>,
}

static MAKINGS: LazyLock<Makings> = LazyLock::new(|| {
    toml::from_str(include_str!("../../../assets/demo.toml"))
        .expect("a test reads this compiled-in file")
});

struct Practice {
    name: String,
    npi: Npi,
    street: String,
    town: &'static Town,
    phone: String,
    position: (f64, f64),
}

struct Provider {
    given: &'static str,
    family: &'static str,
    gender: &'static str,
    npi: Npi,
    profession: &'static Profession,
    specialty: &'static (String, String),
    practice: usize,
    number: String,
    status: &'static str,
    issued: Date,
    expires: Date,
    updated: Date,
}

pub struct State {
    practices: Vec<Practice>,
    providers: Vec<Provider>,
}

pub fn license_types() -> impl Iterator<Item = LicenseType> {
    MAKINGS.professions.iter().map(|profession| {
        LicenseType::in_state(STATE_CODE, &profession.license_type, &profession.credential)
    })
}

impl State {
    /// The same people every time, with dates that follow `today`.
    pub fn invent(today: Date) -> Self {
        let mut random = Rng::with_seed(1);
        Self {
            practices: (0..PRACTICES)
                .map(|at| Practice::invent(at, &mut random))
                .collect(),
            providers: (0..PROVIDERS)
                .map(|at| Provider::invent(at, today, &mut random))
                .collect(),
        }
    }

    /// A bed for a provider in good standing, which is granted, the same for a barred one, and oxygen, which both pend.
    pub fn requests(&self) -> [serde_json::Value; 3] {
        [(0, "E0250"), (3, "E0250"), (0, "E0424")].map(|(at, code)| {
            prior_auth::example_request(PATIENT, self.providers[at].npi.as_str(), code)
        })
    }

    /// A practice as H-SCIM, with a clinician in good standing, a barred one, and a receptionist.
    pub fn staff(&self) -> serde_json::Value {
        let clinician = |at: usize| {
            let Provider {
                given, family, npi, ..
            } = &self.providers[at];
            json!({"userName": files::provider_id(at), "userType": "NPI-1", "npi": npi, "name": {"givenName": given, "familyName": family}})
        };
        let (practice, desk) = (
            &self.practices[0],
            json!({"userName": "front-desk", "userType": "Employee"}),
        );
        json!({"displayName": practice.name, "externalId": "demo", "organizationType": "provider-org", "npi": practice.npi, "members": [clinician(0), clinician(3), desk]})
    }

    /// What to try, and its path.
    pub fn tour(&self) -> Vec<(&'static str, String)> {
        let license = |at: usize| {
            let Provider {
                profession, number, ..
            } = &self.providers[at];
            format!(
                "/license/{STATE_CODE}/{}/{number}.json",
                profession.license_type
            )
        };
        let first = &self.providers[0];
        vec![
            ("The public look-up, in a browser", "/".into()),
            ("The staff's console", "/console".into()),
            ("An active license", license(0)),
            ("A revoked one", license(3)),
            ("A suspended one, which is 404", license(5)),
            ("A provider's licenses", format!("/npi/{}.json", first.npi)),
            (
                "The same provider in FHIR",
                format!("/fhir/Practitioner/{}", files::provider_id(0)),
            ),
            (
                "A provider's standing",
                format!("/fhir/Practitioner/{}/$standing", files::provider_id(3)),
            ),
            (
                "A search with a typo",
                "/fhir/Practitioner?_content=obrian+marlow&_count=5".into(),
            ),
            (
                "The nearest places",
                "/fhir/Location?near=44.6%7C-101.4%7C5%7Ckm&_sort=near&_count=5".into(),
            ),
            (
                "NPPES's own API",
                format!("/api/?version=2.1&number={}", first.npi),
            ),
            (
                "A search, blind to accents",
                "/fhir/Practitioner?family=garcia&_count=5".into(),
            ),
            (
                "Everyone barred",
                "/fhir/Practitioner?standing=barred&_count=5".into(),
            ),
            (
                "Who works at a practice",
                format!(
                    "/fhir/PractitionerRole?organization={}",
                    files::practice_id(first.practice)
                ),
            ),
            (
                "A bulk export; follow its Content-Location",
                "/fhir/$export?_type=Practitioner".into(),
            ),
            (
                "A patient's prior authorizations",
                format!("/fhir/ClaimResponse?patient.identifier={PATIENT}"),
            ),
            ("Those that wait for a reviewer", "/pas/review".into()),
            ("A provider's patient roster", "/api/v1/Group".into()),
            (
                "A member's claims",
                format!("/api/v1/Patient/{}/$everything", claims::ROSTER_PATIENT),
            ),
            ("A practice and its staff", "/scim/v2/Groups".into()),
            (
                "Staff who are not in good standing",
                "/scim/v2/Users?filter=standing+ne+%22good%22".into(),
            ),
            ("The audit trail", "/fhir/AuditEvent".into()),
            ("All that can be searched", "/fhir/metadata".into()),
        ]
    }
}

impl Practice {
    fn invent(at: usize, random: &mut Rng) -> Self {
        let (town, street) = (
            weighted(random, &MAKINGS.towns, |town| town.share),
            word(random, &MAKINGS.streets),
        );
        let namesake = match at % 3 {
            0 => word(random, &MAKINGS.family_names).into(),
            1 => format!("{street} Street"),
            _ => town.name.clone(),
        };
        let mut near = |degrees: f64| ((degrees + (random.f64() - 0.5) / 10.0) * 1e5).round() / 1e5;
        Self {
            position: (near(town.latitude), near(town.longitude)),
            name: format!(
                "{namesake} {}",
                weighted(random, &MAKINGS.practice_kinds, |_| 1)
            ),
            npi: Npi::with_check_digit(299_000_000 + at as u32),
            street: format!("{} {street} Street", random.u32(1..2_000)),
            town,
            // 555-0100 to 555-0199 are set aside for fiction.
            phone: format!("{}-555-01{:02}", 605 + at / 100, at % 100),
        }
    }
}

impl Provider {
    fn invent(at: usize, today: Date, random: &mut Rng) -> Self {
        let (gender, given_names) = if random.bool() {
            ("female", &MAKINGS.given_names_female)
        } else {
            ("male", &MAKINGS.given_names_male)
        };
        let profession = weighted(random, &MAKINGS.professions, |profession| profession.share);
        // The first few have each status in turn, for the tour.
        let (status, _) = *STATUSES
            .get(at)
            .unwrap_or(weighted(random, &STATUSES, |(_, share)| *share));
        let updated = today - random.i32(1..300).days();
        let expires = if status == "EXPIRED" {
            updated - random.i32(1..700).days()
        } else {
            today + random.i32(10..730).days()
        };
        Self {
            given: word(random, given_names),
            family: word(random, &MAKINGS.family_names),
            gender,
            npi: Npi::with_check_digit(298_000_000 + at as u32),
            profession,
            specialty: weighted(random, &profession.specialties, |_| 1),
            practice: random.usize(0..PRACTICES),
            number: (10_001 + at).to_string(),
            status,
            issued: today - random.i32(1_100..12_000).days(),
            expires,
            updated,
        }
    }
}

fn word(random: &mut Rng, words: &'static str) -> &'static str {
    words
        .split_whitespace()
        .nth(random.usize(0..words.split_whitespace().count()))
        .unwrap_or_default()
}

fn weighted<'a, T>(random: &mut Rng, items: &'a [T], share: impl Fn(&T) -> u32) -> &'a T {
    let (ticket, mut sum) = (random.u32(0..items.iter().map(&share).sum()), 0);
    let wins = |item: &&T| {
        sum += share(item);
        ticket < sum
    };
    items.iter().find(wins).unwrap_or(&items[0])
}
