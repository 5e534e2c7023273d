//! The pages for managing the console's users, and for changing one's own password.

use askama::Template;

use super::{
    ConsoleLayout, ConsoleRequest, ConsoleResponse, NewSecret,
    form::{choice, name_of},
    organizations::listed,
};
use crate::{
    domain::access::{
        Organization, Role,
        manage::{self, ManageRequest, ManagedKind, ManagedUser},
    },
    http::{pages::Frame, support::Problem},
};

const ROLES: [(Role, &str); 4] = [
    (Role::Clerk, "Clerk"),
    (Role::Reviewer, "Reviewer"),
    (Role::Organization, "An organization's own user"),
    (Role::Administrator, "Administrator"),
];

#[derive(Template)]
#[template(path = "console/users.html", config = "assets/askama.toml")]
struct UsersPage {
    frame: Frame,
    layout: ConsoleLayout,
    users: Vec<UserRow>,
    organizations: Vec<Organization>,
}

struct UserRow {
    user: ManagedUser,
    /// The user's role, or their organization, in words.
    role: String,
    /// Whether this is the user who is looking at the page.
    is_self: bool,
}

#[derive(Template)]
#[template(path = "console/account.html", config = "assets/askama.toml")]
struct AccountPage {
    frame: Frame,
    layout: ConsoleLayout,
}

pub fn list(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let snapshot = &request.context.app.ledger.snapshot();
    let (frame, layout) = request.layout("Users", "/users");
    let organizations = listed!(snapshot, Organization, None);
    let describe = |user: ManagedUser| {
        let role = ROLES
            .iter()
            .find(|(role, _)| *role == user.role)
            .map_or("", |(_, words)| words);
        let organization = organizations
            .iter()
            .find(|organization| Some(organization.id) == user.org);
        let role = match organization {
            Some(organization) => format!("User of {}", organization.name),
            None => role.into(),
        };
        let is_self = Some(user.id) == request.session.user;
        UserRow {
            user,
            role,
            is_self,
        }
    };
    ConsoleResponse::page(&UsersPage {
        frame,
        layout,
        users: listed!(snapshot, User, None)
            .into_iter()
            .map(describe)
            .collect(),
        organizations,
    })
}

pub fn change(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let fields = &request.fields;
    let operation = match fields.get("action") {
        "add" => ManageRequest::AddUser {
            name: fields.required("name")?,
            role: choice(fields.get("role"))?,
            org: fields.optional("organization")?,
        },
        // Nobody may reset or remove their own account, so the last administrator cannot lock
        // everyone out.
        _ if Some(fields.required("id")?) == request.session.user => {
            return Err(Problem::bad_request(
                "another administrator must do that to your account",
            ));
        }
        "reset" => ManageRequest::ResetPassword {
            id: fields.required("id")?,
        },
        "remove" => ManageRequest::Remove {
            noun: ManagedKind::User,
            id: fields.required("id")?,
        },
        _ => return Err(Problem::bad_request("the form names no action")),
    };
    let changed = request
        .context
        .app
        .manage(&request.session.caller, operation)?
        .pop();
    if let Some(manage::ManagedRecord::User(user)) = changed
        && let Some(password) = user.password
    {
        return Ok(ConsoleResponse::Secret(NewSecret {
            description: format!("This is the password of {}", user.name),
            text: password,
        }));
    }
    Ok(ConsoleResponse::Redirect("/users".into()))
}

pub fn account(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    if request.session.user.is_none() {
        return Err(Problem::not_found("in open mode nobody has a password"));
    }
    let (frame, layout) = request.layout("Your password", "/account");
    ConsoleResponse::page(&AccountPage { frame, layout })
}

pub fn change_password(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let current = request.fields.get("current");
    let password = request.fields.get("password");
    let again = request.fields.get("again");
    if password != again {
        return Err(Problem::bad_request("the two passwords differ"));
    }
    request
        .context
        .app
        .sessions
        .change_password(&request.session, current, password)?;
    Ok(ConsoleResponse::Redirect("/sign-in".into()))
}
