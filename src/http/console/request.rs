//! What a console page's handler is given, and what it returns.

use std::{fs::File, sync::Arc};

use actix_web::{
    HttpMessage,
    http::{Method, StatusCode},
};
use askama::Template;
use jiff::Timestamp;

use super::FormFields;
use crate::{
    domain::access::{ConsoleSession, Denied, Role},
    http::{
        pages::Frame,
        support::{Call, Problem, RequestContext},
    },
    services::import::Input,
};

/// A request from a signed-in person whose role admits them to the page.
pub struct ConsoleRequest {
    pub context: RequestContext,
    pub session: ConsoleSession,
    /// The values of the path's `{name}` segments, in order.
    pub segments: Vec<String>,
    /// The form of a POST, or the query of a GET.
    pub fields: FormFields,
    upload: Option<Arc<Input>>,
    /// What became of the form, when the page is shown again after a POST.
    pub form_outcome: Option<FormOutcome>,
}

/// Why a page is shown again after its form was sent.
pub enum FormOutcome {
    Refused(Problem),
    Secret(NewSecret),
}

/// A password or token that was just made. Only its hash is stored, so it is shown only once.
#[derive(Clone)]
pub struct NewSecret {
    /// A sentence that says what it is, without the final period.
    pub description: String,
    pub text: String,
}

/// What a page's handler answers with.
pub enum ConsoleResponse {
    /// Shows this HTML.
    Page(StatusCode, String),
    /// Redirects to this path below `/console`.
    Redirect(String),
    /// Shows the same page again, with a secret. Only a form's handler may return this.
    Secret(NewSecret),
    /// Sends bytes from memory, to be saved as a file.
    Download { name: String, content: Vec<u8> },
    /// Streams an open file, to be saved.
    File { name: String, file: File },
}

/// The values that `console/layout.html` needs. Every console page's template struct has one, in
/// the field `layout`.
pub struct ConsoleLayout {
    /// The signed-in user's name.
    pub name: String,
    /// Every form must send this back, which proves that it came from one of this session's pages.
    pub form_token: String,
    pub menu: Vec<MenuLink>,
    /// Why the form was refused, if it was.
    pub fault: Option<String>,
    pub secret: Option<NewSecret>,
    /// What the request sent, so that a refused form keeps what was typed.
    pub fields: FormFields,
}

pub struct MenuLink {
    pub path: &'static str,
    pub label: &'static str,
    pub is_current: bool,
}

/// One entry of a list, as the macro `list` in `console/parts.html` shows it.
#[derive(Default)]
pub struct ListItem {
    pub title: String,
    /// The path below `/console` that the title links to.
    pub link: Option<String>,
    pub lines: Vec<String>,
    /// The badge's CSS class, which is the name of the standing whose color it takes, and its
    /// words.
    pub badge: Option<(&'static str, String)>,
    /// A long text, which is folded away until it is asked for.
    pub text: Option<String>,
}

/// Formats a time for display, in UTC.
pub fn format_time(time: Timestamp) -> String {
    time.strftime("%b %-d, %Y, %H:%M UTC").to_string()
}

impl ConsoleRequest {
    /// Checks the user's role, reads the form, and checks a POST's form token. The role comes
    /// first, so that nothing is read from someone who may not send it.
    pub async fn of(mut call: Call, admits: impl Fn(Role) -> bool) -> Result<Self, Problem> {
        let session = call.request.extensions().get::<ConsoleSession>().cloned();
        let session = session.ok_or_else(|| Problem::internal("a console route has no session"))?;
        if !admits(session.role) {
            return Err(Denied::for_role().into());
        }
        // Only the roles that import or screen may put a large file on the disk.
        let (fields, upload) = match session.role {
            Role::Administrator | Role::Clerk => FormFields::with_upload(&mut call).await?,
            Role::Reviewer | Role::Organization => (FormFields::of(&mut call).await?, None),
        };
        if call.request.method() == Method::POST
            && !session.has_form_token(fields.get("form_token"))
        {
            return Err(Problem::forbidden(
                "this form is out of date: open the page again",
            ));
        }
        Ok(Self {
            context: call.context,
            session,
            segments: call.segments,
            fields,
            upload: upload.map(Arc::new),
            form_outcome: None,
        })
    }

    /// Gives the form's file, or a 400 if there is none.
    pub fn upload(&self) -> Result<Arc<Input>, Problem> {
        self.upload
            .clone()
            .ok_or_else(|| Problem::bad_request("choose a file first"))
    }

    /// Makes the values for the templates around a page. `menu_path` is the menu's entry to mark as
    /// the current one.
    pub fn layout(&self, title: &str, menu_path: &str) -> (Frame, ConsoleLayout) {
        let menu = super::menu(self).map(|page| MenuLink {
            path: page.path,
            label: page.menu_label.unwrap_or_default(),
            is_current: page.path == menu_path,
        });
        let mut layout = ConsoleLayout {
            name: self.session.name.clone(),
            form_token: self.session.form_token.clone(),
            menu: menu.collect(),
            fields: self.fields.clone(),
            fault: None,
            secret: None,
        };
        match &self.form_outcome {
            Some(FormOutcome::Refused(problem)) => layout.fault = Some(problem.message.clone()),
            Some(FormOutcome::Secret(secret)) => layout.secret = Some(secret.clone()),
            None => {}
        }
        (Frame::new(&self.context.app.config, title), layout)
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
