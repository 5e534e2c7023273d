//! Stands in for someone else's web server, on loopback.

use std::{
    collections::HashMap,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Condvar, Mutex},
    time::Duration,
};

/// How long a test waits for something that must happen. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// An HTTP request that a [`Listener`] has read.
#[derive(Clone, Debug)]
pub struct Received {
    /// The position among the listener's requests, counted from 0.
    pub number: usize,
    pub method: String,
    /// The path and query.
    pub target: String,
    /// The headers, with their names in lower case.
    pub headers: HashMap<String, String>,
    pub body: String,
}

/// A web server that records each request. It runs until the test process ends.
pub struct Listener {
    /// The base URL, with a final slash.
    pub url: String,
    log: Arc<RequestLog>,
}

/// The requests that a listener has read, shared with the threads that serve them.
#[derive(Default)]
struct RequestLog {
    requests: Mutex<Vec<Received>>,
    arrived: Condvar,
}

impl RequestLog {
    /// Gives the request its number, stores a copy, and wakes whoever waits for it.
    fn record(&self, request: &mut Received) {
        let mut requests = self.requests.lock().unwrap();
        request.number = requests.len();
        requests.push(request.clone());
        drop(requests);
        self.arrived.notify_all();
    }
}

impl Received {
    /// Reads one request, or returns `None` if it is incomplete.
    fn read(stream: &TcpStream) -> Option<Self> {
        let mut reader = BufReader::new(stream);
        let head: Vec<_> = reader
            .by_ref()
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty())
            .collect();
        let mut words = head.first()?.split(' ').map(str::to_owned);
        let pairs = head.iter().filter_map(|line| line.split_once(": "));
        let headers: HashMap<_, _> = pairs
            .map(|(name, value)| (name.to_lowercase(), value.to_owned()))
            .collect();
        let length = headers
            .get("content-length")
            .map_or(0, |text| text.parse().unwrap());
        let mut body = String::new();
        reader.take(length).read_to_string(&mut body).ok()?;
        Some(Self {
            number: 0,
            method: words.next()?,
            target: words.next()?,
            headers,
            body,
        })
    }

    /// Returns the listener's URL as the client named it, without a final slash.
    pub fn site(&self) -> String {
        format!("http://{}", self.headers["host"])
    }
}

impl Listener {
    /// Starts listening on a free port. `answer` returns a [`reply`] for each request. It may block
    /// without holding up other requests.
    pub fn start(answer: impl Fn(&Received) -> (String, String) + Send + Sync + 'static) -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let listener = Self {
            url: format!("http://{}/", socket.local_addr().unwrap()),
            log: Arc::default(),
        };
        let answer = Arc::new(answer);
        let log = listener.log.clone();
        std::thread::spawn(move || {
            for stream in socket.incoming().flatten() {
                let answer = answer.clone();
                let log = log.clone();
                std::thread::spawn(move || serve_connection(stream, &log, &*answer));
            }
        });
        listener
    }

    /// Returns the requests so far, without waiting.
    pub fn received(&self) -> Vec<Received> {
        self.log.requests.lock().unwrap().clone()
    }

    /// Waits for the request with this number, and returns it.
    #[track_caller]
    pub fn request(&self, number: usize) -> Received {
        let requests = self.log.requests.lock().unwrap();
        let (requests, _) = self
            .log
            .arrived
            .wait_timeout_while(requests, PATIENCE, |requests| requests.len() <= number)
            .unwrap();
        requests
            .get(number)
            .expect("the request never came")
            .clone()
    }
}

/// Reads one request, records it, and answers it.
fn serve_connection(
    mut stream: TcpStream,
    log: &RequestLog,
    answer: &impl Fn(&Received) -> (String, String),
) {
    let Some(mut request) = Received::read(&stream) else {
        return;
    };
    log.record(&mut request);
    let (head, body) = answer(&request);
    // The client may have given up by now.
    let _ = write!(
        stream,
        "HTTP/1.1 {head}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
}

/// Builds a listener's answer. `head` is the status, such as `200 OK`, and any header lines.
pub fn reply(head: &str, body: impl ToString) -> (String, String) {
    (head.into(), body.to_string())
}
