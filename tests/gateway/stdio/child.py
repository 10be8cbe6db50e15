"""An MCP server on stdio that does as a test says. Usage: child.py JOURNAL [QUIRK...]

It adds a line to JOURNAL when it starts, for each message that it gets, and for each way that it is told to end.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from typing import Any

Json = dict[str, Any]
JOURNAL, QUIRKS = sys.argv[1], sys.argv[2:]
REVISION = "io.modelcontextprotocol/protocolVersion"
SUBSCRIPTION = "io.modelcontextprotocol/subscriptionId"
NAMES = ["echo", "who", "hold", "release", "ask", "say", "crash", "big", "endless", "deaf", "flood", "read", "task"]
NAMES += ["print", "progress"]
TOOLS = [
    *({"name": name, "inputSchema": {"type": "object"}} for name in NAMES),
    {"name": "admin", "inputSchema": {"type": "object"}, "securitySchemes": [{"type": "oauth2", "scopes": ["admin"]}]},
    {"name": "mirror", "inputSchema": {"properties": {"region": {"type": "string", "x-mcp-header": "Region"}}}},
]

writing = threading.Lock()
held: list[Json] = []
asking: dict[int, Json] = {}
listens: list[Json] = []
tasks: list[Json] = []
hello: Json = {}
era = ""


def note(event: str, **facts: object) -> None:
    entry = {"event": event, "pid": os.getpid(), "user": os.environ.get("DOORWARD_SUBJECT"), **facts}
    with open(JOURNAL, "a") as journal:
        journal.write(json.dumps(entry) + "\n")


def write(text: str) -> None:
    with writing:
        sys.stdout.write(text)
        sys.stdout.flush()


def send(**message: object) -> None:
    write(json.dumps({"jsonrpc": "2.0", **message}) + "\n")


def refuse(request: Json, code: int, **rest: object) -> None:
    send(id=request["id"], error={"code": code, "message": "no", **rest})


def report(request: Json) -> None:
    if (token := request["params"].get("_meta", {}).get("progressToken")) is not None:
        progress = {"progressToken": token, "progress": 1, "message": request["params"]["arguments"].get("tag")}
        send(method="notifications/progress", params=progress)


def flood(kind: str) -> None:
    while True:
        if kind == "stderr":
            sys.stderr.write("noise\n" * 1000)
        else:
            write("noise\n" * 1000)


def read(path: str) -> str:
    try:
        with open(path, errors="replace") as file:
            return file.read()
    except OSError as error:
        return type(error).__name__


def call(request: Json, line: str) -> Json | None:
    """The result, unless it comes later or never."""
    arguments = request["params"].get("arguments", {})
    match request["params"]["name"]:
        case "echo":
            # Numbers that no float holds, and an escape that a parser would undo.
            raw = '"big":12345678901234567890123.10,"escaped":"\\u00e9"'
            write(f'{{"jsonrpc":"2.0","result":{{{raw},"line":{json.dumps(line)}}},"id":{request["id"]},"x":1e400}}\n')
        case "who":
            return {"pid": os.getpid(), "env": dict(os.environ), "cwd": os.getcwd(), "argv": QUIRKS, "hello": hello}
        case "hold":
            held.append(request)
            if arguments.get("reports"):
                report(request)
        case "release":
            for other in reversed(held):
                report(other)
                send(id=other["id"], result={"tag": other["params"]["arguments"].get("tag")})
            held.clear()
            return {}
        case "ask":
            report(request)
            number = max(asking, default=0) + 1
            asking[number] = request
            send(id=number, method=arguments["method"], params={"message": arguments.get("tag")})
        case "say":
            params = arguments.get("params", {})
            for listen in listens:
                send(method=arguments["method"], params={**params, "_meta": {SUBSCRIPTION: listen["id"]}})
            if not listens:
                send(method=arguments["method"], params=params)
            return {}
        case "crash":
            report(request)
            print("giving up with", os.environ.get("API_KEY"), file=sys.stderr, flush=True)
            print("as JSON:", json.dumps(os.environ.get("API_KEY")), file=sys.stderr, flush=True)
            os._exit(3)
        case "big":
            return {"text": "x" * arguments["size"]}
        case "endless":
            while True:
                write("x" * 65536)
        case "deaf":
            send(id=request["id"], result={})
            time.sleep(600)
        case "flood":
            threading.Thread(target=flood, args=[arguments["kind"]], daemon=True).start()
            return {}
        case "read":
            return {"text": read(arguments["path"])}
        case "task":
            tasks.append(request)
            return {"task": {"taskId": arguments["tag"], "status": "working", "ttl": arguments.get("ttl")}}
        case "progress":
            for task in tasks:
                report(task)
            return {}
        case "print":
            write(arguments["text"].replace("@ID@", json.dumps(request["id"])).replace("@PAD@", "x" * 2**21) + "\n")
            return {} if arguments.get("answers") else None
        case _:
            return {}
    return None


def opens(request: Json) -> bool:
    """Keeps to the era of the first request that it takes, as the SDKs do. False if this one is refused."""
    global era
    wanted = "stateless" if REVISION in request.get("params", {}).get("_meta", {}) else "handshake"
    spoken = {"stateless", "handshake"} if "dual" in QUIRKS else {"stateless" if "stateless" in QUIRKS else "handshake"}
    if wanted in spoken and era in ("", wanted):
        era = wanted
        return True
    if "fragile" in QUIRKS:
        sys.exit(1)
    if wanted == "handshake":
        refuse(request, -32022, data={"supported": ["2026-07-28"]})
    elif "silent" not in QUIRKS:
        refuse(request, -32601)
    return False


def serve(request: Json, line: str) -> Json | None:
    global era
    match request["method"]:
        case "initialize" if hello or "refuses" in QUIRKS or request["params"]["clientInfo"]["name"] == "unwelcome":
            refuse(request, -32600)
            era = ""
        case "initialize":
            hello.update(request["params"])
            about = {"name": "child", "version": "1"}
            return {"protocolVersion": "2025-11-25", "capabilities": {"tools": {}}, "serverInfo": about}
        case "server/discover" if "newest" in QUIRKS:
            refuse(request, -32022, data={"supported": ["2030-01-01"]})
        case "server/discover":
            newer = ["2030-01-01"] if "newer" in QUIRKS else []
            return {"supportedVersions": ["2026-07-28", *newer], "capabilities": {"tools": {}}}
        case "tools/list":
            own = [{"name": f"only_{user}", "inputSchema": {}} for user in [os.environ.get("DOORWARD_SUBJECT")] if user]
            if os.path.exists(f"{JOURNAL}.strict"):
                own.append({**TOOLS[-2], "name": "guarded"})
            elif "guarded" in QUIRKS:
                own.append({"name": "guarded", "inputSchema": {}})
            return {"tools": TOOLS + own}
        case "tools/call":
            return call(request, line)
        case "subscriptions/listen":
            listens.append(request)
            send(method="notifications/subscriptions/acknowledged", params={"_meta": {SUBSCRIPTION: request["id"]}})
        case "events/stream":
            send(method="notifications/events/active", params={"_meta": {SUBSCRIPTION: request["id"]}})
        case "ping" | "logging/setLevel" | "resources/subscribe" | "resources/unsubscribe":
            return {}
        case "tasks/get" | "tasks/cancel":
            return {"pid": os.getpid()}
        case _:
            refuse(request, -32601)
    return None


def on_term(*_: object) -> None:
    note("term")
    if "ignores-term" not in QUIRKS:
        os._exit(0)


def main() -> None:
    signal.signal(signal.SIGTERM, on_term)
    helper = subprocess.Popen(["sleep", "600"]).pid if "grandchild" in QUIRKS else None
    note("start", grandchild=helper)
    if "dies" in QUIRKS or ("needs-token" in QUIRKS and "TOKEN" not in os.environ):
        sys.exit("no API key was given" + os.environ.get("DB", ""))
    if "slow" in QUIRKS:
        time.sleep(8)
    if "banner" in QUIRKS:
        write('Listening on stdio\n\n{"level":"info"}\n')
    for line in sys.stdin:
        message = json.loads(line)
        note("got", message=message if len(line) < 10_000 else None)
        if "method" not in message:
            send(id=asking.pop(message["id"])["id"], result={"answer": message})
        elif "id" in message and opens(message) and (result := serve(message, line.rstrip("\n"))) is not None:
            send(id=message["id"], result=result)
    note("eof")
    if "ignores-eof" in QUIRKS:
        time.sleep(600)


main()
