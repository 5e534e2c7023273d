//! What a server does by the clock: applying licenses' dates, scheduled exports and backups, ending
//! jobs and subscriptions, following other directories, and looking after the data folder.

use std::{io, sync::Arc, thread, time::Duration};

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};

use crate::{
    app::{
        App,
        commands::{backup::ScheduledBackups, bulk},
        storage_upkeep::{self, Wiper},
    },
    domain::{
        access::Caller,
        error::DomainError,
        prior_auth::{self, ReviewHistory},
    },
    services::{
        export::Schedule,
        sync::{SyncCursor, Upstream},
    },
    storage::ledger::{Record, Transaction},
    system,
};

const TICK: Duration = Duration::from_secs(1);
const UPKEEP_RETRY: Duration = Duration::from_secs(60);
const BACKUP_CHECK_INTERVAL: Duration = Duration::from_secs(60);
const BACKUP_RETRY: Duration = Duration::from_secs(600);
const FOLDER_CHECK_INTERVAL: Duration = Duration::from_secs(60);
const FOLDER_CHECK_RETRY: Duration = Duration::from_secs(3_600);
const DEFAULT_SYNC_MINUTES: u32 = 60;
const SYNC_RETRY: SignedDuration = SignedDuration::from_mins(5);

/// Starts the background threads, which run until the process ends. Nothing waits for them, so all
/// that they do must be safe to interrupt.
pub fn start(app: &Arc<App>) -> io::Result<()> {
    repeat(app, |app| {
        if let Err(error) = tend(app) {
            tracing::error!("{error:#}");
            app.clock.sleep(UPKEEP_RETRY);
        }
    })?;
    look_after_folder(app)?;
    if app.config.backup_hours > 0 {
        repeat(app, |app| {
            system::thread::run_in_background();
            let failure = ScheduledBackups(app).make_if_due().err();
            let failure = failure.map(|error| format!("{error:#}"));
            app.backup_failure.lock().clone_from(&failure);
            if let Some(failure) = failure {
                tracing::error!("the scheduled backup failed: {failure}");
                app.clock.sleep(BACKUP_RETRY);
            }
            app.clock.sleep(BACKUP_CHECK_INTERVAL);
        })?;
    }
    for upstream in &app.config.sync {
        let mut follower = Follower::new(upstream.clone());
        repeat(app, move |app| follower.sync_if_due(app))?;
    }
    Ok(())
}

/// Starts a thread that mends and wipes, and one that checks, since a check can take hours.
fn look_after_folder(app: &Arc<App>) -> io::Result<()> {
    let mut wiper = Wiper::default();
    repeat(app, move |app| {
        let mended = app.ledger.mend().map_err(anyhow::Error::from);
        if let Err(error) = mended.and(wiper.wipe_if_due(app)) {
            tracing::error!("looking after the data folder: {error:#}");
            app.clock.sleep(UPKEEP_RETRY);
        }
    })?;
    repeat(app, |app| {
        app.clock.sleep(FOLDER_CHECK_INTERVAL);
        if let Err(error) = storage_upkeep::check_if_due(app) {
            tracing::error!("checking the data folder: {error:#}");
            app.clock.sleep(FOLDER_CHECK_RETRY);
        }
    })
}

/// Runs `task` again and again on a thread of its own, with a pause of one tick in between.
fn repeat(app: &Arc<App>, mut task: impl FnMut(&App) + Send + 'static) -> io::Result<()> {
    let app = app.clone();
    let run = move || {
        loop {
            task(&app);
            app.clock.sleep(TICK);
        }
    };
    thread::Builder::new()
        .name("chore".into())
        .spawn(run)
        .map(drop)
}

/// Does one round of upkeep: removes what has expired, and starts what is due.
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
    app.recall_approvals()?;
    app.notifier.tend()?;
    grant_for_demo(app)?;
    for schedule in schedules {
        schedule.advance(ledger, jobs, clock.now())?;
    }
    Ok(())
}

/// Grants the pended requests that have waited for `prior_auth_auto_grant_seconds`, if that is set.
fn grant_for_demo(app: &App) -> Result<()> {
    let delay = SignedDuration::from_secs(app.config.prior_auth_auto_grant_seconds.into());
    if delay.is_zero() {
        return Ok(());
    }
    let snapshot = app.ledger.snapshot();
    for history in ReviewHistory::queue(&snapshot)? {
        let Some(pended) = history.authorization(&snapshot)? else {
            continue;
        };
        // An update starts the wait again.
        if app.clock.now() < pended.current().received + delay {
            continue;
        }
        let rules = app.rules.load_full();
        let grant = move |transaction: &mut Transaction| {
            let only_if_idle = true;
            prior_auth::release(
                transaction,
                &Caller::operator(None),
                &rules,
                &history.id(),
                only_if_idle,
            )
        };
        // Any other error means that the request is left for a reviewer.
        if let Err(DomainError::Storage(error)) = app.ledger.commit(grant).wait() {
            return Err(error.into());
        }
    }
    Ok(())
}

/// Keeps the copy of one other directory up to date.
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
        let minutes = self
            .upstream
            .minutes
            .map_or(DEFAULT_SYNC_MINUTES, u32::from);
        let period = SignedDuration::from_mins(minutes.into());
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

    /// Syncs unless the last sync is recent, and gives the time of the next. The time of the last
    /// is read from the stored cursor, so that a restart brings no extra one.
    fn sync(&self, app: &App, period: SignedDuration) -> Result<Timestamp> {
        let upstream = &self.upstream;
        let now = app.clock.now();
        let stored_at = SyncCursor::every(&app.ledger.snapshot())?
            .into_iter()
            .find(|cursor| cursor.is_of(upstream))
            .and_then(|cursor| cursor.stored_at);
        if let Some(last) = stored_at.filter(|&last| last <= now && now < last + period) {
            return Ok(last + period);
        }
        let synced = bulk::sync(app, upstream, &upstream.prepare()?, &mut |_| Ok(()))?;
        if let Some(share) = synced.unconfirmed {
            tracing::warn!(
                "sync from {}: {share}. They stay until bonafide sync is run with --yes",
                upstream.url
            );
        }
        let report = synced.report;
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
