"""Renders the chart with Helm's own library, and does the kubelet's part for a rendered pod."""

import base64
import re
import secrets
import shutil
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import helm_python as helm
import yaml

from rig.process import ROOT
from stack import Answer, Json, Mock

CHART = ROOT / "helm/doorward"
EXAMPLES = ["auth0", "privy", "workos"]
# The files of the Secrets and ConfigMaps that the chart does not make, by kind and name.
Existing = dict[tuple[str, str], dict[str, str]]


def merged(base: Json, *changes: Json) -> Json:
    for change in changes:
        both = {key for key in change if isinstance(change[key], dict) and isinstance(base.get(key), dict)}
        base = base | {key: merged(base[key], value) if key in both else value for key, value in change.items()}
    return base


def values(*changes: Json | str) -> Json:
    """The least that the chart needs, with each of `changes` (YAML or a dict) on top."""
    least = """
        image: {repository: registry.example.com/doorward}
        config:
          server: {public_url: "https://mcp.example.com"}
          providers: {idp: {kind: oidc, issuer: "https://idp.example.com"}}
          endpoints: {main: {upstream: {url: "http://app:3000/mcp"}}}
    """
    return merged(*(yaml.safe_load(change) if isinstance(change, str) else change for change in (least, *changes)))


def example(name: str) -> Json:
    return {"image": values()["image"], **yaml.safe_load((CHART / f"examples/{name}.yaml").read_text())}


def with_capabilities(folder: Path, version: str = "1.37", apis: Iterable[str] = ()) -> Path:
    """A copy of the chart for `Release`. Helm's library renders with fixed capabilities, so these are written in."""
    copy = shutil.copytree(CHART, folder / "doorward")
    for path in copy.glob("templates/*.tpl"):
        text = path.read_text().replace(".Capabilities.KubeVersion.Version", f'"v{version}.0"')
        text = re.sub(r'\.Capabilities\.APIVersions\.Has "(.*?)"', lambda found: str(found[1] in apis).lower(), text)
        path.write_text(text)
    return copy


class Release:
    def __init__(
        self, values: Json, name: str = "doorward", cluster: helm.Config | None = None, folder: Path = CHART
    ) -> None:
        with helm.Chart.load(folder) as chart:
            chart.validate_schema(values)
            render = partial(cluster.render, chart) if cluster else chart.render
            files = render(values, name=name, namespace="prod")
        self.notes = files["doorward/templates/NOTES.txt"]
        manifests = (text for path, text in files.items() if path.endswith(".yaml"))
        self.objects = [item for text in manifests for item in yaml.safe_load_all(text) if item]

    def all(self, kind: str) -> list[Json]:
        return [item for item in self.objects if item["kind"] == kind]

    def get(self, kind: str, name: str = "doorward") -> Json:
        [found] = [item for item in self.all(kind) if item["metadata"]["name"] == name]
        return found

    @property
    def template(self) -> Json:
        return self.get("Deployment")["spec"]["template"]

    @property
    def check(self) -> Json:
        """The pod that checks an upgrade."""
        return self.get("Job", "doorward-check")["spec"]["template"]

    @property
    def pods(self) -> list[Json]:
        return [self.template, self.check, *self.all("Pod")]

    @property
    def warnings(self) -> list[str]:
        return re.findall(r"WARNING: (.*)", self.notes)

    @property
    def config(self) -> Json:
        return tomllib.loads(self.get("ConfigMap")["data"]["config.toml"])


class ApiServer(Mock):
    """As much of Kubernetes as Helm's `lookup` needs. `kinds` are "GROUP/VERSION/Kind", and `objects` go by path."""

    def __init__(self, kinds: Iterable[str], objects: Json) -> None:
        self.objects: Json = {"/version": {"gitVersion": "v1.37.0", "major": "1", "minor": "37"}}
        groups = []
        for api, _, kind in (name.rpartition("/") for name in ["v1/Secret", "v1/ServiceAccount", *kinds]):
            path, plural = "/api/v1" if api == "v1" else f"/apis/{api}", kind.lower() + "es"[kind[-1] != "s" :]
            if path not in self.objects and api != "v1":
                group, _, number = api.partition("/")
                groups.append({"name": group, "versions": [{"groupVersion": api, "version": number}]})
            listing = self.objects.setdefault(path, {"kind": "APIResourceList", "groupVersion": api, "resources": []})
            namespaced = kind not in ("CustomResourceDefinition", "IngressClass")
            listing["resources"].append({"name": plural, "kind": kind, "namespaced": namespaced, "verbs": ["get"]})
        self.objects["/api"] = {"kind": "APIVersions", "versions": ["v1"]}
        self.objects["/apis"] = {"kind": "APIGroupList", "groups": groups}
        self.objects |= objects
        super().__init__()

    def answer(self, path: str, *_: object) -> Answer:
        found = self.objects.get(path.partition("?")[0], 404)
        return (found, None, {}) if isinstance(found, int) else (200, found, {})


@contextmanager
def cluster(kinds: Iterable[str] = (), objects: Json | None = None) -> Iterator[helm.Config]:
    """For `Release`. In place of an object, a number is the status with which it is refused."""
    with ApiServer(kinds, objects or {}) as api:
        kubeconfig = f"""
            apiVersion: v1
            kind: Config
            current-context: mock
            contexts: [{{name: mock, context: {{cluster: mock}}}}]
            clusters: [{{name: mock, cluster: {{server: "{api.url}"}}}}]
        """
        with helm.Config(kubeconfig_content=kubeconfig, kube_apiserver=api.url, storage_driver="memory") as config:
            yield config


class Pod:
    """A pod's container as a local command. Only the mount points and the ports are moved."""

    def __init__(self, root: Path, ports: dict[str, int], existing: Existing | None = None) -> None:
        self.root, self.ports, self.existing = root, ports, existing or {}

    def apply(self, release: Release, spec: Json) -> None:
        """Writes the volumes, or swaps their content if they are there."""
        [self.container] = spec["containers"]
        volumes = {volume["name"]: volume for volume in spec["volumes"]}
        for mount in self.container["volumeMounts"]:
            volume = volumes[mount["name"]]
            if volume.keys() & {"emptyDir", "persistentVolumeClaim"}:
                (self.root / mount["mountPath"].lstrip("/")).mkdir(parents=True, exist_ok=True)
                continue
            sources = volume["projected"]["sources"] if "projected" in volume else [volume]
            files = [item for source in sources for item in self._files(release, source).items()]
            assert len(files) == len(dict(files)), "two sources hold the same file"
            self._swap(self.root / mount["mountPath"].lstrip("/"), dict(files))
        self.args = [self._moved(arg) for arg in self.container["args"]]
        self.env = {variable["name"]: self._variable(variable) for variable in self.container["env"]}

    def _variable(self, variable: Json) -> str:
        if reference := variable.get("valueFrom", {}).get("secretKeyRef"):
            return self.existing["Secret", reference["name"]][reference["key"]]
        return self._moved(variable["value"])

    def _files(self, release: Release, source: Json) -> dict[str, bytes]:
        kind, reference = ("Secret", source["secret"]) if "secret" in source else ("ConfigMap", source["configMap"])
        name = reference.get("name") or reference["secretName"]
        if (kind, name) in self.existing:
            return {key: text.encode() for key, text in self.existing[kind, name].items()}
        found = release.get(kind, name)
        text, encoded = ({}, found["data"]) if kind == "Secret" else (found["data"], found.get("binaryData"))
        files = {
            key: (self._moved(content) if key == "config.toml" else content).encode() for key, content in text.items()
        }
        return files | {key: base64.b64decode(data) for key, data in (encoded or {}).items()}

    def _moved(self, text: str) -> str:
        paths = "|".join(re.escape(mount["mountPath"]) for mount in self.container["volumeMounts"])
        text = re.sub(paths, lambda found: f"{self.root}{found[0]}", text)
        for port in self.container.get("ports", []):
            text = text.replace(f'"0.0.0.0:{port["containerPort"]}"', f'"127.0.0.1:{self.ports[port["name"]]}"')
        assert "serve" not in self.container["args"] or "0.0.0.0" not in text, "a listener has no containerPort"
        return text

    @staticmethod
    def _swap(folder: Path, files: dict[str, bytes]) -> None:
        """As the kubelet does it: each file is a link through `..data`, which one rename replaces."""
        version = folder / f"..{secrets.token_hex(4)}"
        version.mkdir(parents=True)
        for name, content in files.items():
            (version / name).write_bytes(content)
        (folder / "..data_tmp").symlink_to(version.name)
        (folder / "..data_tmp").rename(folder / "..data")
        for name in files:
            if not (folder / name).is_symlink():
                (folder / name).symlink_to(f"..data/{name}")
