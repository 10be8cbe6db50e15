"""An identity provider, an upstream and gateways between them, all on loopback."""

import json
import re
import secrets
import signal
import threading
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from email.message import Message
from http.client import HTTPConnection, HTTPMessage
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from rig.process import DOORWARD, Process, reserve_port
from rig.signer import Signer

PUBLIC_URL = "https://mcp.example.com"
Json = dict[str, Any]
Headers = dict[str, str]
# What a mock answers: a status, a JSON value and more headers.
Answer = tuple[int, object, Headers]
# The fixtures `config` and `new_gateway`.
MakeConfig = Callable[..., str]
NewGateway = Callable[..., "Gateway"]


@dataclass
class Reply:
    status: int
    headers: HTTPMessage
    text: str


class Client:
    """One connection, kept open between requests. It never retries."""

    def __init__(self, port: int, path: str = "/mcp") -> None:
        self.path = path
        self.connection = HTTPConnection("127.0.0.1", port, timeout=60)

    def close(self) -> None:
        self.connection.close()

    def send(self, method: str, path: str, body: bytes | None = None, headers: Headers | None = None) -> Reply:
        self.connection.request(method, path, body, headers or {})
        reply = self.connection.getresponse()
        return Reply(reply.status, reply.headers, reply.read().decode())

    def rpc(self, token: str | None, method: str, params: Json, headers: Headers | None = None) -> Reply:
        fields = {"Content-Type": "application/json", "Accept": "application/json, text/event-stream"}
        fields |= {"Authorization": f"Bearer {token}"} if token else {}
        body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
        return self.send("POST", self.path, body.encode(), fields | (headers or {}))

    def call(
        self, token: str | None, tool: str = "search", headers: Headers | None = None, **arguments: object
    ) -> Reply:
        return self.rpc(token, "tools/call", {"name": tool, "arguments": arguments}, headers)


def get(port: int, path: str) -> Reply:
    with closing(Client(port)) as client:
        return client.send("GET", path)


class Mock(ThreadingHTTPServer):
    """Serves what `answer` returns."""

    request_queue_size = 128

    class Handler(BaseHTTPRequestHandler):
        server: "Mock"
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_GET(self) -> None:
            sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, value, headers = self.server.answer(self.path, self.headers, json.loads(sent or "{}"))
            body = b"" if value is None else json.dumps(value).encode()
            self.send_response(status)
            for name, text in {"Content-Type": "application/json", "Content-Length": len(body), **headers}.items():
                self.send_header(name, str(text))
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_DELETE = do_GET

        def log_message(self, *_: object) -> None:
            pass

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def answer(self, path: str, headers: Message, message: Json, /) -> Answer:
        raise NotImplementedError

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()


class Idp(Mock):
    def __init__(self) -> None:
        # All are published, and the last one signs.
        self.signers = [Signer()]
        self.down = False
        super().__init__()

    def answer(self, path: str, *_: object) -> Answer:
        if self.down:
            return 503, None, {}
        if path == "/keys":
            return 200, {"keys": [signer.jwk() for signer in self.signers]}, {}
        return 200, {"issuer": self.url, "jwks_uri": f"{self.url}/keys"}, {}

    def token(self, sub: str = "ada", scope: str = "items:read", **claims: object) -> str:
        return self.signers[-1].token(iss=self.url, aud=f"{PUBLIC_URL}/mcp", sub=sub, scope=scope, **claims)


class Upstream(Mock):
    """Keeps each tool call's headers and params. The tool `broken` fails, and an argument `wait` delays the result."""

    def __init__(self) -> None:
        self.calls: list[tuple[Message, Json]] = []
        super().__init__()

    def answer(self, _: object, headers: Message, message: Json) -> Answer:
        def result(value: object, more: Headers | None = None) -> Answer:
            return 200, {"jsonrpc": "2.0", "id": message["id"], "result": value}, more or {}

        match message:
            case {"method": "initialize"}:
                about = {"protocolVersion": "2025-11-25", "serverInfo": {"name": "app", "version": "1"}}
                return result({**about, "capabilities": {"tools": {}}}, {"Mcp-Session-Id": secrets.token_hex(8)})
            case {"method": "tools/list"}:
                names = ["search", "export", "broken"]
                return result({"tools": [{"name": name, "inputSchema": {"type": "object"}} for name in names]})
            case {"method": "tools/call", "params": params}:
                self.calls.append((headers, params))
                time.sleep(params["arguments"].get("wait", 0))
                done = result({"content": [{"type": "text", "text": "done"}]})
                return (500, None, {}) if params["name"] == "broken" else done
            case {"id": number}:
                return 200, {"jsonrpc": "2.0", "id": number, "error": {"code": -32601, "message": "Unknown"}}, {}
        return 202, None, {}


class Gateway:
    """`doorward serve` on two ports that it keeps across restarts."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self.folder = folder
        self.ports = {"http": reserve_port(), "admin": reserve_port()}
        self.runs: list[Process] = []
        self.env: dict[str, str] = {}

    def configure(self, config: str) -> None:
        listeners = f'listen = "127.0.0.1:{self.ports["http"]}"\nadmin_listen = "127.0.0.1:{self.ports["admin"]}"'
        (self.folder / "next.toml").write_text(config.replace("[server]", f"[server]\n{listeners}"))
        (self.folder / "next.toml").rename(self.folder / "config.toml")

    def start(self, args: list[str] | None = None, env: Headers | None = None) -> None:
        args = args or ["serve", "-c", str(self.folder / "config.toml")]
        self.process = Process([DOORWARD, *args], self.folder / f"run-{len(self.runs)}", env)
        self.runs.append(self.process)
        self.process.wait("it is ready", lambda: get(self.ports["admin"], "/readyz").status == 200)

    def reload(self, config: str, outcome: str = "config reloaded") -> None:
        before = self.log().count(outcome)
        self.configure(config)
        self.process.child.send_signal(signal.SIGHUP)
        self.process.wait(outcome, lambda: self.log().count(outcome) > before)

    def call(self, *args: Any, **kwargs: Any) -> Reply:
        with closing(Client(self.ports["http"])) as client:
            return client.call(*args, **kwargs)

    def log(self) -> str:
        return "".join(run.stderr.read_text() for run in self.runs)

    def wait_for_log(self, text: str) -> None:
        self.process.wait(f"the log says {text}", lambda: text in self.log())

    def audit(self) -> list[Json]:
        return [json.loads(line) for run in self.runs for line in run.stdout.read_text().split("\n")[:-1]]

    def metrics(self) -> str:
        return get(self.ports["admin"], "/metrics").text

    def metric(self, name: str, **labels: str) -> float | None:
        """The sum of the series with these labels, or None if there is none."""
        series = re.findall(rf"(?m)^{name}(\{{.*\}})? (\S+)$", self.metrics())
        found = [float(value) for text, value in series if all(f'{k}="{v}"' in text for k, v in labels.items())]
        return sum(found) if found else None

    def close(self) -> None:
        for run in self.runs:
            run.kill()
        print(f"--- log of {self.folder.name} ---\n{self.log()}")
        assert "panicked" not in self.log()
