//! `serve` and `demo`.

use anyhow::{Result, bail, ensure};

use super::{
    Context, Ending,
    args::Listening,
    dispatch::{self, Holder},
    output,
};
use crate::{
    app::{App, demo},
    http::server::{self, Endpoints, Listeners},
    storage::{ledger::Records, log::DataFolder},
    system::clock::{Clock, utc_date},
};

pub fn serve(
    mut context: Context,
    listening: Listening,
    open: bool,
    debug: bool,
) -> Result<Ending> {
    context.config.open |= open;
    context.config.debug |= debug;
    let (app, listeners) = prepare(&mut context, listening)?;
    let set_up = app
        .sessions
        .set_up_secret()?
        .filter(|_| !context.config.open)
        .map(str::to_owned);
    server::serve(app, listeners, |endpoints| {
        announce(&context, endpoints, set_up.as_deref(), &[])
    })?;
    Ok(Ending::Done)
}

/// Without `has_own_folder`, the data lives in a temporary folder until the demo stops.
pub fn demo(mut context: Context, listening: Listening, has_own_folder: bool) -> Result<Ending> {
    let temporary = (!has_own_folder)
        .then(|| tempfile::Builder::new().prefix("bonafide-demo-").tempdir())
        .transpose()?;
    if let Some(folder) = &temporary {
        context.data = folder.path().into();
    }
    (context.config.open, context.config.debug) = (true, true);
    context.config.license_types.extend(demo::license_types());
    context.config.backup_hours = context.config.backup_hours.max(24);
    let (app, listeners) = prepare(&mut context, listening)?;

    let files = context.data.join("demo");
    let is_new = app.ledger.snapshot().end() == 0;
    ensure!(
        is_new || files.exists(),
        "{} holds a real record, which invented licenses must not join: leave out --data, or name a new folder",
        context.data.display()
    );
    let state = demo::State::invent(utc_date(app.clock.now()));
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
            let (data, roster) = (context.data.display(), files.join(demo::ROSTER_FILE));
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
    })?;
    Ok(Ending::Done)
}

fn prepare(context: &mut Context, listening: Listening) -> Result<(App, Listeners)> {
    let config = &mut context.config;
    config.https = listening.https.unwrap_or(config.https);
    config.http = listening.http.unwrap_or(config.http);
    config.base_url = listening
        .base_url
        .unwrap_or_else(|| config.base_url.clone());
    config.prepare_to_serve()?;
    config.most_connections = server::most_connections(config.most_connections);
    let Holder::ThisProcess(lock) = dispatch::claim(&DataFolder::prepare(&context.data)?)? else {
        bail!(
            "a server already runs on {}: stop it, or choose another folder with --data",
            context.data.display()
        );
    };
    let listeners = Listeners::bind(config)?;
    Ok((App::open(lock, config.clone(), Clock::system())?, listeners))
}

/// With `--json` this is one line, for a script that waits until the server is ready.
fn announce(
    context: &Context,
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
            "Open mode: there are no tokens, and every caller has the operator's rights. Use invented data only.",
        );
    }
    if context.json {
        let urls: Vec<_> = tour.iter().map(|(_, url)| url).collect();
        let Endpoints {
            https,
            http,
            own_certificate,
        } = endpoints;
        let (data, certificate) = (
            context.data.to_string_lossy(),
            own_certificate.as_ref().map(|path| path.to_string_lossy()),
        );
        return output::line(
            serde_json::json!({"https": https, "http": http, "certificate": certificate, "data": data, "try": urls, "set_up": set_up}),
        );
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
