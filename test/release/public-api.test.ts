// Compares the code with the reports in api/, which a release promises to keep. After a change that
// only adds to them, run `npm run api`.
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { CompilerState, Extractor, ExtractorConfig } from "@microsoft/api-extractor";
import { afterAll, expect, test } from "vitest";
import { program } from "../../runtime/cli/commands.ts";
import { has } from "../support/languages.ts";
import { fixture, root } from "../support/project.ts";

const entries = {
  "logos-harness": join(root, "dist/runtime/index.d.ts"),
  testing: join(root, "dist/runtime/testing.d.ts"),
  server: join(root, "dist/runtime/server/index.d.ts"),
  client: join(root, "dist/runtime/http-client/index.d.ts"),
  formats: fixture("formats.d.ts"),
};

const scratch = mkdtempSync(join(tmpdir(), "logos-api-"));
afterAll(() => rmSync(scratch, { recursive: true }));

const configOf = (name) =>
  ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: join(root, "package.json"),
    configObject: {
      projectFolder: root,
      mainEntryPointFilePath: entries[name],
      newlineKind: "lf",
      compiler: {
        skipLibCheck: true,
        overrideTsconfig: {
          files: Object.values(entries),
          compilerOptions: {
            module: "nodenext",
            lib: ["es2023", "dom"],
            types: [],
            skipLibCheck: true,
          },
        },
      },
      apiReport: {
        enabled: true,
        includeForgottenExports: true,
        reportFileName: name,
        reportFolder: scratch,
        reportTempFolder: scratch,
      },
    },
  });

let compilerState;
function reportOn(name) {
  const config = configOf(name);
  compilerState ??= CompilerState.create(config, { additionalEntryPoints: Object.values(entries) });
  Extractor.invoke(config, {
    compilerState,
    localBuild: true,
    messageCallback: (message) => Object.assign(message, { handled: true }),
  });
  return readFileSync(join(scratch, `${name}.api.md`), "utf8");
}

/**
 * Returns a report's declarations, exports first. The config's types are left to logos.schema.json.
 */
function declarationsIn(report) {
  const all = /```ts\n(.*)```/s
    .exec(report)[1]
    .replace(/^ *\/\/.*\n/gm, "")
    .split(/\n{2,}/)
    .map((each) => each.trim())
    .filter((each) => each && !/^import |z\.Zod/.test(each));
  const exported = all.filter((each) => each.startsWith("export"));
  return `${[...new Set([...exported, ...all])].join("\n\n")}\n`;
}

test.for(["logos-harness", "testing", "server", "client"])(
  "the exports of %s are as reported, and each has a doc comment",
  async (name) => {
    const report = reportOn(name);
    await expect(declarationsIn(report)).toMatchFileSnapshot(`../../api/${name}.txt`);
    const exported = [...report.matchAll(/^\/\/ @public(.*)\nexport \w+ (\w+)/gm)];
    expect(exported.length).toBeGreaterThan(4);
    expect(exported.flatMap(([, remark, symbol]) => (remark ? symbol : []))).toEqual([]);
  },
);

const withoutComments = (report) => report.replace(/^ *\/\*\*.*?\*\/\n/gms, "");

test("all that is stored or sent is as reported", () =>
  expect(declarationsIn(withoutComments(reportOn("formats")))).toMatchFileSnapshot(
    "../../api/formats.txt",
  ));

test("the commands and their flags are as reported", () => {
  const lines = [program, ...program.commands].map((command) =>
    [
      command.name(),
      ...command.registeredArguments.map((each) =>
        (each.required ? "<_>" : "[_]").replace("_", each.name() + (each.variadic ? "..." : "")),
      ),
      ...command.options.map(({ flags }) => `[${flags}]`),
    ].join(" "),
  );
  return expect(`${lines.join("\n")}\n`).toMatchFileSnapshot("../../api/commands.txt");
});

test.runIf(has.python)("the Python client is as reported", () => {
  const env = { ...process.env, PYTHONPATH: join(root, "protocol/clients/python") };
  const listing = execFileSync("python3", [fixture("python-api.py")], { env, encoding: "utf8" });
  return expect(listing).toMatchFileSnapshot("../../api/python.txt");
});

test.runIf(has.go)("the Go client is as reported", () => {
  const cwd = join(root, "protocol/clients/go");
  const listing = execFileSync("go", ["doc", "-all"], { cwd, encoding: "utf8" });
  const declarations = listing.match(/^(package|func|type|const|var|[)}]|\t(?!\/\/)).*\n/gm);
  return expect(declarations.join("")).toMatchFileSnapshot("../../api/go.txt");
});
