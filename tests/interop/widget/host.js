// Runs in the browser: a chat host that calls a tool through the gateway and shows its widget.

import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { AppBridge, getToolUiResourceUri, PostMessageTransport } from "@modelcontextprotocol/ext-apps/app-bridge";

const INFO = { name: "interop-host", version: "1.0.0" };
// What MCP Apps allows a widget: what is inline, and the domains that it declares.
const csp = (domains) => `<meta http-equiv="Content-Security-Policy" content="default-src 'none';
  script-src 'unsafe-inline' ${domains}; style-src 'unsafe-inline' ${domains}; img-src data: ${domains}">`;

/** A test may replace `token` at any time. `bridges` holds the host's side of each widget shown over MCP Apps. */
const host = { token: undefined, bridges: [], showOverBridge, showOverOpenai };
window.host = host;

async function load(url, name, uriOf) {
  const client = new Client(INFO, { versionNegotiation: { mode: "auto" } });
  const authProvider = { token: async () => host.token };
  await client.connect(new StreamableHTTPClientTransport(new URL(url), { authProvider }));
  const tool = (await client.listTools()).tools.find((tool) => tool.name === name);
  const [{ text, _meta }] = (await client.readResource({ uri: uriOf(tool) })).contents;
  const result = await client.callTool({ name, arguments: {} });
  const frame = document.createElement("iframe");
  frame.sandbox = "allow-scripts";
  document.body.append(frame);
  const show = (head = "") => {
    frame.srcdoc = text.replace(
      "<head>",
      () => `<head>${csp(_meta?.ui?.csp?.resourceDomains?.join(" ") ?? "")}${head}`,
    );
  };
  return { client, result, frame, show };
}

async function showOverBridge({ url, tool, theme }) {
  const { client, result, frame, show } = await load(url, tool, getToolUiResourceUri);
  const bridge = new AppBridge(client, INFO, { serverTools: {} }, { hostContext: { theme } });
  host.bridges.push(bridge);
  bridge.onsizechange = ({ height }) => {
    frame.style.height = `${height}px`;
  };
  bridge.oninitialized = async () => {
    await bridge.sendToolInput({ arguments: {} });
    await bridge.sendToolResult(result);
  };
  await bridge.connect(new PostMessageTransport(frame.contentWindow, frame.contentWindow));
  show();
}

/** ChatGPT's side is not published, so this one is ours: the documented globals, and no bridge. */
async function showOverOpenai({ url, tool, theme }) {
  const { client, result, frame, show } = await load(url, tool, (tool) => tool._meta["openai/outputTemplate"]);
  window.addEventListener("message", async ({ source, data, ports: [reply] }) => {
    if (source !== frame.contentWindow || !reply) return;
    reply.postMessage(await client.callTool(data).catch(({ message }) => ({ failure: message })));
  });
  frame.style.height = "320px";
  const globals = JSON.stringify({ theme, toolOutput: result.structuredContent }).replaceAll("<", "\\u003c");
  show(`<script>(${installOpenai})(${globals})</script>`);
}

/** Runs inside the frame, before the widget. */
function installOpenai(globals) {
  const callTool = (name, args) =>
    new Promise((resolve, reject) => {
      const { port1, port2 } = new MessageChannel();
      port1.onmessage = ({ data }) => (data.failure ? reject(new Error(data.failure)) : resolve(data));
      window.parent.postMessage({ name, arguments: args }, "*", [port2]);
    });
  window.openai = { ...globals, callTool };
}
