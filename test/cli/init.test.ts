import { existsSync } from "node:fs";
import { afterAll, expect, test } from "vitest";
import { apiKey, startModelServer, textReply } from "../support/model-server.ts";
import { expectFailure, project } from "../support/project.ts";
import { runInTerminal } from "../support/terminal.ts";

const server = await startModelServer();
afterAll(server.close);

const variables = Object.keys(process.env).filter((name) =>
  /^(ANTHROPIC|OPENAI|GEMINI|GOOGLE)_/.test(name),
);
const noKeys = Object.fromEntries(variables.map((name) => [name, ""]));
const modelOf = (app) => JSON.parse(app.read("logos.json")).model;

test("at a terminal, Enter takes the key that is set, and its gateway", async () => {
  const app = project();
  const env = {
    ...noKeys,
    ANTHROPIC_API_KEY: apiKey,
    ANTHROPIC_BASE_URL: server.model().baseUrl.replace(/v1$/, ""),
  };
  const answers = [
    ["ANTHROPIC_API_KEY", ""],
    ["Which model? [1]", "9\n"],
    ["Which model? [1]", "\n"],
  ];
  expect(await runInTerminal(app, ["init"], answers, env)).toBe(0);
  expect(app.read("logos.json")).not.toContain(apiKey);

  server.replyWith(textReply("Hello from afar.", "anthropic"));
  expect((await app.spawn(["run", "Hi"], { env }).done).stdout).toContain("Hello from afar.");
  expect(server.requests).toMatchObject([
    { url: "/v1/messages", headers: { "x-api-key": apiKey } },
  ]);
});

test("with no key, it offers a local server and says how to start it", async () => {
  const app = project();
  const answers = [
    ["Which model? [5]", "local\n"],
    ["ollama serve", ""],
  ];
  expect(await runInTerminal(app, ["init"], answers, noKeys)).toBe(0);
  expect(modelOf(app)).toMatchObject({ baseUrl: "http://127.0.0.1:11434/v1" });
});

test("with no terminal it asks nothing, and writes a live model only for --model", async () => {
  const [scripted, live, wrong] = [project(), project(), project()];
  await scripted.spawn(["init"], { env: { OPENAI_API_KEY: apiKey } }).done;
  expect(modelOf(scripted).provider).toBe("scripted");

  live.write(".env", "GOOGLE_API_KEY=abc");
  const env = Object.fromEntries(variables.map((name) => [name, undefined]));
  await live.spawn(["init", "--example", "refund", "--model", "google"], { env }).done;
  expect(modelOf(live)).toMatchObject({ provider: "google", apiKeyEnv: "GOOGLE_API_KEY" });

  expectFailure(await wrong.logos("init", "--model", "gpt"), 2, /one of anthropic, google, local/);
  expect(existsSync(wrong.path("logos.json"))).toBe(false);
});
