"""Several servers behind one URL. All are paths of one upstream, which counts what it is asked."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import load
from backend_trials import Session, session_load
from backends import PEERS
from lab import Figures, Lab, Proxy
from proxies import Doorward, Site
from wire import SCOPE, request

SERVERS = 10
# Of each server's answers, in ms.
DELAYS = tuple(range(110, 201, 10))
COUNTED_CALLS = 200


@dataclass(frozen=True)
class Merged(Doorward):
    paths: tuple[str, ...] = ("/tools/1",) * SERVERS

    def endpoints(self, site: Site) -> str:
        # Only the first keeps its names, so `search` is its tool.
        names = ['include = ["search"]', *(f'prefix = "s{n}_"' for n in range(1, len(self.paths)))]
        servers = "\n".join(
            f's{n} = {{ url = "http://127.0.0.1:{site.upstream}{path}", {names[n]} }}'
            for n, path in enumerate(self.paths)
        )
        tools = ["search", *(f"s{n}_search" for n in range(1, len(self.paths)))]
        rules = "\n".join(f'{tool}.scopes = ["{SCOPE}"]' for tool in tools)
        return f"""
            [endpoints.main.tools]
            {rules}
            [endpoints.main.upstreams]
            {servers}
        """


def fastmcp_proxy(site: Site) -> list[str]:
    python = ["env", "FASTMCP_CHECK_FOR_UPDATES=off", str(PEERS / ".venv/fastmcp/bin/python")]
    url = f"http://127.0.0.1:{site.upstream}/tools/1"
    return [*python, str(PEERS / "mounted.py"), url, str(SERVERS), str(site.port)]


def calls(lab: Lab, proxy: Proxy) -> Figures:
    def asked() -> int:
        return int(load.body(load.exchange(lab.mcp_upstream, request("", None, path="/count"))))

    with lab.start(proxy, lab.mcp_upstream) as running:
        session = Session(running.port, lab.tokens(1)[0])
        figures = session_load(lab, running, session)
        before = asked()
        running.send_each(session.calls(COUNTED_CALLS), connections=1)
        return {**figures, "requests": (asked() - before) / COUNTED_CALLS}


def opening(lab: Lab) -> Figures:
    with lab.start(Merged(paths=tuple(f"/slow/{delay}" for delay in DELAYS)), lab.mcp_upstream) as running:
        start = time.perf_counter()
        session = Session(running.port, lab.tokens(1)[0])
        opened = time.perf_counter()
        session.require_tools(SERVERS)
        return {"handshake_ms": (opened - start) * 1e3, "list_ms": (time.perf_counter() - opened) * 1e3}


MERGED_TRIALS: dict[str, Callable[[Lab], Figures]] = {
    "one server": partial(calls, proxy=Doorward("/tools/1")),
    "merged": partial(calls, proxy=Merged()),
    "FastMCP proxy": partial(calls, proxy=fastmcp_proxy),
    "slow servers": opening,
}
