//! How much connections may hold. actix would take them until no file could be opened, which fails the store too, and
//! keeps an answer for as long as its caller cares to leave it unread.

use std::{
    any::Any,
    collections::HashMap,
    io,
    net::{IpAddr, TcpListener},
    sync::Arc,
};

use actix_web::{
    HttpRequest, HttpResponse,
    body::{BodySize, MessageBody},
    dev::Extensions,
    http::Version,
    web::Bytes,
};
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::site;
use crate::{
    access,
    api::{self, Problem},
    appliance::Appliance,
    load::{Load, Room, SMALL_BYTES, Share},
};

/// Connections beyond the limit that are taken only to be refused.
pub const SPARE: usize = 200;
const FILES_FOR_THE_STORE: u64 = 400;
/// On one HTTP/2 connection.
const MOST_STREAMS: usize = 256;

pub struct Connections {
    appliance: Arc<Appliance>,
    by_address: Mutex<HashMap<IpAddr, Room>>,
}

struct Connection {
    /// `None` if there was no room for it.
    shares: Option<(Share, Option<Share>)>,
    streams: Room,
}

struct Unsent {
    bytes: Bytes,
    _shares: [Option<Share>; 2],
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Connections {
    pub fn new(appliance: Arc<Appliance>) -> Self {
        Self { appliance, by_address: Mutex::default() }
    }

    pub fn note(&self, connection: &dyn Any, data: &mut Extensions) {
        let Some(socket) = api::note_socket(connection, data) else { return };
        let Appliance { config, load, .. } = &*self.appliance;
        let own_share = match socket.peer_addr().ok().filter(|peer| !site::is_proxy(config, peer.ip())) {
            Some(peer) => {
                let mut rooms = self.by_address.lock();
                if rooms.len() == rooms.capacity() {
                    rooms.retain(|_, room| room.taken() > 0);
                }
                let half = || Room::for_at_most(config.most_connections as usize / 2);
                rooms.entry(access::network(peer.ip())).or_insert_with(half).take(1).map(Some)
            }
            None => Some(None),
        };
        data.insert(Connection {
            shares: load.connections.take(1).zip(own_share),
            streams: Room::for_at_most(MOST_STREAMS),
        });
    }
}

/// Gives an HTTP/2 request its share of the connection.
pub fn admit(request: &HttpRequest) -> Result<Option<Share>, Problem> {
    match request.conn_data::<Connection>() {
        Some(Connection { shares: None, .. }) => Err(Problem::busy("too many connections are open")),
        Some(connection) if request.version() == Version::HTTP_2 => connection
            .streams
            .take(1)
            .map(Some)
            .ok_or_else(|| Problem::busy("this connection has too many requests under way")),
        _ => Ok(None),
    }
}

/// The share of memory that a large answer for a caller with no token must have.
pub fn room_for(response: &HttpResponse, load: &Load) -> Result<Option<Share>, Problem> {
    match response.body().size() {
        BodySize::Sized(size) if size as usize > SMALL_BYTES => load
            .anonymous_answers
            .take(size as usize)
            .map(Some)
            .ok_or_else(|| Problem::busy("too many large answers are under way")),
        _ => Ok(None),
    }
}

/// Keeps the shares until the last byte is sent.
pub fn holding(response: HttpResponse, shares: [Option<Share>; 2]) -> HttpResponse {
    if shares.iter().all(Option::is_none) {
        return response;
    }
    let keep = |bytes| Bytes::from_owner(Unsent { bytes, _shares: shares }).boxed();
    response.map_body(|_, body| {
        if body.size().is_eof() { body } else { body.try_into_bytes().map_or_else(|stream| stream, keep) }
    })
}

/// Has the system drop a peer that takes nothing for a minute. Only Linux can.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
pub fn drop_stalled_peers(listener: &TcpListener) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::net::sockopt::set_tcp_user_timeout(listener, 60_000)?;
    Ok(())
}

/// Raises the limit on open files, and gives the number of connections that fit. A websocket takes two files.
pub fn most_possible(wanted: u32) -> u32 {
    let (limit, others) = (getrlimit(Resource::Nofile), FILES_FOR_THE_STORE + SPARE as u64);
    // macOS refuses more than the second.
    for files in [2 * u64::from(wanted) + 16 * others, 10_240] {
        let raised = limit.maximum.map_or(files, |most| most.min(files));
        if limit.current.is_none_or(|current| current >= raised)
            || setrlimit(Resource::Nofile, Rlimit { current: Some(raised), ..limit }).is_ok()
        {
            break;
        }
    }
    let possible = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |files| files.saturating_sub(others) / 2);
    possible.max(16).min(wanted.into()) as u32
}
