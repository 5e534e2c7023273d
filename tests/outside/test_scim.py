"""The scim2 conformance tester, H-SCIM's example, and requests in the shapes that Entra ID and Okta send."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import DATA, counts

SAMPLES = DATA / "scim"
ENTERPRISE = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User"


def connect(office, scope, **settings):
    server = office.serve(**settings)
    org = office.run("org", "add", "Acme")["id"]
    server.headers["Authorization"] = "Bearer " + office.run("token", "add", "--org", org, "--scope", scope)["token"]
    return server, org


def conformance(server, *flags):
    own = ["--url", server.http + "/scim/v2", "--header", "Authorization: " + server.headers["Authorization"]]
    return subprocess.run([Path(sys.executable).with_name("scim2"), *own, *flags, "test"], capture_output=True, text=True, env={}, stdin=subprocess.DEVNULL)


@pytest.mark.parametrize("npi_check, flags", [("off", []), ("length", ["--schemas", SAMPLES / "schemas-tester-view.json"])])
def test_every_check_of_the_conformance_tester_passes(office, npi_check, flags):
    """The tester fills each NPI with a UUID, unless it is given schemas that offer real ones."""
    ran = conformance(connect(office, "scim", scim_npi_check=npi_check)[0], *flags)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert ran.stdout.count("SUCCESS") >= 384


def test_with_licenses_on_file_the_tester_fails_only_to_write_the_standing(office):
    office.run("import", Path(__file__).parent.parent / "fixtures/rosters/mlvs_native.csv", code=3)
    lines = conformance(connect(office, "scim", scim_npi_check="off")[0]).stdout.splitlines()
    failures = [lines[at + 1] for at, line in enumerate(lines) if at and line[:5].isupper() and not line.startswith(("SUCCESS", " "))]
    assert [failure.endswith(":standing:1.0:User is read-only") for failure in failures] == [True] * 3, failures


@pytest.mark.parametrize("way", ["post", "import"])
def test_the_drafts_example_reads_back(office, way):
    (server, org), path = connect(office, "scim"), SAMPLES / "hscim-acme-med.json"
    draft = json.loads(path.read_text())
    if way == "post":
        assert "given its own id" in server.post("/scim/v2/Group/", json=draft).headers["Warning"]
    else:
        assert [counts(office.run("import", "--org", org, path)) for _ in range(2)] == [[8, 0, 0, 0], [0, 0, 8, 0]]
    [group] = server.get("/scim/v2/Groups", params={"filter": 'domain eq "example.com" and tin_type eq "EIN"'}).json()["Resources"]
    assert [group[name] for name in ("npi1s", "npi2s")] == [sorted(draft[name]) for name in ("npi1s", "npi2s")]
    draft["members"][0]["userName"] = draft["members"][0]["id"]
    for sent, read in zip([draft, *draft["groups"], *draft["members"]], [group, *group["groups"], *group["members"]], strict=True):
        for name in sent.keys() - {"schemas", "id", "meta", "npi1s", "npi2s", "groups", "members"}:
            expected = sent[name].lower() if name == "organizationType" else sent[name]
            assert read.get(name.replace("_t", "T"), []) == expected, name
        assert read is group or (read["value"], read["$ref"]) == (read["id"], read["meta"]["location"])


class Provider:
    def __init__(self, office, folder):
        self.server, self.folder, self.sent = connect(office, "scim-provisioning")[0], SAMPLES / folder, set()
        self.ids = {"USER_ID_2": self.server.post("/scim/v2/Users", json={"userName": "other"}).json()["id"]}

    def send(self, name):
        text, (kind, verb) = (self.folder / f"{name}.json").read_text(), name.split("-")[:2]
        for key, value in self.ids.items():
            text = text.replace("{{%s}}" % key, value)
        key, url = f"{kind.upper()}_ID", f"/scim/v2/{kind.title()}s"
        method, url = ("POST", url) if verb == "create" else (verb.upper(), f"{url}/{self.ids[key]}")
        answer = self.server.request(method, url + "?aadOptscim062020", data=text, headers={"Content-Type": "application/scim+json"})
        assert answer.status_code == (201 if verb == "create" else 200), answer.text
        self.ids[key] = answer.json()["id"]
        self.sent.add(f"{name}.json")
        return self.server.get(answer.json()["meta"]["location"]).json()

    def members(self, name):
        names = {id: key for key, id in self.ids.items()}
        return [names[member["value"]] for member in self.send(name).get("members", [])]

    def count(self, endpoint, filter):
        return self.server.get("/scim/v2/" + endpoint, params={"filter": filter, "excludedAttributes": "members"}).json()["totalResults"]


def test_entra(office):
    entra = Provider(office, "entra")
    assert entra.send("user-create")["title"] == "Cardiologist"
    assert [entra.send("user-patch-" + name)["active"] for name in ("disable", "enable", "disable-add")] == [False, True, False]
    assert entra.send("user-patch-manager")[ENTERPRISE]["manager"]["value"] == entra.ids["USER_ID_2"]
    user = entra.send("user-patch-no-path")
    assert (user["name"]["givenName"], user["name"]["familyName"], user[ENTERPRISE]["department"]) == ("Rosa", "Lind", "Imaging")
    assert entra.send("user-patch-paths")["phoneNumbers"] == [{"type": "mobile", "value": "3045550142"}]
    assert [entra.count("Users", f'emails[type eq "work"].value eq "rosa.{name}@clinic.example.org"') for name in ("lind", "okafor")] == [1, 0]
    steps = ("create", "patch-add-members", "patch-remove-member", "patch-rename")
    assert [entra.members("group-" + step) for step in steps] == [[], ["USER_ID", "USER_ID_2"], ["USER_ID_2"], ["USER_ID_2"]]
    assert entra.count("Groups", 'displayName eq "Heart Centre Staff"') == 1
    assert entra.sent == {path.name for path in entra.folder.iterdir()}


def test_okta(office):
    okta = Provider(office, "okta")
    assert "password" not in okta.send("user-create")
    assert okta.send("user-put")["name"]["givenName"] == "Theodore"
    assert okta.send("user-patch-disable")["active"] is False
    assert okta.count("Users", 'userName eq "theo.marsh@clinic.example.org"') == 1
    assert okta.members("group-create") == []
    okta.server.patch("/scim/v2/Groups/" + okta.ids["GROUP_ID"], json={"Operations": [{"op": "add", "path": "members", "value": [{"value": okta.ids["USER_ID_2"]}]}]})
    steps = ("patch-rename", "patch-swap-member", "patch-replace-members", "put")
    assert [okta.members("group-" + step) for step in steps] == [["USER_ID_2"], ["USER_ID"], ["USER_ID"], ["USER_ID"]]
    assert okta.sent == {path.name for path in okta.folder.iterdir()}
