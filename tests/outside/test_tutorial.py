"""The manual's tutorial, command by command."""

import os
import re
import subprocess
from pathlib import Path

from conftest import BINARY


def test_the_tutorial_prints_what_it_says(office):
    office.data = office.folder / "bonafide-data"
    server = office.serve("--debug")
    page = (Path(__file__).parents[2] / "docs/tutorial.md").read_text()
    script, expected = (
        "".join(re.findall(rf"```{kind}\n(.*?)```", page, re.DOTALL)) for kind in ("sh", "text")
    )
    script = script.replace("https://localhost:9443", server.https)
    variables = {"PATH": os.pathsep.join([str(Path(BINARY).parent), os.environ["PATH"]])}
    ran = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script],
        cwd=office.folder,
        env=variables,
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert (ran.returncode, ran.stdout) == (0, expected), ran.stdout + ran.stderr
