// Every link between the project's pages leads to a file, and to a heading in it.

import assert from "node:assert/strict";
import { existsSync, globSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { REPOSITORY } from "./rig/gateway.js";

const prose = (file) => readFileSync(file, "utf8").replace(/^```.*?^```/gms, "");

/** As GitHub names them. */
function anchors(file) {
  const headings = prose(file).match(/(?<=^#+ ).*/gm);
  return headings.map((heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-"),
  );
}

test("the manual's links lead somewhere", () => {
  const pages = globSync(["README.md", "docs/**/*.md", "{examples,helm}/*/README.md"], { cwd: REPOSITORY });
  assert.ok(pages.includes("docs/configuration.md"));
  const broken = [];
  for (const page of pages) {
    const source = join(REPOSITORY, page);
    for (const [link] of prose(source).matchAll(/(?<=\]\()[^)]+|(?<=^\[[\w-]+\]: )\S+/gm)) {
      if (link.startsWith("https://")) continue;
      const [path, anchor] = link.split("#");
      const target = path ? join(dirname(source), path) : source;
      if (!existsSync(target) || (anchor && !anchors(target).includes(anchor))) broken.push(`${page}: ${link}`);
    }
  }
  assert.deepEqual(broken, []);
});
