// What stands behind the gateway. Each records the requests that reached it.

import { randomUUID } from "node:crypto";
import { text } from "node:stream/consumers";
import { localhostOriginValidation, toNodeHandler } from "@modelcontextprotocol/node";
import { SSEServerTransport } from "@modelcontextprotocol/sdk/server/sse.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { createMcpHandler } from "@modelcontextprotocol/server";
import { createServer as createEverything } from "@modelcontextprotocol/server-everything/dist/server/index.js";
import { listen } from "./loopback.js";

const originAllowed = localhostOriginValidation();

/** Serves `handle(request, response, body)` and keeps every request in `seen`. */
async function recording(t, handle) {
  const seen = [];
  const origin = await listen(t, async (request, response) => {
    const raw = await text(request).catch(() => "");
    const body = raw ? JSON.parse(raw) : undefined;
    seen.push({ method: request.method, path: request.url, headers: request.headers, body });
    if (originAllowed(request, response)) await handle(request, response, body);
  });
  const calls = (name) => seen.filter(({ body }) => body?.method === "tools/call" && body.params.name === name);
  const listening = (user) =>
    seen.find(({ method, headers }) => method === "GET" && headers["x-auth-subject"] === user);
  return { origin, url: `${origin}/mcp`, seen, calls, listening };
}

/** A REST backend. `routes` maps a path to a function from `(body, headers)` to `[status, reply]`. */
export function startBackend(t, routes) {
  return recording(t, async (request, response, body) => {
    const [status, reply] = await routes[request.url](body, request.headers);
    const plain = typeof reply === "string";
    response.writeHead(status, { "content-type": plain ? "text/plain" : "application/json" });
    response.end(plain ? reply : JSON.stringify(reply));
  });
}

/** An MCP server of 2025, with sessions and resumable streams. `create` returns `{ server, cleanup }` for each. */
export async function startSessionServer(t, create) {
  const sessions = new Map();
  t.after(() => Promise.all([...sessions.values()].map(({ transport }) => transport.close())));
  const upstream = await recording(t, async (request, response, body) => {
    const id = request.headers["mcp-session-id"];
    if (id && !sessions.has(id)) return response.writeHead(404).end();
    const transport = sessions.get(id)?.transport ?? (await open());
    await transport.handleRequest(request, response, body);
  });
  async function open() {
    const { server, cleanup } = create();
    const transport = new StreamableHTTPServerTransport({
      sessionIdGenerator: randomUUID,
      eventStore: eventStore(),
      retryInterval: 100,
      onsessioninitialized: (id) => sessions.set(id, { server, transport }),
    });
    transport.onclose = () => {
      sessions.delete(transport.sessionId);
      cleanup?.(transport.sessionId);
    };
    await server.connect(transport);
    return transport;
  }
  return { ...upstream, sessions };
}

function eventStore() {
  const events = [];
  return {
    storeEvent: async (stream, message) => String(events.push({ stream, message })),
    async replayEventsAfter(lastId, { send }) {
      const { stream } = events[lastId - 1];
      for (let id = Number(lastId) + 1; id <= events.length; id++) {
        if (events[id - 1].stream === stream) await send(String(id), events[id - 1].message);
      }
      return stream;
    },
  };
}

/** The reference server. Its own launcher binds every interface, so only its MCP server is used. */
export const startEverything = (t) => startSessionServer(t, createEverything);

/** The reference server on the old HTTP+SSE transport. */
export async function startSseServer(t) {
  const transports = new Map();
  const closeStreams = () => Promise.all([...transports.values()].map((transport) => transport.close()));
  t.after(closeStreams);
  const upstream = await recording(t, async (request, response, body) => {
    if (request.method === "POST") {
      const transport = transports.get(request.url.split("sessionId=")[1]);
      return transport ? transport.handlePostMessage(request, response, body) : response.writeHead(404).end();
    }
    const [{ server, cleanup }, transport] = [createEverything(), new SSEServerTransport("/messages", response)];
    transports.set(transport.sessionId, transport);
    transport.onclose = () => transports.delete(transport.sessionId) && cleanup(transport.sessionId);
    await server.connect(transport);
  });
  return { ...upstream, url: `${upstream.origin}/sse`, closeStreams };
}

/** An MCP server that speaks 2026-07-28 alone. `create` gets the means to notify listeners, and returns a server. */
export function startStatelessServer(t, create) {
  const handler = createMcpHandler(() => create(handler.notify), { legacy: "reject" });
  t.after(() => handler.close());
  return recording(t, toNodeHandler(handler));
}

/** An MCP server without sessions that speaks every revision. */
export function startServerOfBothEras(t, create) {
  const handler = createMcpHandler(create);
  t.after(() => handler.close());
  return recording(t, toNodeHandler(handler));
}
