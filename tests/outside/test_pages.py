"""The public pages in real Chromium, with axe."""

import json
import shutil
import subprocess
from pathlib import Path

HERE = Path(__file__).parent


def test_a_provider_with_markup_for_a_name_is_found_despite_a_typo_on_accessible_pages(office):
    rows = ["WV,MDR,1,ACTIVE,<b>Ann</b>,Okafor,2900009012,<b>Board</b>", "WV,MDR,2,REVOKED,Bo,Lind,,", "WV,MDR,3,EXPIRED,Cy,Marsh,,"]
    (office.folder / "roster.csv").write_text("\n".join(["state,license_type,number,status,first_name,last_name,npi,issued_by", *rows]))
    office.run("import", "roster.csv")
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not installed"
    ran = subprocess.run(["node", HERE / "pages.js", chromium, office.serve().http, office.folder], capture_output=True, text=True, timeout=180)
    assert ran.returncode == 0, ran.stderr
    name = "<b>Ann</b> Okafor"
    assert json.loads(ran.stdout) == {"errors": [], "violations": [], "overflowing": [], "found": name, "provider": [name, "In good standing"], "printed": [True, False]}
