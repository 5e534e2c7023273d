//! Reads a request's body as JSON, whether it was sent as JSON or as XML.

use actix_web::http::header;
use serde_json::Value;

use super::format::WireFormat;
use crate::http::support::{Call, Problem, workload::off_worker};

pub const WRITE_BODY_LIMIT: usize = 32 << 20;
/// The limit on bodies that hold no bulk of data, some of which anyone may send.
pub const SMALL_BODY_LIMIT: usize = 1 << 20;

/// Reads a body of at most `limit` bytes. An empty one is refused.
pub async fn required(call: &mut Call, limit: usize) -> Result<Value, Problem> {
    let body = call.body(limit).await?;
    parse(call, body).await
}

/// Reads a body of at most `limit` bytes. An empty one gives null.
pub async fn optional(call: &mut Call, limit: usize) -> Result<Value, Problem> {
    let body = call.body(limit).await?;
    if body.trim_ascii().is_empty() {
        return Ok(Value::Null);
    }
    parse(call, body).await
}

async fn parse(call: &Call, body: Vec<u8>) -> Result<Value, Problem> {
    let format = WireFormat::sent(call.header(header::CONTENT_TYPE), &body)?;
    off_worker(move || format.parse(&body)).await
}
