"""The stamp beside a report of classes, which tells open pages what their folder holds now.

It is a script, because a page on a local disk may load nothing else.
"""

import html
import json
import re
import zlib
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.report.links import map_list_html

_BODY = re.compile(rb"<body ([^>]*)>")


def classes_digest(classification: Classification) -> str:
    """Return a digest of the classes and poses, which changes whenever a map made from them goes stale."""
    digest = 0
    for values in classification.labels, classification.psi_deg, classification.origins_angstrom:
        digest = zlib.crc32(np.ascontiguousarray(values, "<f4").data, digest)
    return f"{digest:08x}"


def read_classes_digest(page: Path) -> str:
    """Read the `classes_digest` of a report. It is empty if there is no such report, or it has none."""
    try:
        return _body_data(page.read_bytes()).get("classes", "")
    except OSError:
        return ""


def stamp_script(page: bytes) -> bytes:
    """Return the stamp that belongs beside this report."""
    data = _body_data(page)
    folder = {
        "runId": data.get("run-id"),
        "classes": data.get("classes"),
        "isLive": data.get("live") == "true",
        "maps": map_list_html(page),
    }
    # Open pages of earlier releases read only the first argument.
    return f"latestStamp({json.dumps(data.get('stamp'))}, {json.dumps(folder)});\n".encode()


def _body_data(page: bytes) -> dict[str, str]:
    """Read the data attributes of a page's body."""
    found = _BODY.search(page)
    attributes = "" if found is None else found[1].decode(errors="replace")
    return {name: html.unescape(value) for name, value in re.findall(r'data-([\w-]+)="([^"]*)"', attributes)}
