import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { delimiter, dirname, join } from "node:path";
import { test } from "node:test";

import { copyExample, repository, scratch, server } from "./support.mjs";

test("Neovim, with our set-up, shows the diagnostics and a hover", (t) => {
  const folder = scratch(t);
  copyExample(folder);
  const setUp = `luafile ${join(repository, "editors/neovim/racelens.lua")}`;
  const script = `luafile ${join(repository, "tests/editors/neovim.lua")}`;
  const output = execFileSync("nvim", ["--headless", "-u", "NONE", "-i", "NONE", "-n", "--cmd", setUp, "counter.c", "-c", script], {
    cwd: folder,
    env: { ...process.env, HOME: folder, PATH: dirname(server) + delimiter + process.env.PATH },
    timeout: 150_000,
  });
  const { diagnostics, hover } = JSON.parse(output);
  assert.deepEqual(
    diagnostics.map(({ lnum, col, source }) => [lnum, col, source]),
    [[10, 4, "racelens"], [20, 26, "racelens"]],
  );
  assert.match(hover.contents.value, /Written by `teller`/);
});
