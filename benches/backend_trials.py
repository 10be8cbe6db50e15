"""The measurements of stdio servers and REST APIs. Each figure is the gateway's own, without its children's."""

import json
import re
import time
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path

import load
from backends import DOCUMENT_FILE, DoorwardApi, DoorwardStdio, FastMcp, mcp_proxy, supergateway
from lab import Figures, Lab, Proxy, Running
from load import VoidError
from wire import HELLO, call, message, request

CHILDREN = 64
OPERATIONS = 1000
CHOSEN = 20
# With so many fields in each body, a document of OPERATIONS is just over 10 MiB.
WIDE = {"JSON": 224, "YAML": 150}
# The peers take milliseconds for a call, so more connections would only queue.
CONNECTIONS = 16


class Session:
    """One user's session. No two of its requests have the same id."""

    def __init__(self, port: int, token: str) -> None:
        self.port, self._token, self._ids = port, token, count(1)
        self._headers = {"Host": f"127.0.0.1:{port}"}
        reply = load.exchange(port, self._request(message("initialize", HELLO, next(self._ids))))
        if load.status(reply) != 200:
            raise VoidError(f"the handshake failed: {bytes(reply[:600])!r}")
        if session := re.search(rb"(?i)mcp-session-id: (\S+)", reply):
            self._headers["Mcp-Session-Id"] = session[1].decode()
        load.exchange(port, self._request({"jsonrpc": "2.0", "method": "notifications/initialized"}))

    def calls(self, how_many: int) -> list[bytes]:
        return [self._request(call(number=next(self._ids))) for _ in range(how_many)]

    def require_tools(self, expected: int) -> None:
        """Reads the whole list, page by page."""
        names: set[str] = set()
        params: dict[str, str] = {}
        while True:
            reply = load.exchange(self.port, self._request(message("tools/list", params, next(self._ids))))
            page = json.loads(load.body(reply)).get("result", {})
            names |= {tool["name"] for tool in page.get("tools", [])}
            if not (cursor := page.get("nextCursor")):
                break
            params = {"cursor": cursor}
        if len(names) != expected:
            raise VoidError(f"{len(names)} tools were listed, not {expected}: {bytes(reply[:600])!r}")

    def _request(self, body: object) -> bytes:
        return request(self._token, body, self._headers)


def session_load(lab: Lab, running: Running, session: Session) -> Figures:
    """The first two loads warm the process, and find how many calls fill the time."""
    how_many = 200
    for seconds in (1, lab.seconds):
        how_many = max(200, int(running.send_each(session.calls(how_many), CONNECTIONS)["rate"] * seconds))
    return {**running.send_each(session.calls(how_many), CONNECTIONS), "peak": running.mib("VmHWM")}


def calls(lab: Lab, proxy: Proxy) -> Figures:
    with lab.start(proxy) as running:
        return session_load(lab, running, Session(running.port, lab.tokens(1)[0]))


def idle_children(lab: Lab) -> Figures:
    with lab.start(DoorwardStdio()) as running:
        for token in lab.tokens(CHILDREN):
            load.require_result(load.exchange(running.port, Session(running.port, token).calls(1)[0]))
        threads = Path(f"/proc/{running.process.child.pid}/task").iterdir()
        children = sum(len((thread / "children").read_text().split()) for thread in threads)
        if children < CHILDREN:
            raise VoidError(f"only {children} children run")
        return {"peak": running.mib("VmHWM")}


def document(lab: Lab, proxy: Callable[..., Proxy]) -> Figures:
    """Loading ends with the first whole list, so work that is put off counts. What any start costs does not."""

    def loaded(running: Running, operations: int) -> Session:
        session = Session(running.port, lab.tokens(1)[0])
        session.require_tools(operations)
        return session

    with lab.start(proxy(operations=1)) as running:
        loaded(running, 1)
        any_start = running.cpu()
    with lab.start(proxy(operations=OPERATIONS)) as running:
        session = loaded(running, OPERATIONS)
        start = running.cpu()
        for _ in range(lab.seconds):
            session.require_tools(OPERATIONS)
        return {"load_ms": (start - any_start) * 1e3, "list_ms": (running.cpu() - start) * 1e3 / lab.seconds}


def large_document(lab: Lab, operations: int, form: str) -> Figures:
    """Up to the end of the first list. `us` and `growth` are what the document adds to a start with one operation."""

    def loaded(proxy: DoorwardApi) -> Figures:
        with lab.start(proxy) as running:
            Session(running.port, token).require_tools(proxy.chosen or proxy.operations)
            seconds = time.perf_counter() - running.launched
            return {"seconds": seconds, "us": running.cpu() * 1e6, "peak": running.mib("VmHWM")}

    token = lab.tokens(1)[0]
    least = loaded(DoorwardApi())
    large = loaded(DoorwardApi(operations=operations, fields=WIDE[form], chosen=CHOSEN, yaml=form == "YAML"))
    mib = (lab.folder / DOCUMENT_FILE).stat().st_size / 2**20
    return {**large, "us": large["us"] - least["us"], "growth": large["peak"] - least["peak"], "mib": mib}


BACKEND_TRIALS: dict[str, Callable[[Lab], Figures]] = {
    "stdio": partial(calls, proxy=DoorwardStdio()),
    "supergateway": partial(calls, proxy=supergateway),
    "mcp-proxy": partial(calls, proxy=mcp_proxy),
    "children": idle_children,
    "API": partial(calls, proxy=DoorwardApi()),
    "FastMCP API": partial(calls, proxy=FastMcp()),
    "document": partial(document, proxy=DoorwardApi),
    "FastMCP document": partial(document, proxy=FastMcp),
    **{f"large {form} 1x": partial(large_document, operations=OPERATIONS // 10, form=form) for form in WIDE},
    **{f"large {form} 10x": partial(large_document, operations=OPERATIONS, form=form) for form in WIDE},
}
