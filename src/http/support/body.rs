//! Reads a request's body, within limits on its size, its pace and the memory of all bodies.

use std::{io::Read, time::Duration};

use actix_web::{
    http::{StatusCode, header},
    web::Bytes,
};
use futures_util::StreamExt;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Call, ErrorCode, Problem, workload::off_worker};
use crate::fhir::size::{MOST_VALUES, has_too_many_values};

const LONGEST_SILENCE: Duration = Duration::from_secs(30);
const SLOWEST_BYTES_A_SECOND: usize = 10_000;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

fn too_slow<E>(_: E) -> Problem {
    Problem::new(
        StatusCode::REQUEST_TIMEOUT,
        ErrorCode::InvalidRequest,
        "the body came too slowly",
    )
}

fn too_large(cause: String) -> Problem {
    Problem::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        ErrorCode::InvalidRequest,
        cause,
    )
}

impl Call {
    /// Reads the next piece of the body. Only silence is limited: the handler must limit the size.
    pub async fn next_chunk(&mut self) -> Result<Option<Bytes>, Problem> {
        let chunk = timeout(LONGEST_SILENCE, self.payload.next())
            .await
            .map_err(too_slow)?;
        chunk
            .transpose()
            .map_err(|error| Problem::bad_request(format!("the body could not be read: {error}")))
    }

    /// Reads the whole body, of at most `limit` bytes both before and after decompression. A
    /// byte-order mark is removed.
    pub async fn body(&mut self, limit: usize) -> Result<Vec<u8>, Problem> {
        let is_gzipped = self.is_gzipped()?;
        let mut body = Vec::new();
        let started = Instant::now();
        loop {
            let earned = Duration::from_secs((body.len() / SLOWEST_BYTES_A_SECOND) as u64);
            let next = timeout_at(started + LONGEST_SILENCE + earned, self.next_chunk()).await;
            let Some(chunk) = next.map_err(too_slow)?? else {
                break;
            };
            check_size(body.len() + chunk.len(), limit)?;
            body.extend_from_slice(&chunk);
            self.reserve_memory(body.len())?;
        }
        if is_gzipped {
            // One byte more than the limit is enough to show that the limit is exceeded.
            body = off_worker(move || decompress(&body, limit + 1)).await?;
            check_size(body.len(), limit)?;
            self.reserve_memory(body.len())?;
        }
        if has_too_many_values(&body) {
            return Err(too_large(format!(
                "the body has more than {MOST_VALUES} values"
            )));
        }
        if body.starts_with(BYTE_ORDER_MARK) {
            body.drain(..BYTE_ORDER_MARK.len());
        }
        Ok(body)
    }

    fn is_gzipped(&self) -> Result<bool, Problem> {
        let encoding = self
            .header(header::CONTENT_ENCODING)
            .map(str::to_ascii_lowercase);
        match encoding.as_deref() {
            None | Some("" | "identity") => Ok(false),
            Some("gzip" | "x-gzip") => Ok(true),
            Some(_) => Err(Problem::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                ErrorCode::NotSupported,
                "Content-Encoding can only be gzip",
            )),
        }
    }

    /// Counts `size` bytes against the memory for request bodies, until this call is dropped.
    fn reserve_memory(&mut self, size: usize) -> Result<(), Problem> {
        let capacities = &self.context.app.capacities;
        let capacity = if self.context.caller.is_anonymous() {
            &capacities.anonymous_bodies
        } else {
            &capacities.bodies
        };
        // The earlier reservation is released first, or the body would be counted twice.
        self.body_memory = None;
        let reservation = capacity
            .reserve(size)
            .ok_or_else(|| Problem::busy("too many large requests are under way"))?;
        self.body_memory = Some(reservation);
        Ok(())
    }
}

fn check_size(size: usize, limit: usize) -> Result<(), Problem> {
    if size > limit {
        return Err(too_large(format!("the body is larger than {limit} bytes")));
    }
    Ok(())
}

/// Decompresses gzip, stopping after `most` bytes.
fn decompress(gzipped: &[u8], most: usize) -> Result<Vec<u8>, Problem> {
    let mut body = Vec::new();
    flate2::read::MultiGzDecoder::new(gzipped)
        .take(most as u64)
        .read_to_end(&mut body)
        .map_err(|error| Problem::bad_request(format!("the body is not valid gzip: {error}")))?;
    Ok(body)
}
