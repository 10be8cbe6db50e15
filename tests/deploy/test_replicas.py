"""Two replicas behind HAProxy, under steady load, through everything that an operator does or suffers."""

import csv
import itertools
import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

from rig.process import Process, eventually, reserve_port
from rig.signer import Signer
from stack import Client, Gateway, Idp, MakeConfig, NewGateway, Upstream, get

HELLO = {"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": {"name": "load", "version": "1"}}
USERS = 4


class Balancer:
    """Sends each request to the next ready replica. It retries nothing, so it hides no failure."""

    def __init__(self, cleanup: ExitStack, folder: Path, replicas: list[Gateway]) -> None:
        self.port, self.stats = reserve_port(), reserve_port()
        ports = {replica.folder.name: replica.ports for replica in replicas}
        servers = "\n".join(
            f"server {name} 127.0.0.1:{port['http']} check port {port['admin']}" for name, port in ports.items()
        )
        (folder / "haproxy.cfg").write_text(f"""
            global
                maxconn 200
            defaults
                mode http
                retries 0
                timeout connect 60s
                timeout client 60s
                timeout server 60s
                timeout check 60s
            listen stats
                bind 127.0.0.1:{self.stats}
                stats uri /
            listen doorward
                bind 127.0.0.1:{self.port}
                balance roundrobin
                option httpchk GET /readyz
                default-server inter 250ms fall 2 rise 1
                {servers}\n""")
        command = ["haproxy", "-db", "-f", str(folder / "haproxy.cfg")]
        cleanup.enter_context(Process(command, folder / "haproxy")).wait_for_port(self.port)

    def wait_until(self, replica: Gateway, state: str) -> None:
        def states() -> dict[str, str]:
            return {row["svname"]: row["status"] for row in csv.DictReader(get(self.stats, "/;csv").text.splitlines())}

        eventually(f"{replica.folder.name} is {state}", lambda: states()[replica.folder.name] == state)


class Load:
    """Users who each keep one connection and one session, and take a new token every few calls."""

    def __init__(self, cleanup: ExitStack, port: int, idp: Idp) -> None:
        self.port, self.idp = port, idp
        self.numbers, self.ending = itertools.count(), threading.Event()
        self.answered: list[tuple[int, int]] = []
        pool = cleanup.enter_context(ThreadPoolExecutor(USERS))
        cleanup.callback(self.ending.set)
        self.users = [pool.submit(self._user, n) for n in range(USERS)]

    def _user(self, user: int) -> None:
        with closing(Client(self.port)) as client:
            hello = client.rpc(self.idp.token(f"user-{user}"), "initialize", HELLO)
            assert hello.status == 200, hello.text
            session = {"Mcp-Session-Id": hello.headers["Mcp-Session-Id"]}
            while not self.ending.is_set():
                token = self.idp.token(f"user-{user}")
                for _ in range(3):
                    number = next(self.numbers)
                    # One user is slow, so that there is nearly always a call in flight.
                    reply = client.call(token, "search", session, number=number, wait=0.01 if user else 0.2)
                    assert (reply.status, "done" in reply.text) == (200, True), reply.text
                    self.answered.append((user, number))

    def flows(self) -> None:
        """Waits until each user has had a fresh token through both replicas, and raises any failure."""
        mark = len(self.answered)

        def advanced() -> bool:
            for user in self.users:
                assert not user.done(), user.result()
            calls = Counter(user for user, _ in self.answered[mark:])
            return all(calls[user] >= 6 for user in range(USERS))

        eventually("calls flow", advanced)

    def finish(self) -> list[int]:
        self.ending.set()
        for user in self.users:
            user.result()
        return sorted(number for _, number in self.answered)


def test_no_call_fails_through_a_reload_a_rotation_an_outage_and_restarts(
    new_gateway: NewGateway, config: MakeConfig, idp: Idp, upstream: Upstream, cleanup: ExitStack, tmp_path: Path
) -> None:
    settings = {"server": 'drain_delay = "3s"', "provider": 'keys_refresh = "2s"'}
    replicas = [new_gateway(config(**settings), name) for name in "ab"]
    balancer = Balancer(cleanup, tmp_path, replicas)
    load = Load(cleanup, balancer.port, idp)
    load.flows()

    def both(what: str, probe: Callable[[Gateway], object]) -> None:
        eventually(what, lambda: all(map(probe, replicas)))
        load.flows()

    # A reload that closes one tool.
    assert [gateway.call(idp.token(), "export").status for gateway in replicas] == [200, 200]
    for replica in replicas:
        replica.reload(config(**settings, endpoint="tools.export.deny = true"))
    assert [gateway.call(idp.token(), "export").status for gateway in replicas] == [403, 403]
    load.flows()

    # A rotation without notice: the new key signs from the moment it is published. Then the old one goes.
    old_token = idp.token()
    idp.signers.append(Signer())
    load.flows()
    del idp.signers[0]
    both("the old key is dropped", lambda gateway: gateway.call(old_token, "export").status == 401)

    idp.down = True
    both("fetches fail", lambda gateway: gateway.metric("doorward_key_fetches_total", outcome="error"))
    fetched = {gateway: gateway.metric("doorward_key_fetches_total", outcome="ok") for gateway in replicas}
    idp.down = False
    both(
        "fetches succeed",
        lambda gateway: gateway.metric("doorward_key_fetches_total", outcome="ok") != fetched[gateway],
    )

    for replica in replicas:
        assert replica.process.stop() == 0
        balancer.wait_until(replica, "DOWN")
        load.flows()
        replica.start()
        balancer.wait_until(replica, "UP")
        load.flows()
        assert replica.metric("doorward_calls_total", outcome="allowed")

    # Every call ran once, and has one audit line.
    answered = load.finish()
    assert answered == list(range(len(answered)))
    assert sorted(call["arguments"]["number"] for _, call in upstream.calls if call["name"] == "search") == answered
    assert sum(call["name"] == "export" for _, call in upstream.calls) == 2

    def outcomes() -> list[str]:
        return [line["outcome"] for gateway in replicas for line in gateway.audit() if line.get("tool") == "search"]

    eventually("the last lines are written", lambda: len(outcomes()) >= len(answered))
    assert outcomes() == ["allowed"] * len(answered)


def test_an_operator_can_extend_the_life_of_keys_during_an_outage(
    new_gateway: NewGateway, config: MakeConfig, idp: Idp
) -> None:
    gateway = new_gateway(config())
    idp.down = True
    gateway.reload(config(provider='keys_max_stale = "24h"'))
    assert gateway.call(idp.token()).status == 200
    assert get(gateway.ports["admin"], "/readyz").status == 200
