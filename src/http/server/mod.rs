//! Listeners, TLS, and the gate that every request passes.

mod browser;
mod connections;
mod gate;
mod request_log;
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
    time::Duration,
};

use actix_web::{HttpServer, web};
use anyhow::{Result, anyhow};
pub use connections::most_connections;
use gate::Gate;
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    app::{App, config::Config, scheduler},
    storage::log::DataFolder,
    system,
};

/// How long requests under way may take once the server is told to stop.
const SHUTDOWN_SECONDS: u64 = 5;
const CONTROL_ADDRESS_CHECK: Duration = Duration::from_secs(1);
/// How many threads each HTTP worker has for its slow or blocking work.
const BLOCKING_THREADS_PER_WORKER: usize = 3;

/// The server's listening sockets. They are bound before the data folder is opened, so that a port
/// in use is reported at once.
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
        let https = config
            .https
            .0
            .map(|address| bind(address, "--https"))
            .transpose()?;
        let http = config
            .http
            .0
            .map(|address| bind(address, "--http"))
            .transpose()?;
        let control = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        Ok(Self {
            https,
            http,
            control,
        })
    }
}

fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => anyhow!(
            "{address} is in use: stop the program that holds it, \
             or choose another port with {flag} ADDR"
        ),
        io::ErrorKind::PermissionDenied => anyhow!(
            "this user may not listen on {address}: choose a port above 1023 with {flag} ADDR"
        ),
        _ => anyhow!(
            "cannot listen on {address} ({error}): \
             choose an address of this computer with {flag} ADDR"
        ),
    })
}

/// Starts listening for SIGINT and SIGTERM. The future ends on either, once it has told the command
/// line and the websockets that the server is stopping.
fn stop_signal(app: &App) -> io::Result<impl Future<Output = ()> + use<>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let control_address_file = app.ledger.folder().control_address();
    let stopping = app.notifier.stopping.clone();
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        tracing::info!("stopping");
        // From here on, commands wait for the folder rather than for this server.
        let _ = fs::remove_file(control_address_file);
        stopping.cancel();
    })
}

/// Writes the file by which commands find the server, unless it is already right.
fn publish_control_address(folder: &DataFolder, address: SocketAddr) -> io::Result<()> {
    let path = folder.control_address();
    let text = address.to_string();
    if fs::read(&path).is_ok_and(|stored| stored == text.as_bytes()) {
        return Ok(());
    }
    system::fs::replace(&path, text.as_bytes(), system::fs::OWNER_ONLY)
}

/// Writes that file again if it is lost, since every command would wait for it. This runs on the same
/// thread as [`stop_signal`], and so never puts the file back after that has removed it.
async fn keep_control_address(app: Arc<App>, address: SocketAddr) {
    while !app.notifier.stopping.is_cancelled() {
        let _ = publish_control_address(app.ledger.folder(), address);
        tokio::time::sleep(CONTROL_ADDRESS_CHECK).await;
    }
}

/// Serves until SIGINT or SIGTERM. `on_ready` is called once requests are accepted.
pub fn serve(app: App, listeners: Listeners, on_ready: impl FnOnce(&Endpoints)) -> Result<()> {
    let app = Arc::new(app);
    let control_address = listeners.control.local_addr()?;
    let folder = app.ledger.folder().clone();
    let gate = web::Data::new(Gate::new(app.clone(), control_address)?);
    let url = |scheme, listener: &Option<TcpListener>| {
        let address = listener.as_ref()?.local_addr().ok()?;
        Some(local_url(scheme, address))
    };
    let mut endpoints = Endpoints {
        https: url("https", &listeners.https),
        http: url("http", &listeners.http),
        own_certificate: None,
    };

    app.load_rules()?;
    let connections = connections::Connections::new(app.clone());
    let workers = std::thread::available_parallelism().map_or(1, usize::from);
    for listener in listeners.https.iter().chain(&listeners.http) {
        connections::drop_stalled_peers(listener)?;
    }
    app.notifier.start()?;
    let served = actix_web::rt::System::new().block_on(async {
        let stop = stop_signal(&app)?;
        let accepted_connections = app.config.most_connections as usize + connections::SPARE;
        let mut server = HttpServer::new(move || {
            actix_web::App::new()
                .app_data(gate.clone())
                .default_service(web::to(gate::handle))
        })
        .workers(workers)
        .max_connections(accepted_connections.div_ceil(workers))
        .on_connect(move |connection, data| connections.register(connection, data))
        .shutdown_signal(stop)
        .shutdown_timeout(SHUTDOWN_SECONDS)
        .tcp_nodelay(true)
        .worker_max_blocking_threads(BLOCKING_THREADS_PER_WORKER)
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
        publish_control_address(&folder, control_address)
            .map_err(|error| folder.unwritable(error))?;
        actix_web::rt::spawn(keep_control_address(app.clone(), control_address));
        scheduler::start(&app)?;
        on_ready(&endpoints);
        anyhow::Ok(running.await?)
    });
    app.notifier.stop();
    app.ledger.close(false);
    served
}

fn local_url(scheme: &str, address: SocketAddr) -> String {
    if address.ip() == Ipv4Addr::LOCALHOST || address.ip().is_unspecified() {
        format!("{scheme}://localhost:{}", address.port())
    } else {
        format!("{scheme}://{address}")
    }
}
