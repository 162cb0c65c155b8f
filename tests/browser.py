"""What a real browser makes of a page."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"""
_PROBE = """<pre id="found"></pre><iframe width="%d" src="%s" onload="
const page = this.contentDocument, all = selector => [...page.querySelectorAll(selector)];
found.textContent = JSON.stringify({
  title: page.title, text: page.body.innerText,
  tags: [...new Set(all('*').map(each => each.localName))],
  attributes: [...new Set(all('*').flatMap(each => each.getAttributeNames()))],
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  tables: Object.fromEntries(all('table').map(
    table => [table.id, [...table.rows].map(row => [...row.cells].map(cell => cell.innerText))])),
  bands: Object.fromEntries(all('figure').map(figure => [figure.id,
    [...figure.querySelectorAll('.band')].map(band => band.getBoundingClientRect().height)])),
})"></iframe>"""


def rendered(page, width=1000):
    """Return the page's text, tables and charts. Fail if it could load or run anything."""
    browser = next(filter(None, map(shutil.which, _NAMES)), None)
    if not browser:
        pytest.skip("Install Chromium, as .ci/run does.")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        probe = Path(folder, "probe.html")
        probe.write_text(_PROBE % (width, page.as_uri()))
        flags = [
            *_FLAGS.split(),
            f"--user-data-dir={folder}/profile",
            "--host-resolver-rules=MAP * ~NOTFOUND",
        ]
        if os.geteuid() == 0:
            flags.append("--no-sandbox")
        # Chromium has a socket in its temporary folder, which a test may have made too long.
        own = {name: value for name, value in os.environ.items() if name != "TMPDIR"}
        done = subprocess.run(
            [browser, *flags, probe.as_uri()], env=own, capture_output=True, timeout=120, check=True
        )
    found = json.loads(
        html.unescape(re.search(r'id="found">(.*?)</pre>', done.stdout.decode(), re.DOTALL)[1])
    )
    assert not {"script", "img", "iframe", "link", "a", "b"} & {*found["tags"]}
    assert not [name for name in found["attributes"] if name.startswith(("on", "src", "href"))]
    assert found["overflow"] == 0
    return found
