// The user's browser during a sign-in, without a browser: redirects and cookies.

import assert from "node:assert/strict";

/** Follows an authorization URL up to its `redirect_uri`, and returns that last address without visiting it. */
export async function followSignIn(authorizationUrl, { mayBeRefused = false } = {}) {
  let url = new URL(authorizationUrl);
  const callback = url.searchParams.get("redirect_uri");
  const cookies = new Map();
  for (let hops = 0; !url.href.startsWith(callback); hops++) {
    // WorkOS's emulator calls itself localhost whatever it is bound to.
    if (url.hostname === "localhost") url.hostname = "127.0.0.1";
    assert.equal(url.hostname, "127.0.0.1", "a sign-in must stay on loopback");
    assert.ok(hops < 10, "too many redirects");
    const response = await fetch(url, { redirect: "manual", headers: { cookie: [...cookies.values()].join("; ") } });
    for (const line of response.headers.getSetCookie()) cookies.set(line.split("=")[0], line.split(";")[0]);
    const page = await response.text();
    assert.ok(response.headers.has("location"), `the sign-in stopped with ${response.status} at ${url}: ${page}`);
    url = new URL(response.headers.get("location"), url);
  }
  assert.ok(mayBeRefused || url.searchParams.has("code"), `the sign-in was refused: ${url}`);
  return url;
}
