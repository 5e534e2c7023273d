//! A websocket over an upgraded connection: its limits and keep-alives, whatever is spoken on it.

use std::{
    any::Any,
    io,
    net::{Shutdown, TcpStream},
    os::fd::{AsRawFd, BorrowedFd, RawFd},
    time::Duration,
};

use actix_web::{
    HttpResponse,
    dev::Extensions,
    http::{StatusCode, header},
    rt,
};
use futures_util::{SinkExt, StreamExt, TryStreamExt};
use jiff::{SignedDuration, Timestamp};
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Error, Message,
        handshake::derive_accept_key,
        protocol::{CloseFrame, Role, WebSocketConfig, frame::coding::CloseCode},
    },
};
use tokio_util::{
    io::{ReaderStream, StreamReader},
    sync::CancellationToken,
};

use super::{Call, ErrorCode, Problem, Reply};
use crate::system::clock::Clock;

const LARGEST_MESSAGE_IN: usize = 16 << 10;
/// All that is queued for a socket here, beside the message being written.
const QUEUE_BYTES: usize = 64 << 10;
const PING_AFTER: SignedDuration = SignedDuration::from_secs(30);
/// For a peer that takes none of a message, answers no ping, or binds nothing.
const PATIENCE: SignedDuration = SignedDuration::from_secs(60);
const CLOSING_TIME: Duration = Duration::from_secs(2);

/// What is spoken on a socket.
pub trait Conversation {
    /// Those that it accepts, if a client offers any.
    const SUBPROTOCOLS: &[&str];

    /// Gives the answers.
    async fn hear(&mut self, text: &str) -> Vec<String>;

    /// The next message of its own. Dropping the future must lose nothing.
    async fn next(&mut self) -> String;

    /// A socket that is of no use for a minute is closed, since anyone may open one.
    fn is_in_use(&self) -> bool;
}

struct Descriptor(RawFd);

/// actix has no way to drop a connection whose peer has stopped reading, so each remembers its socket.
pub fn note_socket<'a>(
    connection: &'a dyn Any,
    data: &mut Extensions,
) -> Option<&'a rt::net::TcpStream> {
    let secure = || {
        connection
            .downcast_ref::<actix_tls::accept::rustls_0_23::TlsStream<rt::net::TcpStream>>()
            .map(|tls| tls.get_ref().0)
    };
    let socket = connection
        .downcast_ref::<rt::net::TcpStream>()
        .or_else(secure)?;
    data.insert(Descriptor(socket.as_raw_fd()));
    Some(socket)
}

/// Call this before the handler first waits for anything.
pub fn upgrade<C: Conversation + 'static>(call: Call, conversation: C) -> Reply {
    let is_upgrade = call.request.head().upgrade()
        && call
            .header(header::UPGRADE)
            .is_some_and(|name| name.eq_ignore_ascii_case("websocket"))
        && call.header(header::SEC_WEBSOCKET_VERSION) == Some("13")
        && call.request.version() == actix_web::http::Version::HTTP_11;
    let key = call
        .header(header::SEC_WEBSOCKET_KEY)
        .filter(|_| is_upgrade);
    let accept = key.map(|key| derive_accept_key(key.as_bytes()));
    let accept = accept.ok_or_else(|| {
        Problem::new(
            StatusCode::UPGRADE_REQUIRED,
            ErrorCode::InvalidRequest,
            "this URL takes a websocket, over HTTP/1.1",
        )
    })?;
    // SAFETY: HTTP/1.1 polls a handler from the task that owns the connection, so the descriptor is open.
    let own_handle = |descriptor: &Descriptor| {
        unsafe { BorrowedFd::borrow_raw(descriptor.0) }
            .try_clone_to_owned()
            .map(TcpStream::from)
    };
    let socket = call
        .request
        .conn_data()
        .map(own_handle)
        .transpose()
        .map_err(Problem::internal)?;

    let mut response = HttpResponse::SwitchingProtocols();
    let offered = call
        .header(header::SEC_WEBSOCKET_PROTOCOL)
        .unwrap_or_default();
    if let Some(chosen) = C::SUBPROTOCOLS
        .iter()
        .find(|own| offered.split(',').any(|name| name.trim() == **own))
    {
        response.insert_header((header::SEC_WEBSOCKET_PROTOCOL, *chosen));
    }
    let (ours, theirs) = tokio::io::duplex(QUEUE_BYTES);
    let (outgoing, mut incoming) = tokio::io::split(theirs);
    let (clock, stopping) = (
        call.context.app.clock.clone(),
        call.context.app.notifier.stopping.clone(),
    );
    let mut payload = StreamReader::new(call.payload.map_err(io::Error::other));
    let receiving = rt::spawn(async move {
        let _ = tokio::io::copy_buf(&mut payload, &mut incoming).await;
        incoming.shutdown().await
    });
    rt::spawn(async move {
        let limit = Some(LARGEST_MESSAGE_IN);
        let config = WebSocketConfig::default()
            .read_buffer_size(1024)
            .write_buffer_size(0)
            .max_message_size(limit)
            .max_frame_size(limit);
        let mut peer = Peer {
            stream: WebSocketStream::from_raw_socket(ours, Role::Server, Some(config)).await,
            clock,
            stopping,
        };
        let closing = peer
            .converse(conversation)
            .await
            .map(|(code, reason)| CloseFrame {
                code,
                reason: reason.into(),
            });
        let _ = tokio::time::timeout(CLOSING_TIME, peer.close(closing)).await;
        receiving.abort();
        tokio::time::sleep(CLOSING_TIME).await;
        socket.map(|socket| socket.shutdown(Shutdown::Both))
    });
    Ok(response
        .upgrade("websocket")
        .insert_header((header::SEC_WEBSOCKET_ACCEPT, accept))
        .streaming(ReaderStream::new(outgoing)))
}

struct Peer {
    stream: WebSocketStream<DuplexStream>,
    clock: Clock,
    stopping: CancellationToken,
}

impl Peer {
    /// Gives the reason for closing, unless the peer closed first or cannot be told.
    async fn converse(
        &mut self,
        mut conversation: impl Conversation,
    ) -> Option<(CloseCode, &'static str)> {
        let started = self.clock.now();
        let (mut next_ping, mut unanswered_since, mut last_in_use): (_, Option<Timestamp>, _) =
            (started + PING_AFTER, None, started);
        loop {
            let messages = tokio::select! {
                biased;
                () = self.stopping.cancelled() => return Some((CloseCode::Away, "the server is stopping")),
                heard = self.stream.next() => {
                    unanswered_since = None;
                    match heard? {
                        Ok(Message::Text(text)) => conversation.hear(&text).await.into_iter().map(Message::text).collect(),
                        Ok(Message::Binary(_)) => return Some((CloseCode::Unsupported, "only text is understood")),
                        Ok(Message::Close(_)) => return None,
                        Ok(_) => Vec::new(),
                        Err(Error::Capacity(_)) => return Some((CloseCode::Size, "a message may have at most 16 KB")),
                        Err(_) => return Some((CloseCode::Protocol, "the frame is not valid")),
                    }
                }
                message = conversation.next() => vec![Message::text(message)],
                () = self.clock.until(next_ping) => Vec::new(),
            };
            let now = self.clock.now();
            if conversation.is_in_use() {
                last_in_use = now;
            }
            let is_ping_due = now >= next_ping;
            if now >= last_in_use + PATIENCE {
                return Some((CloseCode::Policy, "nothing is bound"));
            } else if is_ping_due && now >= *unanswered_since.get_or_insert(now) + PATIENCE {
                return Some((CloseCode::Policy, "no ping was answered"));
            } else if is_ping_due {
                next_ping = now + PING_AFTER;
            }
            for message in messages
                .into_iter()
                .chain(is_ping_due.then(|| Message::Ping(Default::default())))
            {
                tokio::select! {
                    biased;
                    sent = self.stream.send(message) => sent.ok()?,
                    () = self.stopping.cancelled() => return None,
                    () = self.clock.until(now + PATIENCE) => return None,
                }
            }
        }
    }

    async fn close(mut self, frame: Option<CloseFrame>) {
        let _ = self.stream.close(frame).await;
        let _ = self.stream.flush().await;
    }
}
