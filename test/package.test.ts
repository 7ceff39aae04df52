import { spawnSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative, sep } from "node:path";
import { expect, test } from "vitest";
import { fixture, root } from "./support/project.ts";

const layers = ["protocol", "store", "actors", "supervision", "runtime"];

test.for(layers)("%s imports only from itself and the folders above it", (layer) => {
  const files = readdirSync(join(root, layer), { recursive: true }).filter((f) =>
    f.endsWith(".ts"),
  );
  const imported = files.flatMap((name) => {
    const file = join(root, layer, name);
    const paths = readFileSync(file, "utf8").matchAll(/(?:from |import\()"(\.[^"]+)"/g);
    return [...paths].map(([, path]) => relative(root, join(dirname(file), path)).split(sep)[0]);
  });
  const allowed = layers.slice(0, layers.indexOf(layer) + 1);
  expect(imported).toContain(layer);
  expect(imported.filter((folder) => !allowed.includes(folder))).toEqual([]);
});

test("wrong arguments, state, steps and events do not compile, and right ones do", () => {
  const flags = "--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --types node";
  const tsc = join(root, "node_modules/.bin/tsc");
  const { status, stdout } = spawnSync(
    tsc,
    [...flags.split(" "), fixture("typed.ts"), fixture("typed-agent.ts")],
    {
      cwd: root,
      encoding: "utf8",
    },
  );
  expect({ status, stdout }).toEqual({ status: 0, stdout: "" });
});
