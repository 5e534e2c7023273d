//! The administrator's pages for organizations, with their grants, clients, keys and tokens.

use askama::Template;
use clap::ValueEnum;
use uuid::Uuid;

use super::{
    ConsoleLayout, ConsoleRequest, ConsoleResponse, FormFields, ListItem, NewSecret,
    form::{choice, name_of},
    request::format_time,
};
use crate::{
    domain::{
        access::{
            ClientStatus, Grant, KeySource, OrgId, Organization, TokenKind,
            manage::{self, ManageRequest, ManagedClient, ManagedKind, ProviderApproval},
        },
        patient_rosters::PatientRoster,
        registry::Npi,
    },
    http::{pages::Frame, support::Problem},
    storage::ledger::{Record, Records, Snapshot},
};

#[derive(Template)]
#[template(path = "console/organizations.html", config = "assets/askama.toml")]
struct OrganizationsPage {
    frame: Frame,
    layout: ConsoleLayout,
    pending: Vec<ListItem>,
    organizations: Vec<ListItem>,
}

#[derive(Template)]
#[template(path = "console/credentials.html", config = "assets/askama.toml")]
struct CredentialsPage {
    frame: Frame,
    layout: ConsoleLayout,
    organization: Organization,
    grants: Vec<GrantRow>,
    clients: Vec<ManagedClient>,
    keys: Vec<manage::ManagedKey>,
    tokens: Vec<manage::ManagedToken>,
    /// The providers on its rosters who are not approved for it.
    unapproved: Vec<Npi>,
}

impl CredentialsPage {
    /// Says who made a credential.
    fn maker(&self, made_by: &Option<String>) -> String {
        let Some(made_by) = made_by else {
            return "Its maker is not known".into();
        };
        let is_maker = |token: &&manage::ManagedToken| made_by.ends_with(&token.id.to_string());
        let label = self
            .tokens
            .iter()
            .find(is_maker)
            .and_then(|token| token.label.as_ref());
        match label {
            Some(label) => format!("Made by the token \"{label}\""),
            None => format!("Made by the {}", made_by.replace('/', " ")),
        }
    }

    fn has_made_any(&self, id: &Uuid) -> bool {
        let of_tokens = self.tokens.iter().map(|token| &token.made_by);
        let makers = of_tokens.chain(self.keys.iter().map(|key| &key.made_by));
        makers
            .flatten()
            .any(|maker| maker.ends_with(&id.to_string()))
    }
}

struct GrantRow {
    name: String,
    /// The command line's help text for the grant.
    meaning: String,
    is_given: bool,
}

/// Lists the records of one noun, such as `Client`, as a `Vec` of that noun's own type. With `None`
/// for the organization, it lists those of every organization. On an error, it returns from the
/// calling function.
macro_rules! listed {
    ($snapshot:expr, $noun:ident, $organization:expr) => {{
        use crate::domain::access::manage;

        let mut records = Vec::new();
        for record in manage::list($snapshot, manage::ManagedKind::$noun, $organization)? {
            if let manage::ManagedRecord::$noun(record) = record {
                records.push(record);
            }
        }
        records
    }};
}
pub(super) use listed;

pub fn pending_clients(snapshot: &Snapshot) -> Result<Vec<ManagedClient>, Problem> {
    Ok(listed!(snapshot, Client, None)
        .into_iter()
        .filter(|client| client.status == ClientStatus::Pending)
        .collect())
}

/// Gives an organization's name for display, even if it has been removed.
pub fn organization_name(records: &impl Records, id: OrgId) -> Result<String, Problem> {
    Ok(match Organization::find(records, id)? {
        Some(organization) => organization.name,
        None => "A removed organization".into(),
    })
}

/// Reads the organization that the path names. It does not check that the user belongs to it, so it
/// is only for administrators' pages.
pub fn in_path(request: &ConsoleRequest) -> Result<Organization, Problem> {
    let not_found = || Problem::not_found("there is no such organization");
    let id = request.segments[0].parse().map_err(|_| not_found())?;
    match Organization::find(&request.context.app.ledger.snapshot(), id)? {
        Some(organization) if organization.id != OrgId::BUILT_IN => Ok(organization),
        _ => Err(not_found()),
    }
}

pub fn list(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let snapshot = request.context.app.ledger.snapshot();
    let (frame, layout) = request.layout("Organizations", "/organizations");
    let link = |id: OrgId| Some(format!("/organizations/{id}"));
    let waiting = |client: ManagedClient| ListItem {
        title: client.org_name,
        link: link(client.org),
        lines: vec![format!("Client {}", client.client_id)],
        badge: Some(("review", "Awaits approval".into())),
        text: None,
    };
    let item = |organization: Organization| {
        let details = [
            organization.npi.map(|npi| format!("NPI {npi}")),
            organization.contact,
            Some(format!("Added {}", format_time(organization.created_at))),
        ];
        let lines = vec![
            details
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join(" · "),
        ];
        ListItem {
            title: organization.name,
            link: link(organization.id),
            lines,
            ..ListItem::default()
        }
    };
    let mut organizations: Vec<_> = listed!(&snapshot, Organization, None)
        .into_iter()
        .map(item)
        .collect();
    organizations.sort_by_cached_key(|item| item.title.to_lowercase());
    ConsoleResponse::page(&OrganizationsPage {
        frame,
        layout,
        pending: pending_clients(&snapshot)?
            .into_iter()
            .map(waiting)
            .collect(),
        organizations,
    })
}

pub fn add(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let operation = ManageRequest::AddOrganization {
        name: request.fields.required("name")?,
        npi: request.fields.optional("npi")?,
    };
    match request
        .context
        .app
        .manage(&request.session.caller, operation)?
        .pop()
    {
        Some(manage::ManagedRecord::Organization(added)) => Ok(ConsoleResponse::Redirect(format!(
            "/organizations/{}",
            added.id
        ))),
        _ => Err(Problem::internal("no organization was added")),
    }
}

pub fn page(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let organization = in_path(request)?;
    let snapshot = &request.context.app.ledger.snapshot();
    let grant = |grant: &Grant| {
        let meaning = grant
            .to_possible_value()
            .and_then(|value| Some(value.get_help()?.to_string()));
        GrantRow {
            name: name_of(grant),
            meaning: meaning.unwrap_or_default(),
            is_given: organization.grants.contains(grant),
        }
    };
    let mut unapproved = Vec::new();
    for roster in PatientRoster::every_in(snapshot, organization.id.into())? {
        if !organization.may_name_provider(&roster.npi) {
            unapproved.extend(roster.npi.parse::<Npi>());
        }
    }
    let org = Some(organization.id);
    let (frame, layout) = request.layout(&organization.name, "/organizations");
    ConsoleResponse::page(&CredentialsPage {
        grants: Grant::value_variants().iter().map(grant).collect(),
        clients: listed!(snapshot, Client, org),
        keys: listed!(snapshot, Key, org),
        tokens: listed!(snapshot, Token, org),
        unapproved,
        frame,
        layout,
        organization,
    })
}

/// Reads a field that holds public keys, or their URL.
fn keys(fields: &FormFields, name: &str) -> Result<KeySource, Problem> {
    let text = fields.get(name).trim();
    if text.starts_with("https://") || text.starts_with("http://") {
        return Ok(KeySource::Url(fields.required(name)?));
    }
    KeySource::from_text(text)
        .map_err(|cause| Problem::bad_request(format!("the key cannot be used: {cause}")))
}

/// Takes any of the forms on an organization's page. The field `action` says which was sent.
pub fn change(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let org = in_path(request)?.id;
    let fields = &request.fields;
    let remove = |noun| {
        Ok::<_, Problem>(ManageRequest::Remove {
            noun,
            id: fields.required("id")?,
        })
    };
    let remove_with_made = |noun| {
        let id = fields.required("id")?;
        Ok::<_, Problem>(ManageRequest::RemoveWithMade { noun, id })
    };
    let providers = |change| ManageRequest::SetProviders { org, change };
    // The limit comes first, so that the grant never holds without it.
    if fields.has("action", "grant") && fields.has("only_approved", "yes") {
        let limit = providers(ProviderApproval::Add(Vec::new()));
        request.context.app.manage(&request.session.caller, limit)?;
    }
    let operation = match fields.get("action") {
        "approve-provider" => providers(ProviderApproval::Add(vec![fields.required("npi")?])),
        "unapprove-provider" => providers(ProviderApproval::Remove(vec![fields.required("id")?])),
        "any-provider" => providers(ProviderApproval::Any),
        "remove-client-with-made" => remove_with_made(ManagedKind::Client)?,
        "remove-token-with-made" => remove_with_made(ManagedKind::Token)?,
        action @ ("grant" | "revoke") => ManageRequest::SetGrants {
            org,
            grants: vec![choice(fields.get("grant"))?],
            are_given: action == "grant",
        },
        "add-client" => ManageRequest::AddClient {
            org,
            keys: keys(fields, "client_keys")?,
            scope: fields.required("client_scope")?,
        },
        "approve" => ManageRequest::ApproveClient {
            id: fields.required("id")?,
            scope: Some(fields.required("scope")?),
        },
        "add-key" => ManageRequest::AddKeys {
            org: Some(org),
            client: fields.optional("client")?,
            keys: keys(fields, "keys")?,
        },
        "add-token" => {
            let days = fields.optional::<std::num::NonZeroU16>("days");
            let days = days
                .map_err(|_| {
                    Problem::bad_request("the days must be a whole number from 1 to 65535")
                })?
                .map(u16::from);
            ManageRequest::AddToken {
                org,
                scope: fields.optional("token_scope")?,
                label: fields.optional("label")?,
                days,
            }
        }
        "remove-client" => remove(ManagedKind::Client)?,
        "remove-key" => remove(ManagedKind::Key)?,
        "remove-token" => remove(ManagedKind::Token)?,
        "remove" => ManageRequest::Remove {
            noun: ManagedKind::Organization,
            id: org.into(),
        },
        _ => return Err(Problem::bad_request("the form names no action")),
    };
    let changed = request
        .context
        .app
        .manage(&request.session.caller, operation)?;
    Ok(
        match changed.first().and_then(manage::ManagedRecord::secret) {
            Some(secret) => ConsoleResponse::Secret(NewSecret {
                description: "This is the new token".into(),
                text: secret.into(),
            }),
            None if fields.has("action", "remove") => {
                ConsoleResponse::Redirect("/organizations".into())
            }
            None => ConsoleResponse::Redirect(format!("/organizations/{org}")),
        },
    )
}
