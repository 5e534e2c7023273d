//! The search page.

use actix_web::http::StatusCode;
use askama::Template;
use jiff::Timestamp;

use super::{
    Frame,
    practitioner::{self, STANDINGS, joined, label, plain},
    respond,
};
use crate::{
    domain::{
        directory,
        fhir_search::Reader,
        registry::{ExclusionList, Provider, Standing},
    },
    fhir::{self, ResourceType, text},
    http::support::{Call, Problem, Reply, workload::searching},
};

const PAGE_SIZE: &str = "20";

#[derive(Template)]
#[template(path = "look_up.html", config = "assets/askama.toml")]
struct Page {
    frame: Frame,
    asked: Asked,
    results: Results,
}

struct Asked {
    words: String,
    state: String,
    specialty: String,
    standing: String,
    after: String,
}

#[derive(Default)]
struct Results {
    summary: String,
    rows: Vec<Row>,
    caveat: Option<&'static str>,
    /// The next page's query.
    next: Option<String>,
}

struct Row {
    id: String,
    name: String,
    details: String,
    standing: Standing,
    cause: String,
}

pub async fn page(call: Call) -> Reply {
    let (query, visibility, app) = (
        call.query(),
        practitioner::visibility(&call)?,
        call.context.app.clone(),
    );
    let given = |name: &str| {
        query
            .iter()
            .find(|(own, _)| own == name)
            .map_or(String::new(), |(_, value)| value.trim().into())
    };
    let asked = Asked {
        words: given("q"),
        state: given("state"),
        specialty: given("specialty"),
        standing: given("standing"),
        after: given("after"),
    };
    let make = move || {
        let results = match asked.answer(
            &Reader::new(&app.ledger.snapshot(), &visibility),
            app.clock.now(),
        ) {
            Err(problem) if problem.status == StatusCode::BAD_REQUEST => Results {
                summary: format!("That cannot be searched: {}.", problem.message),
                ..Results::default()
            },
            other => other?,
        };
        Ok(Page {
            frame: Frame::new(&app.config, "Look up a provider"),
            asked,
            results,
        })
    };
    respond(
        StatusCode::OK,
        &searching(&call.context.app, &call.context.caller, make).await?,
    )
}

impl Asked {
    fn answer(&self, reader: &Reader, now: Timestamp) -> Result<Results, Problem> {
        let filled = [
            ("q", &self.words),
            ("state", &self.state),
            ("specialty", &self.specialty),
            ("standing", &self.standing),
        ];
        let (words, state, specialty) = (
            plain(&self.words),
            plain(&self.state).to_uppercase(),
            plain(&self.specialty),
        );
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
        let found = reader.search(&practitioner::parse(
            ResourceType::Practitioner,
            &parameters,
            now,
        )?)?;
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
            let json = found.shown.json()?;
            let (id, address) = (
                text(&json["id"]).unwrap_or_default().to_owned(),
                &json["address"][0],
            );
            let details = [
                practitioner::roles(reader, &id, now)?
                    .iter()
                    .flat_map(practitioner::specialties)
                    .next()
                    .map(str::to_owned),
                Some(joined([&address["city"], &address["state"]], ", "))
                    .filter(|place| !place.is_empty()),
                fhir::npis(&json).next().map(|npi| format!("NPI {npi}")).or(
                    directory::subjects_of(&json)
                        .first()
                        .map(|code| format!("License {code}")),
                ),
            ];
            let details = details
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join(" · ");
            // A Practitioner whose qualifications are restricted carries no standing, but its NPI still has one.
            let provider = Provider::gather(reader.records(), &directory::subjects_of(&json))?;
            let (standing, cause) = practitioner::standing_and_cause(&provider, &json);
            rows.push(Row {
                name: practitioner::name(&json),
                standing,
                cause,
                id,
                details,
            });
        }
        let next = found.next.filter(|_| !is_blank).map(|after| {
            form_urlencoded::Serializer::new(String::new())
                .extend_pairs(filled)
                .append_pair("after", &after)
                .finish()
        });
        Ok(Results {
            summary,
            rows,
            next,
            caveat: ExclusionList::of(reader.records())?.caveat(),
        })
    }
}
