"""Headless Chromium, driven through chromedriver on loopback."""

import base64
import json
import os
import re
import shutil
import subprocess
import urllib.request
from contextlib import contextmanager

_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--window-size=1440,1000",
]
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def _call(url, body=None, method=None):
    data = None if body is None else json.dumps(body).encode()
    with _OPENER.open(urllib.request.Request(url, data, method=method), timeout=300) as response:
        return json.load(response)["value"]


class Browser:
    def __init__(self, session_url):
        self._url = session_url

    def open(self, path):
        _call(f"{self._url}/url", {"url": path.absolute().as_uri()})

    def evaluate(self, expression, *arguments):
        return _call(f"{self._url}/execute/sync", {"script": f"return {expression}", "args": arguments})

    def texts(self, selector):
        return self.evaluate("[...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector)

    def click(self, selector):
        """With the pointer, so a hidden or covered element fails."""
        self.evaluate("document.querySelector(arguments[0]).scrollIntoView({block: 'center'})", selector)
        (element,) = _call(f"{self._url}/element", {"using": "css selector", "value": selector}).values()
        _call(f"{self._url}/element/{element}/click", {})

    def errors(self):
        """Faults of scripts, and loads that failed or were refused, since the last call."""
        return [entry["message"] for entry in _call(f"{self._url}/se/log", {"type": "browser"})]

    def screenshot(self):
        return base64.b64decode(_call(f"{self._url}/screenshot"))


@contextmanager
def chromium():
    flags = [*_FLAGS, "--no-sandbox"] if os.geteuid() == 0 else _FLAGS  # as root it will not start otherwise
    options = {"goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags}}
    with subprocess.Popen(["chromedriver", "--port=0"], stdout=subprocess.PIPE, text=True) as driver:
        try:
            started = next(line for line in driver.stdout if "successfully" in line)
            url = f"http://127.0.0.1:{re.search(r'port ([0-9]+)', started)[1]}/session"
            session_url = f"{url}/{_call(url, {'capabilities': {'alwaysMatch': options}})['sessionId']}"
            try:
                yield Browser(session_url)
            finally:
                _call(session_url, method="DELETE")
        finally:
            driver.terminate()
