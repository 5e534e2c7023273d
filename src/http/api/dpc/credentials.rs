//! `Token` and `Key`, by which an organization manages its own client tokens and public keys.
//!
//! Exchanging them for an access token is handled with the other OAuth routes.

use actix_web::http::StatusCode;
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{answer::DpcAnswer, request::DpcRequest};
use crate::{
    domain::access::{KeySource, StoredKey, StoredToken, is_elliptic, self_service},
    fhir::pruned,
    http::support::{ErrorCode, Problem},
    services::export::instant,
};

/// What the holder of a private key signs, to show that they hold it.
const SNIPPET: &[u8] = b"This is the snippet used to verify a key pair in DPC.";
const LEAST_RSA_BITS: usize = 4_096;
const LONGEST_KEY_LABEL: usize = 25;

fn format_time(time: jiff::Timestamp) -> String {
    time.strftime("%Y-%m-%dT%H:%M:%S%.3f+00:00").to_string()
}

/// Describes a client token. Its secret is known only in the answer that creates it.
fn token_json(token: &StoredToken, secret: Option<String>) -> Value {
    let label = token
        .label
        .clone()
        .unwrap_or_else(|| format!("Token for organization {}.", token.org));
    pruned(json!({
        "id": token.id,
        "tokenType": "MACAROON",
        "label": label,
        "createdAt": format_time(token.created_at),
        "expiresAt": token.expires_at.map(format_time),
        "token": secret,
    }))
}

fn key_json(key: &StoredKey) -> Value {
    let label = key.label.clone().unwrap_or_else(|| default_label(key.id));
    json!({
        "id": key.id,
        "publicKey": key.key.to_pem(),
        "createdAt": format_time(key.created_at),
        "label": label,
    })
}

fn default_label(random: Uuid) -> String {
    format!("key:{}", random.as_u128() as u32)
}

/// Answers with the item that the path names, or else with the whole list.
fn listing(request: &DpcRequest, all: Vec<Value>) -> Result<DpcAnswer, Problem> {
    if request.id.is_empty() {
        return Ok(DpcAnswer::ok(json!({
            "created_at": format_time(request.context.app.clock.now()),
            "count": all.len(),
            "entities": all,
        })));
    }
    all.into_iter()
        .find(|one| one["id"] == request.id)
        .map(DpcAnswer::ok)
        .ok_or_else(unknown)
}

fn unknown() -> Problem {
    Problem::not_found("your organization has none with this id")
}

pub fn tokens(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let organization = request.context.organization()?;
    let tokens = self_service::tokens(&request.context.app.ledger.snapshot(), organization)?;
    let all = tokens.iter().map(|token| token_json(token, None)).collect();
    listing(request, all)
}

pub fn keys(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let organization = request.context.organization()?;
    let keys = self_service::keys(&request.context.app.ledger.snapshot(), organization)?;
    listing(request, keys.iter().map(key_json).collect())
}

pub fn add_token(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let body = if request.body.trim_ascii().is_empty() {
        Value::Null
    } else {
        request.json()?
    };
    let label = body["label"]
        .as_str()
        .or(request.parameter("label"))
        .map(str::to_owned);
    let expires = crate::fhir::text(&body["expiresAt"])
        .or(request.parameter("expiration"))
        .map(instant)
        .transpose()
        .map_err(|error| error.in_parameter("expiration"))?;
    let (token, secret) = request.commit(move |transaction, request| {
        Ok(self_service::add_token(
            transaction,
            request.context.caller.clone(),
            request.context.organization()?,
            label,
            expires,
        )?)
    })?;
    Ok(DpcAnswer::ok(token_json(&token, Some(secret))))
}

pub fn remove_token(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let id = request.id.parse().map_err(|_| unknown())?;
    request.commit(move |transaction, request| {
        Ok(self_service::remove_token(
            transaction,
            request.context.caller.clone(),
            request.context.organization()?,
            id,
        )?)
    })?;
    Ok(DpcAnswer::empty())
}

/// Stores a public key. The body is JSON with the key and a signature or, as in DPC's 2019 version,
/// the bare PEM.
pub fn add_key(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let is_json = request.body.trim_ascii_start().starts_with(b"{");
    let body = if is_json {
        request.json()?
    } else {
        json!({"key": String::from_utf8_lossy(&request.body)})
    };
    let pem = body["key"]
        .as_str()
        .filter(|key| key.contains("-----"))
        .ok_or_else(|| Problem::bad_request("the key must be in PEM"))?;
    let key = match KeySource::from_text(pem) {
        Ok(KeySource::Inline(mut keys)) if keys.len() == 1 => keys.remove(0),
        Ok(_) => return Err(Problem::bad_request("give one key")),
        Err(cause) if is_elliptic(pem) => {
            return Err(Problem::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                ErrorCode::NotSupported,
                cause,
            ));
        }
        Err(cause) => {
            return Err(Problem::bad_request(format!(
                "the key cannot be used: {cause}"
            )));
        }
    };
    let signature = body["signature"].as_str().and_then(|text| {
        STANDARD
            .decode(text.split_whitespace().collect::<String>())
            .ok()
    });
    let is_proven = signature.is_some_and(|signature| key.key.verifies_sha256(SNIPPET, &signature));
    let label = request
        .parameter("label")
        .map_or_else(|| default_label(Uuid::new_v4()), str::to_owned);
    if key.key.rsa_bits().is_some_and(|bits| bits < LEAST_RSA_BITS) {
        return Err(Problem::bad_request(format!(
            "an RSA key needs {LEAST_RSA_BITS} bits"
        )));
    }
    let needs_proof = is_json || request.context.app.config.dpc_strict;
    if needs_proof && !is_proven {
        return Err(Problem::bad_request(
            "signature must be the key's SHA-256 signature of DPC's snippet, in base64",
        ));
    }
    if label.chars().count() > LONGEST_KEY_LABEL {
        return Err(Problem::bad_request(format!(
            "a key's label may have {LONGEST_KEY_LABEL} characters"
        )));
    }
    let stored = request.commit(move |transaction, request| {
        Ok(self_service::add_key(
            transaction,
            request.context.caller.clone(),
            request.context.organization()?,
            key,
            &label,
        )?)
    })?;
    Ok(DpcAnswer::ok(key_json(&stored)))
}

pub fn remove_key(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let id = request.id.parse().map_err(|_| unknown())?;
    request.commit(move |transaction, request| {
        Ok(self_service::remove_key(
            transaction,
            request.context.caller.clone(),
            request.context.organization()?,
            id,
        )?)
    })?;
    Ok(DpcAnswer::empty())
}
