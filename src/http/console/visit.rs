//! What a page's handler is given, and what it makes.

use std::{fs::File, sync::Arc};

use actix_web::{
    HttpMessage,
    http::{Method, StatusCode},
};
use askama::Template;
use jiff::Timestamp;

use super::Fields;
use crate::{
    app::App,
    domain::access::{Denied, Role, Session},
    http::{
        pages::Frame,
        support::{Call, Problem},
    },
    services::import::Input,
};

/// A signed-in person's request.
pub struct ConsoleRequest {
    pub app: Arc<App>,
    pub session: Session,
    pub segments: Vec<String>,
    /// The form, or for a GET the query.
    pub fields: Fields,
    upload: Option<Arc<Input>>,
    pub note: Option<Note>,
}

/// What became of the form that was sent to this page.
pub enum Note {
    Fault(Problem),
    /// What it is, and its text.
    Secret(String, String),
}

pub enum ConsoleResponse {
    Page(StatusCode, String),
    /// A path below the console.
    Elsewhere(String),
    /// The page again, with a [`Note::Secret`].
    Secret(String, String),
    Download {
        name: String,
        content: Vec<u8>,
    },
    File {
        name: String,
        file: File,
    },
}

/// What every console page has around it.
pub struct ConsoleLayout {
    pub name: String,
    pub form_token: String,
    /// Each one's path and label, and whether it is open.
    pub menu: Vec<(&'static str, &'static str, bool)>,
    pub fault: Option<String>,
    pub secret: Option<(String, String)>,
    /// So that a refused form keeps what was typed.
    pub fields: Fields,
}

/// A line of a list.
#[derive(Default)]
pub struct Item {
    pub title: String,
    /// A path below the console.
    pub link: Option<String>,
    pub lines: Vec<String>,
    /// A standing's name, for its color, and the words.
    pub badge: Option<(&'static str, String)>,
    /// Folded away until it is asked for.
    pub text: Option<String>,
}

pub fn when(time: Timestamp) -> String {
    time.strftime("%b %-d, %Y, %H:%M UTC").to_string()
}

impl ConsoleRequest {
    pub async fn of(mut call: Call, admits: impl Fn(Role) -> bool) -> Result<Self, Problem> {
        let session = call.request.extensions().get::<Session>().cloned();
        let session = session.ok_or_else(|| Problem::internal("a console route has no session"))?;
        if !admits(session.role) {
            return Err(Denied::for_role().into());
        }
        let (fields, upload) = match session.role {
            Role::Administrator | Role::Clerk => Fields::with_upload(&mut call).await?,
            Role::Reviewer | Role::Organization => (Fields::of(&mut call).await?, None),
        };
        if call.request.method() == Method::POST && !session.made(fields.get("form_token")) {
            return Err(Problem::forbidden(
                "this form is out of date: open the page again",
            ));
        }
        Ok(Self {
            app: call.context.app,
            session,
            segments: call.segments,
            fields,
            upload: upload.map(Arc::new),
            note: None,
        })
    }

    pub fn upload(&self) -> Result<Arc<Input>, Problem> {
        self.upload
            .clone()
            .ok_or_else(|| Problem::bad_request("choose a file first"))
    }

    /// `path` is that of the page's entry in the menu.
    pub fn desk(&self, title: &str, path: &str) -> (Frame, ConsoleLayout) {
        let (fault, secret) = match &self.note {
            Some(Note::Fault(problem)) => (Some(problem.message.clone()), None),
            Some(Note::Secret(what, secret)) => (None, Some((what.clone(), secret.clone()))),
            None => (None, None),
        };
        let desk = ConsoleLayout {
            name: self.session.name.clone(),
            form_token: self.session.form_token.clone(),
            menu: super::menu(self)
                .map(|line| (line.path, line.label, line.path == path))
                .collect(),
            fields: self.fields.clone(),
            fault,
            secret,
        };
        (Frame::new(&self.app.config, title), desk)
    }
}

impl ConsoleResponse {
    pub fn page(page: &impl Template) -> Result<Self, Problem> {
        Ok(Self::Page(
            StatusCode::OK,
            page.render().map_err(Problem::internal)?,
        ))
    }
}
