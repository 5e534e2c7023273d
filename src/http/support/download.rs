//! A job over HTTP: waiting for it, and serving its files in constant memory, whole, gzipped or in part.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    time::Duration,
};

use actix_web::{
    HttpMessage, HttpResponse,
    body::SizedStream,
    http::{
        StatusCode,
        header::{self, AcceptEncoding, Encoding, Range},
    },
    web::{self, Bytes},
};
use flate2::{Compression, read::GzEncoder};
use futures_util::{Stream, stream};

use super::{Call, Problem, Reply, call::http_date};
use crate::services::export::{Job, OutputFile};

const CHUNK_BYTES: u64 = 256 << 10;

/// So that a small job needs no second status request.
pub async fn wait_briefly(call: &Call, job: &Job) {
    let _ = tokio::time::timeout(
        Duration::from_millis(750),
        call.context.app.jobs.until_ended(job.id),
    )
    .await;
}

pub fn not_yet(progress: String) -> HttpResponse {
    HttpResponse::Accepted()
        .insert_header(("x-progress", progress))
        .insert_header((header::RETRY_AFTER, 1))
        .finish()
}

/// DPC's clients send an ETag without its quotes, and a time in milliseconds.
fn is_cached(call: &Call, etag: &str, written: jiff::Timestamp) -> bool {
    let seconds = |text: &str| {
        let date = || {
            jiff::fmt::rfc2822::DateTimeParser::new()
                .parse_timestamp(text)
                .ok()
                .map(|time| time.as_second())
        };
        text.parse::<i64>()
            .ok()
            .map(|milliseconds| milliseconds / 1_000)
            .or_else(date)
    };
    match call.header(header::IF_NONE_MATCH) {
        Some(tag) => call.has_cached(etag) || tag == etag.trim_matches('"'),
        None => call
            .header(header::IF_MODIFIED_SINCE)
            .and_then(seconds)
            .is_some_and(|since| since >= written.as_second()),
    }
}

pub fn respond(call: &Call, job: &Job, described: &OutputFile) -> Reply {
    let written = job.ended.unwrap_or(job.submitted);
    let mut file = File::open(call.context.app.jobs.path(job.id, described))
        .map_err(|_| Problem::not_found("the file has been removed"))?;
    let (size, etag) = (described.bytes, format!("\"{}\"", described.sha256));
    let mut response = HttpResponse::Ok();
    response
        .insert_header((header::ACCEPT_RANGES, "bytes"))
        .insert_header((header::VARY, "Accept-Encoding"));
    response.insert_header((header::LAST_MODIFIED, http_date(written)));
    if is_cached(call, &etag, written) {
        return Ok(response
            .status(StatusCode::NOT_MODIFIED)
            .insert_header((header::ETAG, etag))
            .finish());
    }
    // HTTP lets a server answer several ranges, or one that it cannot read, with the whole.
    let range = match call
        .request
        .get_header()
        .filter(|_| call.header(header::IF_RANGE).is_none_or(|tag| tag == etag))
    {
        Some(Range::Bytes(ranges)) if ranges.len() == 1 => {
            Some(ranges[0].to_satisfiable_range(size))
        }
        _ => None,
    };
    response.content_type("application/fhir+ndjson");
    let length = match range {
        Some(Some((first, last))) => {
            file.seek(SeekFrom::Start(first))
                .map_err(Problem::internal)?;
            response.status(StatusCode::PARTIAL_CONTENT).insert_header((
                header::CONTENT_RANGE,
                format!("bytes {first}-{last}/{size}"),
            ));
            last + 1 - first
        }
        Some(None) => {
            return Ok(HttpResponse::RangeNotSatisfiable()
                .insert_header((header::CONTENT_RANGE, format!("bytes */{size}")))
                .finish());
        }
        None if wants_gzip(call) => {
            response
                .insert_header((header::CONTENT_ENCODING, "gzip"))
                .insert_header((header::ETAG, format!("W/{etag}")));
            return Ok(response.streaming(chunks(GzEncoder::new(file, Compression::fast()))));
        }
        None => size,
    };
    Ok(response
        .insert_header((header::ETAG, etag))
        .body(SizedStream::new(length, chunks(file.take(length)))))
}

fn wants_gzip(call: &Call) -> bool {
    let offered = [Encoding::gzip(), Encoding::identity()];
    call.request
        .get_header()
        .and_then(|accepted: AcceptEncoding| accepted.negotiate(offered.iter()))
        == Some(Encoding::gzip())
}

pub fn chunks(reader: impl Read + Send + 'static) -> impl Stream<Item = io::Result<Bytes>> {
    stream::try_unfold(reader, async |mut reader| {
        let read = move || {
            let mut chunk = Vec::with_capacity(CHUNK_BYTES as usize);
            let length = reader.by_ref().take(CHUNK_BYTES).read_to_end(&mut chunk)?;
            Ok((length > 0).then(|| (chunk.into(), reader)))
        };
        web::block(read).await.map_err(io::Error::other)?
    })
}
