//! MLVS: a license's status at a URL made from its code. Any answer but 200 means "not verified".

use actix_web::http::{Method, StatusCode, header};
use serde::Serialize;

use crate::{
    domain::{
        access::Permissions,
        registry::{Document, License, LicenseCode, LicenseStatus, Npi, Provider, Subject},
    },
    fhir::ResourceType,
    http::support::{
        Access, Call, ErrorCode, Problem, Reply, Route, call::content_etag, problem::PLAIN_JSON,
        with_header,
    },
    storage::ledger::Record,
};

pub fn routes() -> Vec<Route> {
    vec![
        // Three segments for ST/TYP/NUMBER, two for ST-TYP/NUMBER, one for the whole code.
        Route::new(&PLAIN_JSON, Method::GET, "/license/{*code}", license)
            .access(Access::PublicData),
        Route::new(&PLAIN_JSON, Method::GET, "/npi/{npi}", licenses_of_npi)
            .access(Access::PublicData),
    ]
}

async fn license(call: Call) -> Reply {
    check_scope(&call)?;
    let path = without_json(call.segment(0));
    let code = match path.split('/').collect::<Vec<_>>()[..] {
        [state, license_type, number] => LicenseCode::new(state, license_type, number),
        [state_and_type, number] if state_and_type.len() == 6 => {
            format!("{state_and_type}-{number}").parse()
        }
        _ => path.parse(),
    };
    let code = code.map_err(|fault| {
        Problem::not_found(format!("{fault}; the URL is /license/ST/TYP/NUMBER.json"))
    })?;
    let on_file = License::get(&call.context.app.ledger.snapshot(), code.as_str())?;
    let Some(license) = on_file.filter(License::is_public) else {
        return Err(Problem::not_found(
            match call.context.app.license_types.credential(&code) {
                Ok(_) => format!("no license {code} is on file"),
                Err(_) => format!(
                    "no license {code} is on file, and {} has no license type {}",
                    code.state(),
                    code.license_type()
                ),
            },
        ));
    };
    match license.document() {
        Some(document) => answer(&call, document.to_text()?),
        None => Err(Problem::new(
            StatusCode::NOT_FOUND,
            ErrorCode::Withheld,
            license.explanation(),
        )),
    }
}

#[derive(Serialize)]
struct Holder<'a> {
    npi: Npi,
    licenses: Vec<Document<'a>>,
    /// Listed so that an active license in one state does not hide a suspended one in another.
    withheld: Vec<WithheldLicense<'a>>,
}

#[derive(Serialize)]
struct WithheldLicense<'a> {
    code: &'a LicenseCode,
    status: LicenseStatus,
    board_status: &'a str,
    reason: String,
}

async fn licenses_of_npi(call: Call) -> Reply {
    check_scope(&call)?;
    let npi: Npi = without_json(call.segment(0))
        .parse()
        .map_err(|fault| Problem::not_found(format!("the NPI {fault}")))?;
    let all = Provider::gather(&call.context.app.ledger.snapshot(), &[Subject::Npi(npi)])?.licenses;
    let mut holder = Holder {
        npi,
        licenses: Vec::new(),
        withheld: Vec::new(),
    };
    for license in &all {
        match license.document() {
            Some(document) => holder.licenses.push(document),
            None => holder.withheld.push(WithheldLicense {
                code: &license.stated.code,
                status: license.status(),
                board_status: &license.stated.board_status,
                reason: license.explanation(),
            }),
        }
    }
    if all.is_empty() {
        return Err(Problem::not_found(format!(
            "no license with the NPI {npi} is on file"
        )));
    }
    if holder.licenses.is_empty() {
        let notices: Vec<_> = all.iter().map(License::explanation).collect();
        return Err(Problem::new(
            StatusCode::NOT_FOUND,
            ErrorCode::Withheld,
            notices.join("; "),
        ));
    }
    answer(&call, serde_json::to_string_pretty(&holder)? + "\n")
}

/// A license is part of its holder's Practitioner, so the same scope reads both.
fn check_scope(call: &Call) -> Result<(), Problem> {
    Ok(call
        .context
        .caller
        .may(Permissions::READ, ResourceType::Practitioner)?)
}

fn without_json(segment: &str) -> &str {
    segment
        .rsplit_once('.')
        .filter(|(_, ending)| ending.eq_ignore_ascii_case("json"))
        .map_or(segment, |(name, _)| name)
}

fn answer(call: &Call, body: String) -> Reply {
    let config = &call.context.app.config;
    let audience = if config.require_token_for_public_data {
        "private"
    } else {
        "public"
    };
    let caching = format!(
        "{audience}, max-age={}, must-revalidate",
        config.license_cache_seconds
    );
    let etag = content_etag(&body);
    Ok(with_header(
        call.unless_cached(etag, "application/json", body.into()),
        header::CACHE_CONTROL,
        caching,
    ))
}
