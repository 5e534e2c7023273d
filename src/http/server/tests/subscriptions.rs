//! Back-off, heartbeats, ends and keep-alives, on a clock that jumps.

use std::{io::Read, net::TcpStream, time::Instant};

use tokio_tungstenite::tungstenite::{self, Message, WebSocket};

use super::{
    listener::{Listener, PATIENCE, reply},
    subscriber::*,
    *,
};

#[track_caller]
fn wait_until(mut is_done: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_done() {
        assert!(started.elapsed() < PATIENCE, "it never happened");
        std::thread::yield_now();
    }
}

impl Bench {
    pub fn notifying(hook_attempts: u32) -> Self {
        let bench = Self::new(Config {
            open: true,
            hook_attempts,
            ..Config::default()
        });
        bench.app.notifier.start().unwrap();
        bench
    }

    pub fn create(&self, resource: Value) -> String {
        let url = format!("/fhir/{}", resource["resourceType"].as_str().unwrap());
        format!(
            "{url}/{}",
            self.ask_on(false, TestRequest::post().uri(&url).set_json(resource))
                .1["id"]
                .as_str()
                .unwrap()
        )
    }

    fn add_location(&self, name: &str) {
        self.create(json!({"resourceType": "Location", "name": name}));
    }

    #[track_caller]
    pub fn reaches(&self, subscription: &str, expected: &str) {
        wait_until(|| {
            Notice(self.get(&format!("{subscription}/$status")).1).summary()
                == format!("query-status {expected}")
        });
    }

    fn socket(&self) -> WebSocket<TcpStream> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let address = listener.local_addr().unwrap();
        let gate = Gate::new(self.app.clone(), (Ipv4Addr::LOCALHOST, 1).into());
        let gate = web::Data::new(gate.unwrap());
        std::thread::spawn(move || {
            let server = HttpServer::new(move || {
                actix_web::App::new()
                    .app_data(gate.clone())
                    .default_service(web::to(gate::handle))
            });
            let server = server
                .workers(1)
                .disable_signals()
                .on_connect(|connection, data| _ = support::note_socket(connection, data))
                .listen(listener)
                .unwrap();
            actix_web::rt::System::new().block_on(async { server.run().await })
        });
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        tungstenite::client(format!("ws://{address}/fhir/websocket"), stream)
            .unwrap()
            .0
    }

    fn bound_socket(&self, subscription: Value) -> (String, WebSocket<TcpStream>) {
        let url = self.create(subscription);
        let mut socket = self.socket();
        socket
            .send(Message::text(format!(
                "bind {}",
                url.trim_start_matches("/fhir/")
            )))
            .unwrap();
        assert!([(); 2].map(|()| socket.read().unwrap().to_string())[1].contains("handshake"));
        (url, socket)
    }
}

#[test]
fn a_failing_hook_is_retried_ever_later_until_it_is_an_error() {
    let bench = Bench::notifying(4);
    let hook = Listener::start(|request| {
        reply(
            if request.number == 0 {
                "200 OK"
            } else {
                "503 Busy"
            },
            "",
        )
    });
    let url = bench.create(subscription(LOCATIONS, Some(&hook.url)));
    bench.add_location("a");
    for (number, (second, wait)) in [(0, 1), (1, 2), (3, 4), (7, 0)].into_iter().enumerate() {
        let notice = Notice::of(&hook.request(number + 1).body);
        assert_eq!(
            (notice.events().len(), &notice.0["timestamp"]),
            (1, &json!(format!("2026-03-01T12:00:0{second}.000000Z")))
        );
        // An attempt that came too early would show this earlier time.
        if wait > 1 {
            bench.time.advance(wait - 1);
            bench.get(&url);
        }
        bench.time.advance(wait.min(1));
    }
    bench.reaches(&url, "error 1");
}

#[test]
fn a_quiet_subscription_has_heartbeats_until_it_expires() {
    let bench = Bench::notifying(1);
    let hook = Listener::start(|_| reply("200 OK", ""));
    let mut resource = subscription(LOCATIONS, Some(&hook.url)).with("heartbeat-period", 20);
    resource["end"] = "2026-03-01T12:00:30Z".into();
    let url = bench.create(resource);
    let (_, mut socket) =
        bench.bound_socket(subscription(LOCATIONS, None).with("heartbeat-period", 20));
    bench.add_location("a");
    hook.request(1);
    socket.read().unwrap();
    bench.time.advance(20);
    assert_eq!(
        [hook.request(2).body, socket.read().unwrap().to_string()]
            .map(|text| Notice::of(&text).summary()),
        ["heartbeat active 1"; 2]
    );

    bench.time.advance(10);
    bench.add_location("too late");
    crate::app::scheduler::tend(&bench.app).unwrap();
    bench.reaches(&url, "off 1");
    bench.time.advance(7 * 24 * 3_600);
    crate::app::scheduler::tend(&bench.app).unwrap();
    assert_eq!(bench.get(&url).0, 404);
}

#[test]
fn old_events_are_dropped_unless_a_hook_still_waits_for_them() {
    let bench = Bench::notifying(1);
    let hook = Listener::start(|_| reply("500 Oops", ""));
    let [failed, unbound] = [Some(hook.url.as_str()), None]
        .map(|endpoint| bench.create(subscription(LOCATIONS, endpoint).sending("empty")));
    for count in 1..=5 {
        bench.add_location("a");
        bench.reaches(&unbound, &format!("active {count}"));
    }
    bench.reaches(&failed, "error 5");
    assert_eq!(
        [&failed, &unbound].map(|url| Notice(bench.get(&format!("{url}/$events")).1)
            .events()
            .concat()),
        ["12345", "345"]
    );
    for url in [failed, unbound] {
        bench.ask_on(false, TestRequest::delete().uri(&url));
    }
    bench
        .app
        .ledger
        .memos(b"E", &mut |_, _| panic!("a block was left"))
        .unwrap();
}

#[test]
fn a_socket_that_binds_nothing_in_time_is_closed() {
    let bench = Bench::notifying(1);
    let url = bench.create(subscription(LOCATIONS, None));
    let token = values(
        bench.get(&format!("{url}/$get-ws-binding-token")).1["parameter"]
            .as_array()
            .unwrap(),
        "token",
    )
    .concat();
    bench.time.advance(300);
    let mut socket = bench.socket();
    socket
        .send(Message::text(format!("bind-with-token {token}")))
        .unwrap();
    assert!(socket.read().unwrap().to_string().contains("has expired"));
    bench.time.advance(30);
    assert!(socket.read().unwrap().is_ping());
    bench.time.advance(30);
    assert!(
        matches!(socket.read().unwrap(), Message::Close(Some(frame)) if frame.reason == "nothing is bound")
    );
}

#[test]
fn dropping_a_socket_that_stops_reading_loses_no_event() {
    let bench = Bench::notifying(1);
    let (url, mut socket) = bench.bound_socket(
        subscription(LOCATIONS, None)
            .sending("full-resource")
            .with("max-count", 1),
    );
    (0..3).for_each(|_| bench.add_location(&"x".repeat(8 << 20)));
    bench.reaches(&url, "active 3");
    // A write fails once the server has let go of the connection, though nothing was ever read from
    // it.
    wait_until(|| {
        bench.time.advance(1);
        socket.send(Message::Pong(Default::default())).is_err()
    });
    let mut received = Vec::new();
    let _ = socket.get_mut().read_to_end(&mut received);
    assert!(received.len() < 3 * (8 << 20));
    assert_eq!(
        Notice(bench.get(&format!("{url}/$events?content=empty")).1)
            .events()
            .concat(),
        "123"
    );
}
