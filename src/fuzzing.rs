//! What `tests/fuzz/run` feeds: each parser written here, and what is done with its result. A target tells whether it
//! accepted the input, and panics at a fault.

use std::{io::Write, sync::LazyLock};

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::{
    app::{App, commands, config::Config},
    domain::{
        access::Caller,
        fhir_search::{Reader, Search, SearchOptions},
        registry::LicenseTypes,
        scim::{ScimKind, parse},
    },
    fhir::{FhirPath, FhirPathCondition, ResourceType, Structure, xml},
    http::api::fhir::subscriptions::stomp,
    services::import::{self, FirstPass, ImportContext, ImportOptions, ImportSetup, Input},
    storage::log::DataFolder,
    system::clock::Clock,
};

type Target = fn(&[u8]) -> bool;

const TARGETS: [(&str, Target); 7] = [
    ("search", search),
    ("filter", filter),
    ("scim", scim),
    ("fhirpath", fhirpath),
    ("xml", xml_mapping),
    ("stomp", stomp_frames),
    ("roster", roster),
];

fn text(input: &[u8]) -> String {
    String::from_utf8_lossy(input).into()
}

fn run_search(kind: ResourceType, parameters: &[(String, String)]) -> bool {
    static RECORD: LazyLock<(App, tempfile::TempDir)> = LazyLock::new(|| {
        let folder = tempfile::tempdir().unwrap();
        let lock = DataFolder::prepare(folder.path())
            .unwrap()
            .try_lock()
            .unwrap()
            .unwrap();
        let app = App::open(lock, Config::default(), Clock::system()).unwrap();
        let inputs =
            import::inputs_at(&[
                concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/nppes").into()
            ])
            .unwrap();
        commands::import(
            &app,
            &Caller::operator(None),
            &inputs,
            &ImportOptions::default(),
            &mut |_| Ok(()),
        )
        .unwrap();
        (app, folder)
    });
    let handling = SearchOptions {
        base: "http://localhost/fhir",
        now: Timestamp::UNIX_EPOCH,
        is_lenient: false,
    };
    Search::parse(kind, parameters, handling)
        .and_then(|search| {
            Reader::new(
                &RECORD.0.ledger.snapshot(),
                &Caller::anonymous(None).visibility(),
            )
            .search(&search)
        })
        .is_ok()
}

fn search(input: &[u8]) -> bool {
    let text = text(input);
    let (name, query) = text.split_once('?').unwrap_or(("", &text));
    let parameters: Vec<_> = form_urlencoded::parse(query.as_bytes())
        .into_owned()
        .collect();
    run_search(
        ResourceType::in_directory(name).unwrap_or(ResourceType::Location),
        &parameters,
    )
}

fn filter(input: &[u8]) -> bool {
    [ResourceType::Practitioner, ResourceType::PractitionerRole]
        .map(|kind| run_search(kind, &[("_filter".into(), text(input))]))
        .contains(&true)
}

fn scim(input: &[u8]) -> bool {
    let user = json!({"userName": "añn", "active": true, "emails": [{"value": "a@b.example", "type": "work"}], "meta": {"created": "2026-01-01T00:00:00Z"}});
    let accepts = |(kind, other)| {
        let filter = parse::filter(kind, other, &text(input))
            .map(|filter| (filter.matches(&user, 0), filter.candidates(kind, &|_| None)));
        filter.is_ok() | parse::target(kind, &text(input)).is_ok()
    };
    [
        (ScimKind::User, None),
        (ScimKind::Group, None),
        (ScimKind::User, Some(ScimKind::Group)),
    ]
    .map(accepts)
    .contains(&true)
}

fn fhirpath(input: &[u8]) -> bool {
    let root = Structure::of_resource("Practitioner").unwrap();
    let resource = json!({"resourceType": "Practitioner", "active": true, "name": [{"family": "Lée", "given": ["A", null]}], "extension": [{"url": "u", "valueInteger": 1}]});
    FhirPath::parse(&text(input), root)
        .map(|path| path.select(&resource, &mut |_| {}))
        .is_ok()
        | FhirPathCondition::parse(&text(input), root)
            .map(|condition| condition.holds(&resource))
            .is_ok()
}

fn xml_mapping(input: &[u8]) -> bool {
    if let Ok(json) = serde_json::from_slice::<Value>(input) {
        return !xml::to_xml(&json).is_empty();
    }
    let Ok(json) = xml::from_xml(&text(input)) else {
        return false;
    };
    xml::from_xml(&xml::to_xml(&json)).expect("what was written can be read");
    true
}

fn stomp_frames(input: &[u8]) -> bool {
    let (mut session, text) = (stomp::StompSession::default(), text(input));
    for reply in stomp::frames(&text).filter_map(|frame| session.hear(frame).reply) {
        assert!(
            reply.lines().count() <= 5 && reply.find('\0') == Some(reply.len() - 1),
            "a header broke out"
        );
    }
    session.wrap("ping".into()) != "ping"
}

fn roster(input: &[u8]) -> bool {
    static TYPES: LazyLock<LicenseTypes> = LazyLock::new(|| LicenseTypes::with(&[]).unwrap());
    let (mut file, scratch) = (
        tempfile::NamedTempFile::new().unwrap(),
        std::env::temp_dir(),
    );
    file.write_all(input).unwrap();
    let options = ImportOptions {
        state: Some("WV".into()),
        ..ImportOptions::default()
    };
    let context = ImportContext {
        options: &options,
        types: &TYPES,
        records: None,
        today: jiff::civil::date(2026, 1, 1),
    };
    let reading = ImportSetup {
        context,
        scratch: &scratch,
        is_strict: false,
        progress: &mut |_| Ok(()),
    };
    let (inputs, mut items) = (
        [Input::of_copy("roster".into(), file, input.len() as u64)],
        0,
    );
    let mut count = |_, _, _: &mut _| {
        items += 1;
        Ok(())
    };
    FirstPass::of(&inputs, reading)
        .and_then(|survey| survey.read(&mut count))
        .is_ok()
        && items > 0
}

/// # Safety
/// `input` points to `length` bytes, as libFuzzer promises.
#[cfg(fuzzing)]
#[unsafe(export_name = "LLVMFuzzerTestOneInput")]
unsafe extern "C" fn test_one_input(input: *const u8, length: usize) -> i32 {
    static CHOSEN: LazyLock<Target> = LazyLock::new(|| {
        let name = std::env::var("FUZZ_TARGET").unwrap();
        TARGETS
            .iter()
            .find(|(own, _)| *own == name)
            .expect("no such target")
            .1
    });
    CHOSEN(unsafe { std::slice::from_raw_parts(input, length) });
    0
}

#[test]
fn every_target_accepts_its_seeds() {
    for (name, target) in TARGETS {
        let seeds = std::fs::read_to_string(format!(
            "{}/tests/fuzz/{name}.seeds",
            env!("CARGO_MANIFEST_DIR")
        ))
        .unwrap();
        for seed in seeds.lines() {
            assert!(
                target(seed.replace("\\n", "\n").replace("\\x00", "\0").as_bytes()),
                "{name}: {seed}"
            );
        }
    }
}
