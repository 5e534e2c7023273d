//! Organizations, with their grants, clients, keys and tokens.

use askama::Template;
use clap::ValueEnum;

use super::{
    ConsoleLayout, ConsoleRequest, ConsoleResponse, Fields, Item,
    form::{choice, name_of},
    visit::when,
};
use crate::{
    domain::access::{
        ClientStatus, Grant, KeySource, OrgId, Organization, TokenKind,
        manage::{self, Noun, Request, ShownClient},
    },
    http::{pages::Frame, support::Problem},
    storage::ledger::Snapshot,
};

#[derive(Template)]
#[template(path = "console/organizations.html", config = "assets/askama.toml")]
struct ListPage {
    frame: Frame,
    desk: ConsoleLayout,
    pending: Vec<Item>,
    organizations: Vec<Item>,
}

#[derive(Template)]
#[template(path = "console/credentials.html", config = "assets/askama.toml")]
struct Page {
    frame: Frame,
    desk: ConsoleLayout,
    organization: Organization,
    /// Each one's name and meaning, and whether it is given.
    grants: Vec<(String, String, bool)>,
    clients: Vec<ShownClient>,
    keys: Vec<manage::ShownKey>,
    tokens: Vec<manage::ShownToken>,
}

/// The records of one noun, each as its own type.
macro_rules! listed {
    ($snapshot:expr, $noun:ident, $organization:expr) => {
        crate::domain::access::manage::list(
            $snapshot,
            crate::domain::access::manage::Noun::$noun,
            $organization,
        )?
        .into_iter()
        .filter_map(|shown| {
            if let crate::domain::access::manage::Shown::$noun(record) = shown {
                Some(record)
            } else {
                None
            }
        })
        .collect::<Vec<_>>()
    };
}
pub(super) use listed;

pub fn pending_clients(snapshot: &Snapshot) -> Result<Vec<ShownClient>, Problem> {
    Ok(listed!(snapshot, Client, None)
        .into_iter()
        .filter(|client| client.status == ClientStatus::Pending)
        .collect())
}

/// The one in the page's path.
pub fn named(visit: &ConsoleRequest) -> Result<Organization, Problem> {
    let found = visit.segments[0]
        .parse()
        .ok()
        .map(|id| Organization::find(&visit.app.ledger.snapshot(), id));
    found
        .transpose()?
        .flatten()
        .filter(|found| found.id != OrgId::BUILT_IN)
        .ok_or_else(|| Problem::not_found("there is no such organization"))
}

pub fn list(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (snapshot, (frame, desk)) = (
        visit.app.ledger.snapshot(),
        visit.desk("Organizations", "/organizations"),
    );
    let link = |id: OrgId| Some(format!("/organizations/{id}"));
    let waiting = |client: ShownClient| Item {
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
            Some(format!("Added {}", when(organization.created_at))),
        ];
        let lines = vec![
            details
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join(" · "),
        ];
        Item {
            title: organization.name,
            link: link(organization.id),
            lines,
            ..Item::default()
        }
    };
    let mut organizations: Vec<_> = listed!(&snapshot, Organization, None)
        .into_iter()
        .map(item)
        .collect();
    organizations.sort_by_cached_key(|item| item.title.to_lowercase());
    ConsoleResponse::page(&ListPage {
        frame,
        desk,
        pending: pending_clients(&snapshot)?
            .into_iter()
            .map(waiting)
            .collect(),
        organizations,
    })
}

pub fn add(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let request = Request::AddOrganization {
        name: visit.fields.required("name")?,
        npi: visit.fields.optional("npi")?,
    };
    match visit.app.manage(&visit.session.caller, request)?.pop() {
        Some(manage::Shown::Organization(added)) => Ok(ConsoleResponse::Elsewhere(format!(
            "/organizations/{}",
            added.id
        ))),
        _ => Err(Problem::internal("no organization was added")),
    }
}

pub fn page(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (organization, snapshot) = (named(visit)?, &visit.app.ledger.snapshot());
    let grant = |grant: &Grant| {
        let meaning = grant
            .to_possible_value()
            .and_then(|value| Some(value.get_help()?.to_string()));
        (
            name_of(grant),
            meaning.unwrap_or_default(),
            organization.grants.contains(grant),
        )
    };
    let (own, (frame, desk)) = (
        Some(organization.id),
        visit.desk(&organization.name, "/organizations"),
    );
    ConsoleResponse::page(&Page {
        grants: Grant::value_variants().iter().map(grant).collect(),
        clients: listed!(snapshot, Client, own),
        keys: listed!(snapshot, Key, own),
        tokens: listed!(snapshot, Token, own),
        frame,
        desk,
        organization,
    })
}

fn keys(fields: &Fields, name: &str) -> Result<KeySource, Problem> {
    match fields.get(name).trim() {
        url if url.starts_with("https://") || url.starts_with("http://") => {
            Ok(KeySource::Url(fields.required(name)?))
        }
        text => KeySource::from_text(text)
            .map_err(|cause| Problem::bad_request(format!("the key cannot be used: {cause}"))),
    }
}

pub fn change(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (org, fields) = (named(visit)?.id, &visit.fields);
    let remove = |noun| {
        Ok::<_, Problem>(Request::Remove {
            noun,
            id: fields.required("id")?,
        })
    };
    let request = match fields.get("action") {
        action @ ("grant" | "revoke") => Request::SetGrants {
            org,
            grants: vec![choice(fields.get("grant"))?],
            are_given: action == "grant",
        },
        "add-client" => Request::AddClient {
            org,
            keys: keys(fields, "client_keys")?,
            scope: fields.required("client_scope")?,
        },
        "approve" => Request::ApproveClient {
            id: fields.required("id")?,
            scope: Some(fields.required("scope")?),
        },
        "add-key" => Request::AddKeys {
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
            Request::AddToken {
                org,
                scope: fields.optional("token_scope")?,
                label: fields.optional("label")?,
                days,
            }
        }
        "remove-client" => remove(Noun::Client)?,
        "remove-key" => remove(Noun::Key)?,
        "remove-token" => remove(Noun::Token)?,
        "remove" => Request::Remove {
            noun: Noun::Organization,
            id: org.into(),
        },
        _ => return Err(Problem::bad_request("the form names no action")),
    };
    let changed = visit.app.manage(&visit.session.caller, request)?;
    Ok(match changed.first().and_then(manage::Shown::secret) {
        Some(secret) => ConsoleResponse::Secret("This is the new token".into(), secret.into()),
        None if fields.has("action", "remove") => {
            ConsoleResponse::Elsewhere("/organizations".into())
        }
        None => ConsoleResponse::Elsewhere(format!("/organizations/{org}")),
    })
}
