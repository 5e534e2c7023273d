//! Someone else's web server, on loopback.

use std::{
    collections::HashMap,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Condvar, Mutex},
    time::Duration,
};

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub struct Received {
    /// Among the listener's requests, from 0.
    pub number: usize,
    pub method: String,
    /// The path and query.
    pub target: String,
    /// By names in lower case.
    pub headers: HashMap<String, String>,
    pub body: String,
}

pub struct Listener {
    /// With a final slash.
    pub url: String,
    received: Arc<(Mutex<Vec<Received>>, Condvar)>,
}

impl Received {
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

    /// The listener's URL, without a final slash.
    pub fn site(&self) -> String {
        format!("http://{}", self.headers["host"])
    }
}

impl Listener {
    /// `answer` gives the status with any header lines, and the body. It may block, and holds up no
    /// other request.
    pub fn start(answer: impl Fn(&Received) -> (String, String) + Send + Sync + 'static) -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let listener = Self {
            url: format!("http://{}/", socket.local_addr().unwrap()),
            received: Arc::default(),
        };
        let answer = Arc::new(answer);
        let received = listener.received.clone();
        std::thread::spawn(move || {
            for mut stream in socket.incoming().flatten() {
                let answer = answer.clone();
                let received = received.clone();
                std::thread::spawn(move || {
                    let Some(mut request) = Received::read(&stream) else {
                        return;
                    };
                    let mut all = received.0.lock().unwrap();
                    request.number = all.len();
                    all.push(request.clone());
                    drop(all);
                    received.1.notify_all();
                    let (head, body) = answer(&request);
                    let _ = write!(
                        stream,
                        "HTTP/1.1 {head}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
                        body.len()
                    );
                });
            }
        });
        listener
    }

    pub fn received(&self) -> Vec<Received> {
        self.received.0.lock().unwrap().clone()
    }

    /// Waits for the request with this number.
    #[track_caller]
    pub fn request(&self, number: usize) -> Received {
        let (all, arrived) = &*self.received;
        let (all, _) = arrived
            .wait_timeout_while(all.lock().unwrap(), PATIENCE, |all| all.len() <= number)
            .unwrap();
        all.get(number).expect("the request never came").clone()
    }
}

pub fn reply(head: &str, body: impl ToString) -> (String, String) {
    (head.into(), body.to_string())
}
