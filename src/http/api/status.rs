//! The routes for monitoring: `/healthz` for anyone, and `/metrics` for the operator.

use std::{fmt::Write, sync::atomic::Ordering::Relaxed};

use actix_web::{
    HttpResponse,
    http::{Method, StatusCode},
};
use serde::Serialize;

use crate::{
    app::{
        App,
        commands::backup::ScheduledBackups,
        metrics::{DURATION_BUCKETS, RequestMetrics},
        storage_upkeep,
    },
    domain::registry::Shortfall,
    http::support::{Access, Call, ErrorCode, Problem, Reply, Route, problem::PLAIN_JSON},
    storage::ledger::{Ledger, Records},
    system::fs::RESERVE_BYTES,
};

pub fn routes() -> Vec<Route> {
    vec![
        Route::new(&PLAIN_JSON, Method::GET, "/healthz", health).access(Access::Anyone),
        Route::new(&PLAIN_JSON, Method::GET, "/metrics", metrics),
    ]
}

#[derive(Serialize)]
struct HealthBody {
    status: &'static str,
    /// What a person should look into, though the server works.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<&'static str>,
}

async fn health(call: Call) -> Reply {
    let ledger = &call.context.app.ledger;
    let trouble = if ledger.health().check_whole().is_err() {
        "stored data is damaged beyond mending; the log says where"
    } else if !ledger.has_disk_space().unwrap_or(true) {
        "the disk is full"
    } else if ledger.check().is_err() {
        "storage has failed; the log says why"
    } else {
        return Ok(HttpResponse::Ok().json(HealthBody {
            status: "ok",
            warnings: warnings(ledger)?,
        }));
    };
    Err(Problem::new(
        StatusCode::SERVICE_UNAVAILABLE,
        ErrorCode::Unavailable,
        trouble,
    ))
}

fn warnings(ledger: &Ledger) -> Result<Vec<&'static str>, Problem> {
    let mut warnings = Vec::new();
    if !ledger.health().mended().is_empty() {
        warnings.push("damage was mended");
    }
    let shortfalls = Shortfall::all(&ledger.snapshot())?;
    if !shortfalls.iter().all(Shortfall::is_under_way) {
        warnings.push("the record is not whole");
    }
    Ok(warnings)
}

async fn metrics(call: Call) -> Reply {
    let app = &call.context.app;
    let mut text = PrometheusText::default();
    write_request_counts(&mut text, &app.metrics);
    write_request_durations(&mut text, &app.metrics);
    write_gauges(&mut text, app)?;
    Ok(HttpResponse::Ok()
        .content_type("text/plain; version=0.0.4; charset=utf-8")
        .body(text.0))
}

fn write_request_counts(text: &mut PrometheusText, metrics: &RequestMetrics) {
    let name = "requests_total";
    text.describe(name, "counter", "Requests answered.");
    for digit in 1..=5 {
        let count = metrics.answers[digit].load(Relaxed) as f64;
        text.sample(name, &format!("{{status=\"{digit}xx\"}}"), count);
    }
}

fn write_request_durations(text: &mut PrometheusText, metrics: &RequestMetrics) {
    let name = "request_seconds";
    text.describe(name, "histogram", "Time until an answer is ready.");
    // In Prometheus, each bucket also counts everything in the buckets below it.
    let mut count = 0.0;
    for (bound, in_bucket) in DURATION_BUCKETS.iter().zip(&metrics.durations) {
        count += in_bucket.load(Relaxed) as f64;
        let bound = if bound.is_infinite() {
            "+Inf".to_owned()
        } else {
            bound.to_string()
        };
        text.sample(name, &format!("_bucket{{le=\"{bound}\"}}"), count);
    }
    let seconds = metrics.micros.load(Relaxed) as f64 / 1e6;
    text.sample(name, "_sum", seconds);
    text.sample(name, "_count", count);
}

fn write_gauges(text: &mut PrometheusText, app: &App) -> Result<(), Problem> {
    let free_bytes = app.ledger.free_bytes()?;
    let backups = ScheduledBackups(app).kept().unwrap_or_default();
    let last_backup = backups.last().map_or(0, |backup| backup.time.as_second());
    let last_check = storage_upkeep::last_checked(app).map_or(0, |time| time.as_second());
    let mended = app.ledger.health().mended().len();
    let connections = app.capacities.connections.reserved();
    let log_entries = app.ledger.snapshot().end();
    let is_writable = app.ledger.check().is_ok() && free_bytes >= RESERVE_BYTES;
    let unfinished_jobs = app.jobs.all(|job| job.is_unfinished()).len();

    text.gauge("connections", "Open connections.", connections as f64);
    text.gauge("log_entries", "Entries in the log.", log_entries as f64);
    text.gauge(
        "writable",
        "Whether writes are accepted.",
        f64::from(is_writable),
    );
    text.gauge(
        "disk_free_bytes",
        "On the data folder's disk.",
        free_bytes as f64,
    );
    text.gauge(
        "unfinished_jobs",
        "Exports and imports under way or waiting.",
        unfinished_jobs as f64,
    );
    text.gauge(
        "last_backup_timestamp_seconds",
        "The newest scheduled backup, or 0.",
        last_backup as f64,
    );
    text.gauge(
        "last_check_timestamp_seconds",
        "The end of the last check of the data folder, or 0.",
        last_check as f64,
    );
    text.gauge(
        "mended",
        "Damaged files that were made again since the start.",
        mended as f64,
    );
    Ok(())
}

/// Metrics in Prometheus's text format. Each name is written with the prefix `bonafide_`.
#[derive(Default)]
struct PrometheusText(String);

impl PrometheusText {
    /// Writes the lines that must come before a metric's samples.
    fn describe(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(self.0, "# HELP bonafide_{name} {help}");
        let _ = writeln!(self.0, "# TYPE bonafide_{name} {kind}");
    }

    /// Writes one value. `suffix` follows the name directly, and holds any labels.
    fn sample(&mut self, name: &str, suffix: &str, value: f64) {
        let _ = writeln!(self.0, "bonafide_{name}{suffix} {value}");
    }

    fn gauge(&mut self, name: &str, help: &str, value: f64) {
        self.describe(name, "gauge", help);
        self.sample(name, "", value);
    }
}
