//! What the server says of itself.

use std::{fmt::Write, sync::atomic::Ordering::Relaxed};

use actix_web::{
    HttpResponse,
    http::{Method, StatusCode},
};
use serde_json::json;

use crate::{
    app::{App, commands::backup::Scheduled, metrics::DURATION_BUCKETS},
    http::support::{Access, Call, ErrorCode, Problem, Reply, Route, problem::PLAIN_JSON},
    storage::ledger::Records,
    system,
};

pub fn routes() -> Vec<Route> {
    vec![
        Route::new(&PLAIN_JSON, Method::GET, "/healthz", health).access(Access::Anyone),
        Route::new(&PLAIN_JSON, Method::GET, "/metrics", metrics),
    ]
}

async fn health(call: Call) -> Reply {
    let unavailable = |_| {
        Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            ErrorCode::Unavailable,
            "storage has failed; the log says why",
        )
    };
    call.context.app.ledger.check().map_err(unavailable)?;
    Ok(HttpResponse::Ok().json(json!({"status": "ok"})))
}

/// In Prometheus's text form.
async fn metrics(call: Call) -> Reply {
    let App {
        ledger,
        capacities,
        metrics,
        jobs,
        ..
    } = &*call.context.app;
    let mut text = String::new();
    let mut family = |name: &str, kind: &str, help: &str, samples: Vec<(String, f64)>| {
        let _ = writeln!(
            text,
            "# HELP bonafide_{name} {help}\n# TYPE bonafide_{name} {kind}"
        );
        text.extend(
            samples
                .iter()
                .map(|(labels, value)| format!("bonafide_{name}{labels} {value}\n")),
        );
    };
    let by_status = (1..=5).map(|digit| {
        (
            format!("{{status=\"{digit}xx\"}}"),
            metrics.answers[digit].load(Relaxed) as f64,
        )
    });
    family(
        "requests_total",
        "counter",
        "Requests answered.",
        by_status.collect(),
    );

    let (mut durations, mut count) = (Vec::new(), 0.0);
    for (most, own) in DURATION_BUCKETS.iter().zip(&metrics.durations) {
        count += own.load(Relaxed) as f64;
        durations.push((
            format!("_bucket{{le=\"{most}\"}}").replace("inf", "+Inf"),
            count,
        ));
    }
    durations.extend([
        ("_sum".into(), metrics.micros.load(Relaxed) as f64 / 1e6),
        ("_count".into(), count),
    ]);
    family(
        "request_seconds",
        "histogram",
        "Time until an answer is ready.",
        durations,
    );

    let free_bytes = ledger.free_bytes()?;
    let last_backup = Scheduled(&call.context.app)
        .kept()
        .unwrap_or_default()
        .last()
        .map_or(0, |time| time.as_second());
    for (name, help, value) in [
        (
            "connections",
            "Open connections.",
            capacities.connections.reserved() as f64,
        ),
        (
            "log_entries",
            "Entries in the log.",
            ledger.snapshot().end() as f64,
        ),
        (
            "writable",
            "Whether writes are accepted.",
            f64::from(ledger.check().is_ok() && free_bytes >= system::fs::RESERVE_BYTES),
        ),
        (
            "disk_free_bytes",
            "On the data folder's disk.",
            free_bytes as f64,
        ),
        (
            "unfinished_jobs",
            "Exports and imports under way or waiting.",
            jobs.all(|job| job.is_unfinished()).len() as f64,
        ),
        (
            "last_backup_timestamp_seconds",
            "The newest scheduled backup, or 0.",
            last_backup as f64,
        ),
    ] {
        family(name, "gauge", help, vec![(String::new(), value)]);
    }
    Ok(HttpResponse::Ok()
        .content_type("text/plain; version=0.0.4; charset=utf-8")
        .body(text))
}
