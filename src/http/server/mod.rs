//! Listeners, TLS, and the gate that every request passes.

mod browser;
mod connections;
mod gate;
mod journal;
mod routes;
mod site;
#[cfg(test)]
mod tests;
mod tls;

use std::{
    fs, io,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::PathBuf,
    sync::Arc,
};

use actix_web::{HttpServer, web};
use anyhow::{Result, anyhow};
pub use connections::most_connections;
use gate::Gate;
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    app::{App, config::Config, scheduler},
    system,
};

/// How long requests under way may take once the server is told to stop.
const SHUTDOWN_SECONDS: u64 = 5;

/// Bound before the data folder is opened, so that a port in use is reported at once.
pub struct Listeners {
    https: Option<TcpListener>,
    http: Option<TcpListener>,
    /// Takes the command line's requests and no others, whatever the public listeners are set to.
    control: TcpListener,
}

/// Where a started server can be reached.
pub struct Endpoints {
    pub https: Option<String>,
    pub http: Option<String>,
    /// The certificate that clients must be told to trust, if the server made it.
    pub own_certificate: Option<PathBuf>,
}

impl Listeners {
    pub fn bind(config: &Config) -> Result<Self> {
        Ok(Self {
            https: config
                .https
                .0
                .map(|address| bind(address, "--https"))
                .transpose()?,
            http: config
                .http
                .0
                .map(|address| bind(address, "--http"))
                .transpose()?,
            control: TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?,
        })
    }
}

fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => {
            anyhow!("{address} is in use: stop the program that holds it, or choose another port with {flag} ADDR")
        }
        io::ErrorKind::PermissionDenied => {
            anyhow!("this user may not listen on {address}: choose a port above 1023 with {flag} ADDR")
        }
        _ => anyhow!("cannot listen on {address} ({error}): choose an address of this computer with {flag} ADDR"),
    })
}

/// Serves until SIGINT or SIGTERM. `on_ready` is called once requests are accepted.
pub fn serve(app: App, listeners: Listeners, on_ready: impl FnOnce(&Endpoints)) -> Result<()> {
    let (app, control_address) = (Arc::new(app), listeners.control.local_addr()?);
    let folder = app.ledger.folder().clone();
    let gate = web::Data::new(Gate::new(app.clone(), control_address)?);
    let url = |scheme, listener: &Option<TcpListener>| {
        Some(local_url(scheme, listener.as_ref()?.local_addr().ok()?))
    };
    let mut endpoints = Endpoints {
        https: url("https", &listeners.https),
        http: url("http", &listeners.http),
        own_certificate: None,
    };

    app.load_rules()?;
    let connections = connections::Connections::new(app.clone());
    let workers = std::thread::available_parallelism().map_or(1, usize::from);
    listeners
        .https
        .iter()
        .chain(&listeners.http)
        .try_for_each(connections::drop_stalled_peers)?;
    app.notifier.start()?;
    let served = actix_web::rt::System::new().block_on(async {
        let (mut interrupt, mut terminate) = (
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        );
        let (stop_file, sockets) = (folder.control_address(), app.notifier.stopping.clone());
        let stop = async move {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            tracing::info!("stopping");
            // From here on, commands wait for the folder rather than for this server.
            let _ = fs::remove_file(stop_file);
            sockets.cancel();
        };
        let mut server = HttpServer::new(move || {
            actix_web::App::new()
                .app_data(gate.clone())
                .default_service(web::to(gate::handle))
        })
        .workers(workers)
        .max_connections(
            (app.config.most_connections as usize + connections::SPARE).div_ceil(workers),
        )
        .on_connect(move |connection, data| connections.note(connection, data))
        .shutdown_signal(stop)
        .shutdown_timeout(SHUTDOWN_SECONDS)
        .tcp_nodelay(true)
        .worker_max_blocking_threads(3)
        .listen(listeners.control)?;
        if let Some(listener) = listeners.https {
            let (tls, own_certificate) = tls::server_config(&app, listener.local_addr()?.ip())?;
            endpoints.own_certificate = own_certificate;
            server = server.listen_rustls_0_23(listener, tls)?;
        }
        if let Some(listener) = listeners.http {
            server = server.listen(listener)?;
        }
        let running = server.run();
        system::fs::replace(
            &folder.control_address(),
            control_address.to_string().as_bytes(),
            system::fs::OWNER_ONLY,
        )
        .map_err(|error| folder.unwritable(error))?;
        scheduler::start(&app)?;
        on_ready(&endpoints);
        anyhow::Ok(running.await?)
    });
    app.notifier.stop();
    app.ledger.close(false);
    served
}

fn local_url(scheme: &str, address: SocketAddr) -> String {
    match address.ip() == Ipv4Addr::LOCALHOST || address.ip().is_unspecified() {
        true => format!("{scheme}://localhost:{}", address.port()),
        false => format!("{scheme}://{address}"),
    }
}
