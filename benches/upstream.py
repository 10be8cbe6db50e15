"""The upstream for whatever nginx cannot answer with a constant. Usage: upstream.py PORT

/tools/N lists N tools. So does /notices/N, slowly, and each call there announces that the list has changed.
/slow/N lists one, and takes N ms for each answer. /json/N and /events/N answer a call with N bytes, and /data/N is a
REST reply of that size. A GET opens a stream that stays idle, but /count gives the number of POSTs so far.
"""

import asyncio
import json
import re
import sys
from collections import Counter
from contextlib import closing, suppress
from functools import lru_cache, partial

import wire
from wire import compact

NOTICE = compact({"jsonrpc": "2.0", "method": "notifications/tools/list_changed"})
SLOW_LIST = 0.2
requests: Counter[str] = Counter()


def as_json(text: str) -> str:
    return f"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: {len(text)}\r\n\r\n{text}"


# A repeated request costs the load's core next to nothing, however large it or its reply is.
@lru_cache(maxsize=2)
def reply(method: str, path: str, body: bytes) -> str:
    _, kind, size = path.split("/")
    events = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
    if method == "GET":
        return f"{events}8\r\n: open\n\n\r\n"
    if kind == "data":
        return as_json(compact({"text": "x" * int(size)}))
    if kind in ("tools", "notices", "slow"):
        answer = partial(wire.answer, tools=1 if kind == "slow" else int(size))
    else:
        answer = partial(wire.answer, result={"content": [{"type": "text", "text": "x" * int(size)}]})
    sent = json.loads(body or "{}")
    if isinstance(sent, list):
        text = compact([answer(member) for member in sent])
    elif "id" in sent:
        text = compact(answer(sent))
    else:
        return "HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n"
    announces = kind == "notices" and b"tools/call" in body
    if kind == "events" or announces:
        event = f"data: {NOTICE}\n\n" * announces + f"data: {text}\n\n"
        return f"{events}{len(event):x}\r\n{event}\r\n0\r\n\r\n"
    return as_json(text)


async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with closing(writer), suppress(asyncio.IncompleteReadError, ConnectionError):
        while True:
            head = (await reader.readuntil(b"\r\n\r\n")).decode()
            method, path, _ = head.split(" ", 2)
            length = re.search(r"(?i)content-length: (\d+)", head)
            body = await reader.readexactly(int(length[1]) if length else 0)
            requests[method] += 1
            if path.startswith("/slow/") and b'"id"' in body:
                await asyncio.sleep(int(path.removeprefix("/slow/")) / 1e3)
            elif path.startswith("/notices/") and b"tools/list" in body:
                await asyncio.sleep(SLOW_LIST)
            writer.write((as_json(str(requests["POST"])) if path == "/count" else reply(method, path, body)).encode())
            await writer.drain()


async def serve(port: int) -> None:
    server = await asyncio.start_server(converse, "127.0.0.1", port, backlog=1024)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1])))
