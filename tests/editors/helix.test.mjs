import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import { copyFileSync, mkdirSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { stripVTControlCharacters } from "node:util";

import { copyExample, repository, scratch, server } from "./support.mjs";

const path = [dirname(server), join(repository, "target/helix/bin"), process.env.PATH].join(delimiter);
const isInstalled = spawnSync("hx", ["--version"], { env: { PATH: path } }).status === 0;

test("Helix, with our set-up, shows a diagnostic and a hover", { skip: !isInstalled && "Helix is not installed" }, async (t) => {
  const home = scratch(t);
  // Helix does not escape the brackets in its URIs.
  const [folder, settings] = [join(home, "[app]"), join(home, ".config/helix")];
  [folder, settings].forEach((each) => mkdirSync(each, { recursive: true }));
  copyExample(folder);
  copyFileSync(join(repository, "editors/helix/languages.toml"), join(settings, "languages.toml"));
  const terminal = spawn("script", ["-qfc", "stty rows 50 cols 200; hx counter.c:11:5", "/dev/null"], {
    cwd: folder,
    env: { HOME: home, PATH: path, TERM: "xterm-256color" },
  });
  t.after(() => terminal.kill());
  let screen = "";
  terminal.stdout.on("data", (bytes) => (screen += bytes));
  // A terminal is sent only what changes, so spaces may be missing.
  const shows = (text) => stripVTControlCharacters(screen).replaceAll(" ", "").includes(text.replaceAll(" ", ""));
  const pressUntil = async (keys, text) => {
    for (let tries = 0; tries < 120 && !shows(text); tries++) {
      await setTimeout(500);
      terminal.stdin.write(keys);
    }
    assert.ok(shows(text), stripVTControlCharacters(screen));
  };
  await pressUntil("lh", "holding `stats_lock`");
  await pressUntil(" k", "Written by");
});
