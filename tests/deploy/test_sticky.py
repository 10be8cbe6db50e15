"""Two replicas before HAProxy, before two upstreams that each know only their own sessions."""

import itertools
import secrets
from collections.abc import Callable
from contextlib import ExitStack, closing
from email.message import Message
from pathlib import Path

import pytest

from rig.process import Process, reserve_port
from stack import Answer, Client, Headers, Idp, Json, MakeConfig, Mock, NewGateway, Upstream

HELLO = {"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": {"name": "sticky", "version": "1"}}
STICKY = 'upstream.sticky_cookies = ["SERVERID"]'


class Counting(Mock):
    """Counts each session's calls in memory. It lists `personal` only to users, so that tool takes a lookup."""

    def __init__(self) -> None:
        self.counts: dict[str | None, int] = {}
        self.lost, self.own_lists = 0, 0
        super().__init__()

    def answer(self, _: object, headers: Message, message: Json) -> Answer:
        def result(value: object, more: Headers | None = None) -> Answer:
            return 200, {"jsonrpc": "2.0", "id": message["id"], "result": value}, more or {}

        session, method = headers["Mcp-Session-Id"], message.get("method")
        if method == "initialize":
            session = secrets.token_hex(8)
            self.counts[session] = 0
            about = {"protocolVersion": "2025-11-25", "serverInfo": {"name": "app", "version": "1"}}
            return result({**about, "capabilities": {"tools": {}}}, {"Mcp-Session-Id": session})
        if session not in self.counts:
            self.lost += session is not None
            return 404 if session else 400, None, {}
        if method == "tools/list":
            self.own_lists += "X-Auth-Subject" not in headers
            names = ["count", "personal"] if "X-Auth-Subject" in headers else ["count"]
            return result({"tools": [{"name": name, "inputSchema": {"type": "object"}} for name in names]})
        if method == "tools/call":
            self.counts[session] += 1
            return result({"content": [{"type": "text", "text": f"call {self.counts[session]}"}]})
        if not message:
            del self.counts[session]
        return 202, None, {}


@pytest.fixture
def servers(cleanup: ExitStack) -> list[Counting]:
    return [cleanup.enter_context(Counting()) for _ in range(2)]


@pytest.fixture
def balanced(
    cleanup: ExitStack, tmp_path: Path, servers: list[Counting], config: MakeConfig, upstream: Upstream
) -> Callable[[str], str]:
    """A config whose upstream is HAProxy, which sends a request without its cookie to the next server."""
    port = reserve_port()
    lines = "\n".join(f"server s{n} 127.0.0.1:{server.server_port} cookie s{n}" for n, server in enumerate(servers))
    (tmp_path / "haproxy.cfg").write_text(f"""
        global
            maxconn 200
        listen app
            mode http
            bind 127.0.0.1:{port}
            timeout connect 60s
            timeout client 60s
            timeout server 60s
            balance roundrobin
            cookie SERVERID insert indirect nocache
            {lines}\n""")
    command = ["haproxy", "-db", "-f", str(tmp_path / "haproxy.cfg")]
    cleanup.enter_context(Process(command, tmp_path / "haproxy")).wait_for_port(port)
    return lambda endpoint: config(endpoint=endpoint).replace(f"{upstream.url}/", f"http://127.0.0.1:{port}/")


def connect(client: Client, token: str) -> dict[str, str]:
    hello = client.rpc(token, "initialize", HELLO)
    assert (hello.status, hello.headers["Set-Cookie"]) == (200, None), hello.text
    return {"Mcp-Session-Id": hello.headers["Mcp-Session-Id"]}


def test_each_session_stays_with_its_server_through_either_replica(
    new_gateway: NewGateway, balanced: Callable[[str], str], servers: list[Counting], idp: Idp, cleanup: ExitStack
) -> None:
    replicas = [new_gateway(balanced(STICKY), name) for name in "ab"]
    clients = [cleanup.enter_context(closing(Client(gateway.ports["http"]))) for gateway in replicas]
    tokens = [idp.token(f"user-{n}") for n in range(6)]
    sessions = [(token, connect(client, token)) for token, client in zip(tokens, itertools.cycle(clients))]

    for number, (tool, client) in enumerate(itertools.product(["count", "personal"], clients), 1):
        for token, session in sessions:
            reply = client.call(token, tool, session)
            assert (reply.status, f"call {number}" in reply.text) == (200, True), reply.text
    assert all(4 in server.counts.values() for server in servers), "each server holds some of the sessions"

    for token, session in sessions:
        assert clients[0].send("DELETE", "/mcp", None, {"Authorization": f"Bearer {token}", **session}).status == 202
    assert not any(4 in server.counts.values() for server in servers)
    assert [server.lost for server in servers] == [0, 0]
    assert sum(server.own_lists for server in servers) >= len(replicas)


def test_without_the_setting_every_other_call_finds_no_session(
    new_gateway: NewGateway, balanced: Callable[[str], str], idp: Idp
) -> None:
    gateway, token = new_gateway(balanced("upstream.declared_schemes = false")), idp.token()
    with closing(Client(gateway.ports["http"])) as client:
        session = connect(client, token)
        assert [client.call(token, "count", session).status for _ in range(4)] == [404, 200, 404, 200]
    gateway.process.wait("the log names the setting", lambda: "upstream.sticky_cookies" in gateway.log())
