//! Limits on connections, and on the answers that wait on them.
//!
//! Left alone, actix would accept connections until no file could be opened, which fails the store
//! too. It would also keep an answer in memory for as long as its caller leaves it unread.

use std::{
    any::Any,
    cell::{Cell, RefCell},
    collections::HashMap,
    io,
    net::{IpAddr, Shutdown, TcpListener, TcpStream},
    pin::Pin,
    rc::{Rc, Weak},
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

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

/// How many connections beyond the limit are accepted, only to be told that the server is busy.
pub const SPARE: usize = 200;
/// A connection holds its socket and the duplicate that [`support::note_socket`] makes.
const FILES_PER_CONNECTION: u64 = 2;
const FILES_FOR_THE_STORE: u64 = 400;
/// macOS refuses to raise the limit on open files beyond this.
const MOST_FILES_ON_MACOS: u64 = 10_240;
/// The server allows this many connections however low the limit on open files is.
const FEWEST_CONNECTIONS: u64 = 16;
/// The most requests under way on one HTTP/2 connection.
const MOST_STREAMS: usize = 256;
const UNSENT_BYTES_OF_ONE_ADDRESS: usize = 32 << 20;
const LONGEST_STALL: Duration = Duration::from_secs(60);
/// How often a connection is checked for stalls. A refused one has this long to hear why.
const WATCH_EVERY: Duration = Duration::from_secs(2);

/// Counts the server's connections, in all and by the peer's address.
pub struct Connections {
    app: Arc<App>,
    by_address: Mutex<HashMap<IpAddr, AddressLimits>>,
}

/// What the connections from one address may hold together.
#[derive(Clone)]
struct AddressLimits {
    connections: Capacity,
    answer_bytes: Capacity,
}

/// A connection's place in the counts, which is given back when this is dropped.
struct ConnectionSlot {
    _of_server: Reservation,
    _of_address: Option<Reservation>,
}

struct Connection {
    /// This is `None` for a connection over the limit, all of whose requests are refused.
    slot: Option<ConnectionSlot>,
    /// This is `None` for a trusted proxy, which speaks for many addresses.
    address_limits: Option<AddressLimits>,
    streams: Capacity,
    /// The time at which each unsent answer last made progress.
    unsent: RefCell<Vec<Weak<Cell<Instant>>>>,
    /// The socket, if [`watch`] may have to shut it down.
    socket: Option<Rc<TcpStream>>,
}

impl Connection {
    fn has_stalled(&self) -> bool {
        let unsent = self.unsent.borrow();
        unsent
            .iter()
            .filter_map(Weak::upgrade)
            .any(|time| time.get().elapsed() > LONGEST_STALL)
    }
}

/// A body that is sent in small pieces, so that its progress shows. It keeps its reservations until
/// the last piece is sent.
struct TrackedBody {
    body: BoxBody,
    rest: Bytes,
    last_progress: Rc<Cell<Instant>>,
    _reservations: Vec<Reservation>,
}

impl MessageBody for TrackedBody {
    type Error = <BoxBody as MessageBody>::Error;

    fn size(&self) -> BodySize {
        self.body.size()
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Self::Error>>> {
        self.last_progress.set(Instant::now());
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

    /// Counts a new connection, and stores in its data what [`admit`] needs.
    pub fn register(&self, stream: &dyn Any, data: &mut Extensions) {
        let Some(accepted) = support::note_socket(stream, data) else {
            return;
        };
        let address_limits = accepted
            .peer
            .filter(|peer| !site::is_proxy(&self.app.config, peer.ip()))
            .map(|peer| self.limits_of(peer.ip()));
        let slot = self.reserve_slot(address_limits.as_ref());
        // An HTTP/2 peer can stall one answer and keep its socket alive, so the system's timeout
        // would never end it.
        let needs_watching = accepted.is_http2 || slot.is_none();
        let connection = Rc::new(Connection {
            slot,
            address_limits,
            streams: Capacity::new(MOST_STREAMS),
            unsent: RefCell::default(),
            socket: if needs_watching {
                accepted.handle
            } else {
                None
            },
        });
        if connection.socket.is_some() {
            rt::spawn(watch(Rc::downgrade(&connection)));
        }
        data.insert(connection);
    }

    fn reserve_slot(&self, address_limits: Option<&AddressLimits>) -> Option<ConnectionSlot> {
        let of_address = match address_limits {
            Some(limits) => Some(limits.connections.reserve(1)?),
            None => None,
        };
        Some(ConnectionSlot {
            _of_server: self.app.capacities.connections.reserve(1)?,
            _of_address: of_address,
        })
    }

    fn limits_of(&self, address: IpAddr) -> AddressLimits {
        let mut all = self.by_address.lock();
        // Idle addresses are forgotten just before the map would have to grow.
        if all.len() == all.capacity() {
            all.retain(|_, limits| limits.connections.reserved() > 0);
        }
        let fresh = || AddressLimits {
            connections: Capacity::new(self.app.config.most_connections as usize / 2),
            answer_bytes: Capacity::new(UNSENT_BYTES_OF_ONE_ADDRESS),
        };
        all.entry(access::network(address))
            .or_insert_with(fresh)
            .clone()
    }
}

/// Shuts a connection down if it was refused, or once one of its answers has stalled.
async fn watch(connection: Weak<Connection>) {
    loop {
        rt::time::sleep(WATCH_EVERY).await;
        let Some(connection) = connection.upgrade() else {
            return;
        };
        let must_end = connection.has_stalled() || connection.slot.is_none();
        if must_end && let Some(socket) = &connection.socket {
            let _ = socket.shutdown(Shutdown::Both);
            return;
        }
    }
}

fn connection_of(request: &HttpRequest) -> Option<&Connection> {
    request.conn_data::<Rc<Connection>>().map(Rc::as_ref)
}

/// Refuses a request whose connection is over a limit. For HTTP/2, returns the request's place
/// among the connection's streams.
pub fn admit(request: &HttpRequest) -> Result<Option<Reservation>, Problem> {
    match connection_of(request) {
        Some(Connection { slot: None, .. }) => Err(Problem::busy("too many connections are open")),
        Some(connection) if request.version() == Version::HTTP_2 => connection
            .streams
            .reserve(1)
            .map(Some)
            .ok_or_else(|| Problem::busy("this connection has too many requests under way")),
        _ => Ok(None),
    }
}

/// Reserves memory for an answer to a caller without a token. A small answer needs none.
pub fn reserve_anonymous_answer(
    request: &HttpRequest,
    response: &HttpResponse,
    capacities: &Capacities,
) -> Result<Vec<Reservation>, Problem> {
    let size = match response.body().size() {
        BodySize::Sized(size) if size as usize > SMALL_BYTES => size as usize,
        _ => return Ok(Vec::new()),
    };
    let reserve = |capacity: &Capacity| {
        capacity
            .reserve(size)
            .ok_or_else(|| Problem::busy("too many large answers are under way"))
    };
    let mut reservations = Vec::new();
    if let Some(connection) = connection_of(request)
        && let Some(limits) = &connection.address_limits
    {
        reservations.push(reserve(&limits.answer_bytes)?);
    }
    reservations.push(reserve(&capacities.anonymous_answers)?);
    Ok(reservations)
}

/// Makes the response keep the reservations until its body is sent, and report its progress.
pub fn hold_until_sent(
    request: &HttpRequest,
    response: HttpResponse,
    reservations: Vec<Reservation>,
) -> HttpResponse {
    if reservations.is_empty() {
        return response;
    }
    let Some(connection) = connection_of(request) else {
        return response;
    };
    let last_progress = Rc::new(Cell::new(Instant::now()));
    let mut unsent = connection.unsent.borrow_mut();
    unsent.retain(|time| time.strong_count() > 0);
    unsent.push(Rc::downgrade(&last_progress));
    response.map_body(|_, body| {
        let tracked = TrackedBody {
            body,
            rest: Bytes::new(),
            last_progress,
            _reservations: reservations,
        };
        tracked.boxed()
    })
}

/// Tells the system to drop a peer that reads nothing for a minute. Only Linux can.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
pub fn drop_stalled_peers(listener: &TcpListener) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::net::sockopt::set_tcp_user_timeout(listener, LONGEST_STALL.as_millis() as u32)?;
    Ok(())
}

/// Raises the limit on open files, and returns how many of the wanted connections then fit.
pub fn most_connections(wanted: u32) -> u32 {
    /// The limit that is asked for allows this many times the other files that are needed.
    const HEADROOM: u64 = 16;

    let other_files = FILES_FOR_THE_STORE + FILES_PER_CONNECTION * SPARE as u64;
    if !raise_file_limit(FILES_PER_CONNECTION * u64::from(wanted) + HEADROOM * other_files) {
        raise_file_limit(MOST_FILES_ON_MACOS);
    }
    let possible = match getrlimit(Resource::Nofile).current {
        Some(files) => files.saturating_sub(other_files) / FILES_PER_CONNECTION,
        None => u64::MAX,
    };
    possible.max(FEWEST_CONNECTIONS).min(wanted.into()) as u32
}

/// Raises the soft limit to `files`, or to the hard limit if that is lower. Returns false if the
/// system refuses.
fn raise_file_limit(files: u64) -> bool {
    let limit = getrlimit(Resource::Nofile);
    let target = limit.maximum.map_or(files, |most| most.min(files));
    if limit.current.is_none_or(|current| current >= target) {
        return true;
    }
    let raised = Rlimit {
        current: Some(target),
        ..limit
    };
    setrlimit(Resource::Nofile, raised).is_ok()
}
