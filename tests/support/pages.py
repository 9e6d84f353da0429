"""Reading the report of the classes in a browser."""

import base64
import io
import os
import subprocess

import numpy as np
from PIL import Image


def ticked(browser):
    """Return the classes in the command."""
    return browser.texts("#command")[0].rpartition(" ")[2]


def picture_of(browser, selector):
    """Return the greys of an image."""
    uri = browser.evaluate("document.querySelector(arguments[0]).src", selector)
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))), float)


def words_read_by_bash(line):
    output = subprocess.run(["bash", "-c", f"printf '%s\\0' {line}"], capture_output=True, check=True).stdout
    return [os.fsdecode(word) for word in output.split(b"\0")[:-1]]
