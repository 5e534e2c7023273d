//! A websocket over an upgraded connection: its limits and keep-alives, whatever is spoken on it.

use std::{io, net::Shutdown, time::Duration};

use actix_web::{
    HttpResponse,
    http::{StatusCode, Version, header},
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

use super::{Call, ErrorCode, Problem, Reply, socket::socket_of};
use crate::system::clock::Clock;

const LARGEST_INCOMING_BYTES: usize = 16 << 10;
const READ_BUFFER_BYTES: usize = 1024;
/// The most that is queued for one socket, beside the message being written.
const QUEUE_BYTES: usize = 64 << 10;
const PING_AFTER: SignedDuration = SignedDuration::from_secs(30);
/// How long a peer may leave a message unread, a ping unanswered or the socket unused.
const PEER_TIMEOUT: SignedDuration = SignedDuration::from_secs(60);
/// The time allowed for writing the close frame, and again for it to reach the peer.
const CLOSING_TIME: Duration = Duration::from_secs(2);

/// The protocol that is spoken on a websocket, in text messages.
pub trait Conversation {
    /// The subprotocols that a client may choose, most preferred first.
    const SUBPROTOCOLS: &[&str];

    /// Handles a message from the peer, and returns the answers to it.
    async fn receive(&mut self, text: &str) -> Vec<String>;

    /// Waits for the next message to send unasked. Dropping the future must lose nothing.
    async fn next(&mut self) -> String;

    /// Whether the socket serves a purpose. Anyone may open one, so one that has served none for a
    /// minute is closed.
    fn is_in_use(&self) -> bool;
}

/// Accepts a websocket handshake, and runs the conversation in a task of its own.
pub fn upgrade<C: Conversation + 'static>(call: Call, conversation: C) -> Reply {
    let Some(key) = handshake_key(&call) else {
        return Err(Problem::new(
            StatusCode::UPGRADE_REQUIRED,
            ErrorCode::InvalidRequest,
            "this URL takes a websocket, over HTTP/1.1",
        ));
    };
    let accept = derive_accept_key(key.as_bytes());
    let socket = socket_of(&call.request)?;

    let mut response = HttpResponse::SwitchingProtocols();
    let offered = call
        .header(header::SEC_WEBSOCKET_PROTOCOL)
        .unwrap_or_default();
    let is_offered = |own: &&&str| offered.split(',').any(|name| name.trim() == **own);
    if let Some(chosen) = C::SUBPROTOCOLS.iter().find(is_offered) {
        response.insert_header((header::SEC_WEBSOCKET_PROTOCOL, *chosen));
    }

    // actix offers a request body and a response body, and tungstenite needs one stream that it
    // can both read and write. A pipe in memory joins them.
    let (websocket_end, http_end) = tokio::io::duplex(QUEUE_BYTES);
    let (outgoing, mut incoming) = tokio::io::split(http_end);
    let clock = call.context.app.clock.clone();
    let stopping = call.context.app.notifier.stopping.clone();
    let mut payload = StreamReader::new(call.payload.map_err(io::Error::other));
    let receiving = rt::spawn(async move {
        let _ = tokio::io::copy_buf(&mut payload, &mut incoming).await;
        incoming.shutdown().await
    });
    rt::spawn(async move {
        let stream = websocket_over(websocket_end).await;
        let mut peer = WebsocketPeer {
            stream,
            clock,
            stopping,
        };
        let closing = peer.converse(conversation).await;
        let _ = tokio::time::timeout(CLOSING_TIME, peer.close(closing)).await;
        receiving.abort();
        tokio::time::sleep(CLOSING_TIME).await;
        if let Some(socket) = socket {
            let _ = socket.shutdown(Shutdown::Both);
        }
    });
    Ok(response
        .upgrade("websocket")
        .insert_header((header::SEC_WEBSOCKET_ACCEPT, accept))
        .streaming(ReaderStream::new(outgoing)))
}

/// Returns the client's `Sec-WebSocket-Key`, if the request is a valid opening handshake.
fn handshake_key(call: &Call) -> Option<&str> {
    let is_upgrade = call.request.head().upgrade()
        && call
            .header(header::UPGRADE)
            .is_some_and(|name| name.eq_ignore_ascii_case("websocket"))
        && call.header(header::SEC_WEBSOCKET_VERSION) == Some("13")
        && call.request.version() == Version::HTTP_11;
    if is_upgrade {
        call.header(header::SEC_WEBSOCKET_KEY)
    } else {
        None
    }
}

async fn websocket_over(pipe: DuplexStream) -> WebSocketStream<DuplexStream> {
    let config = WebSocketConfig::default()
        .read_buffer_size(READ_BUFFER_BYTES)
        .write_buffer_size(0)
        .max_message_size(Some(LARGEST_INCOMING_BYTES))
        .max_frame_size(Some(LARGEST_INCOMING_BYTES));
    WebSocketStream::from_raw_socket(pipe, Role::Server, Some(config)).await
}

fn close_frame(code: CloseCode, reason: &'static str) -> CloseFrame {
    CloseFrame {
        code,
        reason: reason.into(),
    }
}

/// Returns the messages that answer an incoming one. An error ends the conversation, with the close
/// frame that it holds, if any.
async fn answers_to(
    incoming: Result<Message, Error>,
    conversation: &mut impl Conversation,
) -> Result<Vec<Message>, Option<CloseFrame>> {
    let refuse = |code, reason| Err(Some(close_frame(code, reason)));
    match incoming {
        Ok(Message::Text(text)) => {
            let answers = conversation.receive(&text).await;
            Ok(answers.into_iter().map(Message::text).collect())
        }
        Ok(Message::Binary(_)) => refuse(CloseCode::Unsupported, "only text is understood"),
        Ok(Message::Close(_)) => Err(None),
        Ok(_) => Ok(Vec::new()),
        Err(Error::Capacity(_)) => refuse(CloseCode::Size, "a message may have at most 16 KB"),
        Err(_) => refuse(CloseCode::Protocol, "the frame is not valid"),
    }
}

struct WebsocketPeer {
    stream: WebSocketStream<DuplexStream>,
    clock: Clock,
    stopping: CancellationToken,
}

impl WebsocketPeer {
    /// Exchanges messages until the socket must close. Returns the frame that tells the peer why,
    /// unless the peer closed first or has stopped reading.
    async fn converse(&mut self, mut conversation: impl Conversation) -> Option<CloseFrame> {
        let started = self.clock.now();
        let mut next_ping = started + PING_AFTER;
        let mut unanswered_since: Option<Timestamp> = None;
        let mut last_in_use = started;
        loop {
            let messages = tokio::select! {
                biased;
                () = self.stopping.cancelled() => {
                    return Some(close_frame(CloseCode::Away, "the server is stopping"));
                }
                incoming = self.stream.next() => {
                    unanswered_since = None;
                    match answers_to(incoming?, &mut conversation).await {
                        Ok(answers) => answers,
                        Err(closing) => return closing,
                    }
                }
                message = conversation.next() => vec![Message::text(message)],
                () = self.clock.until(next_ping) => Vec::new(),
            };
            let now = self.clock.now();
            if conversation.is_in_use() {
                last_in_use = now;
            }
            if now >= last_in_use + PEER_TIMEOUT {
                return Some(close_frame(CloseCode::Policy, "nothing is bound"));
            }
            let mut ping = None;
            if now >= next_ping {
                let first_unanswered = *unanswered_since.get_or_insert(now);
                if now >= first_unanswered + PEER_TIMEOUT {
                    return Some(close_frame(CloseCode::Policy, "no ping was answered"));
                }
                next_ping = now + PING_AFTER;
                ping = Some(Message::Ping(Default::default()));
            }
            for message in messages.into_iter().chain(ping) {
                tokio::select! {
                    biased;
                    sent = self.stream.send(message) => sent.ok()?,
                    () = self.stopping.cancelled() => return None,
                    () = self.clock.until(now + PEER_TIMEOUT) => return None,
                }
            }
        }
    }

    async fn close(mut self, frame: Option<CloseFrame>) {
        let _ = self.stream.close(frame).await;
        let _ = self.stream.flush().await;
    }
}
