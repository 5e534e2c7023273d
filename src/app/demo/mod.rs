//! The demo's data: an invented US state, written as the files that a board and a directory would
//! send, and imported like any others.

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
/// The state's code. No real state has it, so an invented license can never be taken for a real
/// one.
const STATE_CODE: &str = "WM";
const PATIENT: &str = "WM-000001";
const PROVIDERS: usize = 3_000;
const PRACTICES: usize = 240;
/// The boards' words for a status, each with its share in a thousand licenses.
const STATUSES: [(&str, u32); 6] = [
    ("ACTIVE", 850),
    ("ACTIVE_WITH_RESTRICTIONS", 25),
    ("EXPIRED", 85),
    ("REVOKED", 12),
    ("DECEASED", 16),
    ("SUSPENDED", 12),
];

// The first providers have each of the `STATUSES` in turn, so these positions are known.
const ACTIVE_PROVIDER: usize = 0;
const REVOKED_PROVIDER: usize = 3;
const SUSPENDED_PROVIDER: usize = 5;

/// The words and places that the data is made from, as `assets/demo.toml` has them.
#[derive(Deserialize)]
struct DemoVocabulary {
    given_names_female: String,
    given_names_male: String,
    family_names: String,
    streets: String,
    practice_kinds: Vec<String>,
    towns: Vec<Town>,
    professions: Vec<DemoProfession>,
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
struct DemoProfession {
    license_type: String,
    credential: String,
    suffix: String,
    board: String,
    share: u32,
    /// The NUCC taxonomy code and the plain name of each specialty.
    specialties: Vec<(String, String)>,
}

static VOCABULARY: LazyLock<DemoVocabulary> = LazyLock::new(|| {
    toml::from_str(include_str!("../../../assets/demo.toml"))
        .expect("a test reads this compiled-in file")
});

struct DemoPractice {
    name: String,
    npi: Npi,
    street: String,
    town: &'static Town,
    phone: String,
    latitude: f64,
    longitude: f64,
}

struct DemoProvider {
    given: &'static str,
    family: &'static str,
    gender: &'static str,
    npi: Npi,
    profession: &'static DemoProfession,
    specialty: &'static (String, String),
    /// The position of the provider's practice in `DemoState::practices`.
    practice: usize,
    number: String,
    status: &'static str,
    issued: Date,
    expires: Date,
    updated: Date,
}

/// The invented US state, with its practices and providers.
pub struct DemoState {
    practices: Vec<DemoPractice>,
    providers: Vec<DemoProvider>,
}

pub fn license_types() -> impl Iterator<Item = LicenseType> {
    VOCABULARY.professions.iter().map(|profession| {
        LicenseType::in_state(STATE_CODE, &profession.license_type, &profession.credential)
    })
}

impl DemoState {
    /// Invents the same people every time, with dates that follow `today`.
    pub fn invent(today: Date) -> Self {
        let mut random = Rng::with_seed(1);
        Self {
            practices: (0..PRACTICES)
                .map(|at| DemoPractice::invent(at, &mut random))
                .collect(),
            providers: (0..PROVIDERS)
                .map(|at| DemoProvider::invent(at, today, &mut random))
                .collect(),
        }
    }

    /// Makes three requests for prior authorization. A bed from a provider in good standing is
    /// granted. The same from a barred provider, and oxygen, both wait for a reviewer.
    pub fn requests(&self) -> [serde_json::Value; 3] {
        let bed = "E0250";
        let oxygen = "E0424";
        let orders = [
            (ACTIVE_PROVIDER, bed),
            (REVOKED_PROVIDER, bed),
            (ACTIVE_PROVIDER, oxygen),
        ];
        orders.map(|(at, code)| {
            prior_auth::example_request(PATIENT, self.providers[at].npi.as_str(), code)
        })
    }

    /// Writes a practice in H-SCIM, with a clinician in good standing, a barred one, and a
    /// receptionist.
    pub fn staff(&self) -> serde_json::Value {
        let clinician = |at: usize| {
            let DemoProvider {
                given, family, npi, ..
            } = &self.providers[at];
            json!({
                "userName": files::provider_id(at),
                "userType": "NPI-1",
                "npi": npi,
                "name": {"givenName": given, "familyName": family},
            })
        };
        let practice = &self.practices[0];
        let receptionist = json!({"userName": "front-desk", "userType": "Employee"});
        json!({
            "displayName": practice.name,
            "externalId": "demo",
            "organizationType": "provider-org",
            "npi": practice.npi,
            "members": [clinician(ACTIVE_PROVIDER), clinician(REVOKED_PROVIDER), receptionist],
        })
    }

    /// Lists things to try, each as a description and a path.
    pub fn tour(&self) -> Vec<(&'static str, String)> {
        let license = |at: usize| {
            let DemoProvider {
                profession, number, ..
            } = &self.providers[at];
            format!(
                "/license/{STATE_CODE}/{}/{number}.json",
                profession.license_type
            )
        };
        let first = &self.providers[ACTIVE_PROVIDER];
        vec![
            ("The public look-up, in a browser", "/".into()),
            ("The staff's console", "/console".into()),
            ("An active license", license(ACTIVE_PROVIDER)),
            ("A revoked one", license(REVOKED_PROVIDER)),
            ("A suspended one, which is 404", license(SUSPENDED_PROVIDER)),
            ("A provider's licenses", format!("/npi/{}.json", first.npi)),
            (
                "The same provider in FHIR",
                format!("/fhir/Practitioner/{}", files::provider_id(ACTIVE_PROVIDER)),
            ),
            (
                "A provider's standing",
                format!(
                    "/fhir/Practitioner/{}/$standing",
                    files::provider_id(REVOKED_PROVIDER)
                ),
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

impl DemoPractice {
    fn invent(at: usize, random: &mut Rng) -> Self {
        let town = weighted(random, &VOCABULARY.towns, |town| town.share);
        let street = word(random, &VOCABULARY.streets);
        let namesake = match at % 3 {
            0 => word(random, &VOCABULARY.family_names).into(),
            1 => format!("{street} Street"),
            _ => town.name.clone(),
        };
        // A place is within 0.05 degrees of its town, rounded to five decimals.
        let mut near = |degrees: f64| ((degrees + (random.f64() - 0.5) / 10.0) * 1e5).round() / 1e5;
        Self {
            latitude: near(town.latitude),
            longitude: near(town.longitude),
            name: format!(
                "{namesake} {}",
                weighted(random, &VOCABULARY.practice_kinds, |_| 1)
            ),
            npi: Npi::with_check_digit(299_000_000 + at as u32),
            street: format!("{} {street} Street", random.u32(1..2_000)),
            town,
            // 555-0100 to 555-0199 are set aside for fiction.
            phone: format!("{}-555-01{:02}", 605 + at / 100, at % 100),
        }
    }
}

impl DemoProvider {
    fn invent(at: usize, today: Date, random: &mut Rng) -> Self {
        let (gender, given_names) = if random.bool() {
            ("female", &VOCABULARY.given_names_female)
        } else {
            ("male", &VOCABULARY.given_names_male)
        };
        let profession = weighted(random, &VOCABULARY.professions, |profession| {
            profession.share
        });
        // A status is drawn even where it is not used. Skipping a draw would change everyone after
        // it.
        let drawn = weighted(random, &STATUSES, |(_, share)| *share);
        let (status, _) = *STATUSES.get(at).unwrap_or(drawn);
        let updated = today - random.i32(1..300).days();
        let expires = if status == "EXPIRED" {
            updated - random.i32(1..700).days()
        } else {
            today + random.i32(10..730).days()
        };
        Self {
            given: word(random, given_names),
            family: word(random, &VOCABULARY.family_names),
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

/// Picks one of the words in a text at random.
fn word(random: &mut Rng, words: &'static str) -> &'static str {
    words
        .split_whitespace()
        .nth(random.usize(0..words.split_whitespace().count()))
        .unwrap_or_default()
}

/// Picks an item at random, with a chance in proportion to its share.
fn weighted<'a, T>(random: &mut Rng, items: &'a [T], share: impl Fn(&T) -> u32) -> &'a T {
    let total = items.iter().map(&share).sum();
    let ticket = random.u32(0..total);
    let mut sum = 0;
    for item in items {
        sum += share(item);
        if ticket < sum {
            return item;
        }
    }
    &items[0]
}
