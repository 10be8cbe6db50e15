import socket
from collections.abc import Iterator
from functools import partial

import pytest

from peers import NODE_IP, Provider, Upstream, serve
from release import Release, apply, fetch, until


def takes_connections(address: tuple[str, int]) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex(address) == 0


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
        address = fetch("service", name)["spec"]["clusterIP"], port
        until(f"kube-proxy knows of {name}", partial(takes_connections, address))


@pytest.fixture(params=[3, 4], ids=["helm3", "helm4"])
def release(request: pytest.FixtureRequest) -> Iterator[Release]:
    """Not yet installed."""
    release = Release(request.param)
    yield release
    release.remove()
