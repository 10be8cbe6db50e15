"""The chart, for an endpoint whose upstream is a program on stdio."""

import json
import re

import kubernetes_validate
import yaml

from chart import Pod, Release, merged, values
from rig.process import ROOT
from stack import Idp, Json, NewGateway

SERVER = """
import json, os, sys
for line in sys.stdin:
    request = json.loads(line)
    result = {"tools": [], "protocolVersion": "2025-11-25"}
    if request["method"] == "tools/call":
        result = {"cwd": os.getcwd(), **{name: os.environ[name] for name in ("HOME", "KEY", "FILE", "HTTPS_PROXY")}}
    if "id" in request:
        print(json.dumps({"jsonrpc": "2.0", "id": request["id"], "result": result}), flush=True)
"""
PROGRAM = """
    config:
      endpoints:
        main:
          default: {scopes: []}
          upstream:
            url: null
            command: [python3, /etc/doorward/server.py]
            cwd: "/data/{user}"
            env: {KEY: hunter2, FILE: "{user}.json", HTTPS_PROXY: ""}
"""


def volumes(spec: Json) -> Json:
    [container] = spec["containers"]
    by_name = {volume["name"]: volume for volume in spec["volumes"]}
    return {
        mount["mountPath"]: by_name[mount["name"]] for mount in container["volumeMounts"] if not mount.get("readOnly")
    }


def test_only_a_pod_that_runs_programs_may_write() -> None:
    assert volumes(Release(values()).template["spec"]) == {}
    writable = volumes(Release(values(PROGRAM)).template["spec"])
    scratch = {"sizeLimit": "1Gi"}
    assert {path: volume["emptyDir"] for path, volume in writable.items()} == dict.fromkeys(
        ["/tmp", "/home/doorward", "/data"], scratch
    )


def test_the_documented_values_give_one_pod_the_claim() -> None:
    [documented] = re.findall(r"(?s)```yaml\n(.*?)```", (ROOT / "docs/stdio.md").read_text())
    release = Release(merged(values(PROGRAM), yaml.safe_load(documented)))
    assert {kubernetes_validate.validate(item, "1.37", strict=True) for item in release.objects} == {"1.37"}
    assert release.get("Deployment")["spec"]["strategy"] == {"type": "Recreate"}
    spec = release.template["spec"]
    assert volumes(spec)["/data"]["persistentVolumeClaim"] == {"claimName": "mcp-data"}
    assert spec["securityContext"]["fsGroup"] == spec["securityContext"]["runAsGroup"]
    assert "emptyDir" in volumes(release.get("Pod", "doorward-test-config")["spec"])["/data"]


def test_each_user_has_a_folder_on_the_volume_and_literals_stay_out_of_the_config_map(
    new_gateway: NewGateway, idp: Idp
) -> None:
    mocks = {"files": {"server.py": SERVER}, "config": {"providers": {"idp": {"issuer": idp.url}}}}
    release = Release(values(PROGRAM, mocks))
    assert "hunter2" not in json.dumps(release.all("ConfigMap"))
    gateway = new_gateway()
    pod = Pod(gateway.folder, gateway.ports)
    pod.apply(release, release.template["spec"])
    gateway.start(pod.args, pod.env)

    assert gateway.call(None).status == 401
    ada, bob = (json.loads(gateway.call(idp.token(user)).text)["result"] for user in ("ada", "bob"))
    assert ada["cwd"] == f"{gateway.folder}/data/{ada['FILE'].removesuffix('.json')}" != bob["cwd"]
    assert (ada["HOME"], ada["KEY"], ada["HTTPS_PROXY"]) == (f"{gateway.folder}/home/doorward", "hunter2", "")
