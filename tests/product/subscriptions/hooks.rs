//! Rest-hook delivery, and whose a subscription is. Back-off and heartbeats are tested beside the
//! server.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use reqwest::Method;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{
    harness::*,
    jobs::Bulk,
    listener::{Listener, reply},
    subscriber::*,
    subscribing::Subscribed,
};

const SETTINGS: &str = "outbound_allow = ['127.0.0.1']\nhook_attempts = 1";

fn accepting() -> Listener {
    Listener::start(|_| reply("200 OK", ""))
}

/// Waits for `count` events, starting with those of the hook's request number `first`.
fn events_from(hook: &Listener, first: usize, count: usize) -> Vec<String> {
    (first..)
        .flat_map(|number| hook.notice(number).events())
        .take(count)
        .collect()
}

#[test]
fn only_a_changed_license_reaches_a_hook() {
    let office = Office::with_settings(SETTINGS);
    let hook = accepting();
    let roster = |status| office.import_rows(&[&format!("WV,MDR,1,{status},Ana,Cole,{NPI}")]);
    roster("ACTIVE");
    let token = office.bearer("system/*.read");
    let server = office.serve();
    let mut resource = subscription(
        "http://example.org/topic/practitioner-qualification-create-modified-or-delete",
        Some(&hook.url),
    )
    .sending("full-resource");
    resource["channel"]["header"] = json!(["Authorization: Bearer hush", "X-Clinic: 7"]);
    let subscribed = Subscribed::to(Bulk(&server, &token), &resource);
    assert_eq!(hook.notice(0).summary(), "handshake requested 0");
    subscribed.reaches("active 0");

    roster("ACTIVE");
    roster("REVOKED");
    let request = hook.request(1);
    let notice = hook.notice(1);
    assert_eq!(
        (notice.summary(), notice.events()),
        (
            "event-notification active 1".into(),
            vec![format!("1 Practitioner/npi-{NPI}")]
        )
    );
    assert!(
        notice.0["type"] == "history"
            && notice.0["entry"][1]["resource"]
                .to_string()
                .contains("REVOKED")
    );
    assert_eq!(
        ["authorization", "x-clinic", "content-type"].map(|name| &request.headers[name]),
        ["Bearer hush", "7", "application/fhir+json"]
    );
    let shown = [
        subscribed.get("").text,
        server.get_as(&token, "/fhir/Subscription").text,
        server
            .get_as(&office.admin_token(), "/fhir/AuditEvent")
            .text,
    ];
    assert!(!shown.concat().contains("hush") && !office.read("server.log").contains("hush"));
}

#[test]
fn a_large_import_arrives_in_order_despite_another_hook_that_stalls() {
    let office = Office::new();
    let hook = accepting();
    let stalled = Listener::start(|_| {
        loop {
            std::thread::park()
        }
    });
    let server = office.open();
    Subscribed::to(
        Bulk(&server, ""),
        &subscription("Location", Some(&stalled.url)).with("timeout", 60),
    );
    Subscribed::to(
        Bulk(&server, ""),
        &subscription(LOCATIONS, Some(&hook.url)).with("max-count", 700),
    );
    office.import_resources(
        &(1..=4_500)
            .map(|number| location(&number.to_string(), "WV"))
            .collect::<Vec<_>>(),
    );
    assert!(
        events_from(&hook, 1, 4_500)
            .into_iter()
            .eq((1..=4_500).map(|number| format!("{number} Location/{number}")))
    );
    assert_eq!(
        hook.received()
            .iter()
            .map(|request| Notice::of(&request.body).events().len())
            .max(),
        Some(700)
    );
    assert_eq!(stalled.received().len(), 1);
}

#[test]
fn a_kill_between_commit_and_delivery_loses_no_event() {
    let is_stalling = Arc::new(AtomicBool::new(false));
    let stalls = is_stalling.clone();
    let hook = Listener::start(move |_| {
        while stalls.load(Ordering::SeqCst) {
            std::thread::park();
        }
        reply("200 OK", "")
    });
    let office = Office::new();
    let server = office.open();
    Subscribed::to(
        Bulk(&server, ""),
        &subscription(LOCATIONS, Some(&hook.url)).with("timeout", 60),
    )
    .reaches("active 0");
    is_stalling.store(true, Ordering::SeqCst);
    server.put(&location("sent", "WV"));
    hook.request(1);
    server.put(&location("committed", "WV"));
    server.stop_with(Signal::KILL);
    office.import_resources(&[location("offline", "WV")]);
    is_stalling.store(false, Ordering::SeqCst);
    let _server = office.open();
    assert_eq!(
        events_from(&hook, 2, 3),
        [
            "1 Location/sent",
            "2 Location/committed",
            "3 Location/offline"
        ]
    );
}

#[test]
fn a_failed_hook_catches_up_when_it_is_reactivated() {
    let hook = Listener::start(|request| {
        reply(
            if request.number == 1 {
                "500 Oops"
            } else {
                "204 No Content"
            },
            "",
        )
    });
    let office = Office::with_settings(SETTINGS);
    let server = office.open();
    let mut resource = subscription(LOCATIONS, Some(&hook.url));
    resource["channel"]["header"] = json!(["X-Key: hush"]);
    let subscribed = Subscribed::to(Bulk(&server, ""), &resource);
    subscribed.reaches("active 0");
    server.put(&location("a", "WV"));
    assert!(
        hook.notice(2).summary() == "heartbeat error 1"
            && hook.request(2).body.contains("no-response")
    );
    server.put(&location("b", "WV"));
    subscribed.reaches("error 2");

    let moved = subscribed.update(|resource| {
        resource["channel"]["endpoint"] = format!("{}elsewhere", hook.url).into()
    });
    assert!(moved.diagnostics().contains("is masked"), "{}", moved.text);
    assert_eq!(
        subscribed
            .update(|resource| resource["status"] = "requested".into())
            .status,
        200
    );
    assert_eq!(
        (hook.notice(3).summary(), hook.notice(4).events()),
        (
            "handshake requested 2".into(),
            vec!["1 Location/a".into(), "2 Location/b".into()]
        )
    );
    assert_eq!(hook.request(4).headers["x-key"], "hush");

    subscribed.update(|resource| resource["status"] = "off".into());
    server.put(&location("unheard", "WV"));
    subscribed.update(|resource| resource["status"] = "requested".into());
    server.put(&location("c", "WV"));
    subscribed.reaches("active 3");
    assert_eq!(subscribed.events()[2], "3 Location/c");
}

#[test]
fn a_handshake_that_is_refused_redirected_or_too_slow_is_an_error() {
    let office = Office::new();
    let target = accepting();
    let server = office.open();
    let redirect = format!("307 Temporary Redirect\r\nLocation: {}", target.url);
    let hooks = [
        Listener::start(|_| reply("403 Forbidden", "")),
        Listener::start(move |_| reply(&redirect, "")),
        Listener::start(|_| {
            loop {
                std::thread::park()
            }
        }),
    ];
    for (hook, cause) in hooks.iter().zip(["403", "307", "in time"]) {
        let subscribed = Subscribed::to(
            Bulk(&server, ""),
            &subscription(LOCATIONS, Some(&hook.url))
                .with("timeout", if cause == "in time" { 1 } else { 60 }),
        );
        subscribed.reaches("error 0");
        assert!(
            subscribed.get("").json["error"]
                .as_str()
                .unwrap()
                .contains(cause)
        );
    }
    assert!(target.received().is_empty());
}

#[test]
fn a_query_subscription_is_called_as_r4_has_it() {
    let office = Office::new();
    let bare = accepting();
    let copying = accepting();
    let server = office.open();
    let mut resource = subscription("PractitionerRole?location=Location/a", Some(&bare.url));
    Subscribed::to(Bulk(&server, ""), &resource);
    resource["channel"]["endpoint"] = format!("{}fhir/", copying.url).into();
    resource["channel"]["payload"] = "application/fhir+xml".into();
    Subscribed::to(Bulk(&server, ""), &resource);
    office.import_resources(&[role_at("other", "b"), role_at("mine", "a")]);
    let [ping, copy] = [bare.request(0), copying.request(0)];
    assert_eq!(
        [
            ping.method,
            ping.target,
            ping.body,
            copy.method,
            copy.target
        ],
        ["POST", "/", "", "PUT", "/fhir/PractitionerRole/mine"]
    );
    assert!(
        copy.body.contains("<PractitionerRole xmlns"),
        "{}",
        copy.body
    );
}

/// Adds tokens of one organization: one for all of the directory, one for locations only, and
/// one for SCIM. Each is the JSON that `token add` prints.
fn tokens_of_one_organization(office: &Office) -> [Value; 3] {
    let org = office.add_org();
    let add = |scope| {
        office
            .run(&["token", "add", "--json", "--org", &org, "--scope", scope])
            .json()
    };
    ["system/*.read", "system/Location.read", "scim"].map(add)
}

#[test]
fn a_subscription_belongs_to_its_organization() {
    let office = Office::with_settings(SETTINGS);
    let hook = accepting();
    let tokens = tokens_of_one_organization(&office);
    let stranger = office.bearer("system/*.*");
    let server = office.serve();
    let [author, colleague, provisioner] =
        [0, 1, 2].map(|at| Bulk(&server, tokens[at]["token"].as_str().unwrap()));
    let subscribed = Subscribed::to(author, &subscription(LOCATIONS, Some(&hook.url)));
    subscribed.reaches("active 0");
    for (caller, status) in [(Bulk(&server, &stranger), 404), (provisioner, 403)] {
        let reads =
            ["", "/$status", "/$events", "/$get-ws-binding-token"].map(|rest| (Method::GET, rest));
        for (method, rest) in reads
            .into_iter()
            .chain([(Method::PUT, ""), (Method::DELETE, "")])
        {
            assert_eq!(
                caller.request(method, &subscribed.url(rest)).ask().status,
                status,
                "{rest}"
            );
        }
        assert_eq!(
            ["", "/$status"].map(|rest| {
                caller.get(&format!("/fhir/Subscription{rest}")).json["total"].as_u64()
            }),
            [Some(0); 2]
        );
    }
    let total = |query: &str| {
        colleague.get(&format!("/fhir/Subscription{query}")).json["total"]
            .as_u64()
            .unwrap()
    };
    assert_eq!(
        [
            &format!("?topic={LOCATIONS}&status=active&type=rest-hook"),
            "?payload-type=empty",
            "/$status?status=active",
            "/$status?status=off"
        ]
        .map(total),
        [1, 0, 1, 0]
    );
}

#[test]
fn a_subscription_stops_with_its_credential_until_a_colleague_renews_it() {
    let office = Office::with_settings(SETTINGS);
    let hook = accepting();
    let tokens = tokens_of_one_organization(&office);
    let server = office.serve();
    let [author, colleague] = [0, 1].map(|at| Bulk(&server, tokens[at]["token"].as_str().unwrap()));
    let subscribed = Subscribed::to(author, &subscription(LOCATIONS, Some(&hook.url)));
    subscribed.reaches("active 0");

    office.run(&["token", "remove", tokens[0]["id"].as_str().unwrap()]);
    office.import_resources(&[location("a", "WV")]);
    let inherited = Subscribed {
        caller: colleague,
        id: subscribed.id,
    };
    inherited.reaches("error 1");
    assert_eq!(hook.received().len(), 1);
    inherited.update(|resource| resource["status"] = "requested".into());
    assert_eq!(hook.notice(2).events(), ["1 Location/a"]);
    assert_eq!(
        [
            colleague
                .request(Method::DELETE, &inherited.url(""))
                .ask()
                .status,
            inherited.get("").status
        ],
        [204, 404]
    );
}

#[test]
fn a_subscription_from_open_mode_sends_nothing_once_tokens_are_needed() {
    let office = Office::with_settings(SETTINGS);
    let hook = accepting();
    let server = office.open();
    let id = Subscribed::to(
        Bulk(&server, ""),
        &subscription("Location", Some(&hook.url)),
    )
    .id;
    server.stop();
    office.import_resources(&[location("a", "WV")]);
    Subscribed {
        caller: Bulk(&office.serve(), &office.admin_token()),
        id,
    }
    .reaches("error 1");
    assert!(hook.received().is_empty());
}
