"""The measurements. Each starts its own proxy, measures once, and returns figures by name."""

import re
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import cycle, islice

import load
from backend_trials import BACKEND_TRIALS
from backends import DoorwardApi
from bystander_trials import BYSTANDER_TRIALS
from lab import USERS, Figures, Lab, Proxy, Running
from latency_trials import LATENCY_TRIALS
from load import VoidError
from merged_trials import MERGED_TRIALS
from proxies import Doorward, Site, envoy, haproxy, nginx
from rig.process import DOORWARD, Process, reserve_port
from wire import HELLO, call, message, request

STREAMS = 10_000


def _saturate(lab: Lab, running: Running, requests: Sequence[bytes]) -> Figures:
    # This warms the caches, and reads each reply: wrk sees only the status.
    load.send_each(running.port, requests)
    before = running.cpu()
    calls = load.saturate(running.port, requests, lab.seconds, lab.folder)
    return {"us": (running.cpu() - before) * 1e6 / calls, "rate": calls / lab.seconds, "peak": running.mib("VmHWM")}


def steady(lab: Lab, proxy: Proxy, users: int = USERS, tools: int = 1) -> Figures:
    with lab.start(proxy) as running:
        return _saturate(lab, running, lab.calls(users, tools))


def audited(lab: Lab) -> Figures:
    with lab.start(Doorward(audit=True)) as running:
        figures = _saturate(lab, running, lab.calls())
        running.process.stop()
        if running.process.stdout.read_bytes().count(b"\n") < USERS + figures["rate"] * lab.seconds:
            raise VoidError("audit lines were dropped")
        return figures


def with_argument_rules(lab: Lab) -> Figures:
    """One argument is checked against a claim, and another is set from one."""
    rule = """
        search.arguments.client = { claim = "client_id" }
        search.set_arguments.user = { claim = "sub" }
    """

    def calls(client: str) -> list[bytes]:
        arguments = {"query": "quarterly report", "limit": 10, "client": client}
        return [request(token, call(arguments=arguments)) for token in lab.tokens(USERS)]

    with lab.start(Doorward(search_rule=rule)) as running:
        if (status := load.status(load.exchange(running.port, calls("another")[0]))) != 403:
            raise VoidError(f"a wrong argument was answered with {status}")
        return _saturate(lab, running, calls("bench"))


def traced(lab: Lab) -> Figures:
    exports = lab.folder / "exports"
    with lab.start(Doorward(traced=True)) as running:
        before = exports.stat().st_size
        figures = _saturate(lab, running, lab.calls())
        if exports.stat().st_size == before:
            raise VoidError("no span was exported")
        return figures


def in_session(lab: Lab) -> Figures:
    with lab.start(Doorward(path="/session")) as running:
        requests = []
        for token in lab.tokens(USERS):
            reply = load.exchange(running.port, request(token, message("initialize", HELLO))).decode()
            if not (session := re.search(r"(?i)mcp-session-id: (\S+)", reply)):
                raise VoidError(f"no session in {reply!r}")
            requests.append(request(token, call(), {"Mcp-Session-Id": session[1]}))
        return _saturate(lab, running, requests)


def new_tokens(lab: Lab, proxy: Proxy, algorithm: str, all_cores: bool = False) -> Figures:
    """Each token is sent once to a fresh process. By default they fill the gateway's cache twice."""
    requests = [request(token, call()) for token in lab.tokens(10_000 * lab.seconds, algorithm)]
    with lab.start(proxy, algorithm=algorithm, all_cores=all_cores) as running:
        return running.send_each(requests)


def idle_streams(lab: Lab) -> Figures:
    # A stream takes two of the gateway's descriptors.
    count = min(STREAMS, (lab.open_files - 400) // 2)
    with lab.new_mcp_upstream() as upstream, lab.start(Doorward("/tools/1"), upstream) as running, ExitStack() as stack:
        before = running.mib("VmRSS")
        streams = []
        for token in islice(cycle(lab.tokens(USERS)), count):
            streams.append(stack.enter_context(load.Connection(running.port).socket))
            streams[-1].sendall(request(token, None))
            if not (head := streams[-1].recv(4096)).startswith(b"HTTP/1.1 200"):
                raise VoidError(f"stream {len(streams)} was refused: {head!r}")
        each = (running.mib("VmRSS") - before) * 1024 / count
        if not all(map(_is_open, streams)):
            raise VoidError("a stream was closed")
        return {"kib": each, "count": count}


def _is_open(stream: socket.socket) -> bool:
    stream.setblocking(False)
    try:
        while (data := stream.recv(4096)) and not data.endswith(b"0\r\n\r\n"):
            pass
    except BlockingIOError:
        return True
    return False


def large_result(lab: Lab, form: str, mib: int) -> Figures:
    with lab.start(Doorward(f"/{form}/{mib << 20}"), lab.mcp_upstream) as running:
        reply = load.exchange(running.port, lab.calls(1)[0])
        load.require_result(reply)
        if len(reply) < mib << 20:
            raise VoidError("the result was cut short")
        return {"peak": running.mib("VmHWM")}


def large_input(lab: Lab, kind: str, size: int) -> Figures:
    """One call at a time, under the memory cap. A body is all small keys, which costs the parser most."""
    token = lab.tokens(1)[0]
    if kind == "body":
        sent = request(token, call(arguments={f"key_{n:07}": 1 for n in range(size * 1024 // 16)}))
    elif kind == "batch":
        sent = request(token, [call(number=n) for n in range(size)], {"MCP-Protocol-Version": "2025-03-26"})
    else:
        sent = request(token, message("tools/list", {}))
    gateway = Doorward(f"/tools/{size if kind == 'list' else 1}", declared=kind == "list")
    with lab.start(gateway, lab.mcp_upstream, cap=True) as running:
        before = running.mib("VmHWM")
        figures = running.send_each([sent] * (200 if kind == "batch" else 10) * lab.seconds, connections=1)
        return {**figures, "peak": running.mib("VmHWM"), "growth": running.mib("VmHWM") - before}


def instructions(lab: Lab, proxy: Proxy) -> Figures:
    """For each call, by callgrind. The difference between a short and a long run leaves out the start and the end."""
    profile, requests = lab.folder / "callgrind.out", lab.calls(100)

    def counted(site: Site) -> list[str]:
        return ["valgrind", "--tool=callgrind", f"--callgrind-out-file={profile}", *proxy(site)]

    def count(rounds: int) -> tuple[int, int]:
        with lab.start(counted) as running:
            for _ in range(rounds):
                load.send_each(running.port, requests * 5)
            running.process.stop()
        report = subprocess.check_output(["callgrind_annotate", "--threshold=100", "--auto=no", profile], text=True)

        def of(name: str) -> int:
            return sum(int(found.replace(",", "")) for found in re.findall(rf"(?m)^ *([\d,]+) .*{name}", report))

        # The processor's SHA instructions hash a token, but valgrind lacks them.
        return of("PROGRAM TOTALS"), of("sha256_block")

    total, hashing = ((long - short) / (4 * 5 * len(requests)) for short, long in zip(count(1), count(5), strict=True))
    return {"each": total - hashing, "hashing": hashing}


def start_up(lab: Lab) -> Figures:
    admin = reserve_port()
    command = Doorward(admin_port=admin)(Site(lab.folder, reserve_port(), lab.upstream, lab.signers["RS256"]))
    probe = b"GET /readyz HTTP/1.1\r\nHost: localhost\r\n\r\n"
    start = time.perf_counter()
    with Process(command, lab.folder / "proxy") as process:
        process.wait("it is ready", lambda: load.status(load.exchange(admin, probe)) == 200, pause=0.001)
        return {"ms": (time.perf_counter() - start) * 1e3}


def binary_size(lab: Lab) -> Figures:
    stripped = lab.folder / "stripped"
    subprocess.run(["strip", "-o", stripped, DOORWARD], check=True)
    has_demo = subprocess.run([DOORWARD, "demo", "--help"], capture_output=True, check=False).returncode == 0
    return {"mib": stripped.stat().st_size / 2**20, "demo": has_demo}


RESULT_MIB = (1, 10, 100)
# The usual size of each input, and its unit.
USUAL = {"body": (256, "KiB"), "batch": (10, "calls"), "list": (100, "tools")}

TRIALS: dict[str, Callable[[Lab], Figures]] = {
    "plain": partial(steady, proxy=Doorward()),
    "released": partial(steady, proxy=Doorward(released=True)),
    "nginx": partial(steady, proxy=nginx),
    "HAProxy": partial(steady, proxy=haproxy),
    "Envoy": partial(steady, proxy=envoy),
    "arguments": with_argument_rules,
    "traces": traced,
    "audit": audited,
    "session": in_session,
    "declared": partial(steady, proxy=Doorward("/tools/1", declared=True)),
    **{f"{n} rules": partial(steady, proxy=Doorward(rules=n), tools=n) for n in (100, 1000)},
    **{
        f"{n} locked": partial(steady, proxy=Doorward(f"/tools/{n}", declared=True, locked=True), tools=n)
        for n in (10, 10_000)
    },
    **{f"{n} tools": partial(steady, proxy=Doorward(f"/tools/{n}", declared=True), tools=n) for n in (100, 1000)},
    "10000 users": partial(steady, proxy=Doorward(), users=10 * USERS),
    **{f"new {a}": partial(new_tokens, proxy=Doorward(), algorithm=a) for a in ("RS256", "ES256")},
    **{f"HAProxy {a}": partial(new_tokens, proxy=haproxy, algorithm=a) for a in ("RS256", "ES256")},
    **{
        f"{n} workers": partial(new_tokens, proxy=Doorward(workers=n), algorithm="ES256", all_cores=True)
        for n in (1, 2)
    },
    **{f"{form} {n}": partial(large_result, form=form, mib=n) for form in ("json", "events") for n in RESULT_MIB},
    **{
        f"{kind} {times}x": partial(large_input, kind=kind, size=size * times)
        for kind, (size, _) in USUAL.items()
        for times in (1, 10)
    },
    **LATENCY_TRIALS,
    **BACKEND_TRIALS,
    **BYSTANDER_TRIALS,
    **MERGED_TRIALS,
    "instructions": partial(instructions, proxy=Doorward()),
    "API instructions": partial(instructions, proxy=DoorwardApi()),
    "streams": idle_streams,
    "start": start_up,
    "size": binary_size,
}
