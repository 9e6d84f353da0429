"""The stamp, report.stamp.js, which tells an open report what its folder holds now.

An open page loads the stamp beside it every second, and so sees when it is out of date. The stamp is a
script, because a page on a local disk may load no other kind of data.
"""

import html
import json
import re
import zlib
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.report.links import find_map_list_html

_BODY_TAG = re.compile(rb"<body ([^>]*)>")
_DATA_ATTRIBUTE = re.compile(r'data-([\w-]+)="([^"]*)"')


def compute_classes_digest(classification: Classification) -> str:
    """Return a checksum of every particle's class and pose. When it changes, a map is out of date."""
    digest = 0
    for values in classification.labels, classification.psi_deg, classification.origins_angstrom:
        digest = zlib.crc32(np.ascontiguousarray(values, "<f4").data, digest)
    return f"{digest:08x}"


def read_classes_digest(page: Path) -> str:
    """Read the digest of the classes that a report shows. It is empty if there is no report, or no digest."""
    try:
        return _read_body_data(page.read_bytes()).get("classes", "")
    except OSError:
        return ""


def stamp_script(page: bytes) -> bytes:
    """Make the stamp that belongs beside this report. It calls the function `latestStamp` of stamp.js."""
    data = _read_body_data(page)
    folder = {
        "runId": data.get("run-id"),
        "classes": data.get("classes"),
        "isLive": data.get("live") == "true",
        "maps": find_map_list_html(page),
    }
    # Open pages of earlier releases read only the first argument.
    return f"latestStamp({json.dumps(data.get('stamp'))}, {json.dumps(folder)});\n".encode()


def _read_body_data(page: bytes) -> dict[str, str]:
    """Read the data attributes of a page's body, under their names without "data-"."""
    body_tag = _BODY_TAG.search(page)
    if body_tag is None:
        return {}
    attributes = body_tag[1].decode(errors="replace")
    return {name: html.unescape(value) for name, value in _DATA_ATTRIBUTE.findall(attributes)}
