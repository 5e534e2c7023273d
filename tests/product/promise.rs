//! One fact, every protocol: over TLS, with tokens.

use serde_json::json;

use crate::support::{
    clinic::{Clinic, claims_of},
    harness::*,
    jobs::Bulk,
    listener::{Listener, reply},
    provisioner::{self, Provisioner, clinician},
    requests::{BED, PasRequest},
    subscriber::*,
    subscribing::{Socket, Subscribed},
};

#[test]
fn every_protocol_follows_a_license_from_revocation_to_reinstatement() {
    let board =
        Office::with_settings("prior_auth_rules = 'rules.toml'\noutbound_allow = ['127.0.0.1']");
    board.write(
        "rules.toml",
        format!("[[rule]]\nname = 'beds'\nsystem = 'HCPCS'\ncodes = ['{BED}']\naction = 'approve'"),
    );
    let import = |status: &str| {
        assert_eq!(
            board
                .import_rows(&[&format!("WV,MDR,1,{status},Ann,Lee,{NPI}")])
                .code,
            0
        )
    };
    import("ACTIVE");
    board.import_resources(&claims_of(1, NPI, 30));
    let server = board.serve();

    let clinic = Clinic::new(&board, &server, &["claims"]);
    let scim = Provisioner::new(&board, &server, "scim");
    let caller = clinic.bulk();
    let roster = clinic.roster(NPI, &clinic.register([1]));
    let user = scim.create(&clinician("ann", NPI));
    let hook = Listener::start(|_| reply("204 No Content", ""));
    Subscribed::to(
        caller,
        &subscription(STANDING, Some(&hook.url)).sending("id-only"),
    )
    .reaches("active 0");
    let watched = Subscribed::to(caller, &subscription(STANDING, None).sending("id-only"));
    let mut socket = Socket::over_tls(&board, &server);
    socket.ask(&format!("bind-with-token {}", watched.binding_token()));

    let follower = Office::new();
    follower.write("token", board.bearer("system/*.read"));
    follower.write("board.pem", board.read("data/tls/cert.pem"));
    let copy = follower.serve();
    let source = format!("{}/fhir", server.https);
    let sync = || {
        let ran = follower.run(&[
            "sync",
            &source,
            "--name",
            "board",
            "--token-file",
            "token",
            "--cacert",
            "board.pem",
        ]);
        assert_eq!(ran.code, 0, "{}", ran.err);
    };
    sync();
    let id = format!("npi-{NPI}");
    let mut since = Bulk::export(caller, "_type=Practitioner").time().to_owned();

    for (number, status, before, standing, words, decision, claims) in [
        (1, "REVOKED", "good", "barred", "Revoked", "Pending A4", ""),
        (
            2,
            "ACTIVE",
            "barred",
            "good",
            "In good standing",
            "Granted A1",
            "-1 c1 e1",
        ),
    ] {
        import(status);
        assert_eq!(server.status_of("WV/MDR/1"), status);
        let practitioner = server.get(&format!("/fhir/Practitioner/{id}")).json;
        assert!(
            practitioner["qualification"].to_string().contains(status),
            "{practitioner}"
        );
        assert_eq!(
            server.find(&format!("Practitioner?standing={standing}")),
            id
        );

        let event = [format!(
            "{number} Practitioner/{id} {NPI} {before} {standing}"
        )];
        assert_eq!(
            [
                hook.notice(number).events(),
                Notice::of(&socket.text()).events()
            ],
            [event.clone(), event]
        );

        let changes = caller.export(&format!("_type=Practitioner&_since={since}"));
        assert_eq!(changes.resources, [practitioner]);
        since = changes.time().into();
        sync();
        assert_eq!(
            copy.find(&format!("Practitioner?standing={standing}")),
            format!("board-{id}")
        );

        assert_eq!(
            scim.get(&user).json[provisioner::STANDING]["standing"],
            standing
        );
        let request = PasRequest::complete(&[BED])
            .changed(|claim| claim["identifier"][0]["value"] = json!(status));
        assert_eq!(request.submit(caller).summary(), decision);
        let exported = clinic.export(&roster, "");
        assert_eq!(
            (
                exported.ids(),
                exported.withheld.concat().contains("WV-MDR-1")
            ),
            (claims.into(), claims.is_empty())
        );
        assert!(
            server
                .get(&format!("/provider/{id}"))
                .text
                .contains(&format!("<h2>{words}</h2>"))
        );
    }
}
