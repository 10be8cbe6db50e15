// oidc-provider as an operator would set it up for MCP: open registration, PKCE, resource indicators.

import { generateKeyPairSync, randomUUID } from "node:crypto";
import Provider from "oidc-provider";
import { createMemoryAdapter } from "oidc-provider/lib/adapters/memory_adapter.js";
import { listen } from "./loopback.js";

export const INTROSPECTOR = { client_id: "gateway", client_secret: "s3cret with:odd+characters%" };
const API_SCOPES = ["items:read", "items:write", "admin"];
const HOUR = 3600;

const KEYS = [
  ["rsa", { modulusLength: 2048 }],
  ["ec", { namedCurve: "P-256" }],
  ["ec", { namedCurve: "P-384" }],
  ["ec", { namedCurve: "P-521" }],
  ["ed25519"],
].map(([type, options]) => generateKeyPairSync(type, options).privateKey.export({ format: "jwk" }));

/**
 * Starts the server. A test may change the result's fields at any time: `user` and `claims` (who signs in next),
 * `alg`, `format` and `lifetime` (of the next access token), and `down`. `grants` and `paths` record what it did.
 */
export async function startIdp(t, settings = {}) {
  const idp = {
    user: "user-1",
    claims: { email: "user-1@example.com" },
    alg: "RS256",
    format: "jwt",
    lifetime: HOUR,
    down: false,
    grants: [],
    paths: [],
    ...settings,
  };
  idp.origin = await listen(t, (request, response) => {
    idp.paths.push(new URL(request.url, idp.issuer).pathname);
    if (idp.down) response.writeHead(503).end();
    else if (request.url.startsWith("/interaction/")) approve(provider, idp.user, request, response);
    else serve(request, response);
  });
  // Where `settings` name an issuer, that is a proxy in front of `origin`.
  idp.issuer ??= idp.origin;
  const provider = new Provider(idp.issuer, configuration(idp));
  provider.proxy = idp.issuer !== idp.origin;
  const serve = provider.callback();
  provider.on("grant.success", ({ oidc }) => {
    idp.grants.push({ type: oidc.params.grant_type, clientAuth: oidc.client.clientAuthMethod });
  });
  idp.toml = `[providers.idp]\nkind = "oidc"\nissuer = "${idp.issuer}"\n`;
  return idp;
}

function configuration(idp) {
  return {
    // The default store, named so that it does not warn at each start.
    adapter: createMemoryAdapter(0),
    jwks: { keys: KEYS },
    cookies: { keys: [randomUUID()] },
    clients: [{ ...INTROSPECTOR, grant_types: [], response_types: [], redirect_uris: [] }],
    scopes: ["openid", "offline_access", ...API_SCOPES],
    pkce: { required: () => true },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub }) }),
    extraTokenClaims: () => idp.claims,
    issueRefreshToken: (_, client) => client.grantTypeAllowed("refresh_token"),
    expiresWithSession: () => false,
    // Clients register with the scopes of their first challenge, which would bar them from ever stepping up.
    extraClientMetadata: {
      properties: ["unscoped"],
      validator(_ctx, _key, _value, metadata) {
        metadata.scope = undefined;
      },
    },
    ttl: {
      AccessToken: () => idp.lifetime,
      ...Object.fromEntries(["Grant", "IdToken", "Interaction", "RefreshToken", "Session"].map((kind) => [kind, HOUR])),
    },
    features: {
      devInteractions: { enabled: false },
      registration: { enabled: true },
      revocation: { enabled: true, allowedPolicy: (_, client, token) => client.clientId === token.clientId },
      introspection: { enabled: true, allowedPolicy: (_, client) => client.clientId === INTROSPECTOR.client_id },
      resourceIndicators: {
        enabled: true,
        getResourceServerInfo: (_, resource) => ({
          audience: resource,
          scope: API_SCOPES.join(" "),
          accessTokenFormat: idp.format,
          jwt: { sign: { alg: idp.alg } },
        }),
      },
    },
  };
}

/** Stands in for the login and consent pages: `user` signs in and agrees to whatever was asked. */
async function approve(provider, user, request, response) {
  const { params } = await provider.interactionDetails(request, response);
  const grant = new provider.Grant({ accountId: user, clientId: params.client_id });
  grant.addOIDCScope(params.scope ?? "");
  if (params.resource) grant.addResourceScope(params.resource, params.scope ?? "");
  await provider.interactionFinished(request, response, {
    login: { accountId: user },
    consent: { grantId: await grant.save() },
  });
}
