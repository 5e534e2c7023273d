//! A data folder with its commands, and a running server with its answers.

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

/// Eighteen invented rows, with one of each common fault.
pub const ROSTER: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/fixtures/rosters/mlvs_native.csv"
);
pub const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
pub const HEADER: &str = "state,license_type,number,status,first_name,last_name,npi";
pub const NPI: &str = "2900009012";
pub const OTHER_NPI: &str = "2900009020";
pub const NPI_SYSTEM: &str = "http://hl7.org/fhir/sid/us-npi";

/// A working folder, in which the data folder is `data`.
pub struct Office(tempfile::TempDir);

pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out)
            .unwrap_or_else(|_| panic!("not JSON: {}{}", self.out, self.err))
    }

    /// Added, changed, unchanged and refused.
    pub fn counts(&self) -> [u64; 4] {
        ["added", "changed", "unchanged", "refused"].map(|name| self.json()[name].as_u64().unwrap())
    }

    /// But for breaches of NDH's profiles, which most of the tests' small resources have.
    pub fn warnings(&self) -> Vec<String> {
        texts(&self.json()["warnings"], "/kind")
            .into_iter()
            .filter(|kind| kind != "profile")
            .collect()
    }
}

impl Office {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn with_settings(settings: &str) -> Self {
        let office = Self::new();
        office.write("data/bonafide.toml", settings);
        office
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// The files below a folder, as relative paths in order.
    pub fn files_in(&self, folder: &str) -> Vec<String> {
        let files = walkdir::WalkDir::new(self.path(folder))
            .sort_by_file_name()
            .into_iter()
            .flatten();
        let relative = |file: walkdir::DirEntry| {
            file.path()
                .strip_prefix(self.path(folder))
                .unwrap()
                .display()
                .to_string()
        };
        files
            .filter(|file| file.file_type().is_file())
            .map(relative)
            .collect()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_bonafide"));
        command
            .current_dir(self.0.path())
            .env_clear()
            .env("BONAFIDE_DATA", "data")
            .args(arguments)
            .stdin(Stdio::null());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Ran {
        let output = self.command(arguments).output().unwrap();
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Ran {
            code: output.status.code().unwrap(),
            out,
            err,
        }
    }

    /// Runs a command that must succeed, and gives one member of its JSON.
    pub fn field(&self, arguments: &[&str], name: &str) -> String {
        let ran = self.run(&[arguments, &["--json"]].concat());
        assert_eq!(ran.code, 0, "{}", ran.err);
        ran.json()[name].as_str().unwrap().into()
    }

    pub fn import(&self, content: impl AsRef<[u8]>) -> Ran {
        self.write("input", content);
        self.run(&["import", "--json", "input"])
    }

    /// Rows in the columns of [`HEADER`].
    pub fn import_rows(&self, rows: &[&str]) -> Ran {
        self.import(format!("{HEADER}\n{}\n", rows.join("\n")))
    }

    pub fn import_resources(&self, resources: &[Value]) -> Ran {
        self.import(ndjson(resources))
    }

    pub fn import_fixture(&self, name: &str, flags: &[&str]) -> Ran {
        self.run(&[&["import", "--json", &format!("{FIXTURES}/{name}")], flags].concat())
    }

    /// Imports a board's roster of West Virginia, which is written to `roster.csv`.
    pub fn import_roster(&self, content: &str, flags: &[&str]) -> Ran {
        self.write("roster.csv", content);
        self.run(&[&["import", "--json", "roster.csv", "--state", "WV"], flags].concat())
    }

    /// The status in force of a license, or "absent" if no public license has the code.
    pub fn status_of(&self, code: &str) -> String {
        let answer = self.check(code);
        let license = answer["licenses"]
            .as_array()
            .unwrap()
            .iter()
            .find(|license| license["code"] == code);
        license
            .map_or("absent", |license| license["status"].as_str().unwrap())
            .into()
    }

    /// What `check` says of an NPI or a license code.
    pub fn check(&self, provider: &str) -> Value {
        self.run(&["check", "--json", provider]).json()
    }

    pub fn add_org(&self) -> String {
        self.field(&["org", "add", "Marlow Clinic"], "id")
    }

    pub fn bearer(&self, scope: &str) -> String {
        self.field(
            &["token", "add", "--org", &self.add_org(), "--scope", scope],
            "token",
        )
    }

    pub fn admin_token(&self) -> String {
        self.read("data/admin.token")
    }

    pub fn serve(&self) -> Server {
        self.start(&["serve"])
    }

    /// With no tokens, for tests that are about something else.
    pub fn open(&self) -> Server {
        self.start(&["serve", "--open"])
    }

    pub fn start(&self, arguments: &[&str]) -> Server {
        let mut command = self.command(arguments);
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
        let own = ready["certificate"].as_str().map(|path| self.read(path));
        let [https, http] = ["https", "http"].map(|name| ready[name].as_str().unwrap().to_owned());
        Server {
            child,
            client: trusting(own.as_deref()).build().unwrap(),
            https,
            http,
            ready,
        }
    }
}

pub fn trusting(certificate: Option<&str>) -> reqwest::blocking::ClientBuilder {
    let builder = Client::builder().no_proxy().tls_built_in_root_certs(false);
    certificate.iter().fold(builder, |builder, pem| {
        builder.add_root_certificate(reqwest::Certificate::from_pem(pem.as_bytes()).unwrap())
    })
}

/// Killed when dropped.
pub struct Server {
    child: Child,
    client: Client,
    pub https: String,
    pub http: String,
    pub ready: Value,
}

pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    pub json: Value,
}

impl Answer {
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    pub fn ids(&self) -> Vec<String> {
        assert_eq!(self.status, 200, "{}", self.text);
        texts(&self.json["entry"], "/resource/id")
    }

    pub fn diagnostics(&self) -> &str {
        self.json["issue"][0]["diagnostics"]
            .as_str()
            .unwrap_or_else(|| panic!("{}", self.text))
    }

    pub fn link(&self, relation: &str) -> Option<&str> {
        self.json["link"]
            .as_array()?
            .iter()
            .find(|link| link["relation"] == relation)?["url"]
            .as_str()
    }
}

pub trait Ask {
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
    /// A path goes over HTTPS; a whole URL goes where it says.
    pub fn request(&self, method: Method, target: &str) -> RequestBuilder {
        self.client.request(
            method,
            if target.starts_with('/') {
                [&self.https, target].concat()
            } else {
                target.into()
            },
        )
    }

    pub fn get(&self, target: &str) -> Answer {
        self.request(Method::GET, target).ask()
    }

    pub fn get_as(&self, token: &str, target: &str) -> Answer {
        self.request(Method::GET, target).bearer_auth(token).ask()
    }

    pub fn sending(&self, method: Method, target: &str, body: &Value) -> RequestBuilder {
        self.request(method, target)
            .header("content-type", "application/fhir+json")
            .body(body.to_string())
    }

    pub fn put(&self, resource: &Value) -> Answer {
        let [kind, id] = ["resourceType", "id"].map(|name| resource[name].as_str().unwrap());
        self.sending(Method::PUT, &format!("/fhir/{kind}/{id}"), resource)
            .ask()
    }

    pub fn delete(&self, path: &str) {
        assert_eq!(
            self.request(Method::DELETE, &format!("/fhir/{path}"))
                .ask()
                .status,
            204
        );
    }

    /// The ids on all pages of a search, separated by spaces.
    pub fn find(&self, query: &str) -> String {
        let pages = std::iter::successors(Some(self.get(&format!("/fhir/{query}"))), |page| {
            page.link("next").map(|url| self.get(url))
        });
        pages
            .flat_map(|page| page.ids())
            .collect::<Vec<_>>()
            .join(" ")
    }

    /// The MLVS status of `ST/TYP/NUMBER`, or the HTTP status if there is none.
    pub fn status_of(&self, license: &str) -> String {
        let answer = self.get(&format!("/license/{license}.json"));
        answer.json["status"]
            .as_str()
            .map_or(answer.status.to_string(), str::to_owned)
    }

    pub fn kill(&self) {
        kill_process(Pid::from_child(&self.child), Signal::KILL).unwrap();
    }

    pub fn stop_with(mut self, signal: Signal) -> ExitStatus {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
        self.child.wait().unwrap()
    }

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

/// The text at `pointer` in each item of an array.
pub fn texts(array: &Value, pointer: &str) -> Vec<String> {
    let items = array.as_array().map_or(&[][..], Vec::as_slice);
    items
        .iter()
        .map(|item| {
            item.pointer(pointer)
                .and_then(Value::as_str)
                .unwrap_or_default()
                .into()
        })
        .collect()
}

pub fn practitioner(id: &str, family: &str, npi: &str) -> Value {
    json!({
        "resourceType": "Practitioner",
        "id": id,
        "identifier": [{"system": NPI_SYSTEM, "value": npi}],
        "name": [{"family": family}],
    })
}

pub fn organization(id: &str, name: &str) -> Value {
    json!({"resourceType": "Organization", "id": id, "name": name})
}

pub fn location(id: &str, state: &str) -> Value {
    json!({"resourceType": "Location", "id": id, "name": id, "address": {"state": state}})
}

pub fn role_at(id: &str, location: &str) -> Value {
    json!({
        "resourceType": "PractitionerRole",
        "id": id,
        "location": [{"reference": format!("Location/{location}")}],
    })
}

pub fn ndjson(resources: &[Value]) -> String {
    resources
        .iter()
        .map(|resource| format!("{resource}\n"))
        .collect()
}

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

pub fn without_meta(mut resource: Value) -> Value {
    resource.as_object_mut().unwrap().shift_remove("meta");
    resource
}
