//! How much connections may hold. actix would take them until no file could be opened, which fails the store too, and
//! keeps an answer for as long as its caller cares to leave it unread.

use std::{
    any::Any,
    cell::{Cell, RefCell},
    collections::HashMap,
    io,
    net::{IpAddr, Shutdown, TcpListener, TcpStream},
    os::fd::AsFd,
    pin::Pin,
    rc::{Rc, Weak},
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use actix_tls::accept::rustls_0_23::TlsStream;
use actix_web::{
    HttpRequest, HttpResponse,
    body::{BodySize, BoxBody, MessageBody},
    dev::Extensions,
    http::Version,
    rt,
    web::Bytes,
};
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::site;
use crate::{
    app::{
        App,
        capacity::{Capacities, Capacity, Reservation, SMALL_BYTES},
    },
    domain::access,
    http::support::{self, Problem},
};

/// Connections beyond the limit that are taken only to be refused.
pub const SPARE: usize = 200;
const FILES_FOR_THE_STORE: u64 = 400;
/// On one HTTP/2 connection.
const MOST_STREAMS: usize = 256;
const UNSENT_BYTES_OF_ONE_ADDRESS: usize = 32 << 20;
const LONGEST_STALL: Duration = Duration::from_secs(60);
/// Also the time that a refused connection has to hear why.
const WATCH_EVERY: Duration = Duration::from_secs(2);

pub struct Connections {
    app: Arc<App>,
    by_address: Mutex<HashMap<IpAddr, Allowance>>,
}

#[derive(Clone)]
struct Allowance {
    connections: Capacity,
    answers: Capacity,
}

struct Connection {
    /// `None` if there was no room for it.
    shares: Option<(Reservation, Option<Reservation>)>,
    /// `None` for a proxy, which speaks for many.
    allowance: Option<Allowance>,
    streams: Capacity,
    /// When each unsent answer last moved.
    unsent: RefCell<Vec<Weak<Cell<Instant>>>>,
    /// For ending one that actix would not.
    socket: Option<TcpStream>,
}

/// An answer in pieces, which shows that it moves, and keeps its shares until the last is sent.
struct Unsent {
    body: BoxBody,
    rest: Bytes,
    moved: Rc<Cell<Instant>>,
    _shares: Vec<Reservation>,
}

impl MessageBody for Unsent {
    type Error = <BoxBody as MessageBody>::Error;

    fn size(&self) -> BodySize {
        self.body.size()
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Self::Error>>> {
        self.moved.set(Instant::now());
        if self.rest.is_empty() {
            match ready!(Pin::new(&mut self.body).poll_next(context)) {
                Some(Ok(chunk)) => self.rest = chunk,
                end => return Poll::Ready(end),
            }
        }
        let length = self.rest.len().min(SMALL_BYTES);
        Poll::Ready(Some(Ok(self.rest.split_to(length))))
    }
}

impl Connections {
    pub fn new(app: Arc<App>) -> Self {
        Self {
            app,
            by_address: Mutex::default(),
        }
    }

    pub fn note(&self, stream: &dyn Any, data: &mut Extensions) {
        let Some(socket) = support::note_socket(stream, data) else {
            return;
        };
        let App {
            config, capacities, ..
        } = &*self.app;
        let allowance = socket
            .peer_addr()
            .ok()
            .filter(|peer| !site::is_proxy(config, peer.ip()))
            .map(|peer| self.allowance(peer.ip()));
        let own_share = allowance
            .as_ref()
            .map_or(Some(None), |own| own.connections.reserve(1).map(Some));
        let shares = capacities.connections.reserve(1).zip(own_share);
        let is_multiplexed = stream
            .downcast_ref::<TlsStream<rt::net::TcpStream>>()
            .is_some_and(|tls| tls.get_ref().1.alpn_protocol() == Some(b"h2"));
        let socket = (is_multiplexed || shares.is_none())
            .then(|| socket.as_fd().try_clone_to_owned().ok())
            .flatten()
            .map(TcpStream::from);
        let connection = Rc::new(Connection {
            shares,
            allowance,
            streams: Capacity::new(MOST_STREAMS),
            unsent: RefCell::default(),
            socket,
        });
        if connection.socket.is_some() {
            rt::spawn(watch(Rc::downgrade(&connection)));
        }
        data.insert(connection);
    }

    fn allowance(&self, address: IpAddr) -> Allowance {
        let mut all = self.by_address.lock();
        if all.len() == all.capacity() {
            all.retain(|_, allowance| allowance.connections.reserved() > 0);
        }
        let fresh = || Allowance {
            connections: Capacity::new(self.app.config.most_connections as usize / 2),
            answers: Capacity::new(UNSENT_BYTES_OF_ONE_ADDRESS),
        };
        all.entry(access::network(address))
            .or_insert_with(fresh)
            .clone()
    }
}

async fn watch(connection: Weak<Connection>) {
    loop {
        rt::time::sleep(WATCH_EVERY).await;
        let Some(connection) = connection.upgrade() else {
            return;
        };
        let has_stalled = connection
            .unsent
            .borrow()
            .iter()
            .filter_map(Weak::upgrade)
            .any(|moved| moved.get().elapsed() > LONGEST_STALL);
        if let Some(socket) = connection
            .socket
            .as_ref()
            .filter(|_| has_stalled || connection.shares.is_none())
        {
            return drop(socket.shutdown(Shutdown::Both));
        }
    }
}

fn connection_of(request: &HttpRequest) -> Option<&Connection> {
    request.conn_data::<Rc<Connection>>().map(Rc::as_ref)
}

/// Gives an HTTP/2 request its share of the connection.
pub fn admit(request: &HttpRequest) -> Result<Option<Reservation>, Problem> {
    match connection_of(request) {
        Some(Connection { shares: None, .. }) => {
            Err(Problem::busy("too many connections are open"))
        }
        Some(connection) if request.version() == Version::HTTP_2 => connection
            .streams
            .reserve(1)
            .map(Some)
            .ok_or_else(|| Problem::busy("this connection has too many requests under way")),
        _ => Ok(None),
    }
}

/// The shares of memory that a large answer for a caller with no token must have.
pub fn room_for(
    request: &HttpRequest,
    response: &HttpResponse,
    capacities: &Capacities,
) -> Result<Vec<Reservation>, Problem> {
    let size = match response.body().size() {
        BodySize::Sized(size) if size as usize > SMALL_BYTES => size as usize,
        _ => return Ok(Vec::new()),
    };
    let own =
        connection_of(request).and_then(|connection| Some(&connection.allowance.as_ref()?.answers));
    let shares = own
        .into_iter()
        .chain([&capacities.anonymous_answers])
        .map(|room| room.reserve(size));
    shares
        .collect::<Option<_>>()
        .ok_or_else(|| Problem::busy("too many large answers are under way"))
}

pub fn holding(
    request: &HttpRequest,
    response: HttpResponse,
    shares: Vec<Reservation>,
) -> HttpResponse {
    let Some(connection) = connection_of(request).filter(|_| !shares.is_empty()) else {
        return response;
    };
    let (moved, mut unsent) = (
        Rc::new(Cell::new(Instant::now())),
        connection.unsent.borrow_mut(),
    );
    unsent.retain(|moved| moved.strong_count() > 0);
    unsent.push(Rc::downgrade(&moved));
    response.map_body(|_, body| {
        Unsent {
            body,
            rest: Bytes::new(),
            moved,
            _shares: shares,
        }
        .boxed()
    })
}

/// Has the system drop a peer that takes nothing for a minute. Only Linux can.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
pub fn drop_stalled_peers(listener: &TcpListener) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::net::sockopt::set_tcp_user_timeout(listener, LONGEST_STALL.as_millis() as u32)?;
    Ok(())
}

/// Raises the limit on open files, and gives the number of connections that fit. A websocket or HTTP/2 takes two files.
pub fn most_connections(wanted: u32) -> u32 {
    let (limit, others) = (
        getrlimit(Resource::Nofile),
        FILES_FOR_THE_STORE + 2 * SPARE as u64,
    );
    // macOS refuses more than the second.
    for files in [2 * u64::from(wanted) + 16 * others, 10_240] {
        let raised = limit.maximum.map_or(files, |most| most.min(files));
        if limit.current.is_none_or(|current| current >= raised)
            || setrlimit(
                Resource::Nofile,
                Rlimit {
                    current: Some(raised),
                    ..limit
                },
            )
            .is_ok()
        {
            break;
        }
    }
    let possible = getrlimit(Resource::Nofile)
        .current
        .map_or(u64::MAX, |files| files.saturating_sub(others) / 2);
    possible.max(16).min(wanted.into()) as u32
}
