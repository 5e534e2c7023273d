//! `Token` and `Key`. The exchange of an assertion is OAuth's.

use actix_web::http::StatusCode;
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Answer, Exchange, Problem};
use crate::{
    domain::access::{KeySource, StoredKey, Token, is_elliptic, self_service},
    fhir::pruned,
    http::support::ErrorCode,
    services::export::instant,
};

/// What the holder of a private key signs, to show that they hold it.
const SNIPPET: &[u8] = b"This is the snippet used to verify a key pair in DPC.";
const LEAST_RSA_BITS: usize = 4_096;
const LONGEST_KEY_LABEL: usize = 25;

fn time(time: jiff::Timestamp) -> String {
    time.strftime("%Y-%m-%dT%H:%M:%S%.3f+00:00").to_string()
}

fn token_json(token: &Token, secret: Option<String>) -> Value {
    let label = token
        .label
        .clone()
        .unwrap_or_else(|| format!("Token for organization {}.", token.org));
    pruned(
        json!({"id": token.id, "tokenType": "MACAROON", "label": label, "createdAt": time(token.created_at), "expiresAt": token.expires_at.map(time), "token": secret}),
    )
}

fn key_json(key: &StoredKey) -> Value {
    json!({"id": key.id, "publicKey": key.key.to_pem(), "createdAt": time(key.created_at), "label": key.label.clone().unwrap_or_else(|| default_label(key.id))})
}

fn default_label(random: Uuid) -> String {
    format!("key:{}", random.as_u128() as u32)
}

/// The whole list, or the one that the path names.
fn listing(exchange: &Exchange, all: Vec<Value>) -> Result<Answer, Problem> {
    if exchange.id.is_empty() {
        return Ok(Answer::ok(
            json!({"created_at": time(exchange.app.clock.now()), "count": all.len(), "entities": all}),
        ));
    }
    all.into_iter()
        .find(|one| one["id"] == exchange.id)
        .map(Answer::ok)
        .ok_or_else(unknown)
}

fn unknown() -> Problem {
    Problem::not_found("your organization has none with this id")
}

pub fn tokens(exchange: &Exchange) -> Result<Answer, Problem> {
    let all = self_service::tokens(&exchange.app.ledger.snapshot(), exchange.organization()?)?;
    listing(
        exchange,
        all.iter().map(|token| token_json(token, None)).collect(),
    )
}

pub fn keys(exchange: &Exchange) -> Result<Answer, Problem> {
    listing(
        exchange,
        self_service::keys(&exchange.app.ledger.snapshot(), exchange.organization()?)?
            .iter()
            .map(key_json)
            .collect(),
    )
}

pub fn add_token(exchange: &Exchange) -> Result<Answer, Problem> {
    let body = if exchange.body.trim_ascii().is_empty() {
        Value::Null
    } else {
        exchange.json()?
    };
    let label = body["label"]
        .as_str()
        .or(exchange.parameter("label"))
        .map(str::to_owned);
    let expires = crate::fhir::text(&body["expiresAt"])
        .or(exchange.parameter("expiration"))
        .map(instant)
        .transpose()
        .map_err(|error| error.in_parameter("expiration"))?;
    let (token, secret) = exchange.commit(move |transaction, own| {
        Ok(self_service::add_token(
            transaction,
            own.caller.clone(),
            own.organization()?,
            label,
            expires,
        )?)
    })?;
    Ok(Answer::ok(token_json(&token, Some(secret))))
}

pub fn remove_token(exchange: &Exchange) -> Result<Answer, Problem> {
    let id = exchange.id.parse().map_err(|_| unknown())?;
    exchange.commit(move |transaction, own| {
        Ok(self_service::remove_token(
            transaction,
            own.caller.clone(),
            own.organization()?,
            id,
        )?)
    })?;
    Ok(Answer {
        status: StatusCode::NO_CONTENT,
        ..Answer::ok(Value::Null)
    })
}

/// The body is JSON with the key and a signature, or as in 2019 the bare PEM.
pub fn add_key(exchange: &Exchange) -> Result<Answer, Problem> {
    let (text, is_json) = (
        String::from_utf8_lossy(&exchange.body),
        exchange.body.trim_ascii_start().starts_with(b"{"),
    );
    let body = if is_json {
        exchange.json()?
    } else {
        json!({"key": text})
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
    let label = exchange
        .parameter("label")
        .map_or_else(|| default_label(Uuid::new_v4()), str::to_owned);
    let faults = [
        (
            key.key.rsa_bits().is_some_and(|bits| bits < LEAST_RSA_BITS),
            format!("an RSA key needs {LEAST_RSA_BITS} bits"),
        ),
        (
            !is_proven && (is_json || exchange.app.config.dpc_strict),
            "signature must be the key's SHA-256 signature of DPC's snippet, in base64".into(),
        ),
        (
            label.chars().count() > LONGEST_KEY_LABEL,
            format!("a key's label may have {LONGEST_KEY_LABEL} characters"),
        ),
    ];
    faults
        .into_iter()
        .find(|(is_so, _)| *is_so)
        .map_or(Ok(()), |(_, cause)| Err(Problem::bad_request(cause)))?;
    let stored = exchange.commit(move |transaction, own| {
        Ok(self_service::add_key(
            transaction,
            own.caller.clone(),
            own.organization()?,
            key,
            &label,
        )?)
    })?;
    Ok(Answer::ok(key_json(&stored)))
}

pub fn remove_key(exchange: &Exchange) -> Result<Answer, Problem> {
    let id = exchange.id.parse().map_err(|_| unknown())?;
    exchange.commit(move |transaction, own| {
        Ok(self_service::remove_key(
            transaction,
            own.caller.clone(),
            own.organization()?,
            id,
        )?)
    })?;
    Ok(Answer::ok(Value::Null))
}
