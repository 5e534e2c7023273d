#!/usr/bin/env python3
"""Fetch or check the third-party files that samples.toml lists.

fetch FOLDER   downloads what FOLDER/data lacks, and checks it
check FOLDER   checks a local copy, and neither downloads nor changes anything
"""

import argparse
import functools
import hashlib
import io
import json
import re
import sys
import tarfile
import tomllib
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

JSON_STRING = r'"[^"\\]*(?:\\.[^"\\]*)*"'


class SampleError(Exception):
    pass


@dataclass(frozen=True)
class Sample:
    """One entry of the manifest, whose head explains the fields."""

    repository: str
    commit: str
    name: str
    path: str
    sha256: str
    take: str = "file"
    member: str = ""
    lines: int = 0


def read_manifest(path: Path) -> list[Sample]:
    return [
        Sample(repository=source["repository"], commit=source["commit"], **file)
        for source in tomllib.loads(path.read_text())["source"]
        for file in source["file"]
    ]


def content_hash(sample: Sample, content: bytes) -> str:
    """Hash a file's bytes, or for JSON that is put together here, its values in any order."""
    if sample.take in ("file", "member", "head") or sample.name.endswith(".xml"):
        return hashlib.sha256(content).hexdigest()
    texts = content.splitlines() if sample.name.endswith(".ndjson") else [content]
    values = sorted(json.dumps(json.loads(text), sort_keys=True) for text in texts)
    return hashlib.sha256("\n".join(values).encode()).hexdigest()


def is_right(sample: Sample, content: bytes) -> bool:
    try:
        return content_hash(sample, content) == sample.sha256
    except ValueError:
        return False


# The samples of one archive follow each other in the manifest, so a small cache is enough.
@functools.lru_cache(maxsize=2)
def download(url: str) -> bytes:
    try:
        with urllib.request.urlopen(url, timeout=120) as response:
            return bytes(response.read())
    except OSError as error:
        raise SampleError(f"cannot download {url}: {error}") from error


def files_in(archive: bytes) -> Iterator[tuple[PurePosixPath, bytes]]:
    with tarfile.open(fileobj=io.BytesIO(archive)) as members:
        for member in members:
            file = members.extractfile(member) if member.isfile() else None
            if file:
                yield PurePosixPath(member.name), file.read()


def as_ndjson(archive: bytes, folder: str) -> bytes:
    """Put each resource in the folder on one line, and keep the digits of its decimals."""
    lines = []
    for path, content in sorted(files_in(archive)):
        # An archive has one top folder, whose name does not matter.
        parent = PurePosixPath(*path.parent.parts[1:])
        if parent != PurePosixPath(folder) or path.suffix != ".json":
            continue
        text = content.decode("utf-8-sig")
        if json.loads(text).get("resourceType") not in (None, "Parameters"):
            lines.append("".join(re.findall(rf'{JSON_STRING}|[^\s"]+', text)) + "\n")
    return "".join(lines).encode()


def candidates(sample: Sample, host: str) -> Iterator[bytes]:
    """Give each content that the sample might have. Its hash tells which one is meant."""
    base = f"{host}/{sample.repository}"
    if sample.take == "folder" and not sample.member:
        yield as_ndjson(download(f"{base}/archive/{sample.commit}.tar.gz"), sample.path)
        return
    original = download(f"{base}/raw/{sample.commit}/{sample.path}")
    match sample.take:
        case "file":
            yield original
        case "head":
            yield b"".join(original.splitlines(keepends=True)[: sample.lines])
        case "member":
            yield from (text for path, text in files_in(original) if str(path) == sample.member)
        case "folder":
            yield as_ndjson(original, sample.member)
        case "string":
            for literal in re.findall(JSON_STRING, original.decode()):
                if literal.startswith(('"{', '"<')):
                    yield json.loads(literal).encode()
        case "unclosed-example":
            yield original[original.index(b"{") :] + b"}\n"
        case _:
            raise SampleError(f"the manifest has an unknown take, {sample.take}")


def fetch(sample: Sample, file: Path, host: str) -> None:
    for content in candidates(sample, host):
        if is_right(sample, content):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)
            return
    raise SampleError(f"{sample.path} in {sample.repository} does not have the listed hash")


def check(sample: Sample, file: Path) -> None:
    if not file.is_file():
        raise SampleError("the file is missing")
    if not is_right(sample, file.read_bytes()):
        raise SampleError("the file does not have the listed hash")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=["fetch", "check"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--host", default="https://github.com", help="or a mirror of it")
    parser.add_argument("--manifest", type=Path, default=Path(__file__).with_name("samples.toml"))
    args = parser.parse_args()

    faults = []
    for sample in read_manifest(args.manifest):
        file = args.folder / "data" / sample.name
        try:
            if args.action == "fetch" and not (
                file.is_file() and is_right(sample, file.read_bytes())
            ):
                fetch(sample, file, args.host)
            check(sample, file)
        except SampleError as error:
            faults.append(f"{file}: {error}")
    if faults:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
