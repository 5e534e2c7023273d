//! Runs a command on the data folder: in this process if the folder is free, or else in the server
//! that holds it.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Read},
    net::{SocketAddr, TcpStream},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context as _, Result, bail, ensure};

use super::{CommandContext, output};
use crate::{
    app::{
        App,
        commands::{self, Command, CommandEvent, EmitEvent},
    },
    domain::access::Caller,
    http::api::admin::{self, CommandFailure, CommandReply, Envelope, SentFile},
    services::import::Input,
    storage::log::{DataFolder, FolderLock},
    system::{self, clock::Clock},
};

const RETRY_DELAY: Duration = Duration::from_millis(50);
const RETRIES_BEFORE_TELLING: u32 = 20;

/// Who holds the data folder's lock. A server is reached at its control address.
pub enum FolderHolder {
    ThisProcess(FolderLock),
    Server(SocketAddr),
}

/// Locks the folder, or finds the server that has locked it. It waits while another command, or a
/// server that is starting or stopping, holds the folder.
pub fn claim(folder: &DataFolder) -> Result<FolderHolder> {
    let mut retries = 0;
    loop {
        if let Some(lock) = folder.try_lock()? {
            return Ok(FolderHolder::ThisProcess(lock));
        }
        let address = fs::read_to_string(folder.control_address())
            .ok()
            .and_then(|text| text.parse::<SocketAddr>().ok());
        // The operator's token will be sent to this address, so it must be on this machine.
        if let Some(address) = address
            && address.ip().is_loopback()
            && TcpStream::connect(address).is_ok()
        {
            return Ok(FolderHolder::Server(address));
        }
        retries += 1;
        if retries == RETRIES_BEFORE_TELLING {
            output::note(format_args!(
                "waiting for another Bonafide process to finish with {}",
                folder.path().display()
            ));
        }
        std::thread::sleep(RETRY_DELAY);
    }
}

/// Fails unless the data folder exists, so that a mistyped `--data` cannot pass for an empty
/// record.
pub fn require_folder(context: &CommandContext) -> Result<()> {
    ensure!(
        DataFolder::is_at(&context.data),
        "there is no data folder at {}: name it with --data",
        context.data.display()
    );
    Ok(())
}

/// Runs a command as the operator, and passes each of its events to `emit`. It creates the data
/// folder if there is none.
pub fn run(
    context: &CommandContext,
    command: Command,
    inputs: &[Input],
    emit: EmitEvent,
) -> Result<()> {
    let folder = DataFolder::prepare(&context.data)?;
    match claim(&folder)? {
        FolderHolder::Server(address) => run_in_server(&folder, address, command, inputs, emit),
        FolderHolder::ThisProcess(lock) => {
            let app = App::open(lock, context.config.clone(), Clock::system())?;
            let outcome = commands::execute(&app, &Caller::operator(None), command, inputs, emit);
            if let Err(error) = app.ledger.mend() {
                tracing::error!("{error}");
            }
            app.ledger.close(outcome.is_ok());
            outcome
        }
    }
}

/// Runs a command on an existing data folder, and returns the last event that `pick` accepts.
pub fn ask<T>(
    context: &CommandContext,
    command: Command,
    inputs: &[Input],
    pick: fn(CommandEvent) -> Option<T>,
) -> Result<T> {
    require_folder(context)?;
    let mut answer = None;
    run(context, command, inputs, &mut |event| {
        if let Some(picked) = pick(event) {
            answer = Some(picked);
        }
        Ok(())
    })?;
    answer.context("the command gave no answer")
}

/// What a command that only reads has worked on.
#[derive(Clone, Copy, PartialEq)]
pub enum WorkedOn {
    Folder,
    Copy,
}

/// Runs `work`, which must only read the record. If the data folder cannot be written, or its disk
/// fails, it runs again on a temporary copy of all that can be read.
pub fn even_if_unwritable<T>(
    context: &CommandContext,
    work: impl Fn(&CommandContext) -> Result<T>,
) -> Result<(T, WorkedOn)> {
    let is_of_disk = |error: &anyhow::Error| match error.downcast_ref::<CommandFailure>() {
        Some(failure) => failure.is_of_disk,
        None => commands::is_disk_failure(error),
    };
    match work(context) {
        Ok(done) => return Ok((done, WorkedOn::Folder)),
        Err(error) if is_of_disk(&error) => output::note(format_args!("warning: {error:#}")),
        Err(error) => return Err(error),
    }
    output::note(
        "Working on a temporary copy instead. Nothing in the data folder is changed or mended, and \
         its audit trail will not show this.",
    );
    let temporary = std::env::temp_dir();
    let no_copy = || {
        format!(
            "cannot make the copy in {}: name another place with the variable TMPDIR",
            temporary.display()
        )
    };
    let copy = system::fs::private_folder_in(&temporary).with_context(no_copy)?;
    DataFolder::prepare(&context.data)?
        .copy_into(copy.path())
        .with_context(no_copy)?;
    let on_copy = CommandContext {
        data: copy.path().into(),
        config: context.config.clone(),
        json: context.json,
    };
    require_folder(&on_copy).context("nothing in the data folder can be read")?;
    Ok((work(&on_copy)?, WorkedOn::Copy))
}

/// Reads the operator's token from the data folder.
pub fn server_token(folder: &DataFolder) -> Result<String> {
    let path = folder.admin_token();
    let token = fs::read_to_string(&path).with_context(|| {
        format!(
            "a server runs on this folder, and {} cannot be read. If it is lost, restart the \
             server, which makes a new one",
            path.display()
        )
    })?;
    Ok(token.trim().into())
}

fn run_in_server(
    folder: &DataFolder,
    address: SocketAddr,
    command: Command,
    inputs: &[Input],
    emit: EmitEvent,
) -> Result<()> {
    let token = server_token(folder)?;
    let files = inputs.iter().map(|input| SentFile {
        name: input.name.clone(),
        size: input.size,
        from_folder: input.from_folder,
    });
    let envelope = serde_json::to_string(&Envelope {
        command,
        files: files.collect(),
    })? + "\n";
    let contents = ConcatenatedFiles {
        waiting: inputs
            .iter()
            .rev()
            .map(|input| (input.path.clone(), input.size))
            .collect(),
        current: None,
    };

    let lost = "lost the server before the command ended; running it again is safe";
    let response = reqwest::blocking::Client::builder()
        .no_proxy()
        .timeout(None)
        .build()?
        .post(format!("http://{address}{}", admin::PATH))
        .bearer_auth(token)
        .body(reqwest::blocking::Body::new(
            io::Cursor::new(envelope).chain(contents),
        ))
        .send()
        .context(lost)?;
    ensure!(
        response.status() != reqwest::StatusCode::UNAUTHORIZED,
        "{} has changed since the server started: restart the server",
        folder.admin_token().display()
    );
    ensure!(
        response.status().is_success(),
        "the server refused the command: {}",
        response.text()?
    );
    for line in BufReader::new(response).lines() {
        match serde_json::from_str(&line.context(lost)?)
            .context("the server is of another release: restart it")?
        {
            CommandReply::Event(event) => emit(event)?,
            CommandReply::End(outcome) => return Ok(outcome?),
        }
    }
    bail!(lost)
}

/// Reads the files one after another, each opened in its turn and exactly as long as the envelope
/// says.
struct ConcatenatedFiles {
    /// The path and size of each file that is not yet opened, with the next one last.
    waiting: Vec<(PathBuf, u64)>,
    current: Option<io::Take<File>>,
}

impl Read for ConcatenatedFiles {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Some(file) = self.current.as_mut().filter(|file| file.limit() > 0) {
                return match file.read(buffer)? {
                    0 if !buffer.is_empty() => {
                        Err(io::Error::other("a file shrank while it was being sent"))
                    }
                    count => Ok(count),
                };
            }
            let Some((path, size)) = self.waiting.pop() else {
                return Ok(0);
            };
            self.current = Some(File::open(path)?.take(size));
        }
    }
}
