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

impl AppFixture {
    /// Opens an app that delivers notifications and requires no tokens.
    pub fn notifying(hook_attempts: u32) -> Self {
        let fixture = Self::new(Config {
            open: true,
            hook_attempts,
            ..Config::default()
        });
        fixture.app.notifier.start().unwrap();
        fixture
    }

    /// Creates a resource, and returns its path.
    pub fn create(&self, resource: Value) -> String {
        let url = format!("/fhir/{}", resource["resourceType"].as_str().unwrap());
        format!(
            "{url}/{}",
            self.ask(TestRequest::post().uri(&url).set_json(resource)).1["id"]
                .as_str()
                .unwrap()
        )
    }

    fn add_location(&self, name: &str) {
        self.create(json!({"resourceType": "Location", "name": name}));
    }

    /// Waits until `$status` gives this status and count of events, such as `active 2`.
    #[track_caller]
    pub fn reaches(&self, subscription: &str, expected: &str) {
        wait_until(|| {
            Notice(self.get(&format!("{subscription}/$status")).1).summary()
                == format!("query-status {expected}")
        });
    }

    /// Serves the app on a free loopback port, and opens a websocket to it.
    fn socket(&self) -> WebSocket<TcpStream> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let address = listener.local_addr().unwrap();
        let gate = Gate::new(self.app.clone(), (Ipv4Addr::LOCALHOST, UNUSED_PORT).into());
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

    /// Creates a subscription, and returns its path and a websocket that is bound to it.
    fn bound_socket(&self, subscription: Value) -> (String, WebSocket<TcpStream>) {
        let url = self.create(subscription);
        let mut socket = self.socket();
        socket
            .send(Message::text(format!(
                "bind {}",
                url.trim_start_matches("/fhir/")
            )))
            .unwrap();
        // The first message only confirms the binding.
        socket.read().unwrap();
        assert!(socket.read().unwrap().to_string().contains("handshake"));
        (url, socket)
    }
}

#[test]
fn a_failing_hook_is_retried_ever_later_until_it_is_an_error() {
    let fixture = AppFixture::notifying(4);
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
    let url = fixture.create(subscription(LOCATIONS, Some(&hook.url)));
    fixture.add_location("a");
    for (number, (second, wait)) in [(0, 1), (1, 2), (3, 4), (7, 0)].into_iter().enumerate() {
        let notice = Notice::of(&hook.request(number + 1).body);
        assert_eq!(
            (notice.events().len(), &notice.0["timestamp"]),
            (1, &json!(format!("2026-03-01T12:00:0{second}.000000Z")))
        );
        // An attempt that came too early would show this earlier time.
        if wait > 1 {
            fixture.time.advance(wait - 1);
            fixture.get(&url);
        }
        fixture.time.advance(wait.min(1));
    }
    fixture.reaches(&url, "error 1");
}

#[test]
fn a_quiet_subscription_has_heartbeats_until_it_expires() {
    let fixture = AppFixture::notifying(1);
    let hook = Listener::start(|_| reply("200 OK", ""));
    let mut resource = subscription(LOCATIONS, Some(&hook.url)).with("heartbeat-period", 20);
    resource["end"] = "2026-03-01T12:00:30Z".into();
    let url = fixture.create(resource);
    let (_, mut socket) =
        fixture.bound_socket(subscription(LOCATIONS, None).with("heartbeat-period", 20));
    fixture.add_location("a");
    hook.request(1);
    socket.read().unwrap();
    fixture.time.advance(20);
    assert_eq!(
        [hook.request(2).body, socket.read().unwrap().to_string()]
            .map(|text| Notice::of(&text).summary()),
        ["heartbeat active 1"; 2]
    );

    fixture.time.advance(10);
    fixture.add_location("too late");
    crate::app::scheduler::tend(&fixture.app).unwrap();
    fixture.reaches(&url, "off 1");
    fixture.time.advance(7 * 24 * 3_600);
    crate::app::scheduler::tend(&fixture.app).unwrap();
    assert_eq!(fixture.get(&url).0, 404);
}

#[test]
fn old_events_are_dropped_unless_a_hook_still_waits_for_them() {
    let fixture = AppFixture::notifying(1);
    let hook = Listener::start(|_| reply("500 Oops", ""));
    let [failed, unbound] = [Some(hook.url.as_str()), None]
        .map(|endpoint| fixture.create(subscription(LOCATIONS, endpoint).sending("empty")));
    for count in 1..=5 {
        fixture.add_location("a");
        fixture.reaches(&unbound, &format!("active {count}"));
    }
    fixture.reaches(&failed, "error 5");
    assert_eq!(
        [&failed, &unbound].map(|url| Notice(fixture.get(&format!("{url}/$events")).1)
            .events()
            .concat()),
        ["12345", "345"]
    );
    for url in [failed, unbound] {
        fixture.ask(TestRequest::delete().uri(&url));
    }
    fixture
        .app
        .ledger
        .scan_state(b"E", &mut |_, _| panic!("a block was left"));
}

#[test]
fn a_socket_that_binds_nothing_in_time_is_closed() {
    let fixture = AppFixture::notifying(1);
    let url = fixture.create(subscription(LOCATIONS, None));
    let token = values(
        fixture.get(&format!("{url}/$get-ws-binding-token")).1["parameter"]
            .as_array()
            .unwrap(),
        "token",
    )
    .concat();
    fixture.time.advance(300);
    let mut socket = fixture.socket();
    socket
        .send(Message::text(format!("bind-with-token {token}")))
        .unwrap();
    assert!(socket.read().unwrap().to_string().contains("has expired"));
    fixture.time.advance(30);
    assert!(socket.read().unwrap().is_ping());
    fixture.time.advance(30);
    let last = socket.read().unwrap();
    assert!(matches!(last, Message::Close(Some(frame)) if frame.reason == "nothing is bound"));
}

#[test]
fn dropping_a_socket_that_stops_reading_loses_no_event() {
    let fixture = AppFixture::notifying(1);
    let (url, mut socket) = fixture.bound_socket(
        subscription(LOCATIONS, None)
            .sending("full-resource")
            .with("max-count", 1),
    );
    for _ in 0..3 {
        fixture.add_location(&"x".repeat(8 << 20));
    }
    fixture.reaches(&url, "active 3");
    // A write fails once the server has let go of the connection, though nothing was ever read from
    // it.
    wait_until(|| {
        fixture.time.advance(1);
        socket.send(Message::Pong(Default::default())).is_err()
    });
    let mut received = Vec::new();
    let _ = socket.get_mut().read_to_end(&mut received);
    assert!(received.len() < 3 * (8 << 20));
    assert_eq!(
        Notice(fixture.get(&format!("{url}/$events?content=empty")).1)
            .events()
            .concat(),
        "123"
    );
}
