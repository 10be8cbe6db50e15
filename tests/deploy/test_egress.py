"""Doorward's own requests: through a real proxy, to hosts with a dead address, and to Redis over TLS.

nss_wrapper gives each process a hosts file of its own, in which every name leads to loopback.
"""

import json
import os
import socket
import ssl
import subprocess
from collections.abc import Callable
from contextlib import ExitStack, suppress
from email.message import Message
from pathlib import Path

import pytest

from rig.process import DOORWARD, Process, eventually, reserve_port
from stack import PUBLIC_URL, Answer, Gateway, Idp, Json, MakeConfig, NewGateway, Upstream

# The fixtures `resolving` and `launch`.
Resolving = Callable[..., dict[str, str]]
Launch = Callable[[str, dict[str, str]], Gateway]
PASSWORD = "not-for-the-log"
NAMES = ["sso.test", "app.test", "api.test"]
NO_VARIABLES = {
    name: "" for stem in ("http", "https", "all", "no") for name in (f"{stem}_proxy", f"{stem.upper()}_PROXY")
}


@pytest.fixture
def certificate(tmp_path: Path) -> tuple[Path, Path]:
    """A self-signed certificate for the test's names, and its key."""
    files = tmp_path / "certificate.pem", tmp_path / "key.pem"
    names = ",".join(["IP:127.0.0.1", *(f"DNS:{name}" for name in NAMES)])
    command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    command += ["-subj", "/CN=test", "-addext", f"subjectAltName={names}", "-addext", "basicConstraints=CA:FALSE"]
    subprocess.run([*command, "-out", files[0], "-keyout", files[1]], check=True, capture_output=True)
    return files


@pytest.fixture
def resolving(tmp_path: Path) -> Resolving:
    """The environment in which each name has these addresses, in this order."""

    def environment(*addresses: str) -> dict[str, str]:
        hosts = tmp_path / f"hosts-{'-'.join(addresses)}"
        hosts.write_text("".join(f"{address} {name}\n" for name in NAMES for address in addresses))
        return {**NO_VARIABLES, "LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_HOSTS": str(hosts)}

    return environment


@pytest.fixture
def far_idp(cleanup: ExitStack, certificate: tuple[Path, Path]) -> Idp:
    """A provider at https://sso.test."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*certificate)

    class Secure(Idp):
        def server_activate(self) -> None:
            self.socket = context.wrap_socket(self.socket, server_side=True)
            super().server_activate()

    idp = cleanup.enter_context(Secure())
    idp.url = f"https://sso.test:{idp.server_port}"
    return idp


@pytest.fixture
def handler(cleanup: ExitStack) -> Upstream:
    class Handler(Upstream):
        def answer(self, _: object, headers: Message, message: Json) -> Answer:
            self.calls.append((headers, message))
            return 200, {"ordered": True}, {}

    return cleanup.enter_context(Handler())


class Tinyproxy:
    def __init__(self, cleanup: ExitStack, folder: Path, env: dict[str, str]) -> None:
        self.port = reserve_port()
        config = folder / "tinyproxy.conf"
        config.write_text(f"Port {self.port}\nListen 127.0.0.1\nLogLevel Connect\nBasicAuth ada {PASSWORD}\n")
        self.process = cleanup.enter_context(Process(["tinyproxy", "-d", "-c", str(config)], folder / "proxy", env))
        self.process.wait_for_port(self.port)
        self.url = f"http://ada:{PASSWORD}@127.0.0.1:{self.port}"

    def carried(self) -> set[str]:
        return {name for name in NAMES if name in self.process.stdout.read_text()}


@pytest.fixture
def proxy(cleanup: ExitStack, tmp_path: Path, resolving: Resolving) -> Tinyproxy:
    return Tinyproxy(cleanup, tmp_path, resolving("127.0.0.1"))


@pytest.fixture
def launch(
    new_gateway: NewGateway, far_idp: Idp, upstream: Upstream, handler: Upstream, certificate: tuple[Path, Path]
) -> Launch:
    """Starts a gateway whose provider, upstream and handler are all known by name. It may be unready."""

    def start(server: str, env: dict[str, str]) -> Gateway:
        gateway = new_gateway()
        gateway.configure(f"""
            [server]
            public_url = "{PUBLIC_URL}"
            ca_file = "{certificate[0]}"
            {server}
            [providers.idp]
            kind = "oidc"
            issuer = "{far_idp.url}"
            [endpoints.main]
            upstream.url = "http://app.test:{upstream.server_port}/mcp"
            upstream.declared_schemes = false
            tools.order.handler = "http://api.test:{handler.server_port}/order"
        """)
        gateway.env = env
        gateway.process = Process(
            [DOORWARD, "serve", "-c", str(gateway.folder / "config.toml")], gateway.folder / "run", env
        )
        gateway.runs.append(gateway.process)
        gateway.process.wait_for_port(gateway.ports["http"])
        return gateway

    return start


def doctor(gateway: Gateway) -> dict[str, str]:
    """Each check's text, by status and name."""
    url = f"http://127.0.0.1:{gateway.ports['http']}/mcp"
    command = [DOORWARD, "doctor", url, "--json", "-c", str(gateway.folder / "config.toml")]
    ran = subprocess.run(command, env={**os.environ, **gateway.env}, capture_output=True, text=True, check=False)
    assert PASSWORD not in ran.stdout + ran.stderr
    said: dict[str, str] = {}
    for check in json.loads(ran.stdout)["checks"]:
        label = f"{check['status']} {check['name']}"
        said[label] = said.get(label, "") + check["detail"] + "\n"
    return said


def assert_serves(gateway: Gateway, idp: Idp, upstream: Upstream, handler: Upstream) -> None:
    eventually("a call passes", lambda: gateway.call(idp.token()).status == 200)
    assert "ordered" in gateway.call(idp.token(), "order").text
    assert gateway.call(None).status == 401
    assert len(upstream.calls) == len(handler.calls) == 1


@pytest.mark.parametrize("variables", [["HTTPS_PROXY", "HTTP_PROXY"], ["https_proxy", "http_proxy"], ["ALL_PROXY"]])
def test_what_only_the_proxy_can_reach_is_reached(
    variables: list[str],
    launch: Launch,
    proxy: Tinyproxy,
    resolving: Resolving,
    far_idp: Idp,
    upstream: Upstream,
    handler: Upstream,
) -> None:
    # Nothing listens at the address that the gateway itself knows.
    gateway = launch('proxy = "all"', resolving("127.0.0.2") | dict.fromkeys(variables, proxy.url))
    assert_serves(gateway, far_idp, upstream, handler)
    assert proxy.carried() == set(NAMES)
    assert all("Proxy-Authorization" not in headers for headers, _ in upstream.calls + handler.calls)
    assert PASSWORD not in gateway.log()


@pytest.mark.parametrize(
    ("scope", "exempt", "carried", "way"),
    [
        ("none", "", set(), 'directly, since ALL_PROXY is ignored without server.proxy = "all"'),
        ("https", "", {"sso.test"}, 'directly, since ALL_PROXY is ignored without server.proxy = "all"'),
        ("all", "app.test, .sso.test", {"api.test"}, "directly, since NO_PROXY names it"),
        ("all", "", set(NAMES), "through the proxy 127.0.0.1:"),
    ],
)
def test_each_url_goes_the_way_that_the_doctor_says(
    scope: str,
    exempt: str,
    carried: set[str],
    way: str,
    launch: Launch,
    proxy: Tinyproxy,
    resolving: Resolving,
    far_idp: Idp,
    upstream: Upstream,
    handler: Upstream,
) -> None:
    gateway = launch(f'proxy = "{scope}"', resolving("127.0.0.1") | {"ALL_PROXY": proxy.url, "NO_PROXY": exempt})
    assert_serves(gateway, far_idp, upstream, handler)
    assert proxy.carried() == carried

    ways = doctor(gateway)["pass proxy"]
    assert f"http://app.test:{upstream.server_port} goes {way}" in ways
    assert f"http://127.0.0.1:{gateway.ports['http']} goes directly, since it is on loopback" in ways
    assert {name for name in NAMES for line in ways.splitlines() if name in line and "through" in line} == carried


def test_an_ignored_proxy_is_named_with_its_setting_and_a_reload_turns_it_on(
    launch: Launch, proxy: Tinyproxy, resolving: Resolving, far_idp: Idp
) -> None:
    gateway = launch("", resolving("127.0.0.2") | {"HTTPS_PROXY": proxy.url, "HTTP_PROXY": proxy.url})
    assert gateway.call(far_idp.token()).status == 503
    hint = 'HTTPS_PROXY is ignored without server.proxy = "https"'
    eventually("the log says so", lambda: hint in gateway.log())
    said = doctor(gateway)
    assert hint in said["fail keys"]
    assert 'server.proxy = "all"' in said["fail upstream"]
    assert 'server.proxy = "all"' in said["fail handlers"]
    assert not proxy.carried()

    lines = (gateway.folder / "config.toml").read_text().splitlines()
    config = "\n".join(line for line in lines if "listen = " not in line)
    gateway.reload(config.replace("[server]", '[server]\nproxy = "https"'))
    assert gateway.call(far_idp.token()).status == 502
    eventually("the log says so", lambda: 'HTTP_PROXY is ignored without server.proxy = "all"' in gateway.log())
    assert proxy.carried() == {"sso.test"}


@pytest.mark.parametrize(("spoil", "said"), [("ada:", "through the proxy"), ("http:", "HTTPS_PROXY is not like")])
def test_a_proxy_that_cannot_be_used_is_never_gone_around(
    spoil: str, said: str, launch: Launch, proxy: Tinyproxy, resolving: Resolving, far_idp: Idp, upstream: Upstream
) -> None:
    gateway = launch('proxy = "https"', resolving("127.0.0.1") | {"HTTPS_PROXY": proxy.url.replace(spoil, "x" + spoil)})
    assert gateway.call(far_idp.token()).status == 503
    eventually("the log says so", lambda: said in gateway.log())
    assert said in doctor(gateway)["fail keys"]
    assert PASSWORD not in gateway.log()
    assert not upstream.calls


def swallow_connections(cleanup: ExitStack, address: str, port: int) -> None:
    """A listener whose queue is full, so that the kernel answers no further attempt."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    cleanup.enter_context(socket.create_server((address, port), family=family, backlog=0))
    for _ in range(3):
        filler = cleanup.enter_context(socket.socket(family))
        filler.setblocking(False)
        filler.connect_ex((address, port))


@pytest.mark.parametrize(("first", "silent"), [("127.0.0.2", False), ("127.0.0.2", True), ("::1", True)])
def test_a_host_whose_first_address_is_dead_is_reached_at_its_second(
    first: str,
    silent: bool,
    cleanup: ExitStack,
    launch: Launch,
    resolving: Resolving,
    far_idp: Idp,
    upstream: Upstream,
    handler: Upstream,
) -> None:
    for server in (far_idp, upstream, handler) if silent else ():
        # On a machine without IPv6, that address is dead already.
        with suppress(*([OSError] if first == "::1" else [])):
            swallow_connections(cleanup, first, server.server_port)
    assert_serves(launch("", resolving(first, "127.0.0.1")), far_idp, upstream, handler)


def test_redis_behind_a_private_ca_is_used_once_ca_file_names_it(
    cleanup: ExitStack, tmp_path: Path, certificate: tuple[Path, Path], new_gateway: NewGateway, config: MakeConfig
) -> None:
    port = reserve_port()
    options = {"bind": "127.0.0.1", "port": 0, "tls-port": port, "tls-auth-clients": "no", "dir": tmp_path, "save": ""}
    options |= {"tls-cert-file": certificate[0], "tls-key-file": certificate[1]}
    command = ["redis-server", *(word for key, value in options.items() for word in (f"--{key}", str(value)))]
    cleanup.enter_context(Process(command, tmp_path / "redis")).wait_for_port(port)

    server = f'redis_url = "rediss://127.0.0.1:{port}"'
    gateway = new_gateway(config(server=server))
    eventually("it has tried Redis", lambda: "limiting alone" in gateway.log())
    assert "certificate" in gateway.log()
    assert gateway.metric("doorward_redis_up") == 0
    gateway.reload(config(server=f'{server}\nca_file = "{certificate[0]}"'))
    eventually("it reaches Redis", lambda: gateway.metric("doorward_redis_up") == 1)
