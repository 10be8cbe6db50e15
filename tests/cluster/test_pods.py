"""What runs in the gateway's pod: a sidecar, an init container, a program on stdio; and the chart's options."""

from pathlib import Path

import pytest
import yaml

from images import TOOLS
from peers import ISSUER, NODE_IP, PUBLIC_URL, RUNS, Client, Load, get
from release import Release, apply, documented, endpoint, fetch, kubectl, run, until
from rig.process import DOORWARD
from stack import Json


def test_a_sidecar_is_reached_only_through_the_gateway_and_outlasts_its_drain(release: Release) -> None:
    values = yaml.safe_load(documented("kubernetes.md", "sidecars:"))
    server = Path(__file__).with_name("sidecar.js").read_text()
    values["sidecars"][0] |= {"image": "registry.test/doorward-memory:1", "command": ["node", "-e", server]}
    assert "its own sidecar" in release.upgrade(values)
    for address in release.pods.values():
        with pytest.raises(ConnectionRefusedError):
            get(f"{address}:3000", "/mcp")
    release.helm("test")
    with Load(release.service, listening=False):
        release.upgrade(values, {"image": {"tag": "2"}})


def test_a_program_keeps_each_users_files_on_a_volume(release: Release) -> None:
    folder = Path("/var/lib/volumes", release.name)
    folder.mkdir(parents=True)
    size, modes = {"storage": "1Gi"}, {"accessModes": ["ReadWriteOnce"]}
    node = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "Exists"}]}
    place = {"local": {"path": str(folder)}, "nodeAffinity": {"required": {"nodeSelectorTerms": [node]}}}
    apply("v1", "PersistentVolume", release.name, spec={"capacity": size, **modes, **place})
    claim = {"resources": {"requests": size}, "volumeName": release.name, **modes}
    apply("v1", "PersistentVolumeClaim", release.name, spec=claim)
    own: Json = {"image": {"repository": "registry.test/doorward-memory"}, "programs": {"dataClaim": release.name}}
    own["extraEnv"] = [{"name": "HOME", "value": "/tmp"}]
    values = [yaml.safe_load(documented("stdio.md", "dataClaim")), own, endpoint(upstream={"url": None}, tools=None)]

    assert "WARNING" not in release.upgrade(*values)
    ada, bob = (Client(release.service, user).open() for user in ("ada", "bob"))
    note = {"name": "hers", "entityType": "note", "observations": []}
    ada.result("create_entities", entities=[note])
    before = release.pods
    release.upgrade(*values, {"podAnnotations": {"restarted": "once"}})
    assert release.pods.keys().isdisjoint(before)
    assert [user.result("read_graph")["entities"] for user in (ada, bob)] == [[note], []]
    assert len(list(folder.glob("*.json"))) == 1
    release.helm("test")
    assert "own copy of a program" in release.upgrade(*values, {"replicaCount": 2}, flags=["--dry-run=server"])


def test_an_upgrade_turns_on_the_options(release: Release) -> None:
    release.upgrade()
    shared = [{"name": "shared", "mountPath": "/shared"}]
    writer = {"name": "write", "image": "registry.test/curl:1", "command": ["sh", "-c", "echo written >/shared/key"]}
    options = {
        "initContainers": [{**writer, "volumeMounts": shared}],
        "extraVolumes": [{"name": "shared", "emptyDir": {}}],
        "extraVolumeMounts": shared,
        "extraEnv": [{"name": "DOORWARD_LOG", "value": "debug"}],
        "serviceAccount": {"create": True},
        "commonLabels": {"team": "mcp"},
        "startupProbe": {"periodSeconds": 1, "failureThreshold": 60},
        "service": {"type": "NodePort", "externalTrafficPolicy": "Local"},
        "assets": {"card.js": "export {}"},
        "binaryAssets": {"dot.gif": "R0lGODlh"},
        "networkPolicy": {"enabled": True, "egress": [{"ports": [{"port": 443}, {"port": 3000}]}]},
    }
    config = endpoint(assets_dir="/var/run/doorward/assets", upstream={"headers": {"X-Key": {"file": "/shared/key"}}})
    release.upgrade(options, config)

    outside = f"{NODE_IP}:{fetch('service', release.name)['spec']['ports'][0]['nodePort']}"
    assert until("the node's port", lambda: Client(outside).result())["x-key"] == "written"
    assert [get(outside, f"/widgets/{name}")[1] for name in ("card.js", "dot.gif")] == ["export {}", "GIF89a"]
    pods = fetch("pods", f"{release.gateways},team=mcp")["items"]
    assert [pod["spec"]["serviceAccountName"] for pod in pods] == [release.name] * 2
    release.helm("test")
    assert "max_buffered" in release.upgrade({"resources": {"limits": {"memory": "128Mi"}}}, fails=True)


def test_a_lock_pins_the_tools_of_a_server_and_a_program_behind_one_url(release: Release, tmp_path: Path) -> None:
    upstreams: Json = {
        "app": {"url": f"http://{fetch('service', 'app')['spec']['clusterIP']}:3000/mcp"},
        "memory": {"command": ["mcp-server-memory"], "env": {"MEMORY_FILE_PATH": "/data/{user}.json"}},
    }
    program = TOOLS / "memory/node_modules/.bin/mcp-server-memory"
    (tmp_path / "config.toml").write_text(f"""
        server.public_url = "{PUBLIC_URL}"
        providers.idp = {{ kind = "oidc", issuer = "{ISSUER}" }}
        [endpoints.main]
        lock = "doorward.lock"
        upstreams.app.url = "{upstreams["app"]["url"]}"
        upstreams.memory.command = ["{program}"]
    """)
    run(DOORWARD, "lock", "-c", tmp_path / "config.toml")
    lock = [f"--set-file=files.doorward\\.lock={tmp_path}/doorward.lock"]
    image = {"image": {"repository": "registry.test/doorward-memory"}}
    values = image, endpoint(upstream=None, upstreams=upstreams, lock="doorward.lock")

    assert "own copy of a program" in release.upgrade(*values, flags=lock)
    client = Client(release.service).open()
    assert client.result()["x-auth-subject"] == "ada"
    assert client.result("read_graph")["entities"] == []
    assert client.status("delete_item", id="locked") == 403
    assert RUNS["locked"] == 0
    release.helm("test")

    release.upgrade(*values, endpoint(tools={"serach": {"deny": True}}), flags=lock, fails=True)
    assert "serach" in kubectl("logs", f"job/{release.name}-check")
    release.upgrade(*values, fails=True)
    assert "doorward lock" in kubectl("logs", f"job/{release.name}-check")
