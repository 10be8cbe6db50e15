// An MCP server without sessions, on loopback. SIGTERM ends it at once, whatever calls are running.

const { json } = require("node:stream/consumers");

const tools = [{ name: "search", inputSchema: { type: "object" } }];
const about = { protocolVersion: "2025-11-25", capabilities: { tools: {} }, serverInfo: { name: "app", version: "1" } };

process.on("SIGTERM", () => process.exit());
require("node:http")
  .createServer(async (request, response) => {
    const { id, method, params } = await json(request).catch(() => ({}));
    if (id === undefined) return response.writeHead(request.method === "POST" ? 202 : 405).end();
    const results = {
      initialize: about,
      "tools/list": { tools },
      "tools/call": { content: [], structuredContent: request.headers },
    };
    const outcome = method in results ? { result: results[method] } : { error: { code: -32601, message: "Unknown" } };
    response.setHeader("content-type", "application/json");
    const seconds = params?.arguments?.seconds ?? 0;
    setTimeout(() => response.end(JSON.stringify({ jsonrpc: "2.0", id, ...outcome })), seconds * 1000);
  })
  .listen(3000, "127.0.0.1");
