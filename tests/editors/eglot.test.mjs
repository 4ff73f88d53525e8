import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { delimiter, dirname, join } from "node:path";
import { test } from "node:test";

import { copyExample, repository, scratch, server } from "./support.mjs";

test("Eglot, with our set-up, shows the diagnostics and a hover, and follows an edit", (t) => {
  const folder = scratch(t);
  copyExample(folder);
  const files = ["editors/emacs/racelens.el", "tests/editors/eglot.el"].flatMap((file) => ["--load", join(repository, file)]);
  const output = execFileSync("emacs", ["--batch", ...files], {
    cwd: folder,
    env: { ...process.env, HOME: folder, PATH: dirname(server) + delimiter + process.env.PATH },
    stdio: ["ignore", "pipe", "pipe"],
    timeout: 200_000,
  });
  const { before, hover, after } = JSON.parse(output);
  assert.deepEqual([before, after], [[11, 21], []]);
  assert.match(hover.contents.value, /Written by `?teller/);
});
