//! Reading a request's body, within limits on its size, its pace and the memory of all bodies together.

use std::{io::Read, time::Duration};

use actix_web::{
    http::{StatusCode, header},
    web::Bytes,
};
use futures_util::StreamExt;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Call, ErrorCode, Problem, workload::off_worker};

const LONGEST_SILENCE: Duration = Duration::from_secs(30);
const SLOWEST_BYTES_A_SECOND: usize = 10_000;
/// Parsed, a value takes a hundred times the two bytes in which it can be sent.
const MOST_VALUES: usize = 2_000_000;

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
    pub async fn next_chunk(&mut self) -> Result<Option<Bytes>, Problem> {
        let chunk = timeout(LONGEST_SILENCE, self.payload.next())
            .await
            .map_err(too_slow)?;
        chunk
            .transpose()
            .map_err(|error| Problem::bad_request(format!("the body could not be read: {error}")))
    }

    /// Unpacked, and without a byte-order mark.
    pub async fn body(&mut self, limit: usize) -> Result<Vec<u8>, Problem> {
        let check = |size: usize| {
            if size > limit {
                Err(too_large(format!("the body is larger than {limit} bytes")))
            } else {
                Ok(())
            }
        };
        let is_packed = match self
            .header(header::CONTENT_ENCODING)
            .map(str::to_ascii_lowercase)
            .as_deref()
        {
            None | Some("" | "identity") => false,
            Some("gzip" | "x-gzip") => true,
            Some(_) => {
                return Err(Problem::new(
                    StatusCode::UNSUPPORTED_MEDIA_TYPE,
                    ErrorCode::NotSupported,
                    "Content-Encoding can only be gzip",
                ));
            }
        };
        let (mut body, started) = (Vec::new(), Instant::now());
        let deadline = |size: usize| {
            started + LONGEST_SILENCE + Duration::from_secs((size / SLOWEST_BYTES_A_SECOND) as u64)
        };
        while let Some(chunk) = timeout_at(deadline(body.len()), self.next_chunk())
            .await
            .map_err(too_slow)??
        {
            check(body.len() + chunk.len())?;
            body.extend_from_slice(&chunk);
            self.hold(body.len())?;
        }
        if is_packed {
            body = off_worker(move || unpacked(&body, limit + 1)).await?;
            check(body.len())?;
            self.hold(body.len())?;
        }
        if body.len() > MOST_VALUES
            && body
                .iter()
                .filter(|byte| matches!(byte, b',' | b'[' | b'{' | b'<'))
                .count()
                > MOST_VALUES
        {
            return Err(too_large(format!(
                "the body has more than {MOST_VALUES} values"
            )));
        }
        if body.starts_with("\u{feff}".as_bytes()) {
            body.drain(..3);
        }
        Ok(body)
    }

    fn hold(&mut self, size: usize) -> Result<(), Problem> {
        let capacities = &self.context.app.capacities;
        let room = if self.context.caller.is_anonymous() {
            &capacities.anonymous_bodies
        } else {
            &capacities.bodies
        };
        self.held = None;
        self.held = Some(
            room.reserve(size)
                .ok_or_else(|| Problem::busy("too many large requests are under way"))?,
        );
        Ok(())
    }
}

fn unpacked(packed: &[u8], most: usize) -> Result<Vec<u8>, Problem> {
    let mut body = Vec::new();
    let read = flate2::read::MultiGzDecoder::new(packed)
        .take(most as u64)
        .read_to_end(&mut body);
    read.map(|_| body)
        .map_err(|error| Problem::bad_request(format!("the body is not valid gzip: {error}")))
}
