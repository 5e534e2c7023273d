//! The websocket channel, and `bonafide watch`. What needs a moving clock is tested beside the
//! server.

use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};

use reqwest::Method;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::support::{
    harness::*,
    jobs::Bulk,
    subscriber::*,
    subscribing::{Socket, Subscribed},
};

#[test]
fn a_socket_bound_by_token_hears_each_later_event() {
    let office = Office::new();
    let token = office.bearer("system/*.read");
    let server = office.serve();
    let [places, standing] = [LOCATIONS, STANDING]
        .map(|topic| Subscribed::to(Bulk(&server, &token), &subscription(topic, None)));
    office.import_resources(&[location("missed", "WV")]);
    places.reaches("active 1");

    let granted = server
        .get_as(
            &token,
            &format!(
                "/fhir/Subscription/$get-ws-binding-token?id={}&id={}",
                places.id, standing.id
            ),
        )
        .json;
    let value = |name| values(granted["parameter"].as_array().unwrap(), name).concat();
    assert_eq!(
        value("websocket-url"),
        format!("{}/fhir/websocket", server.https.replace("https", "wss"))
    );
    let mut socket = Socket::to(&server, None);
    let handshakes = [
        socket.ask(&format!("bind-with-token {}", value("token"))),
        socket.text(),
    ];
    assert_eq!(
        handshakes.map(|text| Notice::of(&text).summary()),
        ["handshake active 1", "handshake active 0"]
    );
    assert_eq!(places.events(), ["1 Location/missed"]);

    // Binding again, with a renewed token, doubles nothing.
    assert_eq!(
        Notice::of(&socket.ask(&format!("bind-with-token: {}", places.binding_token()))).summary(),
        "handshake active 1"
    );
    office.import_resources(&[location("heard", "WV")]);
    assert_eq!(Notice::of(&socket.text()).events(), ["2 Location/heard"]);
    office.import_rows(&[&format!("WV,MDR,1,REVOKED,Ana,Cole,{NPI}")]);
    assert_eq!(
        Notice::of(&socket.text()).events(),
        [format!("1 Practitioner/npi-{NPI} {NPI} unknown barred")]
    );

    places.caller.request(Method::DELETE, &places.url("")).ask();
    assert_eq!(Notice::of(&socket.text()).summary(), "heartbeat off 2");
    server.stop();
    assert_eq!(socket.text(), "closed 1001");
}

#[test]
fn only_a_live_credential_of_the_owner_binds_by_id() {
    let office = Office::new();
    let credential = office
        .run(&[
            "token",
            "add",
            "--json",
            "--org",
            &office.add_org(),
            "--scope",
            "system/*.read",
        ])
        .json();
    let token = credential["token"].as_str().unwrap();
    let stranger = office.bearer("system/*.read");
    let server = office.serve();
    let subscribed = Subscribed::to(
        Bulk(&server, token),
        &subscription("Location?address-state=WV", None),
    );
    let id = &subscribed.id;
    let bind = format!("bind {}", subscribed.id);
    assert!(
        Socket::to(&server, None)
            .ask(&bind)
            .contains("Authorization header")
    );
    assert!(
        Socket::to(&server, Some(&stranger))
            .ask(&bind)
            .contains("your organization has no")
    );
    let forged = subscribed.binding_token().chars().rev().collect::<String>();
    assert!(
        Socket::to(&server, None)
            .ask(&format!("bind-with-token {forged}"))
            .contains("unknown or has expired")
    );

    let mut socket = Socket::to(&server, Some(token));
    assert_eq!(socket.ask(&bind), format!("bound {id}"));
    office.import_resources(&[location("a", "CA"), location("b", "WV")]);
    assert_eq!(socket.text(), format!("ping {id}"));
    office.run(&["token", "remove", credential["id"].as_str().unwrap()]);
    office.import_resources(&[location("c", "WV")]);
    assert!(
        socket
            .text()
            .starts_with(&format!("error {id}: the credential"))
    );
}

#[test]
fn a_socket_refuses_what_it_does_not_speak() {
    let office = Office::new();
    let server = office.serve();
    let mut socket = Socket::to(&server, None);
    assert!(socket.ask("hello").starts_with("error: send bind"));
    assert_eq!(socket.ask(&"x".repeat(17_000)), "closed 1009");
    assert_eq!(server.get("/fhir/websocket").status, 426);
}

#[test]
fn watch_needs_a_running_server() {
    let office = Office::new();
    office.import_rows(&[&format!("WV,MDR,1,ACTIVE,Ana,Cole,{NPI}")]);
    assert!(office.run(&["watch"]).err.contains("no server runs"));
}

#[test]
fn watch_lists_the_topics_when_given_an_unknown_one() {
    let office = Office::new();
    office.import_rows(&[&format!("WV,MDR,1,ACTIVE,Ana,Cole,{NPI}")]);
    let _server = office.serve();
    assert!(
        office
            .run(&["watch", "nonsense"])
            .err
            .contains("the topics are endpoint-create-or-delete")
    );
}

#[test]
fn watch_is_subscribed_only_until_it_is_interrupted() {
    let office = Office::new();
    office.import_rows(&[&format!("WV,MDR,1,ACTIVE,Ana,Cole,{NPI}")]);
    let server = office.serve();
    let url = format!("{}/fhir", server.https);
    let filter = format!("npi={NPI}");
    let remote = [
        "watch",
        "--json",
        "Practitioner?standing=barred",
        "--url",
        &url,
        "--token-file",
        "data/admin.token",
        "--cacert",
        "data/tls/cert.pem",
    ];
    let watchers = [&["watch", "--filter", &filter][..], &remote].map(|arguments| {
        let mut child = office
            .command(arguments)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let first = BufReader::new(child.stderr.as_mut().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap();
        assert!(first.starts_with("Watching"), "{first}");
        child
    });
    office.import_rows(&[
        "WV,MDR,2,ACTIVE,Bo,Diaz,",
        &format!("WV,MDR,1,REVOKED,Ana,Cole,{NPI}"),
    ]);
    let [text, json] = watchers.map(|mut child| {
        let line = BufReader::new(child.stdout.as_mut().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap();
        kill_process(Pid::from_child(&child), Signal::INT).unwrap();
        assert!(child.wait().unwrap().success());
        line
    });
    assert!(
        text.ends_with(&format!("Z  {NPI}: good -> barred  Practitioner/npi-{NPI}")),
        "{text}"
    );
    let json: Value = serde_json::from_str(&json).unwrap();
    assert_eq!(
        [&json["number"], &json["change"], &json["resource"]],
        [
            &json!(1),
            &json!("updated"),
            &json!(format!("Practitioner/npi-{NPI}"))
        ]
    );
    assert_eq!(
        server
            .get_as(&office.admin_token(), "/fhir/Subscription")
            .json["total"],
        0
    );
}
