"""The real binary, started as the chart would start it."""

import base64
import hashlib
import os
import re
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from chart import EXAMPLES, Existing, Pod, Release, cluster, example, values
from rig.process import DOORWARD, Process, eventually, reserve_port
from stack import PUBLIC_URL, Client, Gateway, Idp, Json, NewGateway, Upstream, get

DEAD = f"http://127.0.0.1:{reserve_port()}"
# The fixtures `release` and `deploy`.
MakeRelease = Callable[..., Release]
Deploy = Callable[..., tuple[Gateway, Pod]]


@pytest.fixture
def release(idp: Idp, upstream: Upstream) -> MakeRelease:
    main = {"upstream": {"url": f"{upstream.url}/mcp"}, "tools": {"search": {"scopes": ["items:read"]}}}
    mocks = {"config": {"providers": {"idp": {"issuer": idp.url}}, "endpoints": {"main": main}}}
    return lambda *changes: Release(values(mocks, *changes))


@pytest.fixture
def deploy(new_gateway: NewGateway) -> Deploy:
    def start(release: Release, existing: Existing | None = None) -> tuple[Gateway, Pod]:
        gateway = new_gateway()
        pod = Pod(gateway.folder, gateway.ports, existing)
        pod.apply(release, release.template["spec"])
        gateway.start(pod.args, pod.env)
        return gateway, pod

    return start


def run_config_test(release: Release, folder: Path) -> tuple[int, str]:
    """The first pod of `helm test`. It runs without `--live`, so it can check configs that name real providers."""
    pod = release.get("Pod", "doorward-test-config")
    pod["spec"]["containers"][0]["args"].remove("--live")
    return run_check(release, pod, folder)


def run_check(release: Release, template: Json, folder: Path) -> tuple[int, str]:
    pod = Pod(folder, {})
    pod.apply(release, template["spec"])
    with Process([DOORWARD, *pod.args], folder / "check", pod.env) as process:
        return process.child.wait(60), process.stderr.read_text() + process.stdout.read_text()


def test_a_call_passes_through_the_rendered_pod(
    release: MakeRelease, deploy: Deploy, idp: Idp, upstream: Upstream
) -> None:
    rendered = release("config: {endpoints: {main: {upstream: {headers: {X-Key: moved}}}}}")
    assert "workers = 2.0" in rendered.get("ConfigMap")["data"]["config.toml"]
    gateway, pod = deploy(rendered)

    assert [gateway.call(token).status for token in (None, idp.token(scope="other"))] == [401, 403]
    assert upstream.calls == []
    assert "done" in gateway.call(idp.token()).text
    [(headers, _)] = upstream.calls
    assert (headers["X-Auth-Subject"], headers["X-Key"]) == ("ada", "moved")

    [announced] = re.findall(r"doorward_config_info\{hash=\"(\w+)", rendered.notes)
    assert announced == hashlib.sha256(rendered.get("ConfigMap")["data"]["config.toml"].encode()).hexdigest()
    for probe in (pod.container[name]["httpGet"] for name in ("readinessProbe", "livenessProbe")):
        assert get(gateway.ports[probe["port"]], probe["path"]).status == 200
    assert get(gateway.ports["http"], "/metrics").status == 404


def test_an_upgrade_reaches_the_running_pod_and_a_wrong_one_does_not(
    release: MakeRelease, deploy: Deploy, idp: Idp, upstream: Upstream
) -> None:
    gateway, pod = deploy(release())
    ada, eve = idp.token("ada"), idp.token("eve")
    assert gateway.call(eve).status == 200

    def upgrade(change: str, outcome: str) -> None:
        upgraded = release(change)
        pod.apply(upgraded, upgraded.template["spec"])
        eventually(outcome, lambda: outcome in gateway.log())
        assert [gateway.call(token).status for token in (ada, eve)] == [200, 401]

    upgrade("config: {revoked: {subjects: [eve]}}", "config reloaded")
    upgrade("config: {endpoints: {main: {providers: [missing]}}}", "reload failed")
    assert [headers["X-Auth-Subject"] for headers, _ in upstream.calls] == ["eve", "ada", "ada"]


def test_files_and_existing_secrets_are_where_the_values_say(
    release: MakeRelease, deploy: Deploy, idp: Idp, upstream: Upstream, tmp_path: Path
) -> None:
    request = ["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=root", f"-keyout={tmp_path}/k"]
    changes = """
        serverSecret: {existingSecret: signing, keys: [new, old]}
        secretMounts: [app]
        extraEnv: [{name: APP_KEY, valueFrom: {secretKeyRef: {name: app, key: variable}}}]
        files: {card.html: "<p>Grüße {{ .Values }}</p>\\n"}
        assets: {card.js: "export {}"}
        binaryAssets: {dot.gif: R0lGODlh}
        config:
          endpoints:
            main:
              assets_dir: /var/run/doorward/assets
              widgets: {card: {file: card.html, uri: "ui://app/card.html"}}
              upstream:
                headers: {X-File: {file: /var/run/doorward/secrets/app/file}, X-Variable: {env: APP_KEY}}
    """
    existing = {
        ("Secret", "signing"): {"new": "n" * 32, "old": "o" * 32},
        ("Secret", "app"): {"file": "from a file", "variable": "from a variable"},
    }
    bundle = {"caBundle": {"pem": subprocess.check_output(request, text=True)}}
    gateway, _ = deploy(release(changes, bundle), existing)

    assert gateway.call(idp.token()).status == 200
    [(headers, _)] = upstream.calls
    assert (headers["X-File"], headers["X-Variable"]) == ("from a file", "from a variable")
    assert [get(gateway.ports["http"], f"/widgets/{name}").text for name in ("card.js", "dot.gif")] == [
        "export {}",
        "GIF89a",
    ]
    with closing(Client(gateway.ports["http"])) as client:
        assert "Grüße {{ .Values }}" in client.rpc(idp.token(), "resources/read", {"uri": "ui://app/card.html"}).text


def test_numbers_in_rules_survive_being_written_as_floats(
    release: MakeRelease, deploy: Deploy, idp: Idp, upstream: Upstream
) -> None:
    gateway, _ = deploy(release("config: {endpoints: {main: {tools: {export: {claims: {tier: [2, 1000000]}}}}}}"))
    assert [gateway.call(idp.token(tier=tier), "export").status for tier in (2, 1000000, 3)] == [200, 200, 403]
    assert len(upstream.calls) == 2


def test_the_metadata_that_a_challenge_names_is_routed_and_served(release: MakeRelease, deploy: Deploy) -> None:
    rendered = release({"config": {"server": {"public_url": f"{PUBLIC_URL}/team"}}, "ingress": {"enabled": True}})
    gateway, _ = deploy(rendered)
    path = "/.well-known/oauth-protected-resource/team/mcp"
    assert f'"{PUBLIC_URL}{path}"' in gateway.call(None).headers["WWW-Authenticate"]
    assert any(
        path.startswith(f"{entry['path']}/") for entry in rendered.get("Ingress")["spec"]["rules"][0]["http"]["paths"]
    )
    assert f'"{PUBLIC_URL}/team/mcp"' in get(gateway.ports["http"], path).text


@pytest.mark.parametrize("name", EXAMPLES)
def test_helm_test_accepts_the_example(name: str, tmp_path: Path) -> None:
    status, output = run_config_test(Release(example(name)), tmp_path)
    assert status == 0, output
    assert "warning" not in output


def test_helm_test_fails_on_a_config_that_pods_would_refuse(tmp_path: Path) -> None:
    status, output = run_config_test(Release(values("caBundle: {pem: not a certificate}")), tmp_path)
    assert status == 2
    assert "server.ca_file" in output


@pytest.mark.parametrize(
    ("change", "status", "said"),
    [
        ("config: {endpoints: {main: {rate_limit: 600/min, upstream: {headers: {X-Key: moved}}}}}", 0, "search"),
        ("config: {endpoints: {main: {rate_limit: 600/mn}}}", 2, "rate_limit"),
        ({"config": {"providers": {"idp": {"issuer": DEAD}}}}, 1, "idp"),
        ({"config": {"endpoints": {"main": {"upstream": {"url": DEAD}}}}}, 0, "warning"),
    ],
)
def test_the_check_before_an_upgrade_fails_on_what_would_stop_the_gateway(
    release: MakeRelease, change: Json | str, status: int, said: str, tmp_path: Path
) -> None:
    rendered = release(change)
    rendered.objects = [item for item in rendered.objects if "helm.sh/hook" in item["metadata"].get("annotations", {})]
    found, output = run_check(rendered, rendered.check, tmp_path)
    assert (found, said in output) == (status, True), output


def run_call_test(release: Release, url: str, backends: str = "") -> tuple[int, str]:
    """The second pod of `helm test`, with `url` in the place of the Service."""
    [container] = release.get("Pod", "doorward-test-call")["spec"]["containers"]
    service, *paths = container["args"]
    assert service == "http://doorward:80"
    env = {"PATH": os.environ["PATH"], "BACKENDS": backends}
    done = subprocess.run([*container["command"], url, *paths], env=env, capture_output=True, text=True, timeout=120)
    return done.returncode, done.stdout


def test_helm_test_passes_on_the_gateway_and_fails_on_an_open_server(
    release: MakeRelease, deploy: Deploy, upstream: Upstream
) -> None:
    rendered = release()
    gateway, _ = deploy(rendered)
    status, output = run_call_test(rendered, f"http://127.0.0.1:{gateway.ports['http']}", upstream.url)
    assert (status, output) == (0, f"{upstream.url} answers\n/mcp answers a forged token with 401\n")
    assert run_call_test(rendered, upstream.url) == (1, "/mcp answers a forged token with 202\n")
    status, output = run_call_test(rendered, f"http://127.0.0.1:{gateway.ports['http']}", DEAD)
    assert (status, f"{DEAD} does not answer" in output) == (1, True)


def test_helm_test_waits_for_a_new_endpoint(release: MakeRelease, deploy: Deploy, upstream: Upstream) -> None:
    gateway, pod = deploy(release())
    upgraded = release({"config": {"endpoints": {"new": {"path": "/new", "upstream": {"url": upstream.url}}}}})
    with ThreadPoolExecutor() as pool:
        test = pool.submit(run_call_test, upgraded, f"http://127.0.0.1:{gateway.ports['http']}")
        eventually("the test has begun", gateway.audit)
        pod.apply(upgraded, upgraded.template["spec"])
        assert test.result() == (0, "/mcp answers a forged token with 401\n/new answers a forged token with 401\n")


def test_an_upgrade_keeps_the_generated_secret() -> None:
    installed = Release(values()).get("Secret", "doorward-config")
    with cluster(objects={"/api/v1/namespaces/prod/secrets/doorward-config": installed}) as live:
        upgraded = Release(values("config: {server: {redis_url: 'redis://redis'}}"), cluster=live)
    data = upgraded.get("Secret", "doorward-config")["data"]
    assert upgraded.get("Secret", "doorward-next-config")["data"] == data
    assert data.pop("secret.server") == installed["data"]["secret.server"]
    assert [base64.b64decode(data) for data in data.values()] == [b"redis://redis"]
