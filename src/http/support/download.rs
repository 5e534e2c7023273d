//! Serves a job's files in constant memory: whole, gzipped or in part.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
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
use crate::services::export::{BulkJob, CheckedFile, OutputFile};

const CHUNK_BYTES: u64 = 256 << 10;

/// Reads `If-Modified-Since` as seconds since 1970. DPC's clients send milliseconds, not a date.
fn parse_seconds(text: &str) -> Option<i64> {
    if let Ok(milliseconds) = text.parse::<i64>() {
        return Some(milliseconds / 1_000);
    }
    let time = jiff::fmt::rfc2822::DateTimeParser::new()
        .parse_timestamp(text)
        .ok()?;
    Some(time.as_second())
}

/// Whether the caller has the file already. DPC's clients send an ETag without its quotes.
fn is_cached(call: &Call, etag: &str, written: jiff::Timestamp) -> bool {
    match call.header(header::IF_NONE_MATCH) {
        Some(tag) => call.has_cached(etag) || tag == etag.trim_matches('"'),
        None => call
            .header(header::IF_MODIFIED_SINCE)
            .and_then(parse_seconds)
            .is_some_and(|since| since >= written.as_second()),
    }
}

/// Serves one of a job's files. Nothing here checks rights: the handler must have checked that the
/// caller may read both the job and this file.
pub fn respond(call: &Call, job: &BulkJob, described: &OutputFile) -> Reply {
    let written = job.ended.unwrap_or(job.submitted);
    let mut file = File::open(call.context.app.jobs.path(job.id, described))
        .map_err(|_| Problem::not_found("the file has been removed"))?;
    let size = described.bytes;
    let etag = format!("\"{}\"", described.sha256);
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

    response.content_type("application/fhir+ndjson");
    Ok(match requested_range(call, &etag, size) {
        RequestedRange::Bytes { first, last } => {
            file.seek(SeekFrom::Start(first))
                .map_err(Problem::internal)?;
            let length = last + 1 - first;
            response
                .status(StatusCode::PARTIAL_CONTENT)
                .insert_header((
                    header::CONTENT_RANGE,
                    format!("bytes {first}-{last}/{size}"),
                ))
                .insert_header((header::ETAG, etag))
                .body(SizedStream::new(length, chunks(file.take(length))))
        }
        RequestedRange::Unsatisfiable => HttpResponse::RangeNotSatisfiable()
            .insert_header((header::CONTENT_RANGE, format!("bytes */{size}")))
            .finish(),
        RequestedRange::Whole if wants_gzip(call) => {
            let packed = GzEncoder::new(CheckedFile::new(file, described), Compression::fast());
            response
                .insert_header((header::CONTENT_ENCODING, "gzip"))
                .insert_header((header::ETAG, format!("W/{etag}")))
                .streaming(chunks(packed))
        }
        RequestedRange::Whole => {
            let content = chunks(CheckedFile::new(file, described));
            response
                .insert_header((header::ETAG, etag))
                .body(SizedStream::new(size, content))
        }
    })
}

enum RequestedRange {
    Whole,
    /// Both ends are included.
    Bytes {
        first: u64,
        last: u64,
    },
    Unsatisfiable,
}

/// Reads the `Range` and `If-Range` headers. HTTP lets a server answer with the whole file when it
/// is asked for several ranges, or for one that it cannot read.
fn requested_range(call: &Call, etag: &str, size: u64) -> RequestedRange {
    let is_same_file = call.header(header::IF_RANGE).is_none_or(|tag| tag == etag);
    match call.request.get_header() {
        Some(Range::Bytes(ranges)) if is_same_file && ranges.len() == 1 => {
            match ranges[0].to_satisfiable_range(size) {
                Some((first, last)) => RequestedRange::Bytes { first, last },
                None => RequestedRange::Unsatisfiable,
            }
        }
        _ => RequestedRange::Whole,
    }
}

fn wants_gzip(call: &Call) -> bool {
    let Some(accepted) = call.request.get_header::<AcceptEncoding>() else {
        return false;
    };
    let offered = [Encoding::gzip(), Encoding::identity()];
    accepted.negotiate(offered.iter()) == Some(Encoding::gzip())
}

/// Turns a blocking reader into a stream, reading each chunk off the HTTP worker.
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
