//! The console's users, and one's own password.

use askama::Template;

use super::{
    ConsoleLayout, ConsoleRequest, ConsoleResponse,
    form::{choice, name_of},
    organizations::listed,
};
use crate::{
    domain::access::{
        Organization, Role,
        manage::{self, Noun, Request, ShownUser},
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
struct ListPage {
    frame: Frame,
    desk: ConsoleLayout,
    /// Each with its role in words, and whether it is the visitor.
    users: Vec<(ShownUser, String, bool)>,
    organizations: Vec<Organization>,
}

#[derive(Template)]
#[template(path = "console/account.html", config = "assets/askama.toml")]
struct AccountPage {
    frame: Frame,
    desk: ConsoleLayout,
}

pub fn list(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (snapshot, (frame, desk)) = (&visit.app.ledger.snapshot(), visit.desk("Users", "/users"));
    let organizations = listed!(snapshot, Organization, None);
    let describe = |user: ShownUser| {
        let role = ROLES
            .iter()
            .find(|(role, _)| *role == user.role)
            .map_or("", |(_, words)| words);
        let own = organizations
            .iter()
            .find(|organization| Some(organization.id) == user.org);
        let (words, is_visitor) = (
            own.map_or(role.into(), |own| format!("User of {}", own.name)),
            Some(user.id) == visit.session.user,
        );
        (user, words, is_visitor)
    };
    ConsoleResponse::page(&ListPage {
        frame,
        desk,
        users: listed!(snapshot, User, None)
            .into_iter()
            .map(describe)
            .collect(),
        organizations,
    })
}

pub fn change(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let fields = &visit.fields;
    let request = match fields.get("action") {
        "add" => Request::AddUser {
            name: fields.required("name")?,
            role: choice(fields.get("role"))?,
            org: fields.optional("organization")?,
        },
        // So that the last administrator cannot lock everyone out.
        _ if Some(fields.required("id")?) == visit.session.user => {
            return Err(Problem::bad_request(
                "another administrator must do that to your account",
            ));
        }
        "reset" => Request::ResetPassword {
            id: fields.required("id")?,
        },
        "remove" => Request::Remove {
            noun: Noun::User,
            id: fields.required("id")?,
        },
        _ => return Err(Problem::bad_request("the form names no action")),
    };
    Ok(
        match visit.app.manage(&visit.session.caller, request)?.pop() {
            Some(manage::Shown::User(ShownUser {
                name,
                password: Some(password),
                ..
            })) => ConsoleResponse::Secret(format!("This is the password of {name}"), password),
            _ => ConsoleResponse::Elsewhere("/users".into()),
        },
    )
}

pub fn account(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    visit
        .session
        .user
        .ok_or_else(|| Problem::not_found("in open mode nobody has a password"))?;
    let (frame, desk) = visit.desk("Your password", "/account");
    ConsoleResponse::page(&AccountPage { frame, desk })
}

pub fn change_password(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let [current, password, again] =
        ["current", "password", "again"].map(|name| visit.fields.get(name));
    if password != again {
        return Err(Problem::bad_request("the two passwords differ"));
    }
    visit
        .app
        .sessions
        .change_password(&visit.session, current, password)?;
    Ok(ConsoleResponse::Elsewhere("/sign-in".into()))
}
