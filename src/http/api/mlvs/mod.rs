//! The Medical License Verification System (MLVS) API, which serves a license's status at a URL
//! made from its code. Clients take any answer but 200 to mean "not verified".

use actix_web::http::{Method, StatusCode, header};
use serde::Serialize;

use crate::{
    domain::{
        access::Permissions,
        registry::{
            License, LicenseCode, LicenseStatus, MlvsDocument, Npi, Provider, Subject, SyncedFacts,
        },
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
    let path = without_json_extension(call.segment(0));
    let code = match path.split('/').collect::<Vec<_>>()[..] {
        [state, license_type, number] => LicenseCode::new(state, license_type, number),
        [state_and_type, number] if state_and_type.len() == "ST-TYP".len() => {
            format!("{state_and_type}-{number}").parse()
        }
        _ => path.parse(),
    };
    let code = code.map_err(|fault| {
        Problem::not_found(format!("{fault}; the URL is /license/ST/TYP/NUMBER.json"))
    })?;
    let snapshot = call.context.app.ledger.snapshot();
    let on_file = License::get(&snapshot, code.as_str())?.filter(License::is_public);
    let Some(license) = SyncedFacts::worst_of_license(&snapshot, &code, on_file)? else {
        return Err(not_on_file(&call, &code));
    };
    match license.document() {
        Some(document) => cacheable_json(&call, document.to_text()?),
        None => Err(Problem::new(
            StatusCode::NOT_FOUND,
            ErrorCode::Withheld,
            license.explanation(),
        )),
    }
}

/// Makes the 404 for an unknown license. It says so if the license's type is unknown too.
fn not_on_file(call: &Call, code: &LicenseCode) -> Problem {
    let message = match call.context.app.license_types.credential(code) {
        Ok(_) => format!("no license {code} is on file"),
        Err(_) => format!(
            "no license {code} is on file, and {} has no license type {}",
            code.state(),
            code.license_type()
        ),
    };
    Problem::not_found(message)
}

/// All the licenses of one provider.
#[derive(Serialize)]
struct NpiLicensesBody<'a> {
    npi: Npi,
    licenses: Vec<MlvsDocument<'a>>,
    /// The licenses that have no MLVS document. They are listed so that an active license in one
    /// state does not hide a suspended one in another.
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
    let npi: Npi = without_json_extension(call.segment(0))
        .parse()
        .map_err(|fault| Problem::not_found(format!("the NPI {fault}")))?;
    let provider = Provider::gather(&call.context.app.ledger.snapshot(), &[Subject::Npi(npi)])?;
    let all = provider.governing_licenses();
    let mut body = NpiLicensesBody {
        npi,
        licenses: Vec::new(),
        withheld: Vec::new(),
    };
    for license in &all {
        match license.document() {
            Some(document) => body.licenses.push(document),
            None => body.withheld.push(WithheldLicense {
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
    if body.licenses.is_empty() {
        let notices: Vec<_> = all.iter().copied().map(License::explanation).collect();
        return Err(Problem::new(
            StatusCode::NOT_FOUND,
            ErrorCode::Withheld,
            notices.join("; "),
        ));
    }
    cacheable_json(&call, serde_json::to_string_pretty(&body)? + "\n")
}

/// Requires the scope to read Practitioners, since a license is part of its holder's Practitioner.
fn check_scope(call: &Call) -> Result<(), Problem> {
    let caller = &call.context.caller;
    Ok(caller.may(Permissions::READ, ResourceType::Practitioner)?)
}

fn without_json_extension(segment: &str) -> &str {
    match segment.rsplit_once('.') {
        Some((name, extension)) if extension.eq_ignore_ascii_case("json") => name,
        _ => segment,
    }
}

/// Answers with the body, its ETag and the configured cache lifetime, or with 304 if the caller has
/// it already.
fn cacheable_json(call: &Call, body: String) -> Reply {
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
