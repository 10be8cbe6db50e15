// Two replicas of the gateway behind a round robin.

import { randomBytes } from "node:crypto";
import { request as httpRequest } from "node:http";
import { pipeline } from "node:stream";
import { text } from "node:stream/consumers";
import { startGateway } from "./gateway.js";
import { listen } from "./loopback.js";

/** Each POST goes to the replica that did not get the last one. `posts` records `{ replica, body }` of each. */
export async function startReplicas(t, config) {
  const [replicas, posts] = [[], []];
  let others = 0;
  const origin = await listen(t, async (request, response) => {
    const body = await text(request).catch(() => "");
    const { method, rawHeaders: headers } = request;
    const replica = (method === "POST" ? posts.length : others++) % replicas.length;
    if (method === "POST") posts.push({ replica, body: JSON.parse(body) });
    const onward = httpRequest(replicas[replica].origin + request.url, { method, headers, agent: false }, (reply) => {
      response.writeHead(reply.statusCode, reply.rawHeaders).flushHeaders();
      pipeline(reply, response, () => {});
    });
    onward.on("error", () => response.destroy());
    response.on("close", () => onward.destroy());
    onward.end(body);
  });
  const env = { DOORWARD__SERVER__PUBLIC_URL: origin, DOORWARD__SERVER__SECRET: randomBytes(32).toString("hex") };
  replicas.push(await startGateway(t, config, { env }), await startGateway(t, config, { env }));
  return { url: `${origin}/mcp`, posts, audit: () => replicas.flatMap((replica) => replica.audit()) };
}
