"""The scim2 conformance tester, H-SCIM's example, and requests as Entra ID and Okta send them."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import DATA, FIXTURES, counts

SAMPLES = DATA / "scim"
ROSTER = FIXTURES / "rosters/mlvs_native.csv"
ENTERPRISE = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User"
STANDING = "urn:bonafide:scim:schemas:extension:standing:1.0:User"

# The tester tries to write each extension as a whole, even if all its attributes are read-only.
EXPECTED_FAILURES = [
    (
        f"ERROR check_{verb}_attribute",
        f"Failed to {verb} attribute '{STANDING}': Operations[0]: {STANDING} is read-only",
    )
    for verb in ("add", "remove", "replace")
]


def connect(office, scope, **settings):
    """Starts a server, and returns it with a new organization whose token it sends."""
    server = office.serve(**settings)
    org = office.run("org", "add", "Acme")["id"]
    token = office.run("token", "add", "--org", org, "--scope", scope)["token"]
    server.headers["Authorization"] = "Bearer " + token
    return server, org


def assert_tester_fails_only_to_write_the_standing(server, *flags):
    command = [
        Path(sys.executable).with_name("scim2"),
        *("--url", server.http + "/scim/v2"),
        *("--header", "Authorization: " + server.headers["Authorization"]),
        *flags,
        "test",
    ]
    ran = subprocess.run(
        command, capture_output=True, text=True, env={}, stdin=subprocess.DEVNULL, check=False
    )

    # After a heading, each check prints its status and name, and then its reason, indented.
    lines = ran.stdout.splitlines()[1:]
    failures = [
        (line, reason.strip())
        for line, reason in zip(lines, [*lines[1:], ""])
        if not line.startswith(("SUCCESS", " "))
    ]
    assert failures == EXPECTED_FAILURES, ran.stdout + ran.stderr
    assert ran.stdout.count("SUCCESS") >= 384


def test_on_an_empty_server_the_tester_fails_only_to_write_the_standing(office):
    """The tester fills each NPI with a UUID, so NPIs must go unchecked."""
    server, _ = connect(office, "scim", scim_npi_check="off")
    assert_tester_fails_only_to_write_the_standing(server)


def test_with_licenses_on_file_the_tester_fails_only_to_write_the_standing(office):
    office.run("import", ROSTER, code=3)
    server, _ = connect(office, "scim", scim_npi_check="off")
    assert_tester_fails_only_to_write_the_standing(server)


def test_with_real_npis_the_tester_fails_only_to_write_the_standing(office):
    """The tester picks from canonical values, so it is given schemas that offer valid NPIs."""
    server, _ = connect(office, "scim", scim_npi_check="length")
    schemas = server.get("/scim/v2/Schemas").json()["Resources"]
    offered = {"npi": ["1234329724", "1232131239"], "userType": ["Employee"]}
    for schema in schemas:
        for attribute in schema["attributes"]:
            if attribute["name"] in offered:
                attribute["canonicalValues"] = offered[attribute["name"]]
    path = office.folder / "schemas.json"
    path.write_text(json.dumps(schemas))
    assert_tester_fails_only_to_write_the_standing(server, "--schemas", path)


@pytest.mark.parametrize("way", ["post", "import"])
def test_the_drafts_example_reads_back(office, way):
    server, org = connect(office, "scim")
    path = SAMPLES / "hscim-acme-med.json"
    draft = json.loads(path.read_text())
    if way == "post":
        assert "given its own id" in server.post("/scim/v2/Group/", json=draft).headers["Warning"]
    else:
        assert counts(office.run("import", "--org", org, path)) == [8, 0, 0, 0]
        assert counts(office.run("import", "--org", org, path)) == [0, 0, 8, 0]

    search = {"filter": 'domain eq "example.com" and tin_type eq "EIN"'}
    [group] = server.get("/scim/v2/Groups", params=search).json()["Resources"]
    for name in ("npi1s", "npi2s"):
        assert group[name] == sorted(draft[name])

    # The draft gives two members one userName, so the first gets its id instead.
    draft["members"][0]["userName"] = draft["members"][0]["id"]
    all_sent = [draft, *draft["groups"], *draft["members"]]
    all_read = [group, *group["groups"], *group["members"]]
    for sent, read in zip(all_sent, all_read, strict=True):
        for name in sent.keys() - {"schemas", "id", "meta", "npi1s", "npi2s", "groups", "members"}:
            expected = sent[name].lower() if name == "organizationType" else sent[name]
            assert read.get(name.replace("_t", "T"), []) == expected, name
        if read is not group:
            assert read["value"] == read["id"]
            assert read["$ref"] == read["meta"]["location"]


class IdentityProvider:
    """Sends the sample requests in one folder, each named as `user-patch-disable.json` is."""

    def __init__(self, office, folder):
        self.server, _ = connect(office, "scim-provisioning")
        self.folder = FIXTURES / "scim-requests" / folder
        self.sent = set()
        other = self.server.post("/scim/v2/Users", json={"userName": "other"}).json()
        # The ids that stand in for the samples' {{PLACEHOLDERS}}.
        self.ids = {"USER_ID_2": other["id"]}

    def send(self, name):
        """Sends one sample, and returns the resource as it then reads."""
        text = (self.folder / f"{name}.json").read_text()
        for placeholder, value in self.ids.items():
            text = text.replace("{{" + placeholder + "}}", value)

        kind, verb = name.split("-")[:2]
        placeholder = f"{kind.upper()}_ID"
        url = f"/scim/v2/{kind.title()}s"
        method = "POST"
        if verb != "create":
            url += f"/{self.ids[placeholder]}"
            method = verb.upper()
        headers = {"Content-Type": "application/scim+json"}
        answer = self.server.request(method, url + "?aadOptscim062020", data=text, headers=headers)
        assert answer.status_code == (201 if verb == "create" else 200), answer.text

        self.ids[placeholder] = answer.json()["id"]
        self.sent.add(f"{name}.json")
        return self.server.get(answer.json()["meta"]["location"]).json()

    def members(self, name):
        """Sends one sample about a Group, and returns the placeholders of its members."""
        placeholders = {id: placeholder for placeholder, id in self.ids.items()}
        return [placeholders[member["value"]] for member in self.send(name).get("members", [])]

    def count(self, endpoint, filter):
        search = {"filter": filter, "excludedAttributes": "members"}
        return self.server.get("/scim/v2/" + endpoint, params=search).json()["totalResults"]

    def has_sent_every_sample(self):
        return self.sent == {path.name for path in self.folder.iterdir()}


def test_entra(office):
    entra = IdentityProvider(office, "entra")
    assert entra.send("user-create")["title"] == "Cardiologist"
    assert entra.send("user-patch-disable")["active"] is False
    assert entra.send("user-patch-enable")["active"] is True
    assert entra.send("user-patch-disable-add")["active"] is False
    manager = entra.send("user-patch-manager")[ENTERPRISE]["manager"]
    assert manager["value"] == entra.ids["USER_ID_2"]

    user = entra.send("user-patch-no-path")
    assert (user["name"]["givenName"], user["name"]["familyName"]) == ("Rosa", "Lind")
    assert user[ENTERPRISE]["department"] == "Imaging"

    user = entra.send("user-patch-paths")
    assert user["phoneNumbers"] == [{"type": "mobile", "value": "3045550142"}]
    by_email = 'emails[type eq "work"].value eq "rosa.%s@clinic.example.org"'
    assert entra.count("Users", by_email % "lind") == 1
    assert entra.count("Users", by_email % "okafor") == 0

    assert entra.members("group-create") == []
    assert entra.members("group-patch-add-members") == ["USER_ID", "USER_ID_2"]
    assert entra.members("group-patch-remove-member") == ["USER_ID_2"]
    assert entra.members("group-patch-rename") == ["USER_ID_2"]
    assert entra.count("Groups", 'displayName eq "Heart Centre Staff"') == 1
    assert entra.has_sent_every_sample()


def test_okta(office):
    okta = IdentityProvider(office, "okta")
    assert "password" not in okta.send("user-create")
    assert okta.send("user-put")["name"]["givenName"] == "Theodore"
    assert okta.send("user-patch-disable")["active"] is False
    assert okta.count("Users", 'userName eq "theo.marsh@clinic.example.org"') == 1

    assert okta.members("group-create") == []
    add = {"op": "add", "path": "members", "value": [{"value": okta.ids["USER_ID_2"]}]}
    okta.server.patch("/scim/v2/Groups/" + okta.ids["GROUP_ID"], json={"Operations": [add]})
    assert okta.members("group-patch-rename") == ["USER_ID_2"]
    assert okta.members("group-patch-swap-member") == ["USER_ID"]
    assert okta.members("group-patch-replace-members") == ["USER_ID"]
    assert okta.members("group-put") == ["USER_ID"]
    assert okta.has_sent_every_sample()
