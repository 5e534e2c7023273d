//! The fuzzer's targets: each parser written here, and what is then done with its result.
//!
//! A target tells whether it accepted the input, and panics at a fault. `tests/fuzz/run` runs them.
//! This module is not in the executable.

use std::{borrow::Cow, io::Write, path::PathBuf, sync::LazyLock};

use jiff::Timestamp;
use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};

pub use crate::domain::access::{fuzz_jwt as jwt, fuzz_keys as keys};
use crate::{
    app::{App, commands, config::Config},
    domain::{
        access::Caller,
        fhir_search::{Reader, Search, SearchOptions},
        registry::LicenseTypes,
        scim::{ScimKind, parse},
    },
    fhir::{self, FhirPath, FhirPathCondition, ResourceType, Structure},
    http::api::fhir::subscriptions::stomp::{StompSession, frames},
    services::import::{self, FirstPass, ImportContext, ImportOptions, ImportSetup, Input},
    storage::log::DataFolder,
    system::clock::Clock,
};

/// A STOMP reply has a command, three headers at most, and an empty line.
const MOST_STOMP_REPLY_LINES: usize = 5;

/// A small directory to search. The folder is kept beside it, since dropping it removes the files.
static DIRECTORY: LazyLock<(App, TempDir)> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    let data = DataFolder::prepare(folder.path()).unwrap();
    let lock = data.try_lock().unwrap().unwrap();
    let app = App::open(lock, Config::default(), Clock::system()).unwrap();

    let files = PathBuf::from(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/nppes"));
    let inputs = import::inputs_at(&[files]).unwrap();
    let operator = Caller::operator(None);
    let options = ImportOptions::default();
    commands::import(&app, &operator, &inputs, &options, &mut |_| Ok(())).unwrap();
    (app, folder)
});

fn text(input: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(input)
}

fn run_search(kind: ResourceType, parameters: &[(String, String)]) -> bool {
    let options = SearchOptions {
        base: "http://localhost/fhir",
        now: Timestamp::UNIX_EPOCH,
        is_lenient: false,
    };
    let Ok(search) = Search::parse(kind, parameters, options) else {
        return false;
    };
    let (app, _folder) = &*DIRECTORY;
    let snapshot = app.ledger.snapshot();
    let visibility = Caller::anonymous(None).visibility();
    Reader::new(&snapshot, &visibility).search(&search).is_ok()
}

/// Runs a FHIR search, written as `Type?query`.
pub fn search(input: &[u8]) -> bool {
    let text = text(input);
    let (name, query) = text.split_once('?').unwrap_or(("", &text));
    let kind = ResourceType::in_directory(name).unwrap_or(ResourceType::Location);
    let parameters: Vec<_> = form_urlencoded::parse(query.as_bytes())
        .into_owned()
        .collect();
    run_search(kind, &parameters)
}

/// Runs the value of FHIR's `_filter` parameter on two types.
pub fn filter(input: &[u8]) -> bool {
    let parameters = [("_filter".into(), text(input).into())];
    let fits_practitioners = run_search(ResourceType::Practitioner, &parameters);
    let fits_roles = run_search(ResourceType::PractitionerRole, &parameters);
    fits_practitioners || fits_roles
}

/// Reads a SCIM filter or PATCH path, for Users, Groups and a search of both.
pub fn scim(input: &[u8]) -> bool {
    let text = text(input);
    let user = json!({
        "userName": "añn",
        "active": true,
        "emails": [{"value": "a@b.example", "type": "work"}],
        "meta": {"created": "2026-01-01T00:00:00Z"},
    });
    let mut is_accepted = false;
    for (kind, other_kind) in [
        (ScimKind::User, None),
        (ScimKind::Group, None),
        (ScimKind::User, Some(ScimKind::Group)),
    ] {
        if let Ok(filter) = parse::filter(kind, other_kind, &text) {
            filter.matches(&user, 0);
            filter.candidates(kind, &|_| None);
            is_accepted = true;
        }
        is_accepted |= parse::target(kind, &text).is_ok();
    }
    is_accepted
}

/// Evaluates a FHIRPath expression, both as a path and as a condition.
pub fn fhirpath(input: &[u8]) -> bool {
    let text = text(input);
    let root = Structure::of_resource("Practitioner").unwrap();
    let resource = json!({
        "resourceType": "Practitioner",
        "active": true,
        "name": [{"family": "Lée", "given": ["A", null]}],
        "extension": [{"url": "u", "valueInteger": 1}],
    });
    let mut is_accepted = false;
    if let Ok(path) = FhirPath::parse(&text, root) {
        path.select(&resource, &mut |_| {});
        is_accepted = true;
    }
    if let Ok(condition) = FhirPathCondition::parse(&text, root) {
        condition.holds(&resource);
        is_accepted = true;
    }
    is_accepted
}

/// Writes JSON as FHIR's XML, or reads XML and checks that it can be written and read again.
pub fn xml(input: &[u8]) -> bool {
    if let Ok(json) = serde_json::from_slice::<Value>(input) {
        return !fhir::xml::to_xml(&json).is_empty();
    }
    let Ok(json) = fhir::xml::from_xml(&text(input)) else {
        return false;
    };
    fhir::xml::from_xml(&fhir::xml::to_xml(&json)).expect("what was written can be read");
    true
}

/// Answers STOMP frames, and checks that no text of theirs adds a line or a frame to a reply.
pub fn stomp(input: &[u8]) -> bool {
    let text = text(input);
    let mut session = StompSession::default();
    for frame in frames(&text) {
        if let Some(reply) = session.receive(frame).reply {
            assert!(reply.lines().count() <= MOST_STOMP_REPLY_LINES);
            assert_eq!(reply.find('\0'), Some(reply.len() - 1));
        }
    }
    // Only a session that has subscribed wraps its messages in frames.
    session.wrap("ping".into()) != "ping"
}

/// Reads a file through both passes of an import, and stores nothing.
pub fn roster(input: &[u8]) -> bool {
    static TYPES: LazyLock<LicenseTypes> = LazyLock::new(|| LicenseTypes::with(&[]).unwrap());
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(input).unwrap();
    let inputs = [Input::of_copy("roster".into(), file, input.len() as u64)];
    let options = ImportOptions {
        state: Some("WV".into()),
        ..ImportOptions::default()
    };
    let setup = ImportSetup {
        context: ImportContext {
            options: &options,
            types: &TYPES,
            records: None,
            today: jiff::civil::date(2026, 1, 1),
        },
        scratch: &std::env::temp_dir(),
        is_strict: false,
        progress: &mut |_| Ok(()),
    };
    let Ok(first_pass) = FirstPass::of(&inputs, setup) else {
        return false;
    };
    let mut items = 0;
    let mut count = |_, _, _, _: &mut _| {
        items += 1;
        Ok(())
    };
    first_pass.read(&mut count).is_ok() && items > 0
}

#[cfg(test)]
mod tests {
    use super::*;

    type FuzzTarget = fn(&[u8]) -> bool;

    /// The seeds of `jwt` and `keys` are tested beside those functions.
    #[test]
    fn every_target_accepts_its_seeds() {
        let targets: [(&str, FuzzTarget); 7] = [
            ("fhirpath", fhirpath),
            ("filter", filter),
            ("roster", roster),
            ("scim", scim),
            ("search", search),
            ("stomp", stomp),
            ("xml", xml),
        ];
        for (name, target) in targets {
            let path = format!("{}/tests/fuzz/{name}.seeds", env!("CARGO_MANIFEST_DIR"));
            for seed in std::fs::read_to_string(path).unwrap().lines() {
                let input = seed.replace("\\n", "\n").replace("\\x00", "\0");
                assert!(target(input.as_bytes()), "{name}: {seed}");
            }
        }
    }
}
