"""A bystander's small calls, on default limits, while something else goes on at the same endpoint."""

import signal
import socket
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from threading import Event

import load
from backend_trials import OPERATIONS, Session
from backends import DOCUMENT_FILE, DoorwardApi, DoorwardStdio
from lab import Figures, Lab, Running
from load import VoidError
from proxies import Doorward, Site
from wire import MARK, call, request

CALLS_A_SECOND = 200
TOOL_KIB = 32
READERS = 30
REPLY_MIB = 10
# Each reader takes a piece of this size 16 times a second, which is 1 MiB/s.
PIECE = 64 * 1024

# Goes on until the event is set.
Disturbance = Callable[[Event], None]


def allowed_mib(connections: int, reply_mib: int, tools: int) -> float:
    """The formula of docs/operating.md, on the default `max_buffered`."""
    return 256 + 4 * reply_mib + (64 * connections + 2 * TOOL_KIB * tools) / 1024 + 128


def _beside(
    lab: Lab,
    running: Running,
    requests: Sequence[bytes],
    others: Sequence[Disturbance],
    *,
    reply_mib: int = 0,
    tools: int = 1,
) -> Figures:
    """A failed call of the bystander's is a result here, and does not void the measurement."""
    allowed = allowed_mib(load.CONNECTIONS + len(others), reply_mib, tools)
    load.send_each(running.port, requests)
    alone = load.p99(running.port, requests, CALLS_A_SECOND, lab.seconds)
    done = Event()
    with ThreadPoolExecutor(len(others)) as pool:
        disturbances = [pool.submit(other, done) for other in others]
        try:
            beside, failed = load.p99(running.port, requests, CALLS_A_SECOND, lab.seconds), False
        except VoidError as error:
            print(error, file=sys.stderr)
            beside, failed = 0, True
        finally:
            done.set()
        for disturbance in disturbances:
            disturbance.result()
    memory = {"peak": running.mib("VmHWM"), "allowed": allowed}
    return {"alone_ms": alone / 1e3, "beside_ms": beside / 1e3, "failed": failed, **memory}


@dataclass(frozen=True)
class WithLargeReplies(Doorward):
    handler_port: int = 0

    def endpoints(self, site: Site) -> str:
        url = f"http://127.0.0.1:{self.handler_port}/data/{REPLY_MIB << 20}"
        return f'{super().endpoints(site)}\nexport = {{ handler = "{url}", description = "Gives a large reply." }}'


def beside_slow_readers(lab: Lab) -> Figures:
    """A result holds the reply twice, so it takes 20 s to read. Those that find no room wait their turn."""

    def read_slowly(port: int, sent: bytes, done: Event) -> None:
        while not done.is_set():
            with socket.socket() as reader:
                reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, PIECE)
                reader.connect(("127.0.0.1", port))
                reader.sendall(sent)
                reader.settimeout(1)
                size = 0
                while size < 2 * REPLY_MIB << 20 and not done.wait(1 / 16):
                    with suppress(TimeoutError):
                        piece = reader.recv(PIECE)
                        if not piece or b'"isError"' in piece or (not size and load.status(piece) != 200):
                            raise VoidError(f"a large reply failed after {size} bytes: {piece[:600]!r}")
                        size += len(piece)

    with lab.new_mcp_upstream() as api, lab.start(WithLargeReplies(handler_port=api)) as running:
        sent = [request(lab.token("RS256", sub=f"reader_{n}"), call("export")) for n in range(READERS)]
        readers = [partial(read_slowly, running.port, each) for each in sent]
        return _beside(lab, running, lab.calls(100), readers, reply_mib=REPLY_MIB)


def beside_list_changes(lab: Lab) -> Figures:
    sent = request(lab.token("RS256", sub="announcer"), call())

    def announce(done: Event) -> None:
        while not done.is_set():
            if b"list_changed" not in (reply := load.exchange(running.port, sent)):
                raise VoidError(f"no change was announced: {bytes(reply[:600])!r}")
            done.wait(0.5)

    with lab.start(Doorward("/notices/100", declared=True)) as running:
        return _beside(lab, running, lab.calls(100), [announce], tools=100)


def beside_crashes(lab: Lab) -> Figures:
    sent = request(lab.token("RS256", sub="crasher"), call("crash"))

    def crash(done: Event) -> None:
        while not done.wait(0.01):
            if MARK.encode() in load.exchange(running.port, sent):
                raise VoidError("the process did not crash")

    with lab.start(DoorwardStdio()) as running:
        requests = Session(running.port, lab.tokens(1)[0]).calls(CALLS_A_SECOND * lab.seconds)
        return _beside(lab, running, requests, [crash])


def beside_reloads(lab: Lab) -> Figures:
    """The document changes each time, so it is compiled again."""

    def reload(done: Event) -> None:
        file, draft = lab.folder / DOCUMENT_FILE, lab.folder / "draft"
        text = file.read_text()
        for number in count():
            draft.write_text(text.replace("Does search", f"Does search {number}"))
            draft.replace(file)
            running.process.child.send_signal(signal.SIGHUP)
            if done.wait(1):
                break
        running.process.wait("it has reloaded", lambda: "config reloaded" in running.process.stderr.read_text())

    with lab.start(DoorwardApi(operations=OPERATIONS)) as running:
        return _beside(lab, running, lab.calls(100), [reload], tools=OPERATIONS)


# Each trial, and what goes on in it.
BYSTANDERS: dict[str, tuple[Callable[[Lab], Figures], str]] = {
    "readers": (beside_slow_readers, f"{READERS} users read REST replies of {REPLY_MIB} MiB at 1 MiB/s"),
    "notices": (beside_list_changes, "another caller announces a changed list twice a second"),
    "crashes": (beside_crashes, "another caller's process keeps crashing"),
    "reloads": (beside_reloads, f"a document of {OPERATIONS:,} operations is reloaded each second"),
}

BYSTANDER_TRIALS = {f"beside {name}": trial for name, (trial, _) in BYSTANDERS.items()}
