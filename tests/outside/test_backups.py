"""Backups against the age program, and a data folder on a read-only mount."""

import json
import os
import shutil
import subprocess
from pathlib import Path

from conftest import BINARY

ROSTER = Path(__file__).parents[1] / "fixtures/rosters/mlvs_native.csv"


def test_age_and_bonafide_open_each_others_files(office):
    office.run("import", ROSTER, code=3)
    key = office.folder / "key.txt"
    subprocess.run(["age-keygen", "-o", key], check=True, capture_output=True)
    public = subprocess.check_output(["age-keygen", "-y", key], text=True).strip()
    made = office.run("backup", "ours.age", "--recipient", public)

    plain = subprocess.check_output(["age", "-d", "-i", key, office.folder / "ours.age"])
    assert plain.startswith(b"bonafide-backup 2\n")
    subprocess.run(
        ["age", "--armor", "-r", public, "-o", office.folder / "theirs.age"],
        input=plain,
        check=True,
    )
    office.data = office.folder / "restored"
    assert office.run("restore", "theirs.age", "--identity", key) == made


def test_a_read_only_folder_is_checked_verified_and_backed_up(office):
    office.run("import", ROSTER, code=3)
    mount = f'{shutil.which("mount")} --bind -o ro "$0" "$0" && exec "$@"'
    unshare = ["unshare", "-m" if os.geteuid() == 0 else "-rm", "/bin/sh", "-c", mount, office.data]

    def run(*arguments):
        command = [*unshare, BINARY, "--data", office.data, "--json", *arguments]
        ran = subprocess.run(command, capture_output=True, text=True, check=False)
        assert "Read-only file system" in ran.stderr
        return json.loads(ran.stdout)

    assert run("check", "WV-MDR-99901")["licenses"][0]["status"] == "ACTIVE"
    verified = run("verify")
    assert verified["findings"] == []
    assert run("backup", office.folder / "saved")["entries"] > verified["entries"] > 0
