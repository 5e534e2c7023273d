//! The commands `org`, `client`, `key`, `token` and `user`, which manage who may do what.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result, anyhow};
use clap::Subcommand;
use serde_json::{Map, Value};
use uuid::Uuid;

use super::{CommandContext, Ending, dispatch, output};
use crate::{
    app::commands::{Command, CommandEvent},
    domain::{
        access::{
            Grant, KeySource, OrgId, Role, Scopes,
            manage::{self, ManageRequest, ManagedRecord, ProviderApproval},
        },
        registry::Npi,
    },
};

#[derive(Subcommand)]
pub enum CredentialsCommand {
    /// Manage the organizations that own credentials and private data
    #[command(subcommand)]
    Org(OrgVerb),
    /// Manage SMART Backend Services clients
    #[command(subcommand)]
    Client(ClientVerb),
    /// Manage public keys
    #[command(subcommand)]
    Key(KeyVerb),
    /// Manage long-lived tokens
    #[command(subcommand)]
    Token(TokenVerb),
    /// Manage console users
    #[command(subcommand)]
    User(UserVerb),
}

#[derive(Subcommand)]
pub enum OrgVerb {
    /// Add an organization
    Add {
        name: String,
        #[arg(long)]
        npi: Option<Npi>,
    },
    /// List them
    List,
    /// Trust one with something
    Grant {
        id: OrgId,
        #[arg(required = true, value_enum, value_name = "GRANT")]
        grants: Vec<Grant>,
    },
    /// Take a grant back
    Revoke {
        id: OrgId,
        #[arg(required = true, value_enum, value_name = "GRANT")]
        grants: Vec<Grant>,
    },
    /// Give one claims only for these providers, and for those approved before
    Approve {
        id: OrgId,
        #[arg(value_name = "NPI", required_unless_present = "any")]
        npis: Vec<Npi>,
        /// Lift the limit, so that it may name any provider
        #[arg(long, conflicts_with = "npis")]
        any: bool,
    },
    /// Take providers off its approved list
    Unapprove {
        id: OrgId,
        #[arg(value_name = "NPI", required = true)]
        npis: Vec<Npi>,
    },
    /// Remove one, with its clients, keys, tokens and users
    Remove { id: Uuid },
}

#[derive(Subcommand)]
pub enum ClientVerb {
    /// Add a client
    Add {
        #[arg(long, value_name = "ID")]
        org: OrgId,
        /// Its public keys: a JWK Set or PEM file, or the URL of a JWK Set
        #[arg(long, value_name = "FILE|URL")]
        jwks: String,
        /// What it may ask for, such as 'system/*.read'
        #[arg(long, required = true)]
        scope: Vec<Scopes>,
    },
    /// Approve a client that registered itself, or change a client's scope
    Approve {
        id: Uuid,
        /// What it may ask for [default: system/*.*, or what it has]
        #[arg(long)]
        scope: Vec<Scopes>,
    },
    #[command(flatten)]
    Common(CommonVerb),
}

#[derive(Subcommand)]
pub enum KeyVerb {
    /// Add the keys in a JWK Set or PEM file
    Add {
        file: String,
        /// The organization whose client tokens they sign for
        #[arg(long, value_name = "ID", required_unless_present = "client")]
        org: Option<OrgId>,
        /// The client that they sign for
        #[arg(long, value_name = "ID")]
        client: Option<Uuid>,
    },
    #[command(flatten)]
    Common(CommonVerb),
}

#[derive(Subcommand)]
pub enum TokenVerb {
    /// Add a client token, for signed assertions, or with --scope a bearer token
    Add {
        #[arg(long, value_name = "ID")]
        org: OrgId,
        /// What the bearer token may do
        #[arg(long)]
        scope: Vec<Scopes>,
        /// A note on what it is for
        #[arg(long)]
        label: Option<String>,
        /// Days until it expires [default: 365 for a client token, never for a bearer token]
        #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
        days: Option<u16>,
    },
    #[command(flatten)]
    Common(CommonVerb),
}

#[derive(Subcommand)]
pub enum UserVerb {
    /// Add a user, with a random password
    Add {
        name: String,
        #[arg(long, value_enum)]
        role: Role,
        #[arg(long, value_name = "ID")]
        org: Option<OrgId>,
    },
    /// Give one a new random password, which ends their sessions
    Reset { id: Uuid },
    #[command(flatten)]
    Common(CommonVerb),
}

#[derive(Subcommand)]
pub enum CommonVerb {
    /// List them
    List {
        /// Only this organization's
        #[arg(long, value_name = "ID")]
        org: Option<OrgId>,
    },
    /// Remove one, which ends its access at once
    Remove {
        id: Uuid,
        /// Also remove the credentials that it made
        #[arg(long)]
        with_made: bool,
    },
}

impl CommonVerb {
    fn request_for(self, noun: manage::ManagedKind) -> ManageRequest {
        match self {
            Self::List { org } => ManageRequest::List { noun, org },
            Self::Remove { id, with_made } if with_made => {
                ManageRequest::RemoveWithMade { noun, id }
            }
            Self::Remove { id, .. } => ManageRequest::Remove { noun, id },
        }
    }
}

/// Turns a command into a request, reading any file of keys that it names.
fn request(command: CredentialsCommand) -> Result<ManageRequest> {
    let if_any = |scopes: Vec<Scopes>| {
        if scopes.is_empty() {
            None
        } else {
            Some(scopes.into_iter().collect())
        }
    };
    Ok(match command {
        CredentialsCommand::Org(OrgVerb::Add { name, npi }) => {
            ManageRequest::AddOrganization { name, npi }
        }
        CredentialsCommand::Org(OrgVerb::Grant { id, grants }) => ManageRequest::SetGrants {
            org: id,
            grants,
            are_given: true,
        },
        CredentialsCommand::Org(OrgVerb::Revoke { id, grants }) => ManageRequest::SetGrants {
            org: id,
            grants,
            are_given: false,
        },
        CredentialsCommand::Org(OrgVerb::List) => {
            CommonVerb::List { org: None }.request_for(manage::ManagedKind::Organization)
        }
        CredentialsCommand::Org(OrgVerb::Approve { id, npis, any }) => {
            ManageRequest::SetProviders {
                org: id,
                change: if any {
                    ProviderApproval::Any
                } else {
                    ProviderApproval::Add(npis)
                },
            }
        }
        CredentialsCommand::Org(OrgVerb::Unapprove { id, npis }) => ManageRequest::SetProviders {
            org: id,
            change: ProviderApproval::Remove(npis),
        },
        CredentialsCommand::Org(OrgVerb::Remove { id }) => ManageRequest::Remove {
            noun: manage::ManagedKind::Organization,
            id,
        },
        CredentialsCommand::Client(ClientVerb::Add { org, jwks, scope }) => {
            ManageRequest::AddClient {
                org,
                keys: keys_at(&jwks)?,
                scope: scope.into_iter().collect(),
            }
        }
        CredentialsCommand::Client(ClientVerb::Approve { id, scope }) => {
            ManageRequest::ApproveClient {
                id,
                scope: if_any(scope),
            }
        }
        CredentialsCommand::Client(ClientVerb::Common(verb)) => {
            verb.request_for(manage::ManagedKind::Client)
        }
        CredentialsCommand::Key(KeyVerb::Add { file, org, client }) => ManageRequest::AddKeys {
            org,
            client,
            keys: keys_at(&file)?,
        },
        CredentialsCommand::Key(KeyVerb::Common(verb)) => {
            verb.request_for(manage::ManagedKind::Key)
        }
        CredentialsCommand::Token(TokenVerb::Add {
            org,
            scope,
            label,
            days,
        }) => ManageRequest::AddToken {
            org,
            scope: if_any(scope),
            label,
            days,
        },
        CredentialsCommand::Token(TokenVerb::Common(verb)) => {
            verb.request_for(manage::ManagedKind::Token)
        }
        CredentialsCommand::User(UserVerb::Add { name, role, org }) => {
            ManageRequest::AddUser { name, role, org }
        }
        CredentialsCommand::User(UserVerb::Reset { id }) => ManageRequest::ResetPassword { id },
        CredentialsCommand::User(UserVerb::Common(verb)) => {
            verb.request_for(manage::ManagedKind::User)
        }
    })
}

/// Reads public keys from a file, or takes their URL.
fn keys_at(place: &str) -> Result<KeySource> {
    if place.starts_with("https://") || place.starts_with("http://") {
        return Ok(KeySource::Url(
            place
                .parse()
                .with_context(|| format!("{place} is not a URL"))?,
        ));
    }
    let text = crate::system::fs::read_text(place.as_ref())
        .with_context(|| format!("cannot read {place}"))?;
    KeySource::from_text(&text).map_err(|cause| anyhow!("{place}: {cause}"))
}

pub fn run(context: &CommandContext, command: CredentialsCommand) -> Result<Ending> {
    let request = request(command)?;
    let is_list = matches!(request, ManageRequest::List { .. });
    let is_removal = matches!(
        request,
        ManageRequest::Remove { .. } | ManageRequest::RemoveWithMade { .. }
    );
    let removed_alone = match request {
        ManageRequest::Remove { id, .. } => Some(id),
        _ => None,
    };
    // Only these two may be the first command on a new data folder.
    if !matches!(
        request,
        ManageRequest::AddOrganization { .. } | ManageRequest::AddUser { .. }
    ) {
        dispatch::require_folder(context)?;
    }
    let shown = carry_out(context, request)?;
    let records = shown.iter().map(members).collect::<Result<Vec<_>>>()?;
    match &records[..] {
        [only] if context.json && !is_list => output::json(only)?,
        all if context.json => output::json(&all)?,
        [] => output::line("There are none."),
        [first, ..] if is_list => {
            let headings = first.keys().map(|name| name.to_uppercase()).collect();
            let mut rows = vec![headings];
            for record in &records {
                rows.push(record.values().map(cell).collect());
            }
            output::table(&rows);
        }
        [_] if is_removal => output::line("Removed."),
        all if is_removal => output::line(format_args!("Removed {} credentials.", all.len())),
        all => {
            let mut rows = Vec::new();
            for (name, value) in all.iter().flatten() {
                if !value.is_null() {
                    rows.push(vec![format!("{name}:"), cell(value)]);
                }
            }
            output::table(&rows);
        }
    }
    if !context.json && shown.iter().any(|record| record.secret().is_some()) {
        output::note("Copy the secret now: only its hash is kept.");
    }
    if let Some(id) = removed_alone {
        offer_to_remove_made(context, id)?;
    }
    Ok(Ending::Done)
}

fn carry_out(context: &CommandContext, request: ManageRequest) -> Result<Vec<ManagedRecord>> {
    let mut shown = Vec::new();
    dispatch::run(context, Command::Manage(request), &[], &mut |event| {
        if let CommandEvent::Managed(records) = event {
            shown = records;
        }
        Ok(())
    })?;
    Ok(shown)
}

fn offer_to_remove_made(context: &CommandContext, id: Uuid) -> Result<()> {
    let made = carry_out(context, ManageRequest::ListMadeBy { id })?;
    if made.is_empty() {
        return Ok(());
    }
    output::note("It made these credentials, which still work:");
    for record in &made {
        let (noun, id) = record.kind_and_id();
        output::note(format!("  {noun:?} {id}").to_lowercase());
    }
    output::note("To remove them too, run the same command again with --with-made.");
    Ok(())
}

/// Gives a record's JSON members, without the tag that says which kind of record it is.
fn members(shown: &ManagedRecord) -> Result<Map<String, Value>> {
    let tagged: BTreeMap<String, Map<String, Value>> =
        serde_json::from_str(&serde_json::to_string(shown)?)?;
    Ok(tagged.into_values().flatten().collect())
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}
