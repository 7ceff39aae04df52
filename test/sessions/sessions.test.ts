import { existsSync } from "node:fs";
import { expect, test } from "vitest";
import { outcomeText } from "../../store/session/conversation/tool-result-view.ts";
import { chartProject, go, hourMs, nextEvent } from "../support/chart.ts";
import { callsPrompt, expectFailure, failure, kill, makeCalls } from "../support/project.ts";

const builtIn = { agent: undefined };

test("queued prompts outlast their senders and a kill of everything, in order", async () => {
  const { world, app } = await chartProject(builtIn);
  await app.logos("up", "--detach");
  const first = app.spawn(["run", callsPrompt(["bump", { hold: true }]), "--session", "s"]);
  await world.run(1);
  const queue = async (name) => {
    const sender = app.spawn(["run", callsPrompt([name]), "--session", "s"]);
    await sender.waitForOutput("stderr", "queued");
    return sender;
  };
  const [second, withdrawn] = [await queue("send"), await queue("look")];
  await app.json("send", "s", JSON.stringify({ type: "prompt", text: callsPrompt(["put"]) }));
  withdrawn.child.kill("SIGINT");
  expectFailure(await withdrawn.done, 1, /cancelled/);
  for (const { child } of [first, second]) child.kill("SIGKILL");
  await app.killAll();

  await app.logos("up", "--detach");
  (await world.run(2)).release();
  await expect.poll(() => app.entries("s", "turn.end")).toHaveLength(3);
  expect(world.runs.map(({ tool }) => tool)).toEqual(["bump", "bump", "send", "put"]);
  await app.expectVerified();
});

test("events resume from any position with no gap or repeat, through kills", async () => {
  const { world, app } = await chartProject(builtIn);
  const logos = await app.start();
  const session = logos.session("s");
  const live = [];
  const following = (async () => {
    // Open a new iterator for every event.
    while (live.at(-1)?.type !== "end") {
      for await (const event of session.events({ after: live.at(-1)?.seq })) {
        live.push(event);
        break;
      }
    }
  })();
  const turn = makeCalls(session, ["send", { hold: true }], ["look"]);
  const sending = await world.run(1);
  for (const pid of [app.pidOf("router"), await app.harnessPid("s")]) await kill(pid);
  sending.release();
  await Promise.all([turn, following]);
  const types = live.map(({ type }) => type).filter((type) => type !== "text");
  expect(types).toEqual(["prompt", "call", "result", "call", "result", "reply", "end"]);

  const stop = new AbortController();
  const replayed = [];
  for await (const event of session.events({ signal: stop.signal })) {
    if (replayed.push(event) === live.length) stop.abort();
  }
  expect(replayed).toEqual(live);
  expect((await failure(nextEvent(session, "end", 9999))).code).toBe("bad_usage");
  const watching = failure(nextEvent(session, "never"));
  await session.remove();
  expect((await watching).code).toBe("unknown_session");
  const waiting = failure(nextEvent(session, "never"));
  await logos.close();
  expect((await waiting).code).toBe("not_running");
});

test("a fork shares the past, and neither repeats, stops nor undoes the original's calls", async () => {
  const { world, app } = await chartProject(builtIn);
  const logos = await app.start();
  const session = logos.session("s");
  await makeCalls(session, ["bump"]);
  const turn = makeCalls(session, ["send", { hold: true }]);
  const sending = await world.run(2);
  const fork = await session.fork({ as: "f" });
  expect((await makeCalls(fork, ["bump"])).results).toEqual(["2"]);
  sending.release();
  expect((await turn).results).toEqual(["send done"]);
  expect(await fork.undo()).toMatchObject({ undone: [{ tool: "bump" }], left: [] });
  expect(await logos.call("total")).toBe(1);

  const [{ seq }] = app.entries("s", "turn.end");
  expect(await app.json("fork", "s", "--at", `${seq - 1}`, "--as", "g")).toMatchObject({ at: seq });
  expect(app.entries("g", "prompt")).toHaveLength(1);
  expectFailure(await app.logos("fork", "s", "--as", "g"), 2, /already a session "g"/);
  expectFailure(await app.logos("fork", "s", "--at", "999"), 2, /runs from 1 to \d+/);
  expect(world.runs).toHaveLength(3);
  await app.expectVerified();
});

test("a fork's timer does not ring by itself", async () => {
  const { world, app, advanceClock, spawnWithClock } = await chartProject();
  await app.json("run", go("snoozing", { ms: hourMs }), "--session", "s");
  await app.json("fork", "s", "--as", "f");
  advanceClock(hourMs);
  await spawnWithClock("up", "--detach").done;
  await expect.poll(() => app.entries("s", "turn.end")).toHaveLength(2);
  await app.logos("down");
  expect(app.entries("f").at(-1).type).toBe("forked");
  expect(world.runs).toHaveLength(1);
});

test("`rm` spares a session that has work ahead, and a forced one does not come back", async () => {
  const { world, app } = await chartProject();
  const logos = await app.start();
  const turn = failure(logos.session("busy").prompt(go("sending", { hold: true })));
  await logos.session("timed").prompt(go("snoozing", { ms: 1e9 }));
  const sending = await world.run(1);
  for (const id of ["busy", "timed"]) {
    expectFailure(await app.logos("rm", id), 2, /work or a timer ahead/);
    await app.json("rm", id, "--force");
    expect(existsSync(app.mirrorFile(id))).toBe(false);
  }
  expect((await turn).code).toBe("unknown_session");
  sending.release();
  await logos.session("busy").prompt(go("saying"));
  await logos.close();
  expect(await app.json("rm", "busy")).toEqual({ removed: ["busy"] });
  expectFailure(await app.logos("rm", "busy"), 1, /There is no session "busy"/);
  expectFailure(await app.logos("rm", "../busy"), 2, /not a valid session id/);
  expect(world.runs).toHaveLength(1);
});

test("a queued prompt whose sender has gone begins when the sleeping turn ahead is cancelled", async () => {
  const { world, app } = await chartProject();
  const session = (await app.connect()).session("s");
  const first = failure(session.prompt(go("cooling", { ms: hourMs })));
  await nextEvent(session, "prompt");
  const sender = app.spawn(["run", go("sending"), "--session", "s"]);
  await sender.waitForOutput("stderr", "queued");
  sender.child.kill("SIGKILL");
  await app.waitForHarnessExit("s");
  await session.cancel();
  expect([(await first).code, (await world.run(1)).tool]).toEqual(["cancelled", "send"]);
});

test("a result with odd fields where MCP has text is shown, and not choked on", () => {
  const content = [{ type: "audio", uri: { toString: 1 }, mimeType: "audio/wav" }];
  expect(outcomeText({ result: { content } })).toBe("[audio/wav: binary data]");
});
