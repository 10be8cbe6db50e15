from collections.abc import Iterator

import pytest

from peers import NODE_IP, Provider, Upstream, serve
from release import Release, apply


@pytest.fixture(scope="session", autouse=True)
def peers() -> None:
    for name, port, target in ("idp", 443, serve(Provider, tls=True)), ("app", 3000, serve(Upstream)):
        apply("v1", "Service", name, spec={"ports": [{"port": port}]})
        where = {
            "addressType": "IPv4",
            "ports": [{"name": "", "port": target}],
            "endpoints": [{"addresses": [NODE_IP]}],
        }
        apply("discovery.k8s.io/v1", "EndpointSlice", name, {"labels": {"kubernetes.io/service-name": name}}, **where)


@pytest.fixture(params=[3, 4], ids=["helm3", "helm4"])
def release(request: pytest.FixtureRequest) -> Iterator[Release]:
    """Not yet installed."""
    release = Release(request.param)
    yield release
    release.remove()
