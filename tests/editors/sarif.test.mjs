import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { test } from "node:test";

import Ajv from "ajv";

import { copyExample, repository, scratch, server } from "./support.mjs";

const require = createRequire(import.meta.url);
const schema = require("@microsoft/jest-sarif/lib/schemas/sarif-2.1.0-rtm.5.json");

test("SARIF is valid against the 2.1.0 schema", (t) => {
  const folder = scratch(t);
  copyExample(folder);
  const broken = readFileSync(join(repository, "fixtures/syntax/broken-statement.c"), "utf8");
  writeFileSync(join(folder, "caf é [1].c"), `// racelens: allow(data-race) unused\n${broken}`);
  const validate = new Ajv({ schemaId: "id" }).addMetaSchema(require("ajv/lib/refs/json-schema-draft-04.json")).compile(schema);
  for (const [cwd, path] of [[folder, "."], [repository, folder], [repository, "fixtures"]]) {
    const log = JSON.parse(spawnSync(server, ["check", "--format", "sarif", path], { cwd, maxBuffer: Infinity }).stdout);
    assert.ok(log.runs[0].results.length > 2);
    assert.ok(validate(log), JSON.stringify(validate.errors));
    log.runs[0].results[0].level = "loud";
    assert.ok(!validate(log));
  }
});
