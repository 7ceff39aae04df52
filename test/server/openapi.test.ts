// Schemathesis makes requests, valid and not, from the server's own OpenAPI document, and checks each
// answer against it.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { pythonWith } from "../support/languages.ts";
import { long } from "../support/long.ts";
import { fixture, kill } from "../support/project.ts";
import { serverEvents } from "./serving.ts";
import { keyOf, newSession, order, png, sharedShop } from "./shop.ts";

const shop = sharedShop({ unknownOutcomes: "wait" });
const python = long && pythonWith("schemathesis");
const seed = process.env.PROPS_SEED ?? "1";
const examples = process.env.PROPS_RUNS ?? "25";

/** Creates sessions that are new, have effects, wait for a person and hold a file, and some to delete. */
async function sessionsOf(caller, world) {
  const sessionAfter = async (prompt?) => {
    const path = await newSession(caller);
    if (prompt) await caller.post(`${path}/prompts`, prompt);
    return path.split("/").at(-1);
  };
  const id = await sessionAfter({ parts: [{ type: "file", data: png }] });
  const events = serverEvents(await caller.send("GET", `/v1/sessions/${id}/events?follow=false`));
  let file: object | undefined;
  for await (const { data } of events)
    if (data.files) file = { id, seq: String(data.seq), file: data.files[0].id };
  const prompts = [[["add"], ["charge"]], [["send"]], [["refund"]]].map((calls) => ({
    text: order(calls),
  }));
  const asking = await sessionAfter(prompts.at(-1));
  const [{ seq }] = (await caller.get(`/v1/sessions/${asking}/approvals`)).body.pending;
  const nth = world.runs.length + 1;
  const [unsure] = await Promise.all([
    sessionAfter({ text: order([["send", { hold: true }]]) }),
    world.run(nth).then(({ pid }) => kill(pid)),
  ]);
  const [unsettled] = (await caller.get(`/v1/sessions/${unsure}/settlements`)).body.unsettled;
  return {
    kept: await Promise.all([undefined, ...prompts].map(sessionAfter)),
    spare: await Promise.all(prompts.map(sessionAfter)),
    calls: { decide: [asking, seq], settle: [unsure, unsettled.seq] },
    file,
  };
}

test.runIf(python).for(["ann", "ops"])(
  "every answer to %s fits the OpenAPI document",
  { timeout: 600_000 },
  async (caller) => {
    const given = await shop();
    const { app, server } = given;
    const SESSIONS = JSON.stringify(await sessionsOf(given[caller], given.world));
    const logged = server.log.length;
    const args = [
      ...["-m", "schemathesis.cli", "run", `${server.url}/openapi.json`, "--checks=all"],
      ...[`--header=Authorization: Bearer ${keyOf(caller)}`, "--max-redirects=0"],
      ...[`--seed=${seed}`, `--max-examples=${examples}`, "--no-shrink", "--no-color"],
      ...["--continue-on-failure", "--suppress-health-check=all", "--request-timeout=60"],
    ];
    const hooks = { SCHEMATHESIS_HOOKS: fixture("schemathesis_hooks.py"), SESSIONS };
    const child = spawn(python.command, args, {
      cwd: app.folder,
      env: { ...python.env, ...hooks, NO_PROXY: "*" },
    });
    onTestFinished(() => void child.kill("SIGKILL"));
    const [[code], ...output] = await Promise.all([
      once(child, "close"),
      text(child.stdout),
      text(child.stderr),
    ]);
    expect.soft(code, output.join("")).toBe(0);

    // A run that met only refusals would prove little.
    const log = server.log.slice(logged);
    const served = new Set(log.filter(({ status }) => status < 300).map(({ route }) => route));
    const { paths } = (await server.as().get("/openapi.json")).body;
    const operations = Object.values(paths).flatMap(Object.values);
    const neverServed = operations.map((each) => each.operationId).filter((id) => !served.has(id));
    // Schemathesis cannot sign a webhook, so only that route's refusals are checked here.
    const forbidden = caller === "ops" ? [] : ["metrics", "settle", "undo"];
    expect.soft(neverServed.sort()).toEqual(["deliverWebhook", ...forbidden]);
    // A stream that fails has already answered 200, so only the log shows it.
    expect(log.filter(({ code }) => code === "internal")).toEqual([]);
    await app.expectVerified();
  },
);
