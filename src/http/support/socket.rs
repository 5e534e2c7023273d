//! A second handle on each connection's socket.
//!
//! actix cannot drop a connection whose peer has stopped reading, and gives handlers no access to
//! the socket. So each connection owns a duplicate of its descriptor, through which it can be shut
//! down. A connection therefore takes two open files, as `server::most_connections` reckons.

use std::{
    any::Any,
    io,
    net::{SocketAddr, TcpStream},
    os::fd::AsFd,
    rc::Rc,
};

use actix_tls::accept::rustls_0_23::TlsStream;
use actix_web::{HttpRequest, dev::Extensions, rt};

use super::Problem;

/// The duplicate among a connection's data, or the reason why none could be made.
struct SocketDuplicate(io::Result<Rc<TcpStream>>);

/// What is known of a connection as soon as it is accepted.
pub struct AcceptedSocket {
    pub peer: Option<SocketAddr>,
    pub is_http2: bool,
    /// The duplicate of the socket, unless the system refused to make one.
    pub handle: Option<Rc<TcpStream>>,
}

/// Stores a duplicate of a new connection's socket in its data. Call it from actix's `on_connect`.
/// Returns `None` if the connection is not TCP, with or without TLS.
pub fn note_socket(connection: &dyn Any, data: &mut Extensions) -> Option<AcceptedSocket> {
    // actix passes the connection as `Any`, so only a downcast reaches the socket.
    let tls = connection.downcast_ref::<TlsStream<rt::net::TcpStream>>();
    let socket = match tls {
        Some(tls) => tls.get_ref().0,
        None => connection.downcast_ref::<rt::net::TcpStream>()?,
    };
    let descriptor = socket.as_fd().try_clone_to_owned();
    let duplicate = descriptor.map(|descriptor| Rc::new(TcpStream::from(descriptor)));
    let accepted = AcceptedSocket {
        peer: socket.peer_addr().ok(),
        is_http2: tls.is_some_and(|tls| tls.get_ref().1.alpn_protocol() == Some(b"h2")),
        handle: duplicate.as_ref().ok().cloned(),
    };
    data.insert(SocketDuplicate(duplicate));
    Some(accepted)
}

/// Returns the socket that a request came on, or `None` if [`note_socket`] never saw it. The
/// socket stays open for as long as the handle is held, so the holder must shut it down.
pub(super) fn socket_of(request: &HttpRequest) -> Result<Option<Rc<TcpStream>>, Problem> {
    match request.conn_data() {
        Some(SocketDuplicate(Ok(socket))) => Ok(Some(socket.clone())),
        Some(SocketDuplicate(Err(error))) => Err(Problem::internal(error)),
        None => Ok(None),
    }
}
