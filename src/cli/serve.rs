//! The commands `serve` and `demo`.

use std::{borrow::Cow, path::Path};

use anyhow::{Result, bail, ensure};
use serde::Serialize;

use super::{
    CommandContext, Ending,
    args::ListenArguments,
    dispatch::{self, FolderHolder},
    output,
};
use crate::{
    app::{App, demo},
    http::server::{self, Endpoints, Listeners},
    storage::{ledger::Records, log::DataFolder},
    system::clock::{Clock, utc_date},
};

/// What `--json` prints once the server is ready.
#[derive(Serialize)]
struct ReadyJson<'a> {
    https: Option<&'a str>,
    http: Option<&'a str>,
    certificate: Option<Cow<'a, str>>,
    data: Cow<'a, str>,
    #[serde(rename = "try")]
    urls_to_try: Vec<&'a str>,
    set_up: Option<&'a str>,
}

pub fn serve(mut context: CommandContext, listening: ListenArguments) -> Result<Ending> {
    let (app, listeners) = prepare(&mut context, listening)?;
    let set_up = match app.sessions.set_up_secret()? {
        Some(secret) if !context.config.open => Some(secret.to_owned()),
        _ => None,
    };
    server::serve(app, listeners, |endpoints| {
        announce(&context, endpoints, set_up.as_deref(), &[])
    })?;
    Ok(Ending::Done)
}

/// Serves invented data in open mode. Without `has_own_folder`, the data lives in a temporary
/// folder until the demo stops.
pub fn demo(
    mut context: CommandContext,
    listening: ListenArguments,
    has_own_folder: bool,
) -> Result<Ending> {
    let temporary = if has_own_folder {
        None
    } else {
        Some(
            tempfile::Builder::new()
                .prefix("bonafide-demo-")
                .tempdir()?,
        )
    };
    if let Some(folder) = &temporary {
        context.data = folder.path().into();
    }
    context.config.open = true;
    context.config.debug = true;
    context.config.license_types.extend(demo::license_types());
    let (app, listeners) = prepare(&mut context, listening)?;

    let files = context.data.join("demo");
    let is_new = app.ledger.snapshot().end() == 0;
    ensure!(
        is_new || files.exists(),
        "{} holds a real record, which invented licenses must not join: leave out --data, or name \
         a new folder",
        context.data.display()
    );
    let state = demo::DemoState::invent(utc_date(app.clock.now()));
    if is_new {
        state.fill(&app, &files)?;
    }
    demo::begin_export(&app)?;
    server::serve(app, listeners, |endpoints| {
        let site = endpoints
            .http
            .as_ref()
            .or(endpoints.https.as_ref())
            .map_or("", String::as_str);
        let tour: Vec<_> = state
            .tour()
            .into_iter()
            .map(|(what, path)| (what, [site, &path].concat()))
            .collect();
        announce(&context, endpoints, None, &tour);
        if !context.json {
            suggest_changes(&context.data, &files);
        }
    })?;
    Ok(Ending::Done)
}

/// Prints how to change the demo's data with the files in `files`.
fn suggest_changes(data: &Path, files: &Path) {
    let data = data.display();
    let roster = files.join(demo::ROSTER_FILE);
    output::line("");
    output::line(format_args!(
        "The console's Import and Screening can be tried with the files in {}.",
        files.join(demo::TO_TRY).display()
    ));
    output::line(format_args!(
        "Change a status in {}, then watch every answer follow:",
        roster.display()
    ));
    output::line(format_args!(
        "  bonafide watch --data {data}    (in another terminal)"
    ));
    output::line(format_args!(
        "  bonafide import --data {data} {}",
        roster.display()
    ));
}

/// Applies the flags to the settings, locks the data folder, binds the ports, and opens the
/// application.
fn prepare(context: &mut CommandContext, listening: ListenArguments) -> Result<(App, Listeners)> {
    let config = &mut context.config;
    config.https = listening.https.unwrap_or(config.https);
    config.http = listening.http.unwrap_or(config.http);
    config.base_url = listening
        .base_url
        .unwrap_or_else(|| config.base_url.clone());
    config.prepare_to_serve()?;
    config.most_connections = server::most_connections(config.most_connections);
    let FolderHolder::ThisProcess(lock) = dispatch::claim(&DataFolder::prepare(&context.data)?)?
    else {
        bail!(
            "a server already runs on {}: stop it, or choose another folder with --data",
            context.data.display()
        );
    };
    let listeners = Listeners::bind(config)?;
    Ok((App::open(lock, config.clone(), Clock::system())?, listeners))
}

/// Prints where the server listens. With `--json` this is one line, for a script that waits until
/// the server is ready.
fn announce(
    context: &CommandContext,
    endpoints: &Endpoints,
    set_up_secret: Option<&str>,
    tour: &[(&str, String)],
) {
    let site = Some(&context.config.base_url)
        .filter(|url| !url.is_empty())
        .or(endpoints.http.as_ref())
        .or(endpoints.https.as_ref());
    let set_up = site
        .zip(set_up_secret)
        .map(|(site, secret)| format!("{site}/console/set-up?secret={secret}"));
    if context.config.open {
        output::note(
            "Open mode: there are no tokens, and every caller has the operator's rights. Use \
             invented data only.",
        );
    }
    if context.json {
        let certificate = endpoints.own_certificate.as_deref();
        let ready = ReadyJson {
            https: endpoints.https.as_deref(),
            http: endpoints.http.as_deref(),
            certificate: certificate.map(Path::to_string_lossy),
            data: context.data.to_string_lossy(),
            urls_to_try: tour.iter().map(|(_, url)| url.as_str()).collect(),
            set_up: set_up.as_deref(),
        };
        output::line(serde_json::json!(ready));
        return;
    }
    output::line(format_args!(
        "Bonafide is serving {} until you press Ctrl-C:",
        context.data.display()
    ));
    if let Some(url) = &endpoints.https {
        let trust = endpoints
            .own_certificate
            .as_ref()
            .map(|path| format!("  (with curl, add --cacert {})", path.display()));
        output::line(format_args!("  {url}{}", trust.unwrap_or_default()));
    }
    if let Some(url) = &endpoints.http {
        output::line(format_args!("  {url}"));
    }
    if let Some(url) = set_up {
        output::line("To create the console's first administrator, open this link. It works once:");
        output::line(format_args!("  {url}"));
    }
    if !tour.is_empty() {
        output::line("");
        output::line(format_args!(
            "{} and everyone in it are invented. Try:",
            demo::STATE_NAME
        ));
        output::table(
            &tour
                .iter()
                .map(|(what, url)| vec![format!("  {what}"), url.clone()])
                .collect::<Vec<_>>(),
        );
    }
}
