//! The route by which the command line runs a command in a server. It is not a public API: both
//! sides must be of the same release.
//!
//! The request is a line with an [`Envelope`], then the content of its files, which are sent
//! because the server may not be allowed to read them. The answer is a stream of JSON lines, each a
//! [`CommandReply`].

use std::io::{self, BufRead, BufReader, Read};

use actix_web::{HttpResponse, http::Method, web::Bytes};
use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::{
    app::{
        App,
        commands::{self, Command, CommandEvent, EmitEvent},
    },
    domain::access::Caller,
    http::support::{Access, Call, Problem, Reply, RequestContext, Route, problem::PLAIN_JSON},
    services::import::Input,
    storage::StorageError,
};

pub const PATH: &str = "/admin/command";
const CHANNEL_CAPACITY: usize = 64;

/// The first line of a request: the command, and the files whose content follows, in order.
#[derive(Serialize, Deserialize)]
pub struct Envelope {
    pub command: Command,
    pub files: Vec<SentFile>,
}

/// Describes one file of a request. Exactly `size` bytes of the body belong to it.
#[derive(Serialize, Deserialize)]
pub struct SentFile {
    pub name: String,
    pub size: u64,
    pub from_folder: bool,
}

/// One line of the answer.
#[derive(Serialize, Deserialize)]
pub enum CommandReply {
    Event(CommandEvent),
    /// Says how the command ended. It is always the last line, so that a broken connection cannot
    /// pass for success.
    End(Result<(), CommandFailure>),
}

/// A command's error.
#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct CommandFailure {
    /// The message, with all of its causes.
    message: String,
    pub is_of_disk: bool,
}

pub fn routes() -> Vec<Route> {
    vec![Route::new(&PLAIN_JSON, Method::POST, PATH, command).access(Access::Control)]
}

async fn command(call: Call) -> Reply {
    let Call {
        context: RequestContext { app, caller, .. },
        mut payload,
        ..
    } = call;
    let (upload, chunks) = mpsc::channel(CHANNEL_CAPACITY);
    let (answers, mut lines) = mpsc::channel(CHANNEL_CAPACITY);
    let work = move || {
        let send = |line: CommandReply| {
            let bytes = Bytes::from(serde_json::to_string(&line)? + "\n");
            answers
                .blocking_send(bytes)
                .context("the command line has gone away")
        };
        let body = BufReader::new(BlockingBody {
            chunks,
            current: Bytes::new(),
        });
        let outcome = run(&app, &caller, body, &mut |event| {
            send(CommandReply::Event(event))
        });
        let outcome = outcome.map_err(|error| CommandFailure {
            message: format!("{error:#}"),
            is_of_disk: commands::is_disk_failure(&error),
        });
        send(CommandReply::End(outcome))
    };
    std::thread::Builder::new()
        .name("command".into())
        .spawn(work)
        .map_err(Problem::internal)?;
    while let Some(Ok(chunk)) = payload.next().await {
        // If the command has failed already, the rest is still read, so that the sender gets to
        // hear why.
        let _ = upload.send(chunk).await;
    }
    let lines = stream::poll_fn(move |context| lines.poll_recv(context)).map(Ok::<_, io::Error>);
    Ok(HttpResponse::Ok()
        .content_type("application/x-ndjson")
        .streaming(lines))
}

/// Reads the envelope, copies each file to the scratch folder, and executes the command.
fn run(app: &App, caller: &Caller, mut body: impl BufRead, emit: EmitEvent) -> Result<()> {
    let mut line = String::new();
    body.read_line(&mut line)?;
    let envelope: Envelope =
        serde_json::from_str(&line).context("the server is of another release: restart it")?;
    // A command should not fail for damage that the next round of upkeep would mend. If mending
    // fails, so will the command, and upkeep logs why.
    let _ = app.ledger.mend();
    let mut inputs = Vec::new();
    for SentFile {
        name,
        size,
        from_folder,
    } in envelope.files
    {
        let mut copy = tempfile::NamedTempFile::new_in(app.ledger.folder().scratch())
            .map_err(StorageError::from)?;
        let received = io::copy(&mut body.by_ref().take(size), &mut copy)
            .with_context(|| format!("cannot receive {name}"))?;
        ensure!(received == size, "{name} arrived cut short");
        inputs.push(Input {
            from_folder,
            ..Input::of_copy(name, copy, size)
        });
    }
    drop(body);
    commands::execute(app, caller, envelope.command, &inputs, emit)
}

/// Reads a request's body from a thread that may block.
struct BlockingBody {
    chunks: mpsc::Receiver<Bytes>,
    current: Bytes,
}

impl Read for BlockingBody {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.current.is_empty() {
            let Some(chunk) = self.chunks.blocking_recv() else {
                return Ok(0);
            };
            self.current = chunk;
        }
        let part = self.current.split_to(buffer.len().min(self.current.len()));
        buffer[..part.len()].copy_from_slice(&part);
        Ok(part.len())
    }
}
