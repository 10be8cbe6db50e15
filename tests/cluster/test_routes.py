"""Ingress and HTTPRoute, with Traefik as the controller."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest

from peers import NODE_IP, PUBLIC_URL, STATE, Client, Load, get
from release import Release, apply, fetch, kubectl, until
from rig.process import Process

FRONT = f"{NODE_IP}:8000"
GATEWAY_API = "gateway.networking.k8s.io/v1"
PREFIXED = {"config": {"server": {"public_url": f"{PUBLIC_URL}/team"}}}
CRDS = [pytest.param(folder, id=Path(folder).name) for folder in os.environ["GATEWAY_API_CRDS"].split(":") if folder]


@contextmanager
def traefik(*flags: str) -> Iterator[None]:
    quiet = ["--global.checkNewVersion=false", "--global.sendAnonymousUsage=false"]
    with Process(["traefik", *quiet, f"--entryPoints.web.address={FRONT}", *flags], STATE / "log/traefik"):
        yield


def assert_routed(prefix: str) -> None:
    def routed() -> bool:
        return get(FRONT, f"/.well-known/oauth-protected-resource{prefix}/mcp")[0] == 200 and client.status() == 200

    client = Client(FRONT, path=f"{prefix}/mcp")
    until("the route", routed)
    assert client.status("delete_item") == 403
    assert [get(FRONT, path)[0] for path in ("/health", "/metrics")] == [404, 404]


def test_a_prefix_on_traefiks_ingress_is_refused_until_a_middleware_strips_it(release: Release, tmp_path: Path) -> None:
    apply("networking.k8s.io/v1", "IngressClass", "edge", spec={"controller": "traefik.io/ingress-controller"})
    middlewares = tmp_path / "middlewares.yaml"
    middlewares.write_text(json.dumps({"http": {"middlewares": {"team": {"stripPrefix": {"prefixes": ["/team"]}}}}}))
    ingress = {"ingress": {"enabled": True, "className": "edge"}}
    with traefik("--providers.kubernetesIngress", f"--providers.file.filename={middlewares}"):
        for name in "edge", "":
            refusal = release.upgrade(ingress, PREFIXED, {"ingress": {"className": name}}, fails=True)
            assert "ingress.stripPrefixAnnotations" in refusal
        release.upgrade(ingress)
        assert_routed("")

        strip = {"stripPrefixAnnotations": {"traefik.ingress.kubernetes.io/router.middlewares": "team@file"}}
        release.upgrade(ingress, PREFIXED, {"ingress": strip})
        release.sync()
        assert_routed("/team")


@pytest.fixture(params=CRDS or [pytest.param(None, marks=pytest.mark.skip("GATEWAY_API_CRDS is not set"))])
def gateway_api(request: pytest.FixtureRequest) -> Iterator[int]:
    """Installs those CRDs, and gives their minor version."""
    kubectl("apply", "--server-side", "--filename", request.param)
    kubectl("wait", "--for=condition=Established", "crd", "--all")
    annotations = fetch("crd", "httproutes.gateway.networking.k8s.io")["metadata"]["annotations"]
    yield int(annotations["gateway.networking.k8s.io/bundle-version"].split(".")[1])
    kubectl("delete", "--filename", request.param)


def test_the_route_installs_on_each_gateway_api(gateway_api: int, release: Release) -> None:
    route = {"httpRoute": {"enabled": True, "parentRefs": [{"name": "public"}]}}
    notes = release.upgrade(route)
    rules = fetch("httproute", release.name)["spec"]["rules"]
    assert {"timeouts" in rule for rule in rules} == {"no `timeouts`" not in notes} == {gateway_api >= 2}
    # Traefik needs the kinds of 1.5.
    if gateway_api < 5:
        return
    apply(GATEWAY_API, "GatewayClass", "traefik", spec={"controllerName": "traefik.io/gateway-controller"})
    listener = {"name": "web", "protocol": "HTTP", "port": 8000}
    apply(GATEWAY_API, "Gateway", "public", spec={"gatewayClassName": "traefik", "listeners": [listener]})
    with traefik("--providers.kubernetesGateway"):
        assert_routed("")
        with Load(FRONT):
            release.upgrade(route, {"image": {"tag": "2"}})
        release.upgrade(route, PREFIXED)
        assert_routed("/team")
