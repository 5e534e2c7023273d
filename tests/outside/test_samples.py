"""The script that fetches the samples, against a server that stands in for their origin."""

import functools
import hashlib
import io
import json
import subprocess
import sys
import tarfile
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest

SCRIPT = Path(__file__).with_name("samples.py")
LOCATION = b'{\n  "resourceType": "Location",\n  "name": "A \\" B",\n  "n": 1.50\n}'
# A sample's name, its other fields, what is stored, and what its hash is taken of.
SAMPLES = [
    ("copy.csv", {"path": "t.csv"}, b"a\r\n1\r\n2\r\n", None),
    ("head.csv", {"path": "t.csv", "take": "head", "lines": 2}, b"a\r\n1\r\n", None),
    (
        "member.json",
        {"path": "p.tgz", "take": "member", "member": "top/example/l.json"},
        LOCATION,
        None,
    ),
    *[
        (
            name,
            {"take": "folder", **place},
            b'{"resourceType":"Location","name":"A \\" B","n":1.50}\n',
            b'{"n": 1.5, "name": "A \\" B", "resourceType": "Location"}',
        )
        for name, place in [
            ("in/repository.ndjson", {"path": "example"}),
            ("in/package.ndjson", {"path": "p.tgz", "member": "example"}),
        ]
    ],
    ("string.json", {"path": "c.json", "take": "string"}, b'{"b":2}', b'{"b": 2}'),
    ("draft.json", {"path": "R.md", "take": "unclosed-example"}, b'{"c":3\n}\n', b'{"c": 3}'),
]


def archive(files):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as members:
        for name, text in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(text)
            members.addfile(member, io.BytesIO(text))
    return content.getvalue()


def write_origin(folder):
    package = archive(
        {
            "top/example/l.json": LOCATION,
            "top/example/p.json": b'{"resourceType": "Parameters"}',
            "top/other/o.json": b'{"resourceType": "Organization"}',
        }
    )
    files = {
        "archive/abc.tar.gz": package,
        "raw/abc/p.tgz": package,
        "raw/abc/t.csv": b"a\r\n1\r\n2\r\n",
        "raw/abc/c.json": json.dumps(["{{name}}", '{"b":1}', '{"b":2}']).encode(),
        "raw/abc/R.md": b'# Example\n\n{"c":3\n',
    }
    for name, content in files.items():
        path = folder / "own/repo" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)


def write_manifest(path):
    lines = ["[[source]]", 'repository = "own/repo"', 'commit = "abc"']
    for name, fields, stored, hashed in SAMPLES:
        entry = {"name": name, "sha256": hashlib.sha256(hashed or stored).hexdigest(), **fields}
        lines.append("[[source.file]]")
        lines.extend(f"{key} = {json.dumps(value)}" for key, value in entry.items())
    path.write_text("\n".join(lines))


@pytest.fixture
def run(tmp_path):
    write_origin(tmp_path / "origin")
    write_manifest(tmp_path / "samples.toml")
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path / "origin")
    server = HTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    flags = ["--host", f"http://127.0.0.1:{server.server_port}", "--manifest", "samples.toml"]

    def run(action):
        command = [sys.executable, SCRIPT, action, "copy", *flags]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, env={}, check=False
        )

    yield run
    server.shutdown()


def test_each_kind_of_sample_is_fetched(run, tmp_path):
    assert run("fetch").stderr == ""
    for name, _, stored, _ in SAMPLES:
        assert (tmp_path / "copy/data" / name).read_bytes() == stored
    assert run("check").returncode == 0


def test_a_download_with_another_hash_is_not_kept(run, tmp_path):
    (tmp_path / "origin/own/repo/raw/abc/t.csv").write_bytes(b"a\r\n1\r\n3\r\n")
    ran = run("fetch")
    assert ran.returncode == 1
    assert ran.stderr == "copy/data/copy.csv: t.csv in own/repo does not have the listed hash\n"
    assert not (tmp_path / "copy/data/copy.csv").exists()


def test_a_check_names_each_missing_or_changed_file(run, tmp_path):
    run("fetch")
    (tmp_path / "copy/data/copy.csv").unlink()
    (tmp_path / "copy/data/string.json").write_text('{"b": 3}')
    ran = run("check")
    assert ran.returncode == 1
    assert ran.stderr.splitlines() == [
        "copy/data/copy.csv: the file is missing",
        "copy/data/string.json: the file does not have the listed hash",
    ]
