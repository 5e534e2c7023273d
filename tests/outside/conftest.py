"""A data folder with its commands, and a server on it."""

import json
import os
import subprocess
from pathlib import Path

import pytest
import requests

SAMPLES = Path(os.environ["SAMPLES"])
DATA = SAMPLES / "data"
BINARY = os.environ["BINARY"]


class Office:
    def __init__(self, folder):
        self.folder, self.data, self.servers = folder, folder / "data", []

    def run(self, *arguments, code=0):
        command = [BINARY, "--data", self.data, "--json", *arguments]
        ran = subprocess.run(command, capture_output=True, text=True, cwd=self.folder)
        assert ran.returncode == code, ran.stdout[:2000] + ran.stderr
        return json.loads(ran.stdout)

    def serve(self, *flags, **settings):
        command = [BINARY, "--data", self.data, "serve", "--json", "--http", "127.0.0.1:0", "--https", "127.0.0.1:0"]
        variables = {f"BONAFIDE_{name.upper()}": value for name, value in settings.items()}
        process = subprocess.Popen([*command, *flags], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=variables)
        self.servers.append(process)
        return Server(json.loads(process.stdout.readline()))


class Server(requests.Session):
    def __init__(self, ready):
        super().__init__()
        self.https, self.http, self.verify, self.trust_env = ready["https"], ready["http"], ready["certificate"], False

    def request(self, method, url, **options):
        return super().request(method, self.https + url if url.startswith("/") else url, **options)


@pytest.fixture
def office(tmp_path):
    office = Office(tmp_path)
    yield office
    for process in office.servers:
        process.kill()
        process.wait()


def counts(report):
    return [report[name] for name in ("added", "changed", "unchanged", "refused")]


@pytest.fixture(scope="session")
def synthetic(tmp_path_factory):
    folder = tmp_path_factory.mktemp("synthetic")
    subprocess.run([SAMPLES / "tools/synthetic-directory", folder, "--practitioners", "4000", "--queries", "200"], check=True)
    return folder
