"""The table: each row's work and target, the trials that it needs, and how their medians are judged."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from backend_trials import CHILDREN, CHOSEN, OPERATIONS, WIDE
from bystander_trials import BYSTANDERS
from lab import MEMORY_CAP_MIB, Figures
from latency_trials import COSTLY, PAUSE
from merged_trials import DELAYS, SERVERS
from trials import RESULT_MIB, STREAMS, USUAL

# What was measured, and whether it meets the target.
Verdict = tuple[str, bool]


@dataclass(frozen=True)
class Row:
    # Picks the row on the command line, as does the part before a dash.
    name: str
    work: str
    target: str
    trials: tuple[str, ...]
    judge: Callable[..., Verdict]


def _cpu(ours: Figures, base: Figures, *, limit: float, ceiling: float = float("inf")) -> Verdict:
    ratio = ours["us"] / base["us"]
    return f"{ours['us']:.1f} µs against {base['us']:.1f}: {ratio:.2f}x", ratio <= limit and ours["us"] < ceiling


def _relative(name: str, work: str, ours: str, base: str, limit: float, of: str = "") -> Row:
    return Row(name, work, f"{limit}x {of or base}", (ours, base), partial(_cpu, limit=limit))


def _released(ours: Figures, released: Figures, nginx: Figures) -> Verdict:
    text, met = _cpu(ours, released, limit=1.2)
    return f"{text}; the release takes {released['us'] / nginx['us']:.2f}x nginx", met


def _best_peer(name: str, work: str, trials: tuple[str, ...], figure: str, unit: str, limit: float) -> Row:
    """The first trial against the lowest of the others."""

    def judge(ours: Figures, *peers: Figures) -> Verdict:
        ratio = ours[figure] / min(peer[figure] for peer in peers)
        theirs = " and ".join(f"{peer[figure]:,.1f}" for peer in peers)
        return f"{ours[figure]:,.1f} {unit} against {theirs}: {ratio:.3f}x", ratio <= limit

    peers = " and ".join(trial.split()[0] for trial in trials[1:])
    return Row(name, work, f"{limit}x {'the better of ' if trials[2:] else ''}{peers}", trials, judge)


def _https(it: Figures) -> Verdict:
    def summary(way: str) -> str:
        added = it[f"{way}_ms"] - it["direct_ms"]
        return f"{added:.2f} ms added, {it[f'{way}_handshakes']:.0f} handshakes in {it['calls']:.0f} calls"

    met = not it["ours_handshakes"] and it["ours_ms"] - it["direct_ms"] < 1
    return f"{summary('ours')} (direct: {it['direct_ms']:.2f} ms; the release: {summary('released')})", met


def _beside(it: Figures) -> Verdict:
    added = it["beside_ms"] - it["alone_ms"]
    return f"{it['beside_ms']:.1f} ms against {it['alone_ms']:.1f}: {added:.1f} added", added < 20


def _bystander(figures: Figures) -> Verdict:
    text, met = ("a call failed", False) if figures["failed"] else _beside(figures)
    memory = f"peak {figures['peak']:.0f} MiB of {figures['allowed']:.0f}"
    return f"{text}; {memory}", met and figures["peak"] <= figures["allowed"]


def _instructions(figures: Figures) -> Verdict:
    note = "" if figures["hashing"] else " (with the token's hash: this binary has no symbols)"
    return f"{figures['each']:,.0f}{note}", figures["each"] <= 58_000


def _api_instructions(api: Figures, plain: Figures) -> Verdict:
    ratio = api["each"] / plain["each"]
    return f"{api['each']:,.0f} against {plain['each']:,.0f}: {ratio:.2f}x", ratio <= 1.3


def _opening(figures: Figures) -> Verdict:
    text = f"{figures['handshake_ms']:.0f} ms and {figures['list_ms']:.0f} ms, where the sum is {sum(DELAYS):,}"
    return text, max(figures["handshake_ms"], figures["list_ms"]) <= 1.5 * max(DELAYS)


def _peak(ours: Figures, released: Figures) -> Verdict:
    return f"{ours['peak']:.1f} MiB at {ours['rate']:,.0f} calls/s (the release: {released['peak']:.1f})", ours[
        "peak"
    ] <= 32


def _latency(it: Figures) -> Verdict:
    text = f"{it['ours']:.0f} µs at {it['our_rate']:,.0f}/s against {it['theirs']:.0f} at {it['their_rate']:,.0f}/s"
    return text, it["ours"] <= it["theirs"]


def _latency_alike(it: Figures) -> Verdict:
    return f"{it['alike']:.0f} µs against {it['theirs']:.0f}", it["alike"] <= it["theirs"]


def _streams(it: Figures) -> Verdict:
    fewer = "" if it["count"] == STREAMS else f" (of {it['count']:,.0f}: the limit on open files allows no more)"
    return f"{it['kib']:.1f} KiB{fewer}", it["kib"] <= 64


def _flat(*sizes: Figures) -> Verdict:
    peaks = [it["peak"] for it in sizes]
    return ", ".join(f"{peak:.1f}" for peak in peaks) + " MiB", max(peaks) - peaks[0] <= 4


def _linear(usual: Figures, tenfold: Figures) -> Verdict:
    ratio = tenfold["us"] / usual["us"]
    cpu = f"{usual['us']:,.0f} to {tenfold['us']:,.0f} µs: {ratio:.1f}x"
    memory = " to ".join(f"{it['peak']:.1f} (+{it['growth']:.1f})" for it in (usual, tenfold))
    # Growth under 1 MiB is the allocator's noise.
    return f"{cpu}; peak {memory} MiB", ratio <= 10 and tenfold["growth"] <= 10 * max(usual["growth"], 1)


def _large_document(it: Figures) -> Verdict:
    text = f"{it['mib']:.1f} MiB in {it['seconds']:.2f} s, {it['growth']:.1f} MiB added"
    return text, it["seconds"] < 2 and it["growth"] < 100


def _workers(one: Figures, two: Figures) -> Verdict:
    text = " to ".join(f"{it['rate']:,.0f}/s on {it['cores']:.2f} cores" for it in (one, two))
    return text, two["cores"] >= 1.25 and two["rate"] >= 1.25 * one["rate"]


def _size(it: Figures) -> Verdict:
    return f"{it['mib']:.1f} MiB{' (this one has `demo`)' if it['demo'] else ''}", it["mib"] <= 24


STDIO = ("stdio", "supergateway", "mcp-proxy")
DOCUMENT = ("document", "FastMCP document")

ROWS = [
    _relative("call-nginx", "A `tools/call`, CPU per call", "plain", "nginx", 1.35, "nginx, which checks nothing"),
    _relative("call-haproxy", "The same", "plain", "HAProxy", 0.45),
    _relative("call-envoy", "The same", "plain", "Envoy", 0.25),
    Row("call-released", "The same", "1.2x the last release", ("plain", "released", "nginx"), _released),
    Row("instructions-call", "Its instructions, by callgrind", "58,000", ("instructions",), _instructions),
    Row(
        "instructions-api",
        "Those of an API's call",
        "1.3x the plain call",
        ("API instructions", "instructions"),
        _api_instructions,
    ),
    _relative("arguments", "With argument rules", "arguments", "plain", 1.15),
    _relative("traces", "With traces on at 1%", "traces", "plain", 1.15),
    _relative("audit", "With the audit log on", "audit", "plain", 1.25),
    _relative("session", "With a sealed session", "session", "plain", 1.25),
    _relative("declared", "Under a declared scheme", "declared", "plain", 1.25),
    *(
        Row(
            f"miss-{algorithm.lower()}",
            f"Every token new, {algorithm}",
            "1.25x HAProxy, and under 1 ms",
            (f"new {algorithm}", f"HAProxy {algorithm}"),
            partial(_cpu, limit=1.25, ceiling=1000),
        )
        for algorithm in ("RS256", "ES256")
    ),
    Row("latency", "Added p99 latency, each at half of its own peak", "HAProxy's", ("latency",), _latency),
    Row("latency", "Added p99 latency, both at half of HAProxy's peak", "HAProxy's", ("latency",), _latency_alike),
    *(
        Row(
            f"fairness-{kind}",
            f"A small call's p99 while another caller sends {what}",
            "under 20 ms added",
            (f"costly {kind}",),
            _beside,
        )
        for kind, what in COSTLY.items()
    ),
    *(
        Row(
            f"bystander-{name}",
            f"A small call's p99 while {what}",
            "no failed call; under 20 ms added; memory within the formula",
            (f"beside {name}",),
            _bystander,
        )
        for name, (_, what) in BYSTANDERS.items()
    ),
    _relative("merged-call", f"A call with {SERVERS} servers behind the URL", "merged", "one server", 1.15),
    _best_peer("merged-peer", "The same", ("merged", "FastMCP proxy"), "us", "µs", 0.02),
    Row(
        "merged-requests",
        "Its requests to the servers",
        "1",
        ("merged",),
        lambda figures: (f"{figures['requests']:.2f}", figures["requests"] == 1),
    ),
    Row(
        "merged-opening",
        f"The handshake and a list, with {SERVERS} servers that answer in {min(DELAYS)} to {max(DELAYS)} ms",
        "1.5x the slowest server",
        ("slow servers",),
        _opening,
    ),
    Row(
        "https",
        f"A call to an HTTPS upstream every {PAUSE} s, against a warm direct connection",
        "no new handshake; under 1 ms added",
        ("HTTPS and released",),
        _https,
    ),
    _best_peer("stdio-cpu", "A stdio call, the gateway's own CPU time", STDIO, "us", "µs", 0.25),
    _best_peer("stdio-memory", "The same, its own peak memory", STDIO, "peak", "MiB", 0.5),
    _best_peer("openapi-call", "A REST call from an OpenAPI document", ("API", "FastMCP API"), "us", "µs", 0.05),
    _best_peer("openapi-load", f"Loading {OPERATIONS:,} operations, CPU time", DOCUMENT, "load_ms", "ms", 0.1),
    _best_peer("openapi-list", "Listing them", DOCUMENT, "list_ms", "ms", 0.1),
    *(
        Row(
            "openapi-large",
            f"{CHOSEN} of {OPERATIONS:,} operations in a large {form} document, from launch to the first list",
            "2 s, and 100 MiB added",
            (f"large {form} 10x",),
            _large_document,
        )
        for form in WIDE
    ),
    *(
        Row(
            "openapi-tenfold",
            f"From a tenth of the {form} document to all of it",
            "10x the CPU and the added memory",
            (f"large {form} 1x", f"large {form} 10x"),
            _linear,
        )
        for form in WIDE
    ),
    Row("memory-call", "Peak memory in the first row", "32 MiB", ("plain", "released"), _peak),
    Row(
        "memory-children",
        f"Peak memory with {CHILDREN} idle children, their own left out",
        "40 MiB",
        ("children",),
        lambda it: (f"{it['peak']:.1f} MiB", it["peak"] <= 40),
    ),
    Row("streams", f"{STREAMS:,} idle event streams, memory for each", "64 KiB", ("streams",), _streams),
    *(
        Row(
            f"result-{form}",
            f"Peak memory for a result of {', '.join(map(str, RESULT_MIB))} MiB, as {label}",
            "flat: within 4 MiB",
            tuple(f"{form} {mib}" for mib in RESULT_MIB),
            _flat,
        )
        for form, label in (("json", "JSON"), ("events", "an event"))
    ),
    _relative("scale-rules", "1,000 rules", "1000 rules", "100 rules", 1.15),
    _relative("scale-tools", "1,000 declared tools", "1000 tools", "100 tools", 1.15),
    _relative("scale-locked", "10,000 locked tools", "10000 locked", "10 locked", 1.15),
    _relative("scale-users", "10,000 users", "10000 users", "plain", 1.15, "1,000 users"),
    Row(
        "start",
        "Start to ready, keys at hand",
        "100 ms",
        ("start",),
        lambda it: (f"{it['ms']:.0f} ms", it["ms"] <= 100),
    ),
    Row("size", "The binary without `demo`, stripped", "24 MiB", ("size",), _size),
    Row(
        "workers",
        "One worker to two, every ES256 token new; the load shares the cores",
        "1.25 cores and 1.25x the calls, or more",
        ("1 workers", "2 workers"),
        _workers,
    ),
    *(
        Row(
            f"tenfold-{kind}",
            f"A {kind} of {size:,} to {10 * size:,} {unit}, under a cap of {MEMORY_CAP_MIB} MiB",
            "10x the CPU and the added memory",
            (f"{kind} 1x", f"{kind} 10x"),
            _linear,
        )
        for kind, (size, unit) in USUAL.items()
    ),
]
