//! What a server does by the clock: applying licenses' dates, scheduled exports and backups, ending jobs and
//! subscriptions, and following other directories.

use std::{io, sync::Arc, thread, time::Duration};

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};

use crate::{
    app::{
        App,
        commands::{backup::Scheduled, bulk},
    },
    domain::{
        access::Caller,
        error::DomainError,
        prior_auth::{self, ReviewHistory},
    },
    services::{
        export::Schedule,
        sync::{Cursor, Upstream},
    },
    storage::ledger::{Record, Transaction},
};

const TICK: Duration = Duration::from_secs(1);
const DEFAULT_SYNC_MINUTES: u32 = 60;
const SYNC_RETRY: SignedDuration = SignedDuration::from_mins(5);

/// The threads run until the process ends. All that they do is safe to interrupt.
pub fn start(app: &Arc<App>) -> io::Result<()> {
    repeat(app, |app| {
        if let Err(error) = tend(app) {
            tracing::error!("{error:#}");
            app.clock.sleep(60 * TICK);
        }
    })?;
    if app.config.backup_hours > 0 {
        repeat(app, |app| {
            if let Err(error) = Scheduled(app).make_if_due() {
                tracing::error!("the scheduled backup failed: {error:#}");
                app.clock.sleep(600 * TICK);
            }
            app.clock.sleep(60 * TICK);
        })?;
    }
    for upstream in &app.config.sync {
        let mut follower = Follower::new(upstream.clone());
        repeat(app, move |app| follower.sync_if_due(app))?;
    }
    Ok(())
}

fn repeat(app: &Arc<App>, mut chore: impl FnMut(&App) + Send + 'static) -> io::Result<()> {
    let app = app.clone();
    let run = move || {
        loop {
            chore(&app);
            app.clock.sleep(TICK);
        }
    };
    thread::Builder::new()
        .name("chore".into())
        .spawn(run)
        .map(drop)
}

pub fn tend(app: &App) -> Result<()> {
    // Removals come first, since they may make the room that the rest needs.
    app.uploads.sweep(app.clock.now());
    let App {
        ledger,
        jobs,
        clock,
        ..
    } = app;
    let schedules = Schedule::every(&ledger.snapshot())?;
    jobs.sweep(|job| schedules.iter().any(|schedule| schedule.has_run(job)));
    app.apply_due_dates()?;
    app.notifier.tend()?;
    grant_for_demo(app)?;
    schedules
        .into_iter()
        .try_for_each(|schedule| schedule.advance(ledger, jobs, clock.now()))
}

fn grant_for_demo(app: &App) -> Result<()> {
    let delay = SignedDuration::from_secs(app.config.prior_auth_auto_grant_seconds.into());
    if delay.is_zero() {
        return Ok(());
    }
    let snapshot = app.ledger.snapshot();
    for docket in ReviewHistory::queue(&snapshot)? {
        // An update starts the wait again.
        if docket
            .authorization(&snapshot)?
            .is_some_and(|pended| pended.current().received + delay <= app.clock.now())
        {
            let grant = move |transaction: &mut Transaction| {
                prior_auth::release(transaction, &Caller::operator(None), &docket.id(), true)
            };
            if let Err(DomainError::Storage(error)) = app.ledger.commit(grant).wait() {
                return Err(error.into());
            }
        }
    }
    Ok(())
}

pub struct Follower {
    upstream: Upstream,
    not_before: Timestamp,
}

impl Follower {
    pub fn new(upstream: Upstream) -> Self {
        Self {
            upstream,
            not_before: Timestamp::MIN,
        }
    }

    pub fn sync_if_due(&mut self, app: &App) {
        let period = SignedDuration::from_mins(
            self.upstream
                .minutes
                .map_or(DEFAULT_SYNC_MINUTES, u32::from)
                .into(),
        );
        if app.clock.now() < self.not_before {
            return;
        }
        self.not_before = self.sync(app, period).unwrap_or_else(|error| {
            tracing::warn!(
                "sync from {}: {}",
                self.upstream.url,
                format!("{error:#}").escape_debug()
            );
            app.clock.now() + period.min(SYNC_RETRY)
        });
    }

    /// Gives the time of the next sync. The cursor's age counts, so that a restart brings no extra one.
    fn sync(&self, app: &App, period: SignedDuration) -> Result<Timestamp> {
        let (upstream, now) = (&self.upstream, app.clock.now());
        let stored_at = Cursor::every(&app.ledger.snapshot())?
            .into_iter()
            .find(|cursor| cursor.is_of(upstream))
            .and_then(|cursor| cursor.stored_at);
        if let Some(last) = stored_at.filter(|&last| last <= now && now < last + period) {
            return Ok(last + period);
        }
        let report = bulk::sync(app, upstream, &upstream.prepare()?, &mut |_| Ok(()))?.report;
        let first_refusal = report
            .refusals
            .first()
            .map(|refusal| format!("; {}: {}", refusal.place, refusal.cause));
        tracing::info!(
            "sync from {}: {report}{}",
            upstream.url,
            first_refusal.unwrap_or_default().escape_debug()
        );
        Ok(app.clock.now() + period)
    }
}
