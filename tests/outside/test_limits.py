"""Input past each limit, given to processes that may use only so much memory."""

import gzip
import io
import shutil
import socket
import ssl
import subprocess
import zipfile

import pytest
from conftest import BINARY

CAPPED = [shutil.which("prlimit"), f"--data={768 << 20}"]
HEADER = b"state,license_type,number,status,last_name\n"
JSON = {"Content-Type": "application/fhir+json"}
XML = {"Content-Type": "application/fhir+xml"}


def test_requests_past_a_limit_are_refused_and_the_server_goes_on(office):
    server = office.serve("--open", "--debug", within=CAPPED)
    bomb = gzip.compress(bytes(64 << 20)) * 64
    entry = {"request": {"method": "DELETE", "url": "Location/a"}}
    for path, options, status, words in [
        ("/fhir/Location/$validate", {"data": bytes((1 << 20) + 1)}, 413, "larger than"),
        ("/fhir", {"data": bomb, "headers": {"Content-Encoding": "gzip"}}, 413, "larger than"),
        (
            "/scim/v2/Users",
            {"data": bomb, "headers": {"Content-Encoding": "gzip"}},
            413,
            "larger than",
        ),
        (
            "/api/v1/Patient",
            {"data": b"[" + b"0," * 15_000_000 + b"0]", "headers": JSON},
            413,
            "values",
        ),
        ("/fhir/Location", {"data": "[" * 1_000_000, "headers": JSON}, 400, "recursion limit"),
        (
            "/fhir/Location",
            {
                "data": '<Location xmlns="http://hl7.org/fhir">' + "<extension>" * 1_000_000,
                "headers": XML,
            },
            400,
            "60 deep",
        ),
        (
            "/fhir",
            {"json": {"resourceType": "Bundle", "type": "batch", "entry": [entry] * 10_001}},
            400,
            "10000 entries",
        ),
        ("/fhir/Location/_search", {"data": {"_filter": "(" * 100_000}}, 400, "20 deep"),
        ("/fhir/Location/_search", {"data": {"partof." * 10_000 + "name": "a"}}, 400, "5 steps"),
        ("/fhir/Location/_search", {"data": {"name:contains": "a," * 100_000}}, 400, "1000 values"),
        ("/scim/v2/Users/.search", {"json": {"filter": "(" * 1_000_000}}, 400, "invalidFilter"),
        ("/fhir/debug/Convert", {"data": "define A: " + "(" * 500_000}, 400, "16 levels"),
    ]:
        answer = server.post(server.http + path, **options)
        assert (answer.status_code, words in answer.text) == (status, True), (
            f"{path}: {answer.text[-300:]}"
        )
    assert server.get("/healthz").status_code == 200


def unread_answers(server, count):
    """Asks so often on one HTTP/2 connection that takes no data. Gives the stream, and whether each status is 200."""
    context = ssl.create_default_context(cafile=server.verify)
    context.set_alpn_protocols(["h2"])
    link = context.wrap_socket(
        socket.create_connection(("127.0.0.1", server.https.rsplit(":")[-1]), 60),
        server_hostname="localhost",
    )
    frame = lambda kind, flags, stream, body: (
        len(body).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + body
    )
    no_window = frame(4, 0, 0, b"\0\4" + bytes(4))
    get_health = b"\x82\x87\x04\x08/healthz\x01\x09localhost"
    link.sendall(
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
        + no_window
        + b"".join(frame(1, 5, 2 * at + 1, get_health) for at in range(count))
    )
    stream = link.makefile("rb")
    statuses = []
    while len(statuses) < count:
        head = stream.read(9)
        body = stream.read(int.from_bytes(head[:3]))
        statuses += [body[0] == 0x88] if head[3] == 1 else []
    return stream, statuses


def test_http2_holds_only_so_many_answers_and_a_refused_connection_is_ended(office):
    server = office.serve(most_connections="2")
    (_held, statuses) = unread_answers(server, 300)
    (refused, [is_heard]) = unread_answers(server, 1)
    assert (sum(statuses), is_heard) == (256, False)
    ping = b"\0\0\x08\x06"
    assert ping not in refused.read()


def archive(members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as out:
        for name, content in members.items():
            out.writestr(name, content)
    return packed.getvalue()


def workbook(rows, state="visible"):
    """Each row is its number, and its cells' texts by column."""
    cells = lambda number, row: "".join(
        f'<c r="{column}{number}" t="inlineStr"><is><t>{text}</t></is></c>'
        for column, text in row.items()
    )
    return archive(
        {
            "[Content_Types].xml": "<Types/>",
            "_rels/.rels": '<Relationships><Relationship Id="b" Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument" Target="xl/workbook.xml"/></Relationships>',
            "xl/workbook.xml": f'<workbook xmlns:r="r"><sheets><sheet name="A" state="{state}" sheetId="1" r:id="a"/></sheets></workbook>',
            "xl/_rels/workbook.xml.rels": '<Relationships><Relationship Id="a" Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/worksheet" Target="worksheets/sheet1.xml"/></Relationships>',
            "xl/worksheets/sheet1.xml": "<worksheet><sheetData>"
            + "".join(f'<row r="{number}">{cells(number, row)}</row>' for number, row in rows)
            + "</sheetData></worksheet>",
        }
    )


ROSTER = [
    (1, dict(zip("ABCDE", HEADER.decode().strip().split(",")))),
    (2, dict(zip("ABCDE", ["WV", "MDR", "1", "ACTIVE", "Lee"]))),
]
FILES = {
    "gzip": (
        lambda: (
            gzip.compress(b'{"resourceType": "Location", "id": "a"}\n')
            + gzip.compress(b" " * (8 << 20) + b"\n") * 128
        ),
        "300 times",
    ),
    "zip": (lambda: archive({"a.csv": bytes(200 << 20)}), "300 times"),
    "nested": (
        lambda: archive(
            {f"{n}.gz": gzip.compress(HEADER + (b" " * 1_000_000 + b"\n") * 60) for n in range(4)}
        ),
        "300 times",
    ),
    "members": (lambda: archive({f"{number}.csv": "" for number in range(10_001)}), "10000 files"),
    "workbook": (lambda: workbook([(1, {"A": "a" * (200 << 20)})]), "too large"),
    "stray cell": (lambda: workbook([*ROSTER, (200_000, {"RZ": "note"})]), "1 added"),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_file_that_unpacks_to_too_much_is_refused_and_a_stray_cell_costs_nothing(office, kind):
    make, words = FILES[kind]
    (office.folder / "file").write_bytes(make())
    ran = subprocess.run(
        [*CAPPED, BINARY, "import", "file"],
        cwd=office.folder,
        capture_output=True,
        text=True,
        check=False,
    )
    assert (
        ran.returncode in ((0,) if kind == "stray cell" else (1, 3))
        and words in ran.stdout + ran.stderr
    ), ran


def test_a_hidden_sheet_or_a_letter_in_an_archive_is_skipped_and_the_roster_is_not(office):
    members = {
        "old.xlsx": workbook(ROSTER, "hidden"),
        "letter.docx": archive({"[Content_Types].xml": ""}),
        "roster.csv": HEADER + b"WV,MDR,2,REVOKED,Oz",
    }
    (office.folder / "file").write_bytes(archive(members))
    report = office.run("import", "file")
    assert (report["added"], [(group["kind"], group["count"]) for group in report["warnings"]]) == (
        1,
        [("skipped_file", 2), ("no_name", 1), ("no_expiry", 1)],
    )


def test_a_condition_that_is_nested_too_deeply_stops_the_server_from_starting(office):
    (office.folder / "rules.toml").write_text(
        f"[[rule]]\nname = 'a'\nsystem = 'HCPCS'\ncodes = ['A']\naction = 'approve'\nwhen.fhirpath = '{'(' * 100_000}'"
    )
    command = [*CAPPED, BINARY, "serve", "--https", "off", "--http", "127.0.0.1:0"]
    ran = subprocess.run(
        command,
        cwd=office.folder,
        env={"BONAFIDE_PRIOR_AUTH_RULES": "rules.toml"},
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
    )
    assert ran.returncode == 1 and "rules.toml" in ran.stderr
