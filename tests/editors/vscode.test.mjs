// Drives a real VS Code, as code-server in Chromium. With RACELENS_SCREENSHOT set, it saves the README's picture there.
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { appendFileSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { test } from "node:test";

import { chromium } from "playwright-core";

import { copyExample, repository, scratch, server } from "./support.mjs";

const settings = {
  "telemetry.telemetryLevel": "off",
  "update.mode": "none",
  "extensions.autoCheckUpdates": false,
  "workbench.enableExperiments": false,
  "workbench.startupEditor": "none",
  "workbench.colorTheme": "Default Dark Modern",
  "json.schemaDownload.enable": false,
  "editor.minimap.enabled": false,
  "editor.hover.above": false,
  "editor.stickyScroll.enabled": false,
  "files.autoSave": "off",
};

async function startCodeServer(home) {
  const entry = execFileSync(join(repository, "tests/editors/install-code-server"), { encoding: "utf8" }).trim();
  const vsix = join(home, "racelens.vsix");
  execFileSync(process.execPath, [join(repository, "editors/vscode/build.mjs"), "--server", server, "--out", vsix]);
  mkdirSync(join(home, "data/User"), { recursive: true });
  writeFileSync(join(home, "data/User/settings.json"), JSON.stringify(settings));
  writeFileSync(join(home, "config.yaml"), "auth: none\ncert: false\n");
  const env = { PATH: process.env.PATH, HOME: home, EXTENSIONS_GALLERY: "{}" };
  const common = [entry, "--config", join(home, "config.yaml"), "--disable-telemetry", "--disable-update-check"];
  common.push("--user-data-dir", join(home, "data"), "--extensions-dir", join(home, "extensions"));
  execFileSync(process.execPath, [...common, "--install-extension", vsix], { env });
  const serving = ["--bind-addr", "127.0.0.1:0", "--disable-workspace-trust", "--disable-proxy", "--ignore-last-opened"];
  const child = spawn(process.execPath, [...common, ...serving], { env, detached: true, stdio: ["ignore", "pipe", "inherit"] });
  for await (const line of createInterface(child.stdout)) {
    const url = /listening on (http:\/\/127\.0\.0\.1:\d+)/.exec(line)?.[1];
    if (url) {
      child.stdout.resume();
      return { child, url };
    }
  }
  throw new Error("code-server did not start");
}

async function drive(page, project) {
  const editor = page.locator('.monaco-editor[data-uri$="counter.c"]');
  const squiggles = editor.locator(".squiggly-error");
  const status = (text) => page.locator(".statusbar-item", { hasText: text });
  const picked = (text) => page.locator(".quick-input-list .monaco-list-row", { hasText: text }).first();
  const row = (text) => page.locator('.pane:has(.pane-header:has-text("Threads and shared data")) .monaco-list-row', { hasText: text });

  await page.locator('.explorer-folders-view .monaco-list-row[aria-label="counter.c"]').dblclick();
  await squiggles.nth(1).waitFor();
  await editor.locator(".codelens-decoration", { hasText: "thread entry: 2 starts, from main" }).waitFor();

  await page.locator(".pane-header", { hasText: "bank" }).click({ position: { x: 10, y: 10 } });
  await page.locator(".pane-header", { hasText: "Threads and shared data" }).click();
  await row("teller").nth(1).waitFor();
  await row("confirmed race").click();
  await status("Ln 21, Col 33").waitFor();

  // A lens becomes a link only once its editor has the focus.
  await editor.locator(".view-line", { hasText: "return 0" }).click();
  await editor.locator(".codelens-decoration a", { hasText: "show the schedule" }).click();
  const table = page.frameLocator("iframe.webview").frameLocator("#active-frame").locator("table");
  await table.locator("tr", { hasText: "locks stats_lock" }).click();
  assert.deepEqual(await table.locator("th").allInnerTexts(), ["main", "teller"]);
  await status("Ln 10, Col").waitFor();

  const boxes = await Promise.all((await squiggles.all()).map((squiggle) => squiggle.boundingBox()));
  const read = boxes.reduce((a, b) => (a.y > b.y ? a : b));
  const middle = [read.x + read.width / 2, read.y + read.height / 2];
  await page.mouse.move(...middle, { steps: 4 });
  const hover = page.locator(".monaco-hover:visible", { hasText: "Written by" });
  assert.match(await hover.innerText(), /is read here without `stats_lock`[^]*Written by teller \(several threads\)/);
  if (process.env.RACELENS_SCREENSHOT) {
    await hover.getByRole("button", { name: "Quick Fix" }).waitFor();
    await page.screenshot({ path: process.env.RACELENS_SCREENSHOT });
  }

  await page.mouse.click(...middle);
  await page.keyboard.press("Escape");
  await page.locator('.lightBulbWidget, [class*="codicon-gutter-lightbulb"]').first().waitFor();
  await page.keyboard.press("Control+.");
  assert.match(await page.locator(".action-widget .monaco-list-row.focused").innerText(), /Hold `?stats_lock`? around this read/);
  await page.keyboard.press("Enter");
  await squiggles.first().waitFor({ state: "detached" });
  await row("guarded by stats_lock").waitFor();
  await page.keyboard.press("Control+s");
  await page.locator(".tab.dirty").waitFor({ state: "detached" });
  assert.match(readFileSync(join(project, "counter.c"), "utf8"), /lock\(&stats_lock\);\n {2}long current_served = served;\n {2}pthread_mutex_unlock/);

  await status("racelens: c11").click();
  await picked("tso").click();
  await status("racelens: tso").waitFor();

  appendFileSync(join(project, "counter.c"), '#include "absent.h"\n');
  await status("1 gap").click();
  await picked("can't find `absent.h`").click();
  await status("Ln 30").waitFor();

  await page.keyboard.press("F1");
  await page.keyboard.type("racelens: Restart");
  await picked("Restart the server").click();
  await editor.click();
  await page.keyboard.press("Control+End");
  await page.keyboard.insertText('#include "other.h"');
  await status("2 gaps").waitFor();
}

test("VS Code shows a race, explains it, and fixes it", { timeout: 900_000 }, async (t) => {
  const home = scratch(t);
  const project = join(home, "bank");
  mkdirSync(project);
  copyExample(project);
  const { child, url } = await startCodeServer(home);
  let browser;
  try {
    browser = await chromium.launch({
      executablePath: process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim(),
      args: ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
    });
    const page = await browser.newPage({ viewport: { width: 1440, height: 760 } });
    page.setDefaultTimeout(60_000);
    await page.goto(`${url}/?folder=${encodeURIComponent(project)}`);
    await drive(page, project).catch(async (error) => {
      await page.screenshot({ path: join(repository, "target/vscode-failure.png") });
      throw error;
    });
  } finally {
    await browser?.close();
    process.kill(-child.pid);
    await once(child, "exit");
  }
});
