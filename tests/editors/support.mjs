import { copyFileSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const repository = fileURLToPath(new URL("../..", import.meta.url));
export const server = process.env.RACELENS_SERVER ?? join(repository, "target/debug/racelens");

export function scratch(test) {
  const folder = mkdtempSync(join(tmpdir(), "racelens-"));
  test.after(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));
  return folder;
}

export function copyExample(folder) {
  copyFileSync(join(repository, "examples/counter.c"), join(folder, "counter.c"));
}
