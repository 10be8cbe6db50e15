"""Assembles images from this machine's files, and imports them into the cluster's containerd."""

import hashlib
import io
import json
import os
import re
import shutil
import subprocess
import tarfile
from collections.abc import Iterable
from pathlib import Path

from rig.process import DOORWARD, ROOT

TOOLS = Path(os.environ["TOOLS"])
BUSYBOX = TOOLS / "deb/bin/busybox"
# By path in the image: a file or folder of this machine, or the content.
Files = dict[str, Path | bytes]


def archive(files: Files) -> bytes:
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w", dereference=True) as tar:
        for name, source in files.items():
            if isinstance(source, bytes):
                entry = tarfile.TarInfo(name.lstrip("/"))
                entry.size, entry.mode = len(source), 0o755
                tar.addfile(entry, io.BytesIO(source))
            else:
                tar.add(source, name.lstrip("/"))
    return packed.getvalue()


def load(names: Iterable[str], files: Files, **config: object) -> None:
    layer = archive(files)
    image = {
        "architecture": "amd64",
        "os": "linux",
        "config": {"Env": ["PATH=/usr/local/bin:/usr/bin:/bin"], **config},
        "rootfs": {"type": "layers", "diff_ids": [f"sha256:{hashlib.sha256(layer).hexdigest()}"]},
    }
    manifest = [{"Config": "image", "RepoTags": [f"registry.test/{name}" for name in names], "Layers": ["layer"]}]
    parts: Files = {"layer": layer, "image": json.dumps(image).encode(), "manifest.json": json.dumps(manifest).encode()}
    command = ["ctr", "--namespace", "k8s.io", "images", "import", "-"]
    subprocess.run(command, input=archive(parts), check=True, stdout=subprocess.DEVNULL)


def program(name: str, path: Path | None = None) -> Files:
    """With the libraries that it needs."""
    path = path or Path(shutil.which(name) or name)
    libraries = re.findall(r"(/\S+) \(0x", subprocess.check_output(["ldd", path], text=True, env={}))
    return {f"/usr/local/bin/{name}": path, **{library: Path(library) for library in libraries}}


if __name__ == "__main__":
    load(["pause:1"], {"/bin/sleep": BUSYBOX}, Entrypoint=["/bin/sleep", "2147483647"], User="65535")
    resolver: Files = {"/etc/nsswitch.conf": b"hosts: files dns\n"}
    shell: Files = {f"/bin/{name}": BUSYBOX for name in ("sh", "sleep")}
    load(["curl:1"], shell | resolver | program("curl"))

    # The Dockerfile's last stage. This machine's glibc, libgcc and roots stand in for its base image.
    roots = "/etc/ssl/certs/ca-certificates.crt"
    files = program("doorward", Path(DOORWARD)) | resolver | {roots: Path(roots)}
    dockerfile = (ROOT / "Dockerfile").read_text().rpartition("\nFROM ")[2]
    lines = dict(re.findall(r"(?m)^(USER|WORKDIR|ENTRYPOINT|CMD) (.*)", dockerfile))
    config = {"User": lines["USER"], "WorkingDir": lines["WORKDIR"]}
    config |= {"Entrypoint": json.loads(lines["ENTRYPOINT"]), "Cmd": json.loads(lines["CMD"])}
    load(["doorward:1", "doorward:2"], files, **config)

    # As in docs/stdio.md.
    server = b"#!/usr/local/bin/node\nimport('/opt/node_modules/@modelcontextprotocol/server-memory/dist/index.js')\n"
    memory: Files = {"/opt/node_modules": TOOLS / "memory/node_modules", "/usr/local/bin/mcp-server-memory": server}
    load(["doorward-memory:1"], files | program("node") | memory, **config)
