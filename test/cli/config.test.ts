import { readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { Validator } from "@cfworker/json-schema";
import { expect, test } from "vitest";
import { server, textOf } from "../support/mcp.ts";
import { expectFailure, project, root } from "../support/project.ts";

const { command, args } = server();
const editors = {
  "claude_desktop_config.json": {
    globalShortcut: "",
    preferences: { menuBarEnabled: false },
    mcpServers: {
      "My Tools": { command, args: [...args, "~/x"], env: { KEY: "${KEY}", PORT: 80 } },
    },
  },
  ".cursor/mcp.json": {
    mcpServers: {
      "My Tools": {
        command,
        args: [...args, "${userHome}${/}x"],
        env: { KEY: "${env:KEY}", PORT: "${PORT:-80}" },
        autoApprove: [],
        icon: "",
      },
    },
  },
  ".vscode/mcp.json": {
    inputs: [
      { type: "promptString", id: "key", password: true },
      { id: "the-port", default: "80" },
    ],
    servers: {
      "My Tools": {
        type: "stdio",
        command,
        args: [...args, "${userHome}/x"],
        env: { PORT: "${input:the-port}", KEY: "${input:key}" },
        dev: {},
      },
    },
  },
};

test.for(Object.keys(editors))("%s is used as it is", async (file) => {
  const app = project(undefined, {
    [file]: JSON.stringify(editors[file]),
    ".env": "KEY=hunter2\nUNUSED=1",
  });
  const { cwd, env, flaws } = JSON.parse(
    textOf(await app.json("--config", file, "call", "My-Tools__about")),
  );
  expect([cwd, env.KEY, env.PORT, env.UNUSED, flaws]).toEqual([
    app.folder,
    "hunter2",
    "80",
    undefined,
    [join(homedir(), "x")],
  ]);
});

test("the JSON Schema that is shipped is the config's, and judges a config as Logos does", async () => {
  const shipped = JSON.parse(readFileSync(join(root, "logos.schema.json"), "utf8"));
  expect(JSON.parse((await project().logos("schema")).stdout), "npm run schema").toEqual(shipped);
  const valid = (config) => new Validator(shipped, "7").validate(config).valid;
  expect(valid(JSON.parse(readFileSync(join(root, "examples/starter/logos.json"), "utf8")))).toBe(
    true,
  );
  expect(valid({ mcpServers: { a: server({ tools: { "*": { approval: true } } }) } })).toBe(true);
  expect(valid({ mcpServers: { a: { comand: "x" } } })).toBe(false);
});

test("`logos mcp` among its own servers is refused, and does not hang", async () => {
  const self = { command, args: [join(root, "dist/programs/logos.cjs"), "mcp"] };
  const app = project({ mcpServers: { self } });
  expectFailure(await app.logos("call", "nothing"), 1, /among the servers of its own config/);
});
