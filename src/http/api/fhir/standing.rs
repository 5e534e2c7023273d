//! `Practitioner/{id}/$standing`

use serde_json::{Value, json};

use super::{Answer, Context, Problem};
use crate::{
    domain::{
        access::Right,
        directory,
        fhir_search::{Reader, Shown},
        registry::{Audience, Provider},
    },
    fhir::{items, text},
};

pub fn answer(context: &Context, reader: &Reader, practitioner: &Shown) -> Result<Answer, Problem> {
    let (json, records) = (practitioner.json()?, reader.records());
    let audience = if context.caller.require(Right::Review).is_ok() {
        Audience::Staff
    } else {
        Audience::Public
    };
    let names: Vec<_> = items(&json["name"])
        .iter()
        .filter_map(|name| Some((text(&name["family"])?, text(&name["given"][0])?)))
        .collect();
    let assessment = Provider::gather(records, &directory::subjects_of(&json))?
        .assess(records, audience, &names)?;

    let mut parameters = vec![
        json!({"name": "standing", "valueCode": assessment.standing}),
        json!({"name": "checked", "valueInstant": context.app.clock.now()}),
        json!({"name": "exclusion-list", "valueCode": assessment.exclusion_list}),
    ];
    parameters.extend(
        assessment
            .exclusion_list
            .caveat()
            .map(|caveat| json!({"name": "caveat", "valueString": caveat})),
    );
    parameters.extend(assessment.reasons.iter().map(|reason| {
        group(
            "reason",
            [
                ("code", "valueCode", json!(reason.ground)),
                ("standing", "valueCode", json!(reason.standing)),
                ("text", "valueString", json!(reason.text)),
                ("source", "valueString", json!(reason.source)),
            ],
        )
    }));
    parameters.extend(assessment.sources.iter().map(|source| {
        group(
            "source",
            [
                ("kind", "valueCode", json!(source.kind)),
                ("file", "valueString", json!(source.file)),
                ("imported", "valueDate", json!(source.imported_on)),
                ("newest-row", "valueDate", json!(source.newest_row)),
            ],
        )
    }));
    Ok(Answer::of_json(
        &json!({"resourceType": "Parameters", "parameter": parameters}),
    ))
}

fn group(name: &str, parts: [(&str, &str, Value); 4]) -> Value {
    let parts: Vec<_> = parts
        .into_iter()
        .filter(|(.., value)| !value.is_null())
        .map(|(name, key, value)| json!({"name": name, key: value}))
        .collect();
    json!({"name": name, "part": parts})
}
