//! `Practitioner/{id}/$standing`, which says whether a provider is in good standing, and why.

use serde_json::{Value, json};

use super::{answer::FhirAnswer, context::FhirContext};
use crate::{
    domain::{
        access::Right,
        directory,
        fhir_search::{Reader, VisibleVersion},
        registry::{AskedParty, Audience, Provider},
    },
    http::support::Problem,
};

/// Assesses a practitioner. Only a caller who may review is given the staff's view.
pub fn answer(
    context: &FhirContext,
    reader: &Reader,
    practitioner: &VisibleVersion,
) -> Result<FhirAnswer, Problem> {
    let json = practitioner.json()?;
    let records = reader.records();
    let audience = if context.common.caller.require(Right::Review).is_ok() {
        Audience::Staff
    } else {
        Audience::Public
    };
    let mut assessment = Provider::gather(records, &directory::subjects_of(&json))?.assess(
        records,
        audience,
        &AskedParty::of_resource(&json),
    )?;
    assessment.hide_licenses(|code| directory::hides_license(&json, code));

    let mut parameters = vec![
        json!({"name": "standing", "valueCode": assessment.standing}),
        json!({"name": "checked", "valueInstant": context.common.app.clock.now()}),
        json!({"name": "exclusion-list", "valueCode": assessment.coverage.exclusion_list}),
    ];
    if let Some(caveat) = assessment.coverage.caveat() {
        parameters.push(json!({"name": "caveat", "valueString": caveat}));
    }
    for reason in &assessment.reasons {
        let parts = [
            part("code", "valueCode", json!(reason.ground)),
            part("standing", "valueCode", json!(reason.standing)),
            part("text", "valueString", json!(reason.text)),
            part("source", "valueString", json!(reason.source)),
        ];
        parameters.push(with_parts("reason", parts));
    }
    for source in &assessment.sources {
        let parts = [
            part("kind", "valueCode", json!(source.kind)),
            part("file", "valueString", json!(source.file)),
            part("imported", "valueDate", json!(source.imported_on)),
            part("newest-row", "valueDate", json!(source.newest_row)),
        ];
        parameters.push(with_parts("source", parts));
    }
    for checked in &assessment.coverage.lists {
        let parts = [
            part("name", "valueString", json!(checked.list)),
            part("date", "valueDate", json!(checked.date)),
            part("stale", "valueBoolean", json!(checked.is_stale)),
            part("partial", "valueBoolean", json!(checked.gap.is_some())),
        ];
        parameters.push(with_parts("list", parts));
    }
    let body = json!({"resourceType": "Parameters", "parameter": parameters});
    Ok(FhirAnswer::of_json(&body))
}

/// Makes a part of a parameter, unless its value is null.
fn part(name: &str, value_key: &str, value: Value) -> Option<Value> {
    if value.is_null() {
        return None;
    }
    Some(json!({"name": name, value_key: value}))
}

fn with_parts(name: &str, parts: impl IntoIterator<Item = Option<Value>>) -> Value {
    let parts: Vec<_> = parts.into_iter().flatten().collect();
    json!({"name": name, "part": parts})
}
