"""Usage: smoke.py FOLDER. Types each install of docs/install.md on that folder's packages, and runs the demo.

Each starts in an empty folder, with empty caches and no Rust on the PATH. It needs npm and uv. It prints the time from
the file to the first protected call.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryDirectory

PAGE = Path(__file__).resolve().parents[1] / "docs/install.md"
PROGRAMS = ("sh", "tar", "gzip", "node", "npm", "npx", "uv", "uvx", "uname")
PATIENCE = 180


def installs() -> dict[str, str]:
    """The page's scripts that end in the demo, by their headings."""
    found = re.findall(r"(?m)^### (.+)\n\n```sh\n([^`]*doorward demo)\n```", PAGE.read_text())
    if not found:
        sys.exit(f"{PAGE} shows no install.")
    return dict(found)


def call(address: str, token: str | None) -> tuple[int, str]:
    message = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "list_notes", "arguments": {}}}
    headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
    with closing(HTTPConnection(address, timeout=PATIENCE)) as connection:
        connection.request("POST", "/mcp", json.dumps(message), headers)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


def bare_environment(home: Path) -> dict[str, str]:
    programs = home / "bin"
    programs.mkdir()
    (programs / "python3").symlink_to(Path(sys.executable).resolve())
    for name in PROGRAMS:
        (programs / name).symlink_to(shutil.which(name) or sys.exit(f"{name} is not on the PATH."))
    return {"PATH": str(programs), "HOME": str(home), "TMPDIR": str(home), "NPM_CONFIG_UPDATE_NOTIFIER": "false"}


def seconds_to_first_call(script: str, packages: Path, home: Path) -> float:
    (home / "dist").symlink_to(packages)
    environment, output = bare_environment(home), home / "output"
    start = time.monotonic()
    with output.open("wb") as file:
        command = ["/bin/sh", "-ec", f"{script} --port 0"]
        shell = subprocess.Popen(
            command, cwd=home, env=environment, stdin=subprocess.DEVNULL, stdout=file, stderr=file, process_group=0
        )
    try:
        while "Serving until" not in (printed := output.read_text()):
            if shell.poll() is not None or time.monotonic() - start > PATIENCE:
                sys.exit(f"The demo did not start:\n{script}\n{printed}")
            time.sleep(0.02)
        address, token = re.findall(r"http://(\S+)/mcp", printed)[0], re.findall(r"Bearer (eyJ[\w.-]+)", printed)[0]
        status, text = call(address, token)
        seconds = time.monotonic() - start
        if status != 200 or '"result"' not in text or call(address, None)[0] != 401:
            sys.exit(f"The demo must answer a call with a token and refuse one without: {status} {text}")
        return seconds
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        shell.wait()


if __name__ == "__main__":
    for heading, script in installs().items():
        with TemporaryDirectory(prefix="doorward-install-") as folder:
            print(f"{heading}: {seconds_to_first_call(script, Path(sys.argv[1]).resolve(), Path(folder)):.1f} s")
