//! The running application: everything that works on one data folder, put together from the
//! settings.
//!
//! This layer also holds what the command line and the server share: the commands, the scheduler
//! and the demo. It may not know of routes, arguments or a terminal, so it imports neither `http`
//! nor `cli`.

pub mod capacity;
pub mod commands;
pub mod config;
pub mod demo;
pub mod metrics;
pub mod recent_requests;
mod record_kinds;
pub mod scheduler;
pub mod storage_upkeep;

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use arc_swap::ArcSwap;
use jiff::{SignedDuration, civil::Date};
use parking_lot::Mutex;

use crate::{
    domain::{
        access::{self, Authority, AuthoritySettings, Caller, ConsoleSessions, audit, manage},
        directory, patient_rosters,
        prior_auth::PriorAuthRules,
        registry::{LicenseTypes, StandingChange},
        scim,
    },
    services::{
        export::{JobLimits, Jobs},
        import::{self, Uploads},
        screening::Questions,
        subscriptions::{Notifier, NotifierSettings},
    },
    storage::{
        self, StorageError,
        ledger::{Ledger, Records},
        log::{FolderLock, Seq},
    },
    system::{
        clock::{Clock, utc_date},
        http_client::{AddressRule, Outbound},
    },
};
use capacity::Capacities;
use config::Config;
use metrics::RequestMetrics;
use recent_requests::RecentRequests;

/// Everything that works on one data folder. A server has one, and so does a command that runs
/// without a server.
pub struct App {
    pub config: Config,
    pub clock: Clock,
    pub license_types: LicenseTypes,
    pub ledger: Arc<Ledger>,
    pub outbound: Arc<Outbound>,
    pub authority: Authority,
    pub sessions: ConsoleSessions,
    pub questions: Questions,
    pub uploads: Uploads,
    pub recent_requests: RecentRequests,
    pub capacities: Capacities,
    pub metrics: RequestMetrics,
    pub jobs: Arc<Jobs>,
    pub notifier: Arc<Notifier>,
    /// The prior-authorization rules. There are none until a server loads them, so that a faulty
    /// file stops no other command.
    pub rules: ArcSwap<PriorAuthRules>,
    /// A lock that is held during a sync, since two at once could store an older version last.
    pub syncing: Mutex<()>,
    /// Why the last scheduled backup failed, if it did.
    pub backup_failure: Mutex<Option<String>>,
    /// A lock that is held while scheduled backups are made or removed.
    backing_up: Mutex<()>,
    /// The entry up to which approvals have been compared with changes of standing.
    recalled_until: Mutex<Seq>,
}

impl App {
    /// Opens a locked data folder, and brings its records up to this release and today's date.
    pub fn open(lock: FolderLock, config: Config, clock: Clock) -> Result<Self> {
        let license_types = LicenseTypes::with(&config.license_types)?;
        let address_rule = AddressRule::new(&config.outbound_allow, config.open)
            .map_err(|cause| anyhow!(cause))?;
        let outbound = Arc::new(Outbound::new(
            address_rule,
            &config.outbound_ca_certificates,
        )?);

        let folder = lock.folder.clone();
        let admin_token = access::admin_token(&folder).map_err(|error| folder.unwritable(error))?;
        let index_rules = record_kinds::index_rules();
        let cache_bytes = (config.cache_megabytes.max(1) as usize) << 20;
        let cannot_open = || format!("cannot open the data folder {}", folder.path().display());
        let ledger = Ledger::open(lock, cache_bytes, &index_rules, clock.clone())
            .with_context(cannot_open)?;
        ledger.limit_filters(config.search_cost());
        commands::repair::finish_salvage(&ledger).with_context(cannot_open)?;
        audit::record_interrupted_work(&ledger).with_context(cannot_open)?;
        match import::note_interrupted_imports(&ledger) {
            // Answers then say that the import is under way, until a later start.
            Err(StorageError::DiskFull) => {}
            other => other.with_context(cannot_open)?,
        }
        let ledger = Arc::new(ledger);
        import::upgrade_licenses(&ledger, config.license_grace()).with_context(|| {
            format!("cannot upgrade the licenses in {}", folder.path().display())
        })?;
        // A failure is only logged, since a full disk must not stop a backup. A server tries again,
        // and so does each command that gives a standing.
        if let Err(error) = directory::apply_due_dates(&ledger, clock.now(), config.time_limits()) {
            tracing::error!("records whose dates have come could not be updated: {error}");
        }

        let settings = AuthoritySettings {
            admin_token,
            failed_attempts_per_minute: config.failed_attempts_per_minute,
            requests_per_minute: config.requests_per_minute,
            public_requests_per_minute: config.public_requests_per_minute,
        };
        let authority = Authority::new(ledger.clone(), outbound.clone(), clock.clone(), &settings);
        let sessions = ConsoleSessions::new(
            ledger.clone(),
            clock.clone(),
            config.failed_attempts_per_minute,
        )?;
        let limits = JobLimits {
            unfinished_per_caller: config.unfinished_jobs_per_caller as usize,
            lifetime: SignedDuration::from_hours(config.job_hours.max(1).into()),
            file_bytes: u64::from(config.export_file_megabytes.max(1)) * 1_000_000,
        };
        let jobs = Jobs::open(folder.jobs(), limits, clock.clone())
            .map_err(|error| folder.unwritable(error))?;
        let settings = NotifierSettings {
            is_open: config.open,
            hook_attempts: config.hook_attempts,
        };
        let notifier = Notifier::new(ledger.clone(), outbound.clone(), clock.clone(), settings)?;
        Ok(Self {
            metrics: RequestMetrics::default(),
            capacities: Capacities::new(config.most_connections as usize),
            config,
            clock,
            license_types,
            ledger,
            outbound,
            authority,
            sessions,
            questions: Questions::default(),
            uploads: Uploads::default(),
            recent_requests: RecentRequests::default(),
            jobs,
            notifier,
            rules: ArcSwap::default(),
            syncing: Mutex::new(()),
            backup_failure: Mutex::default(),
            backing_up: Mutex::new(()),
            recalled_until: Mutex::new(0),
        })
    }

    /// Returns the day that is stored with facts, and by which they are judged.
    pub fn today(&self) -> Date {
        utc_date(self.ledger.snapshot().present(self.clock.now()))
    }

    /// Brings licenses, exclusions and their lists up to today's date.
    pub fn apply_due_dates(&self) -> storage::Result<()> {
        directory::apply_due_dates(&self.ledger, self.clock.now(), self.config.time_limits())
    }

    /// Brings approvals back to the queue if a standing has changed since the last call.
    pub fn recall_approvals(&self) -> storage::Result<()> {
        let mut recalled_until = self.recalled_until.lock();
        let snapshot = self.ledger.snapshot();
        if StandingChange::any_from(&snapshot, *recalled_until + 1)? {
            crate::domain::prior_auth::recall_approvals(&self.ledger, self.clock.now())?;
        }
        *recalled_until = snapshot.end();
        Ok(())
    }

    /// Lists or changes organizations, credentials or users. It blocks until a change is stored.
    pub fn manage(
        &self,
        caller: &Caller,
        request: manage::ManageRequest,
    ) -> Result<Vec<manage::ManagedRecord>, manage::ManageError> {
        manage::run(&self.ledger, caller, request, scim::republish)
    }

    /// Gives the settings that govern patient rosters.
    pub fn attribution_policy(&self) -> patient_rosters::Policy {
        let config = &self.config;
        patient_rosters::Policy {
            is_strict: config.dpc_strict,
            checks_identity: !config.open,
            allows_lapsed: config.dpc_lapsed_providers,
            membership: SignedDuration::from_hours(24 * i64::from(config.dpc_membership_days)),
            most_patients: config.dpc_most_patients as usize,
            look_back_months: if config.open {
                0
            } else {
                config.dpc_look_back_months
            },
        }
    }

    /// Reads the prior-authorization rules and puts them in force. On an error, the earlier rules
    /// stay.
    pub fn load_rules(&self) -> Result<()> {
        let path = &self.config.prior_auth_rules;
        if !path.as_os_str().is_empty() {
            let text = crate::system::fs::read_text(path)
                .with_context(|| format!("cannot read prior_auth_rules {}", path.display()))?;
            let rules = PriorAuthRules::parse(&text)
                .map_err(|cause| anyhow!("{}, {cause}", path.display()))?;
            self.rules.store(rules.into());
        } else if self.config.debug {
            tracing::warn!(
                "with --debug and no prior_auth_rules, the example rules approve and deny some \
                 requests"
            );
            self.rules.store(PriorAuthRules::example().into());
        }
        Ok(())
    }
}
