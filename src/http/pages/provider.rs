//! One provider's public page. Printed, it is a dated verification sheet.

use actix_web::http::StatusCode;
use askama::Template;
use serde_json::Value;

use super::{
    Frame,
    practitioner::{self, joined},
    respond,
};
use crate::{
    domain::{
        directory,
        fhir_search::{Lookup, Reader, split_reference},
        registry::{Assessment, Audience, License, Provider, Standing},
    },
    fhir::{ResourceType, has_label, items, text},
    http::support::{Call, Problem, Reply, workload::searching},
};

#[derive(Template)]
#[template(path = "provider.html", config = "assets/askama.toml")]
struct ProviderPage {
    frame: Frame,
    id: String,
    url: String,
    checked: String,
    is_redacted: bool,
    /// The standing to show. It is worse than the assessment's if a directory that this one follows
    /// says so.
    standing: Standing,
    cause: String,
    assessment: Assessment,
    licenses: Vec<License>,
    workplaces: Vec<Workplace>,
}

/// One of the provider's current roles, in words.
struct Workplace {
    employer: String,
    lines: Vec<String>,
}

/// Tells a member of the public what a standing means for them.
fn meaning(standing: &Standing) -> &'static str {
    match standing {
        Standing::Good => {
            "This provider has an active license, and nothing on file stands against it."
        }
        Standing::Restricted => {
            "This provider has an active license with restrictions. The board can say what they \
             are."
        }
        Standing::Lapsed => "This provider has licenses on file, and none of them is active.",
        Standing::Review => "Do not rely on this provider's license without asking the board.",
        Standing::Barred => "Do not rely on this provider, for the reason below.",
        Standing::Unknown => {
            "Nothing here confirms a license. A board whose roster is not here may have issued one."
        }
    }
}

fn read(reader: &Reader, kind: ResourceType, id: &str) -> Result<Option<Value>, Problem> {
    Ok(match reader.read(kind, id)? {
        Lookup::Found(shown) => Some(shown.json()?),
        Lookup::Deleted | Lookup::Unknown => None,
    })
}

impl Workplace {
    fn of(reader: &Reader, role: &Value) -> Result<Self, Problem> {
        let follow = |kind, reference: &Value| {
            // An absolute reference points to another server, so it is not followed.
            let literal = text(&reference["reference"])
                .filter(|literal| !literal.contains(':'))
                .unwrap_or_default();
            read(reader, kind, split_reference(literal).1).map(Option::unwrap_or_default)
        };
        let organization = follow(ResourceType::Organization, &role["organization"])?;
        let places = items(&role["location"])
            .iter()
            .map(|place| follow(ResourceType::Location, place))
            .collect::<Result<Vec<_>, _>>()?;
        let mut lines = vec![
            practitioner::specialties(role)
                .collect::<Vec<_>>()
                .join(", "),
        ];
        for place in &places {
            let address = &place["address"];
            let parts = ["line", "city", "state", "postalCode"].map(|part| &address[part]);
            lines.push(joined(parts, ", "));
        }
        for contact in items(&role["telecom"]) {
            if contact["system"] == "phone"
                && let Some(number) = text(&contact["value"])
            {
                lines.push(format!("Phone {number}"));
            }
        }
        if has_label(role, "tag", "self-attested") {
            lines.push("As the employer itself attests".into());
        }
        lines.retain(|line| !line.is_empty());
        let mut names = [&organization["name"], &role["organization"]["display"]]
            .into_iter()
            .chain(places.iter().map(|place| &place["name"]));
        // NPPES has only an address, which is then the place's name too.
        let is_new = |name: &&str| lines.iter().all(|line| !line.starts_with(name));
        Ok(Self {
            employer: names
                .find_map(text)
                .filter(is_new)
                .unwrap_or("Practice")
                .into(),
            lines,
        })
    }
}

pub async fn page(call: Call) -> Reply {
    let visibility = practitioner::visibility(&call)?;
    let app = call.context.app.clone();
    let id = call.segment(0).to_owned();
    let url = format!("{}/provider/{id}", call.context.site.url);
    let build_page = move || {
        let snapshot = app.ledger.snapshot();
        let now = app.clock.now();
        let reader = Reader::new(&snapshot, &visibility);
        let Some(json) = read(&reader, ResourceType::Practitioner, &id)? else {
            return Ok(None);
        };
        let provider = Provider::gather(&snapshot, &directory::subjects_of(&json))?;
        let mut assessment = provider.assess(&snapshot, Audience::Public, &Default::default())?;
        assessment.hide_licenses(|code| directory::hides_license(&json, code));
        let mut licenses = provider.governing_licenses();
        licenses.retain(|license| !directory::hides_license(&json, &license.stated.code));
        let (standing, cause) = practitioner::standing_and_cause(&provider, &json);
        Ok(Some(ProviderPage {
            frame: Frame::new(&app.config, practitioner::name(&json)),
            checked: now.strftime("%B %-d, %Y, at %H:%M UTC").to_string(),
            standing,
            cause,
            workplaces: practitioner::roles(&reader, &id, now)?
                .iter()
                .map(|role| Workplace::of(&reader, role))
                .collect::<Result<_, _>>()?,
            is_redacted: has_label(&json, "security", "REDACTED"),
            licenses: licenses.into_iter().cloned().collect(),
            assessment,
            id,
            url,
        }))
    };
    match searching(&call.context.app, &call.context.caller, build_page).await? {
        Some(page) => respond(StatusCode::OK, &page),
        None => Err(Problem::not_found("no provider is listed at this address")),
    }
}
