"""Two gateways that share rate limits through a real Redis."""

import signal
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from rig.process import Process, eventually, reserve_port
from stack import Gateway, Headers, Idp, MakeConfig, NewGateway, Upstream

PASSWORD = "not-for-the-log"
# No bucket refills while a test runs.
LIMITS = """
    rate_limit = "20/day"
    allow_anonymous = true
    tools.export.rate_limit = "4/day"
    tools.search.security_schemes = [{ type = "noauth" }, { type = "oauth2", scopes = [] }]
"""


class Redis:
    def __init__(self, cleanup: ExitStack, folder: Path) -> None:
        self.cleanup, self.folder, self.port = cleanup, folder, reserve_port()

    def start(self) -> None:
        options = {"bind": "127.0.0.1", "port": self.port, "dir": self.folder, "save": "", "requirepass": PASSWORD}
        command = ["redis-server", *(word for key, value in options.items() for word in (f"--{key}", str(value)))]
        self.process = self.cleanup.enter_context(Process(command, self.folder / "redis"))
        self.process.wait_for_port(self.port)


@pytest.fixture
def redis(cleanup: ExitStack, tmp_path: Path) -> Redis:
    return Redis(cleanup, tmp_path)


@pytest.fixture
def start_pair(new_gateway: NewGateway, config: MakeConfig, redis: Redis) -> Callable[[], list[Gateway]]:
    server = f'redis_url = "redis://:{PASSWORD}@127.0.0.1:{redis.port}"\ntrusted_proxies = ["127.0.0.1"]'
    return lambda: [new_gateway(config(server=server, endpoint=LIMITS), name) for name in "ab"]


@pytest.fixture
def pair(redis: Redis, start_pair: Callable[[], list[Gateway]]) -> list[Gateway]:
    redis.start()
    pair = start_pair()
    wait_for_redis(pair)
    return pair


def wait_for_redis(pair: list[Gateway]) -> None:
    eventually("both reach Redis", lambda: all(gateway.metric("doorward_redis_up") == 1 for gateway in pair))


def admitted(
    pair: list[Gateway], token: str | None, tool: str = "export", calls: int = 10, headers: Headers | None = None
) -> int:
    """How many pass of `calls`, sent to each gateway in turn."""
    replies = [pair[n % 2].call(token, tool, headers) for n in range(calls)]
    assert all(
        reply.status == 200 or (reply.status == 429 and int(reply.headers["Retry-After"]) > 0) for reply in replies
    )
    return sum(reply.status == 200 for reply in replies)


def test_replicas_share_one_bucket_for_each_caller_and_rule(pair: list[Gateway], idp: Idp, upstream: Upstream) -> None:
    assert admitted(pair, idp.token("ada")) == 4
    assert admitted(pair, idp.token("ada"), calls=2) == 0
    assert admitted(pair, idp.token("ada"), "search", calls=2) == 2
    assert admitted(pair, idp.token("bob")) == 4
    assert len(upstream.calls) == 10


def test_the_endpoints_bucket_is_shared_by_address_for_anonymous_callers(
    pair: list[Gateway], upstream: Upstream
) -> None:
    for address in ("192.0.2.1", "192.0.2.2"):
        assert admitted(pair, None, "search", 24, {"X-Forwarded-For": address}) == 20
    assert len(upstream.calls) == 40


def test_calls_at_the_same_moment_cannot_overdraw_a_bucket(pair: list[Gateway], idp: Idp, upstream: Upstream) -> None:
    token = idp.token()
    with ThreadPoolExecutor(8) as pool:
        statuses = list(pool.map(lambda n: pair[n % 2].call(token).status, range(40)))
    assert sorted(statuses) == [200] * 20 + [429] * 20
    assert len(upstream.calls) == 20


def test_a_bucket_outlasts_a_restart(pair: list[Gateway], idp: Idp) -> None:
    assert admitted(pair, idp.token(), calls=3) == 3
    for gateway in pair:
        assert gateway.process.stop() == 0
        gateway.start()
    wait_for_redis(pair)
    assert admitted(pair, idp.token()) == 1


@pytest.mark.parametrize("fault", ["stopped", "frozen"])
def test_without_redis_each_limits_alone_and_says_so_until_it_is_back(
    fault: str, pair: list[Gateway], redis: Redis, idp: Idp, upstream: Upstream
) -> None:
    assert admitted(pair, idp.token("before")) == 4
    if fault == "stopped":
        redis.process.stop()
    else:
        redis.process.child.send_signal(signal.SIGSTOP)

    assert admitted(pair, idp.token("during")) == 8
    for gateway in pair:
        gateway.wait_for_log("limiting alone")
        assert gateway.metric("doorward_redis_up") == 0
        assert PASSWORD not in gateway.log()

    if fault == "stopped":
        redis.start()
    else:
        redis.process.child.send_signal(signal.SIGCONT)
    wait_for_redis(pair)
    assert admitted(pair, idp.token("after")) == 4
    assert len(upstream.calls) == 16


def test_gateways_start_without_redis_and_join_it_later(
    start_pair: Callable[[], list[Gateway]], redis: Redis, idp: Idp
) -> None:
    pair = start_pair()
    assert admitted(pair, idp.token("before")) == 8
    redis.start()
    wait_for_redis(pair)
    assert admitted(pair, idp.token("after")) == 4


@pytest.mark.parametrize("fault", [["config", "set", "maxmemory", "1"], ["acl", "setuser", "default", "-set"]])
def test_a_redis_that_refuses_writes_counts_as_down(
    fault: list[str], redis: Redis, start_pair: Callable[[], list[Gateway]], idp: Idp
) -> None:
    redis.start()
    command = ["redis-cli", "-h", "127.0.0.1", "-p", str(redis.port), "--pass", PASSWORD, *fault]
    assert subprocess.check_output(command, text=True) == "OK\n"
    pair = start_pair()
    for gateway in pair:
        gateway.wait_for_log("Redis")
        assert gateway.metric("doorward_redis_up") == 0
        assert "limiting alone" in gateway.log()
    assert admitted(pair, idp.token()) == 8
