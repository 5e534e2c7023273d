//! How the command line reaches a running server. Private to one release, and not an API.
//!
//! The request is a line with an [`Envelope`], then the content of its files, which are sent because the server
//! may not be allowed to read them. The answer is a [`Line`] of JSON for each event.

use crate::{
    app::{
        App,
        commands::{self, Command, Emit, Event},
    },
    domain::access::Caller,
    http::support::{Access, Call, Problem, Reply, RequestContext, Route, problem::PLAIN_JSON},
    services::import::Input,
};
use std::io::{self, BufRead, BufReader, Read};

use actix_web::{HttpResponse, http::Method, web::Bytes};
use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

pub const PATH: &str = "/admin/command";
const QUEUE: usize = 64;

#[derive(Serialize, Deserialize)]
pub struct Envelope {
    pub command: Command,
    pub files: Vec<SentFile>,
}

#[derive(Serialize, Deserialize)]
pub struct SentFile {
    pub name: String,
    pub size: u64,
    pub from_folder: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Line {
    Event(Event),
    /// Always the last line, so that a broken connection cannot pass for success.
    End(Result<(), String>),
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
    let ((upload, chunks), (answers, mut lines)) = (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
    let work = move || {
        let send = |line: Line| {
            let bytes = Bytes::from(serde_json::to_string(&line)? + "\n");
            answers
                .blocking_send(bytes)
                .context("the command line has gone away")
        };
        let body = BufReader::new(Upload {
            chunks,
            current: Bytes::new(),
        });
        let outcome = run(&app, &caller, body, &mut |event| send(Line::Event(event)));
        send(Line::End(outcome.map_err(|error| format!("{error:#}"))))
    };
    std::thread::Builder::new()
        .name("command".into())
        .spawn(work)
        .map_err(Problem::internal)?;
    while let Some(Ok(chunk)) = payload.next().await {
        // If the command has failed already, the rest is still read, so that the sender gets to hear why.
        let _ = upload.send(chunk).await;
    }
    let lines = stream::poll_fn(move |context| lines.poll_recv(context)).map(Ok::<_, io::Error>);
    Ok(HttpResponse::Ok()
        .content_type("application/x-ndjson")
        .streaming(lines))
}

fn run(app: &App, caller: &Caller, mut body: impl BufRead, emit: Emit) -> Result<()> {
    let mut line = String::new();
    body.read_line(&mut line)?;
    let envelope: Envelope =
        serde_json::from_str(&line).context("the server is of another release: restart it")?;
    let mut inputs = Vec::new();
    for SentFile {
        name,
        size,
        from_folder,
    } in envelope.files
    {
        let mut copy = tempfile::NamedTempFile::new_in(app.ledger.folder().scratch())?;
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

/// The request's body, for a thread that may block.
struct Upload {
    chunks: mpsc::Receiver<Bytes>,
    current: Bytes,
}

impl Read for Upload {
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
