// A server with the Events extension. Run as a program, it speaks stdio.

import { McpServer } from "@modelcontextprotocol/server";
import { EventsExtension } from "@modelcontextprotocol/server/ext/events";
import { serveStdio } from "@modelcontextprotocol/server/stdio";
import { z } from "zod";

const events = new EventsExtension();
const definition = { emitOnly: true, inputSchema: z.object({}), payloadSchema: z.object({ text: z.string() }) };
const handles = ["note.created", "audit.written"].map((name) => events.registerEvent(name, definition));

/** Its tool `emit` sends one event of each type. */
export function create() {
  const server = new McpServer({ name: "events", version: "1.0.0" }, { extensions: [events] });
  server.registerTool("emit", { inputSchema: z.object({ text: z.string() }) }, async (data) => {
    await Promise.all(handles.map((handle) => handle.emit({ data })));
    return { content: [] };
  });
  return server;
}

if (process.argv[1] === import.meta.filename) serveStdio(create, { legacy: "reject" });
