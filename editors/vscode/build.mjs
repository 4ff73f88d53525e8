// Builds racelens.vsix at the repository's root, with the server inside. `--server FILE` packs that one instead.
import { execFileSync } from "node:child_process";
import { chmodSync, copyFileSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";

import { createVSIX } from "@vscode/vsce";
import { build } from "esbuild";

const here = dirname(fileURLToPath(import.meta.url));
const root = join(here, "..", "..");
const { values } = parseArgs({ options: { server: { type: "string" }, out: { type: "string" } } });

/** @returns {string} the path of the release binary */
function buildServer() {
  const command = ["build", "--release", "--locked", "--message-format=json-render-diagnostics"];
  const output = execFileSync("cargo", command, { cwd: root, encoding: "utf8", stdio: ["ignore", "pipe", "inherit"], maxBuffer: Infinity });
  return output.trim().split("\n").map((line) => JSON.parse(line).executable).findLast(Boolean);
}

const server = join(here, "bin", process.platform === "win32" ? "racelens.exe" : "racelens");
mkdirSync(dirname(server), { recursive: true });
copyFileSync(values.server ?? buildServer(), server);
chmodSync(server, 0o755);
const licences = ["LICENSE-MIT", "LICENSE-APACHE"].map((name) => readFileSync(join(root, name), "utf8"));
writeFileSync(join(here, "LICENSE"), ["Licensed under either of these, at your option.\n", ...licences].join("\n"));

await build({
  entryPoints: [join(here, "src", "extension.ts")],
  outfile: join(here, "dist", "extension.js"),
  bundle: true,
  external: ["vscode"],
  platform: "node",
  target: "node18",
});
await createVSIX({
  cwd: here,
  packagePath: resolve(values.out ?? join(root, "racelens.vsix")),
  target: `${process.platform}-${process.arch}`,
  dependencies: false,
  allowMissingRepository: true,
});
