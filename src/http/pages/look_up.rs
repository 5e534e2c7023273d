//! The home page, where anyone can search for a provider.

use actix_web::http::StatusCode;
use askama::Template;
use jiff::Timestamp;
use serde_json::Value;

use super::{
    Frame,
    practitioner::{self, STANDINGS, joined, label, without_separators},
    respond,
};
use crate::{
    domain::{
        directory,
        fhir_search::Reader,
        registry::{ListCoverage, Provider, Standing},
    },
    fhir::{self, ResourceType, text},
    http::support::{Call, Problem, Reply, workload::searching},
};

const PAGE_SIZE: &str = "20";

#[derive(Template)]
#[template(path = "look_up.html", config = "assets/askama.toml")]
struct LookUpPage {
    frame: Frame,
    form: LookUpForm,
    results: LookUpResults,
}

/// What was typed in the search form.
struct LookUpForm {
    words: String,
    state: String,
    specialty: String,
    standing: String,
    /// The cursor at which this page of results starts. It is empty on the first page.
    after: String,
}

#[derive(Default)]
struct LookUpResults {
    summary: String,
    rows: Vec<ProviderRow>,
    /// A warning about the exclusion list that the standings rest on, if there is one.
    caveat: Option<String>,
    /// The query string of the next page, if there is one.
    next: Option<String>,
}

struct ProviderRow {
    id: String,
    name: String,
    details: String,
    standing: Standing,
    cause: String,
}

pub async fn page(call: Call) -> Reply {
    let query = call.query();
    let visibility = practitioner::visibility(&call)?;
    let app = call.context.app.clone();
    let given = |name: &str| {
        query
            .iter()
            .find(|(own, _)| own == name)
            .map_or(String::new(), |(_, value)| value.trim().into())
    };
    let form = LookUpForm {
        words: given("q"),
        state: given("state"),
        specialty: given("specialty"),
        standing: given("standing"),
        after: given("after"),
    };
    let build_page = move || {
        let snapshot = app.ledger.snapshot();
        let reader = Reader::new(&snapshot, &visibility);
        let results = match form.search(&reader, app.clock.now()) {
            Err(problem) if problem.status == StatusCode::BAD_REQUEST => LookUpResults {
                summary: format!("That cannot be searched: {}.", problem.message),
                ..LookUpResults::default()
            },
            other => other?,
        };
        Ok(LookUpPage {
            frame: Frame::new(&app.config, "Look up a provider"),
            form,
            results,
        })
    };
    let page = searching(&call.context.app, &call.context.caller, build_page).await?;
    respond(StatusCode::OK, &page)
}

impl LookUpForm {
    /// Runs the search. If the form is blank, the providers are only counted.
    fn search(&self, reader: &Reader, now: Timestamp) -> Result<LookUpResults, Problem> {
        let words = without_separators(&self.words);
        let state = without_separators(&self.state).to_uppercase();
        let specialty = without_separators(&self.specialty);
        let is_blank = [&words, &state, &specialty, &self.standing]
            .iter()
            .all(|value| value.is_empty());
        let parameters = [
            ("_content", words.as_str()),
            ("license-state", &state),
            (
                "_has:PractitionerRole:practitioner:specialty:text",
                &specialty,
            ),
            practitioner::standing_parameter(&self.standing),
            ("_count", if is_blank { "0" } else { PAGE_SIZE }),
            ("_after", &self.after),
        ];
        let search = practitioner::parse_search(ResourceType::Practitioner, &parameters, now)?;
        let found = reader.search(&search)?;
        let summary = match (is_blank, found.total) {
            (true, 0) => {
                "No provider is on file yet. Staff add them under Import, in the console.".into()
            }
            (true, total) => format!("Providers on file: {total}. A small typo does no harm."),
            (false, 0) => "No provider matches. Try fewer words, or clear a filter.".into(),
            (false, 1) => "1 provider matches.".into(),
            (false, total) => format!("{total} providers match."),
        };
        let mut rows = Vec::new();
        for found in &found.matches {
            rows.push(ProviderRow::new(reader, &found.shown.json()?, now)?);
        }
        let next = match found.next {
            Some(after) if !is_blank => Some(self.query_after(&after)),
            _ => None,
        };
        Ok(LookUpResults {
            summary,
            rows,
            next,
            caveat: ListCoverage::of(reader.records())?.caveat(),
        })
    }

    /// Writes the query string of the same search, continued at the cursor `after`.
    fn query_after(&self, after: &str) -> String {
        form_urlencoded::Serializer::new(String::new())
            .append_pair("q", &self.words)
            .append_pair("state", &self.state)
            .append_pair("specialty", &self.specialty)
            .append_pair("standing", &self.standing)
            .append_pair("after", after)
            .finish()
    }
}

impl ProviderRow {
    fn new(reader: &Reader, json: &Value, now: Timestamp) -> Result<Self, Problem> {
        let id = text(&json["id"]).unwrap_or_default().to_owned();
        let subjects = directory::subjects_of(json);

        let mut details = Vec::new();
        let roles = practitioner::roles(reader, &id, now)?;
        if let Some(specialty) = roles.iter().flat_map(practitioner::specialties).next() {
            details.push(specialty.to_owned());
        }
        let address = &json["address"][0];
        let place = joined([&address["city"], &address["state"]], ", ");
        if !place.is_empty() {
            details.push(place);
        }
        if let Some(npi) = fhir::npis(json).next() {
            details.push(format!("NPI {npi}"));
        } else if let Some(code) = subjects.first() {
            details.push(format!("License {code}"));
        }

        // A Practitioner whose qualifications are restricted carries no standing, but its NPI still
        // has one.
        let provider = Provider::gather(reader.records(), &subjects)?;
        let (standing, cause) = practitioner::standing_and_cause(&provider, json);
        Ok(Self {
            id,
            name: practitioner::name(json),
            details: details.join(" · "),
            standing,
            cause,
        })
    }
}
