"""An identity provider and an MCP server on the node's address, and clients that call the gateway."""

import json
import os
import secrets
import ssl
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext, suppress
from functools import partial
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import chain
from pathlib import Path
from typing import Self

from rig.signer import Signer
from stack import Json

NODE_IP, STATE = os.environ["NODE_IP"], Path(os.environ["STATE"])
ISSUER, PUBLIC_URL = "https://idp.gw.svc.cluster.local", "https://mcp.test"
SIGNER = Signer()
# How often the MCP server has run each call, by its argument `id`.
RUNS: Counter[str] = Counter()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def reply(self, status: int, value: object = None, headers: Json | None = None) -> None:
        body = b"" if value is None else json.dumps(value).encode()
        self.send_response(status)
        for name, text in {"Content-Type": "application/json", "Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, text)
        self.end_headers()
        self.wfile.write(body)

    def stream(self, messages: Iterable[Json]) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.send_header("Connection", "close")
        self.end_headers()
        with suppress(ConnectionError):
            for message in messages:
                self.wfile.write(f"data: {json.dumps({'jsonrpc': '2.0', **message})}\n\n".encode())

    def log_message(self, *_: object) -> None:
        pass


class Provider(Handler):
    def do_GET(self) -> None:
        metadata = {"issuer": ISSUER, "jwks_uri": f"{ISSUER}/keys"}
        self.reply(200, {"keys": [SIGNER.jwk()]} if self.path == "/keys" else metadata)


def ticks(seconds: int) -> Iterator[Json]:
    for _ in range(seconds * 4):
        yield {"method": "notifications/message", "params": {"level": "info", "data": "tick"}}
        time.sleep(0.25)


class Upstream(Handler):
    """A call's result holds the headers that came with it. With the argument `seconds`, it ends a stream that long."""

    def do_GET(self) -> None:
        self.stream(ticks(600))

    def do_DELETE(self) -> None:
        self.reply(200)

    def do_POST(self) -> None:
        match message := json.loads(self.rfile.read(int(self.headers["Content-Length"]))):
            case {"method": "initialize"}:
                about = {"protocolVersion": "2025-11-25", "serverInfo": {"name": "app", "version": "1"}}
                self.answer(message, {"capabilities": {"tools": {}}, **about}, {"Mcp-Session-Id": secrets.token_hex()})
            case {"method": "tools/list"}:
                tools = [{"name": name, "inputSchema": {"type": "object"}} for name in ("search", "delete_item")]
                self.answer(message, {"tools": tools})
            case {"method": "tools/call", "params": {"arguments": arguments}}:
                RUNS[arguments.get("id")] += 1
                seen = {name.lower(): value for name, value in self.headers.items()}
                result = {"content": [], "structuredContent": seen}
                if seconds := arguments.get("seconds"):
                    self.stream(chain(ticks(seconds), [{"id": message["id"], "result": result}]))
                else:
                    self.answer(message, result)
            case {"id": number}:
                self.reply(400, {"jsonrpc": "2.0", "id": number, "error": {"code": -32601, "message": "Unknown"}})
            case _:
                self.reply(202)

    def answer(self, message: Json, result: Json, headers: Json | None = None) -> None:
        self.reply(200, {"jsonrpc": "2.0", "id": message["id"], "result": result}, headers)


def serve(handler: type[Handler], tls: bool = False) -> int:
    """Returns the port."""
    ThreadingHTTPServer.request_queue_size = 128
    server = ThreadingHTTPServer((NODE_IP, 0), handler)
    if tls:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(STATE / "pki/all.crt", STATE / "pki/all.key")
        server.socket = context.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server.server_port


def get(address: str, path: str) -> tuple[int, str]:
    with closing(HTTPConnection(address, timeout=60)) as connection:
        connection.request("GET", path, headers={"Host": "mcp.test"})
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


class Client:
    """One user's session. It never retries."""

    def __init__(self, address: str, user: str = "ada", path: str = "/mcp", keep_alive: bool = False) -> None:
        self.path, self.keep_alive = path, keep_alive
        self.connection = HTTPConnection(address, timeout=60)
        token = SIGNER.token(iss=ISSUER, aud=PUBLIC_URL + path, sub=user, scope="items:read")
        self.headers = {
            "Host": "mcp.test",
            "Authorization": f"Bearer {token}",
            "Content-Type": "application/json",
            "Accept": "application/json, text/event-stream",
            "MCP-Protocol-Version": "2025-11-25",
        }

    def send(self, **message: object) -> tuple[int, str]:
        with nullcontext() if self.keep_alive else closing(self.connection):
            self.connection.request("POST", self.path, json.dumps({"jsonrpc": "2.0", **message}), self.headers)
            reply = self.connection.getresponse()
            text = reply.read().decode()
        if session := reply.getheader("Mcp-Session-Id"):
            self.headers["Mcp-Session-Id"] = session
        return reply.status, text

    def open(self) -> Self:
        about = {"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": {"name": "test", "version": "1"}}
        status, text = self.send(id=0, method="initialize", params=about)
        assert status == 200, text
        self.send(method="notifications/initialized")
        return self

    def status(self, tool: str = "search", **arguments: object) -> int:
        return self.send(id=1, method="tools/call", params={"name": tool, "arguments": arguments})[0]

    def result(self, tool: str = "search", **arguments: object) -> Json:
        status, text = self.send(id=1, method="tools/call", params={"name": tool, "arguments": arguments})
        assert status == 200, text
        return json.loads(text.strip().rpartition("data:")[2])["result"]["structuredContent"]


class Load:
    """About 50 calls a second, on kept and on new connections, beside calls that stream for 3 s.

    Leaving the block fails if any call did. With `listening`, a listening stream stays open too: it must end cleanly,
    and open again at once.
    """

    def __init__(self, address: str, listening: bool = True) -> None:
        self.address, self.streams, self.running = address, 0, True
        self.calls: list[str] = []
        callers = [(True, 0), (True, 0), (False, 0), (True, 3)]
        self.jobs = [partial(self.call, *caller) for caller in callers] + [partial(self.listen)] * listening

    def call(self, keep_alive: bool, seconds: int) -> None:
        client = Client(self.address, keep_alive=keep_alive).open()
        while self.running:
            self.calls.append(number := secrets.token_hex())
            assert client.result(id=number, seconds=seconds)["x-auth-subject"] == "ada"
            time.sleep(0.05)

    def listen(self) -> None:
        client = Client(self.address).open()
        while self.running:
            with closing(HTTPConnection(self.address, timeout=60)) as connection:
                connection.request("GET", client.path, headers=client.headers)
                reply = connection.getresponse()
                assert reply.status == 200
                self.streams += 1
                # A stream that is cut raises IncompleteRead.
                while self.running and reply.read1():
                    pass

    def __enter__(self) -> Self:
        self.pool = ThreadPoolExecutor(len(self.jobs))
        self.results = [self.pool.submit(job) for job in self.jobs]
        return self

    def __exit__(self, *_: object) -> None:
        self.running = False
        self.pool.shutdown()
        for job in self.results:
            job.result()
        assert self.calls
        print(f"{len(self.calls)} calls and {self.streams} listening streams, none failed")
