"""A release of the chart on the cluster, driven by the helm and kubectl programs."""

import json
import re
import secrets
import subprocess
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from chart import CHART, merged
from peers import ISSUER, PUBLIC_URL, get
from rig.process import ROOT, T, eventually
from stack import Json

VALUES = {
    "image": {"repository": "registry.test/doorward", "tag": "1", "pullPolicy": "Never"},
    "testImage": "registry.test/curl:1",
    "caBundle": {"existingConfigMap": "roots"},
    "config": {
        "server": {"public_url": PUBLIC_URL},
        "providers": {"idp": {"kind": "oidc", "issuer": ISSUER}},
        "endpoints": {
            "main": {
                "upstream": {"url": "http://app:3000/mcp"},
                "tools": {"search": {"scopes": ["items:read"]}, "delete_*": {"scopes": ["items:write"]}},
            }
        },
    },
}


def run(*command: str | Path, stdin: str | None = None, fails: bool = False) -> str:
    """Returns all that it printed."""
    done = subprocess.run(command, input=stdin, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    assert bool(done.returncode) == fails, f"{' '.join(map(str, command))}: exit {done.returncode}\n{done.stdout}"
    return done.stdout


def kubectl(*arguments: str | Path, **options: Any) -> str:
    return run("kubectl", *arguments, **options)


def fetch(*what: str) -> Json:
    return json.loads(subprocess.check_output(["kubectl", "get", *what, "--output", "json"]))


def apply(api: str, kind: str, name: str, metadata: Json | None = None, **fields: object) -> None:
    item = {"apiVersion": api, "kind": kind, "metadata": {"name": name, **(metadata or {})}, **fields}
    kubectl("apply", "--filename", "-", stdin=json.dumps(item))


def until(what: str, probe: Callable[[], T | None], patience: float = 120) -> T:
    return eventually(what, probe, pause=0.5, patience=patience)


def endpoint(**keys: object) -> Json:
    return {"config": {"endpoints": {"main": keys}}}


def documented(page: str, word: str) -> str:
    """The page's one block of code that holds the word."""
    blocks = re.findall(r"(?s)```\w+\n(.*?)```", (ROOT / "docs" / page).read_text())
    [block] = [block for block in blocks if word in block]
    return block


class Release:
    def __init__(self, major: int) -> None:
        self.program, self.name = f"helm{major}", f"doorward-{secrets.token_hex(3)}"
        self.selector = f"--selector=app.kubernetes.io/instance={self.name}"
        self.gateways = f"{self.selector},app.kubernetes.io/component=gateway"
        self.rollback_on_failure = "--atomic" if major == 3 else "--rollback-on-failure"

    def helm(self, command: str, *arguments: str | Path, **options: Any) -> str:
        return run(self.program, command, self.name, *arguments, **options)

    def upgrade(self, *changes: Json, flags: Iterable[str] = (), chart: Path = CHART, fails: bool = False) -> str:
        arguments = [str(chart), "--install", "--values=-", "--wait", "--timeout=180s", *flags]
        said = self.helm("upgrade", *arguments, stdin=json.dumps(merged(VALUES, *changes)), fails=fails)
        if not fails:
            self.settle()
        return said

    def settle(self) -> None:
        """Until the old pods have gone, and kube-proxy knows of the new ones."""
        kubectl("rollout", "status", f"deployment/{self.name}", "--timeout=180s")
        until("no pod is ending", lambda: "Terminating" not in kubectl("get", "pods", self.gateways))
        until("the Service answers", lambda: get(self.service, "/health")[0] == 200)

    def sync(self) -> None:
        """The quick way of the notes, as they print it."""
        [command] = re.findall(r"kubectl annotate .*", run(self.program, "get", "notes", self.name))
        run("sh", "-c", command)

    @property
    def service(self) -> str:
        return fetch("service", self.name)["spec"]["clusterIP"]

    @property
    def pods(self) -> dict[str, str]:
        """Each one's address, by name."""
        return {pod["metadata"]["name"]: pod["status"]["podIP"] for pod in fetch("pods", self.gateways)["items"]}

    @property
    def config(self) -> str:
        return fetch("configmap", self.name)["data"]["config.toml"]

    def each_pod(self, what: str, probe: Callable[[str], object], patience: float = 120) -> None:
        for address in self.pods.values():
            until(what, partial(probe, f"{address}:8080"), patience)

    def remove(self) -> None:
        log = kubectl("logs", self.selector, "--tail=-1", "--ignore-errors").splitlines()
        print(kubectl("get", "pods", self.selector), *[line for line in log if line[:1] != "{"][-30:], sep="\n")
        self.helm("uninstall", "--ignore-not-found")
        kubectl("delete", "jobs,pods", self.selector, "--now", "--wait=false")
