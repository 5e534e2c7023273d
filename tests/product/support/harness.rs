//! Runs the executable in a temporary folder ([`Office`]), talks to a server that it started
//! ([`Server`]), and builds small FHIR resources.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, ExitStatus, Stdio},
};

use reqwest::{
    Method,
    blocking::{Client, RequestBuilder},
    header::HeaderMap,
};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

/// The path of a sample roster, whose eighteen invented rows have one of each common fault.
pub const ROSTER: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/fixtures/rosters/mlvs_native.csv"
);
/// The folder that holds the sample files.
pub const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
/// The header of a roster in Bonafide's own columns.
pub const HEADER: &str = "state,license_type,number,status,first_name,last_name,npi";
/// An invented NPI with a valid check digit.
pub const NPI: &str = "2900009012";
/// A second invented NPI with a valid check digit.
pub const OTHER_NPI: &str = "2900009020";
/// The FHIR identifier system of NPIs.
pub const NPI_SYSTEM: &str = "http://hl7.org/fhir/sid/us-npi";

/// One installation of Bonafide: a temporary working folder, whose data folder is `data`. Dropping
/// it deletes the folder, so it must outlive its servers.
pub struct Office(tempfile::TempDir);

/// The exit code, standard output and standard error of a finished command.
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    /// Runs a command, which must not be killed.
    pub fn of(mut command: Command) -> Self {
        let output = command.output().unwrap();
        Self {
            code: output.status.code().unwrap(),
            out: String::from_utf8(output.stdout).unwrap(),
            err: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// Parses the standard output, which must be JSON.
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out)
            .unwrap_or_else(|_| panic!("not JSON: {}{}", self.out, self.err))
    }

    /// Returns how many records an import added, changed, left unchanged and refused.
    pub fn counts(&self) -> [u64; 4] {
        ["added", "changed", "unchanged", "refused"].map(|name| self.json()[name].as_u64().unwrap())
    }

    /// Returns the kinds of an import's warnings. It leaves out breaches of NDH's profiles, which
    /// most of the tests' small resources have.
    pub fn warnings(&self) -> Vec<String> {
        texts(&self.json()["warnings"], "/kind")
            .into_iter()
            .filter(|kind| kind != "profile")
            .collect()
    }
}

impl Office {
    /// Creates an empty working folder.
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Creates a working folder whose `bonafide.toml` holds `settings`.
    pub fn with_settings(settings: &str) -> Self {
        let office = Self::new();
        office.write("data/bonafide.toml", settings);
        office
    }

    /// Makes an office whose exclusion lists never go stale, so that today's date does not matter.
    pub fn with_lasting_lists() -> Self {
        Self::with_settings("exclusion_list_days = 60000")
    }

    /// Returns the full path of a file in the working folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes a file in the working folder, creating its parent folders.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    /// Reads a text file in the working folder.
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Lists the files below a folder, as sorted relative paths.
    pub fn files_in(&self, folder: &str) -> Vec<String> {
        let root = self.path(folder);
        let mut files = Vec::new();
        let entries = walkdir::WalkDir::new(&root).sort_by_file_name();
        for entry in entries.into_iter().flatten() {
            if entry.file_type().is_file() {
                let relative = entry.path().strip_prefix(&root).unwrap();
                files.push(relative.display().to_string());
            }
        }
        files
    }

    /// Prepares a `bonafide` command that runs in the working folder, with a clean environment.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_bonafide"));
        command
            .current_dir(self.0.path())
            .env_clear()
            .env("BONAFIDE_DATA", "data")
            .args(arguments)
            .stdin(Stdio::null());
        // A backup in the background would slow every test, and add to its audit trail.
        let settings = fs::read_to_string(self.path("data/bonafide.toml")).unwrap_or_default();
        if !settings.contains("backup") {
            command.env("BONAFIDE_BACKUP_HOURS", "0");
        }
        command
    }

    /// Runs a command to its end, whether or not it succeeds.
    pub fn run(&self, arguments: &[&str]) -> Ran {
        Ran::of(self.command(arguments))
    }

    /// Runs a command that must succeed, and returns one string member of its JSON.
    pub fn field(&self, arguments: &[&str], name: &str) -> String {
        let ran = self.run(&[arguments, &["--json"]].concat());
        assert_eq!(ran.code, 0, "{}", ran.err);
        ran.json()[name].as_str().unwrap().into()
    }

    /// Writes `content` to the file `input`, and imports it.
    pub fn import(&self, content: impl AsRef<[u8]>) -> Ran {
        self.write("input", content);
        self.run(&["import", "--json", "input"])
    }

    /// Imports roster rows that have the columns of [`HEADER`].
    pub fn import_rows(&self, rows: &[&str]) -> Ran {
        self.import(format!("{HEADER}\n{}\n", rows.join("\n")))
    }

    /// Imports FHIR resources as NDJSON.
    pub fn import_resources(&self, resources: &[Value]) -> Ran {
        self.import(ndjson(resources))
    }

    /// Imports a file or folder below [`FIXTURES`].
    pub fn import_fixture(&self, name: &str, flags: &[&str]) -> Ran {
        self.run(&[&["import", "--json", &format!("{FIXTURES}/{name}")], flags].concat())
    }

    /// Writes `content` to `roster.csv`, and imports it as a West Virginia board's roster.
    pub fn import_roster(&self, content: &str, flags: &[&str]) -> Ran {
        self.write("roster.csv", content);
        self.run(&[&["import", "--json", "roster.csv", "--state", "WV"], flags].concat())
    }

    /// Returns a license's status in force, or "absent" if no public license has the code.
    pub fn status_of(&self, code: &str) -> String {
        let answer = self.check(code);
        let licenses = answer["licenses"].as_array().unwrap();
        match licenses.iter().find(|license| license["code"] == code) {
            Some(license) => license["status"].as_str().unwrap().into(),
            None => "absent".into(),
        }
    }

    /// Returns what `bonafide check` says of an NPI, a license code or a file that lists them.
    pub fn check(&self, provider: &str) -> Value {
        self.run(&["check", "--json", provider]).json()
    }

    /// Adds an organization, and returns its id.
    pub fn add_org(&self) -> String {
        self.field(&["org", "add", "Marlow Clinic"], "id")
    }

    /// Adds an organization, and returns a bearer token for it with the given scopes.
    pub fn bearer(&self, scope: &str) -> String {
        self.field(
            &["token", "add", "--org", &self.add_org(), "--scope", scope],
            "token",
        )
    }

    /// Returns the operator's token, which exists once a server has started.
    pub fn admin_token(&self) -> String {
        self.read("data/admin.token")
    }

    /// Starts a server that requires tokens.
    pub fn serve(&self) -> Server {
        self.start(&["serve"])
    }

    /// Starts a server that requires no tokens, for tests that are not about access.
    pub fn open(&self) -> Server {
        self.start(&["serve", "--open"])
    }

    /// Starts a server command on free loopback ports, and waits until it is ready. Its log goes to
    /// `server.log`.
    pub fn start(&self, arguments: &[&str]) -> Server {
        self.start_command(self.command(arguments))
    }

    /// Does the same for a command that has been prepared.
    pub fn start_command(&self, mut command: Command) -> Server {
        command.args(["--json", "--https", "127.0.0.1:0", "--http", "127.0.0.1:0"]);
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(File::create(self.path("server.log")).unwrap())
            .spawn()
            .unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.take().unwrap())
            .read_line(&mut line)
            .unwrap();
        let ready: Value =
            serde_json::from_str(&line).unwrap_or_else(|_| panic!("{}", self.read("server.log")));
        let certificate = ready["certificate"].as_str().map(|path| self.read(path));
        Server {
            child,
            client: trusting(certificate.as_deref()).build().unwrap(),
            https: ready["https"].as_str().unwrap().to_owned(),
            http: ready["http"].as_str().unwrap().to_owned(),
            ready,
        }
    }
}

/// Prepares an HTTP client that uses no proxy and trusts only the given PEM certificate.
pub fn trusting(certificate: Option<&str>) -> reqwest::blocking::ClientBuilder {
    let builder = Client::builder().no_proxy().tls_built_in_root_certs(false);
    let Some(pem) = certificate else {
        return builder;
    };
    builder.add_root_certificate(reqwest::Certificate::from_pem(pem.as_bytes()).unwrap())
}

/// A running server, with a client for it. Dropping it kills the process.
pub struct Server {
    child: Child,
    client: Client,
    /// The HTTPS base URL, without a final slash.
    pub https: String,
    /// The plain HTTP base URL, without a final slash.
    pub http: String,
    /// The JSON that the server printed when it was ready.
    pub ready: Value,
}

/// An HTTP response that has been read whole.
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    /// The parsed body, which is null if the body is not JSON.
    pub json: Value,
}

impl Answer {
    /// Returns a header's value, or an empty string if it is missing.
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    /// Returns the ids of the resources in a Bundle. The status must be 200.
    pub fn ids(&self) -> Vec<String> {
        assert_eq!(self.status, 200, "{}", self.text);
        texts(&self.json["entry"], "/resource/id")
    }

    /// Returns the diagnostics of an OperationOutcome's first issue.
    pub fn diagnostics(&self) -> &str {
        self.json["issue"][0]["diagnostics"]
            .as_str()
            .unwrap_or_else(|| panic!("{}", self.text))
    }

    /// Returns the URL of a Bundle's link, such as `next`.
    pub fn link(&self, relation: &str) -> Option<&str> {
        let links = self.json["link"].as_array()?;
        let link = links.iter().find(|link| link["relation"] == relation)?;
        link["url"].as_str()
    }
}

/// Lets a prepared request be sent with `.ask()`.
pub trait Ask {
    /// Sends the request, and reads the whole response.
    fn ask(self) -> Answer;
}

impl Ask for RequestBuilder {
    fn ask(self) -> Answer {
        let response = self.send().unwrap();
        let status = response.status().as_u16();
        let headers = response.headers().clone();
        let text = response.text().unwrap();
        Answer {
            status,
            headers,
            json: serde_json::from_str(&text).unwrap_or_default(),
            text,
        }
    }
}

impl Server {
    /// Prepares a request. A `target` that is only a path goes to the HTTPS listener.
    pub fn request(&self, method: Method, target: &str) -> RequestBuilder {
        let url = if target.starts_with('/') {
            format!("{}{target}", self.https)
        } else {
            target.to_owned()
        };
        self.client.request(method, url)
    }

    /// Sends a GET without a token.
    pub fn get(&self, target: &str) -> Answer {
        self.request(Method::GET, target).ask()
    }

    /// Sends a GET with a bearer token.
    pub fn get_as(&self, token: &str, target: &str) -> Answer {
        self.request(Method::GET, target).bearer_auth(token).ask()
    }

    /// Prepares a request with a FHIR JSON body.
    pub fn sending(&self, method: Method, target: &str, body: &Value) -> RequestBuilder {
        self.request(method, target)
            .header("content-type", "application/fhir+json")
            .body(body.to_string())
    }

    /// Writes a resource under its own type and id, without a token.
    pub fn put(&self, resource: &Value) -> Answer {
        let kind = resource["resourceType"].as_str().unwrap();
        let id = resource["id"].as_str().unwrap();
        self.sending(Method::PUT, &format!("/fhir/{kind}/{id}"), resource)
            .ask()
    }

    /// Deletes the resource at `Type/id` without a token, which must succeed.
    pub fn delete(&self, path: &str) {
        let answer = self.request(Method::DELETE, &format!("/fhir/{path}")).ask();
        assert_eq!(answer.status, 204);
    }

    /// Returns the ids on all pages of a search, separated by spaces.
    pub fn find(&self, query: &str) -> String {
        let mut page = self.get(&format!("/fhir/{query}"));
        let mut ids = page.ids();
        while let Some(next) = page.link("next") {
            page = self.get(next);
            ids.extend(page.ids());
        }
        ids.join(" ")
    }

    /// Returns the MLVS status of the license `ST/TYP/NUMBER`, or the HTTP status if the answer has
    /// none.
    pub fn status_of(&self, license: &str) -> String {
        let answer = self.get(&format!("/license/{license}.json"));
        match answer.json["status"].as_str() {
            Some(status) => status.to_owned(),
            None => answer.status.to_string(),
        }
    }

    /// Sends SIGKILL, without waiting for the process to end.
    pub fn kill(&self) {
        kill_process(Pid::from_child(&self.child), Signal::KILL).unwrap();
    }

    /// Sends a signal, and waits for the process to end.
    pub fn stop_with(mut self, signal: Signal) -> ExitStatus {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
        self.child.wait().unwrap()
    }

    /// Stops the server as Ctrl-C does, and checks that it exits successfully.
    pub fn stop(self) {
        assert!(self.stop_with(Signal::INT).success());
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Returns the string at a JSON pointer in each item of an array. An item without one gives an
/// empty string, and anything but an array gives no items.
pub fn texts(array: &Value, pointer: &str) -> Vec<String> {
    let Some(items) = array.as_array() else {
        return Vec::new();
    };
    let text_of = |item: &Value| {
        let text = item.pointer(pointer).and_then(Value::as_str);
        text.unwrap_or_default().to_owned()
    };
    items.iter().map(text_of).collect()
}

/// Builds a Practitioner with a family name and an NPI.
pub fn practitioner(id: &str, family: &str, npi: &str) -> Value {
    json!({
        "resourceType": "Practitioner",
        "id": id,
        "identifier": [{"system": NPI_SYSTEM, "value": npi}],
        "name": [{"family": family}],
    })
}

/// Builds an Organization with a name.
pub fn organization(id: &str, name: &str) -> Value {
    json!({"resourceType": "Organization", "id": id, "name": name})
}

/// Builds a Location in a state, whose name is its id.
pub fn location(id: &str, state: &str) -> Value {
    json!({"resourceType": "Location", "id": id, "name": id, "address": {"state": state}})
}

/// Builds a PractitionerRole at the Location with the given id.
pub fn role_at(id: &str, location: &str) -> Value {
    json!({
        "resourceType": "PractitionerRole",
        "id": id,
        "location": [{"reference": format!("Location/{location}")}],
    })
}

/// Writes resources one to a line.
pub fn ndjson(resources: &[Value]) -> String {
    resources
        .iter()
        .map(|resource| format!("{resource}\n"))
        .collect()
}

/// Builds a Location whose address has the older (VhDir) form of usage restriction. The Consent
/// that it refers to is missing.
pub fn shelter() -> Value {
    let restriction = json!({
        "url": "http://hl7.org/fhir/uv/vhdir/StructureDefinition/usage-restriction",
        "valueReference": {"reference": "#c"},
    });
    json!({
        "resourceType": "Location",
        "id": "shelter",
        "name": "Haven",
        "address": {"extension": [restriction], "city": "Marlow"},
    })
}

/// Removes a resource's `meta`, so that it can be compared whatever its version.
pub fn without_meta(mut resource: Value) -> Value {
    resource.as_object_mut().unwrap().shift_remove("meta");
    resource
}
