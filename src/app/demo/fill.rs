//! Puts the invented state into an empty record, with something for each of the console's pages.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use serde_json::json;
use uuid::Uuid;

use super::{DemoState, TO_TRY};
use crate::{
    app::{App, commands},
    domain::{
        access::{
            Caller, KeySource, OrgId, Owner, RegistrationMode, Role,
            manage::{self, ManageRequest, ManagedRecord, RegistrationRequest},
        },
        fhir_search::SearchOptions,
        prior_auth,
        scim::{NpiCheck, ScimEditor, ScimMode},
    },
    services::{
        export::{self, ExportPlan, JobPurpose},
        import,
        subscriptions::{
            Channel, Interest, NotificationContent, Subscription, SubscriptionStatus,
            SubscriptionTerms, Topic,
        },
    },
    storage::ledger::{Record, Records, Transaction},
    system::http_client::BACKGROUND,
};

fn operator() -> Caller {
    Caller::operator(None)
}

impl DemoState {
    /// Writes the demo's files to the folder `files`, imports them, and adds what no file holds.
    pub fn fill(&self, app: &App, files: &Path) -> Result<()> {
        let ledger = &app.ledger;
        self.write_files(files)?;
        let inputs = import::inputs_at(&[files.into()])?;
        let options = Default::default();
        commands::import(app, &operator(), &inputs, &options, &mut |_| Ok(()))?;
        self.write_files_to_try(&files.join(TO_TRY))?;
        ledger
            .commit(self.attest(app.attribution_policy()))
            .wait()?;
        let practice = self.staff();
        let mode = ScimMode {
            is_provisioning: false,
            npi_check: NpiCheck::CheckDigit,
        };
        ledger
            .commit(move |transaction| {
                ScimEditor::new(transaction, &operator(), OrgId::BUILT_IN, mode).import(&practice)
            })
            .wait()?;
        for bundle in self.requests() {
            ledger
                .commit(|transaction| prior_auth::submit_example(transaction, &operator(), bundle))
                .wait()?;
        }
        self.add_credentials(app)?;
        ledger.commit(subscribe).wait()
    }

    /// Adds an organization with credentials, some users, and a client that awaits approval. Every
    /// secret and private key is thrown away, so none opens anything.
    fn add_credentials(&self, app: &App) -> Result<()> {
        let manage = |request| app.manage(&operator(), request);
        let keys = || {
            KeySource::from_text(&rcgen::KeyPair::generate()?.public_key_pem())
                .map_err(|cause| anyhow!(cause))
        };
        let clinic = &self.practices[1];
        let applicant = &self.practices[2];
        let add_clinic = ManageRequest::AddOrganization {
            name: clinic.name.clone(),
            npi: Some(clinic.npi),
        };
        let Some(ManagedRecord::Organization(added)) = manage(add_clinic)?.pop() else {
            return Err(anyhow!("no organization was added"));
        };
        let org = added.id;
        let scope = |text: &str| text.parse().map_err(anyhow::Error::msg);
        manage(ManageRequest::AddClient {
            org,
            keys: keys()?,
            scope: scope("system/*.read")?,
        })?;
        manage(ManageRequest::AddToken {
            org,
            scope: Some(scope("scim")?),
            label: Some("Staff provisioning".into()),
            days: None,
        })?;
        for (name, role, org) in [
            ("demo-clerk", Role::Clerk, None),
            ("demo-reviewer", Role::Reviewer, None),
            ("demo-clinic", Role::Organization, Some(org)),
        ] {
            manage(ManageRequest::AddUser {
                name: name.into(),
                role,
                org,
            })?;
        }
        let application = RegistrationRequest {
            organization_name: applicant.name.clone(),
            organization_contact: "office@example.org".into(),
            keys: keys()?,
        };
        BACKGROUND.block_on(manage::register(
            &app.ledger,
            operator(),
            application,
            RegistrationMode::Approval,
        ))?;
        Ok(())
    }
}

/// Stores a websocket subscription to changes of standing.
fn subscribe(transaction: &mut Transaction) -> Result<()> {
    let url = Topic::all()
        .iter()
        .find(|topic| topic.name.contains("standing"))
        .context("no topic is about standing")?
        .urls()
        .remove(0);
    let media_type = "application/fhir+json";
    let submitted = json!({
        "reason": "Changes of standing",
        "criteria": url,
        "channel": {"type": "websocket", "payload": media_type},
    });
    let channel = Channel {
        hook: None,
        media_type: media_type.into(),
        content: NotificationContent::IdOnly,
        heartbeat_seconds: None,
        timeout_seconds: None,
        max_count: None,
    };
    let subscription = Subscription {
        id: Uuid::new_v4(),
        owner: Owner::of(&operator()),
        is_from_open_mode: true,
        base: String::new(),
        terms: SubscriptionTerms {
            interest: Interest::Topic {
                url,
                filters: Vec::new(),
                needs_only_one: false,
            },
            channel,
            end: None,
            submitted,
        },
        from: transaction.end(),
        status: SubscriptionStatus::Active,
        fault: None,
        version: 1,
        updated: transaction.time(),
    };
    Ok(subscription.put(transaction, None)?)
}

/// Starts an export of the directory, so that the console has a job to show.
pub fn begin_export(app: &App) -> Result<()> {
    let ledger = app.ledger.clone();
    let handling = SearchOptions {
        base: "",
        now: app.clock.now(),
        is_lenient: false,
    };
    let plan = ExportPlan::new(
        export::ExportRequest::default(),
        Caller::anonymous(None).visibility(),
        &ledger.snapshot(),
        handling,
    )?;
    let work = move |task: &mut export::JobTask| plan.run(&ledger, &operator(), task);
    let owner = Owner::of(&operator());
    app.jobs
        .submit(owner, "/fhir/$export".into(), JobPurpose::Directory, work)?;
    Ok(())
}
