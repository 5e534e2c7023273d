"""Running the executable, asking a server, and putting it under load."""

import json
import os
import ssl
import subprocess
import sys
import tempfile
import time
import urllib.parse
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from http.client import HTTPResponse
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
MEGABYTE = 1_000_000
# Like wrk, it does not check the certificate of a server under test.
DIRECT = urllib.request.build_opener(
    urllib.request.ProxyHandler({}),
    urllib.request.HTTPSHandler(context=ssl._create_unverified_context()),
)


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def expect(what: str, found: object, expected: object) -> None:
    if found != expected:
        sys.exit(f"{what} is {found}, expected {expected}")


def megabytes(count: float) -> str:
    return f"{count / MEGABYTE:,.0f} MB"


@dataclass
class Result:
    count: int
    rate: float
    p50: int
    p99: int
    errors: int

    def __str__(self) -> str:
        return f"{self.rate:,.0f}/s, p99 {self.p99 / 1000:.1f} ms"


@dataclass
class Site:
    url: str
    token: str = ""

    def headers(self) -> dict[str, str]:
        return {"Content-Type": "application/fhir+json"} | (
            {"Authorization": f"Bearer {self.token}"} if self.token else {}
        )

    def ask(
        self, target: str, method: str = "GET", body: object = None, **headers: str
    ) -> HTTPResponse:
        url = target if target.startswith("http") else self.url + target
        data = None if body is None else json.dumps(body).encode()
        return DIRECT.open(
            urllib.request.Request(url, data, self.headers() | headers, method=method)
        )

    def json(self, target: str, method: str = "GET", body: object = None) -> Any:
        with self.ask(target, method, body) as response:
            return json.load(response)

    def load(
        self, paths: Sequence[str], seconds: int, clients: int = 16, sending: Sequence[str] = ()
    ) -> Result:
        """`sending` is a method and a body."""
        base = urllib.parse.urlsplit(self.url).path
        with tempfile.NamedTemporaryFile("w") as listing:
            listing.writelines(f"{base}{path}\n" for path in paths)
            listing.flush()
            headers = [
                f"-H{name}: {value}"
                for name, value in self.headers().items()
                if sending or name != "Content-Type"
            ]
            command = [
                "wrk",
                "-t1",
                f"-c{clients}",
                f"-d{seconds}s",
                "--timeout",
                "30s",
                *headers,
                "-s",
                str(HERE / "rotate.lua"),
                self.url,
            ]
            result = Result(
                **json.loads(
                    subprocess.check_output([*command, "--", listing.name, *sending]).splitlines()[
                        -1
                    ]
                )
            )
        expect(f"the number of failed requests like {paths[0]}", result.errors, 0)
        return result


@dataclass
class Server:
    pid: int
    public: Site
    secure: Site
    operator: Site
    seconds_to_ready: float

    def memory(self, field: str = "VmHWM") -> str:
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        return megabytes(
            1024 * next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))
        )


@dataclass
class Office:
    binary: Path
    scratch: Path

    @property
    def data(self) -> Path:
        return self.scratch / "data"

    def command(self, *arguments: Path | str) -> list[Path | str]:
        return [self.binary, "--json", "--data", self.data, *arguments]

    def run(self, *arguments: Path | str) -> Any:
        return json.loads(subprocess.check_output(self.command(*arguments)))

    def disk_use(self) -> int:
        return sum(file.stat().st_blocks * 512 for file in self.data.rglob("*"))

    def add_organization(self, scope: str) -> tuple[str, str]:
        """Give its id and a bearer token."""
        org = self.run("org", "add", "Bench")["id"]
        return org, self.run("token", "add", "--org", org, "--scope", scope)["token"]

    def timed_import(self, *arguments: Path | str) -> tuple[int, float, str]:
        """Give the rows, their rate and a summary. The command ends once everything is durable and indexed."""
        started = time.monotonic()
        process = subprocess.Popen(self.command("import", *arguments), stdout=subprocess.PIPE)
        assert process.stdout
        report = json.load(process.stdout)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.monotonic() - started
        rows = report["added"] + report["unchanged"]
        expect("the import's exit status", status, 0)
        return (
            rows,
            rows / seconds,
            f"{rows / seconds:,.0f}/s, {seconds:.1f} s, peak memory {megabytes(usage.ru_maxrss * 1024)}",
        )

    @contextmanager
    def serving(self, **settings: str) -> Iterator[Server]:
        started = time.monotonic()
        command = self.command("serve", "--http", "127.0.0.1:0", "--https", "127.0.0.1:0")
        # A backup in the background would be measured too.
        variables = (
            os.environ
            | {"BONAFIDE_BACKUP_HOURS": "0"}
            | {f"BONAFIDE_{name.upper()}": value for name, value in settings.items()}
        )
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=variables
        ) as process:
            try:
                assert process.stdout
                ready = json.loads(process.stdout.readline())
                http, https = (
                    ready[name].replace("localhost", "127.0.0.1") for name in ("http", "https")
                )
                operator = Site(http, (self.data / "admin.token").read_text())
                yield Server(
                    process.pid, Site(http), Site(https), operator, time.monotonic() - started
                )
            finally:
                process.terminate()


@contextmanager
def new_office(binary: Path) -> Iterator[Office]:
    with tempfile.TemporaryDirectory() as scratch:
        yield Office(binary, Path(scratch))
