"""What headless Chromium makes of a report."""

import base64
import hashlib
import html
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

_PROBE = """<script>addEventListener("load", () => {
  const all = selector => [...document.querySelectorAll(selector)], texts = s => all(s).map(e => e.textContent);
  const range = document.getElementById("range"), slider = [];
  for (const place of range ? [range.value, range.min] : []) {
    range.value = place;
    range.dispatchEvent(new Event("input"));
    slider.push({shown: !range.hidden, texts: texts("#at, #slider tbody tr > *")});
  }
  const seen = JSON.stringify({
    title: document.title, sections: texts("h2"), cells: texts("th, td"), text: texts("section").join(""),
    tags: [...new Set(all("*").map(e => e.localName))], scripts: all("script").length - 1, slider,
    widths: all("img").map(e => e.naturalWidth),
    outside: all("[src], [href]").map(e => e.getAttribute("src") || e.getAttribute("href"))
      .filter(to => !to.startsWith("data:") && !(to[0] == "#" && document.getElementById(to.slice(1)))),
    overflows: document.documentElement.scrollWidth > innerWidth,
  });
  document.body.innerHTML = "<output></output>";
  document.querySelector("output").textContent = seen;
})</script>"""


def rendered(report, width=700, policy=False):
    """Facts about the loaded page. Its policy against scripts is removed, so that escaping must hold alone, or else it
    is kept and admits the probe too.
    """
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("install chromium")
    digest = base64.b64encode(
        hashlib.sha256(_PROBE[len("<script>") : -len("</script>")].encode()).digest()
    ).decode()
    kept = rf"\1 'sha256-{digest}'\2" if policy else ""
    page, policies = re.subn(
        '(<meta http-equiv="Content-Security-Policy".*?)(">)', kept, report.read_text("utf-8")
    )
    assert policies == 1
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        (copy := Path(folder, "report.html")).write_text(page + _PROBE, "utf-8")
        options = ["--headless", "--disable-gpu", f"--window-size={width},900", "--dump-dom"]
        # Chromium has no sandbox for root.
        options += ["--no-sandbox"] * (os.geteuid() == 0)
        offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        command = [chromium, *options, *offline, f"--user-data-dir={folder}/profile", copy.as_uri()]
        dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=200, check=True).stdout
    return json.loads(html.unescape(re.search("<output>(.*)</output>", dom, re.DOTALL)[1]))
