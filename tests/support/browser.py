"""Headless browsers on loopback: Chromium through chromedriver, and Firefox through its own Marionette."""

import base64
import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest

DESKTOP = (1440, 900)
PHONE = (390, 740)
LANDSCAPE = (740, 340)
TAB = "\ue004"
ENTER = "\ue007"
ESCAPE = "\ue00c"
BACKSPACE = "\ue003"
CONTROL = "\ue009"
_CHROMIUM_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    # These halve the CPU time of a test: no new process for each page, and none for Chromium's own pages.
    "--disable-extensions",
    "--disable-features=BackForwardCache,RenderDocument,SpareRendererForSitePerProcess,WebUIOmniboxPopup,"
    "WebUIOmniboxAimPopup,InitialWebUI",
]
_FIREFOX_PREFERENCES = {
    "marionette.port": 0,  # any that is free
    "network.dns.disabled": True,  # with no proxy either, Firefox's own services reach nothing
    "network.proxy.type": 0,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "focusmanager.testmode": True,  # a headless window has the focus
    # The rest save CPU time.
    "dom.ipc.processPrelaunch.enabled": False,
    "browser.newtabpage.enabled": False,
    "browser.newtab.preload": False,
    "browser.ml.enable": False,
    "ui.prefersReducedMotion": 1,
    "layout.frame_rate": 20,
}
# WebDriver's commands: Marionette's name for each, and chromedriver's method and path.
_ROUTES = {
    "Navigate": ("POST", "url"),
    "Refresh": ("POST", "refresh"),
    "ExecuteScript": ("POST", "execute/sync"),
    "PerformActions": ("POST", "actions"),
    "TakeScreenshot": ("GET", "screenshot"),
    "GetWindowHandle": ("GET", "window"),
    "NewWindow": ("POST", "window/new"),
    "SwitchToWindow": ("POST", "window"),
    "CloseWindow": ("DELETE", "window"),
}
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_PATIENCE_SECONDS = 120


class Browser:
    """What a user does, with real input events. A subclass sends the commands."""

    is_phone = False

    def open(self, path):
        self._send("Navigate", url=path.absolute().as_uri())

    def leave(self):
        """An open page goes on watching its folder, and would log faults in the next test."""
        self._send("Navigate", url="about:blank")

    def reload(self):
        self._send("Refresh")

    def evaluate(self, expression, *arguments):
        return self._send("ExecuteScript", script=f"return {expression}", args=arguments)

    def texts(self, selector):
        return self.evaluate("[...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector)

    def style(self, selector, name, part=None):
        script = "getComputedStyle(document.querySelector(arguments[0]), arguments[2])[arguments[1]]"
        return self.evaluate(script, selector, name, part)

    def wait_until(self, expression):
        wait_for(lambda: self.evaluate(f"document.readyState === 'complete' && Boolean({expression})"))

    def box(self, selector):
        return self.evaluate(
            "document.querySelector(arguments[0]).getBoundingClientRect().toJSON()", selector
        )

    def is_on_screen(self, selector):
        """Whether the element's top, middle and foot are in the window, with nothing over them."""
        box = self.box(selector)
        heights = box["top"] + 3, (box["top"] + box["bottom"]) / 2, box["bottom"] - 3
        return all(self._is_at(selector, box["left"] + box["width"] / 2, y) for y in heights)

    def middle(self, selector):
        """x, y of the element, which is scrolled to if need be, and must not be hidden or covered."""
        if not self.is_on_screen(selector):
            self.evaluate("document.querySelector(arguments[0]).scrollIntoView()", selector)
        box = self.box(selector)
        x = round(box["left"] + box["width"] / 2)
        y = round(box["top"] + box["height"] / 2)
        assert self._is_at(selector, x, y), f"{selector} cannot be reached"
        return x, y

    def click(self, selector):
        """With the mouse, or on a phone with a finger."""
        self.drag([self.middle(selector)])

    def point_at(self, selector, rest_ms):
        x, y = self.middle(selector)
        self._act(_pointer("mouse", 0, [_move(x, y), {"type": "pause", "duration": rest_ms}]))

    def drag(self, *paths):
        """Press, follow and release each path of x, y. Several paths are as many fingers."""
        kind = "touch" if len(paths) > 1 or (self.is_phone and self.taps) else "mouse"
        down, up = ({"type": name, "button": 0} for name in ("pointerDown", "pointerUp"))
        moves = [[_move(*place) for place in path] for path in paths]
        self._act(*(_pointer(kind, n, [first, down, *rest, up]) for n, (first, *rest) in enumerate(moves)))

    def wheel(self, selector, pixels):
        x, y = self.middle(selector)
        scroll = {"type": "scroll", "x": x, "y": y, "deltaX": 0, "deltaY": pixels}
        self._act({"type": "wheel", "id": "wheel", "actions": [scroll]})

    def press(self, keys):
        strokes = [{"type": name, "value": key} for key in keys for name in ("keyDown", "keyUp")]
        self._act({"type": "key", "id": "keys", "actions": strokes})

    @contextmanager
    def holding(self, key):
        self._act({"type": "key", "id": "keys", "actions": [{"type": "keyDown", "value": key}]})
        try:
            yield
        finally:
            self._act({"type": "key", "id": "keys", "actions": [{"type": "keyUp", "value": key}]})

    def fill(self, selector, text):
        """Replace what a field holds, and press Enter."""
        self.click(selector)
        self.evaluate("document.querySelector(arguments[0]).select()", selector)
        self.press(BACKSPACE + text + ENTER)

    def paste(self):
        """Return what the clipboard holds, by pasting it into a field of its own."""
        self.evaluate("document.body.appendChild(document.createElement('textarea')).focus()")
        with self.holding(CONTROL):
            self.press("v")
        return self.evaluate("document.body.removeChild(document.querySelector('textarea')).value")

    @contextmanager
    def other_tab(self):
        first = self._send("GetWindowHandle")
        self._send("SwitchToWindow", handle=self._send("NewWindow", type="tab")["handle"])
        try:
            yield
        finally:
            self._send("CloseWindow")
            self._send("SwitchToWindow", handle=first)

    def screenshot(self):
        return base64.b64decode(self._send("TakeScreenshot", full=False))

    def _is_at(self, selector, x, y):
        found = "document.elementFromPoint(arguments[1], arguments[2])"
        return self.evaluate(f"document.querySelector(arguments[0]).contains({found})", selector, x, y)

    def _act(self, *sources):
        self._send("PerformActions", actions=sources)


def _move(x, y):
    return {"type": "pointerMove", "x": x, "y": y, "duration": 0}


def _pointer(kind, number, actions):
    return {
        "type": "pointer",
        "id": f"{kind}{number}",
        "parameters": {"pointerType": kind},
        "actions": actions,
    }


def on(*screens):
    """Run a test of the reports on screens such as "firefox-desktop" or "chromium-landscape"."""
    return pytest.mark.parametrize("browser", screens, indirect=True)


def wait_for(find):
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not (found := find()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


def _call(method, url, body=None):
    data = json.dumps(body).encode() if method == "POST" else None
    with _OPENER.open(urllib.request.Request(url, data, method=method), timeout=300) as response:
        return json.load(response)["value"]


class _Chromium(Browser):
    taps = True

    def __init__(self, session_url):
        self._url = session_url

    def resize(self, size):
        self.is_phone = size != DESKTOP
        screen = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": self.is_phone}
        command = {"cmd": "Emulation.setDeviceMetricsOverride", "params": screen}
        _call("POST", f"{self._url}/goog/cdp/execute", command)

    def errors(self):
        """Faults of scripts, and loads that failed or were refused, since the last call."""
        return [entry["message"] for entry in _call("POST", f"{self._url}/se/log", {"type": "browser"})]

    def _send(self, command, **parameters):
        method, path = _ROUTES[command]
        return _call(method, f"{self._url}/{path}", parameters)


class _Firefox(Browser):
    taps = False  # a desktop build makes no click of a touch

    def __init__(self, stream):
        self._stream = stream
        self._receive()  # a greeting
        self._send("NewSession")

    def resize(self, size):
        """Firefox has a least width of window, which is more than a phone's and still gets its layout."""
        self.is_phone = size != DESKTOP
        frame_px = self.evaluate("outerHeight - innerHeight")
        self._send("SetWindowRect", width=size[0], height=size[1] + frame_px)

    def errors(self):
        """Marionette keeps no log for a page; Chromium finds such faults."""
        return []

    def _send(self, command, **parameters):
        message = json.dumps([0, 0, f"WebDriver:{command}", parameters]).encode()
        self._stream.write(b"%d:%s" % (len(message), message))
        self._stream.flush()
        _, _, error, result = self._receive()
        assert error is None, error
        return result.get("value", result) if isinstance(result, dict) else result

    def _receive(self):
        length = b""
        while (byte := self._stream.read(1)) != b":":
            assert byte, "Firefox has ended"
            length += byte
        return json.loads(self._stream.read(int(length)))


@contextmanager
def chromium():
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("needs chromium and chromedriver")
    flags = [*_CHROMIUM_FLAGS, *["--no-sandbox"] * (os.geteuid() == 0)]  # as root it will not start otherwise
    options = {"goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags}}
    with subprocess.Popen(["chromedriver", "--port=0"], stdout=subprocess.PIPE, text=True) as driver:
        try:
            started = next(line for line in driver.stdout if "successfully" in line)
            url = f"http://127.0.0.1:{re.search(r'port ([0-9]+)', started)[1]}/session"
            session_url = (
                f"{url}/{_call('POST', url, {'capabilities': {'alwaysMatch': options}})['sessionId']}"
            )
            try:
                yield _Chromium(session_url)
            finally:
                _call("DELETE", session_url)
        finally:
            driver.terminate()


@contextmanager
def firefox():
    if not shutil.which("firefox-esr"):
        pytest.skip("needs firefox-esr")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        lines = (
            f'user_pref("{name}", {json.dumps(value)});\n' for name, value in _FIREFOX_PREFERENCES.items()
        )
        Path(profile, "user.js").write_text("".join(lines))
        command = ["firefox-esr", "--headless", "--marionette", "--no-remote", "--profile", profile]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, env=os.environ | {"HOME": profile}, **quiet) as process:
            try:
                port_file = Path(profile, "MarionetteActivePort")
                port = int(wait_for(lambda: port_file.exists() and port_file.read_text()))
                with (
                    socket.create_connection(("127.0.0.1", port), 300) as link,
                    link.makefile("rwb") as stream,
                ):
                    yield _Firefox(stream)
            finally:
                process.terminate()
