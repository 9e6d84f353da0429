"""`python mishap.py WHAT FILE ARGUMENTS...` is `mfvdm ARGUMENTS...` with a mishap at a known moment.

WHAT is a signal's name, sent just before FILE gets its final name; "abort", which is RELION's request at that
moment; or "full", which lets no file grow from when FILE is opened.
"""

import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path


def start(what: str, name: str, *arguments, **keywords) -> subprocess.Popen:
    command = [sys.executable, __file__, what, name, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **keywords)


def _arm(what: str, name: str) -> None:
    pending = [True]

    def strike(event, arguments):
        if not pending or event != ("open" if what == "full" else "os.rename"):
            return
        if not str(arguments[0]).endswith(name) or ".mfvdm-temporary" not in str(arguments[0]):
            return
        pending.clear()
        if what == "full":
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
        elif what == "abort":
            Path(sys.argv[sys.argv.index("--o") + 1], "RELION_JOB_ABORT_NOW").touch()
            time.sleep(120)
        else:
            signal.raise_signal(signal.Signals[what])

    sys.addaudithook(strike)


if __name__ == "__main__":
    from mfvdm_cli.commands.main import main

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    os.environ.pop("MFVDM_TRACEBACK", None)
    _arm(sys.argv.pop(1), sys.argv.pop(1))
    main()
