import { expect, test } from "vitest";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { callingModel, project } from "../support/project.ts";

test("the end of a turn that is cancelled while on hold says when the session's timer is due", async () => {
  const agent = `import { defineAgent } from "logos-harness";
    import { createMachine } from "xstate";
    export default defineAgent({ machine: createMachine({ initial: "idle", states: {
      idle: { tags: "idle", on: { prompt: "busy" }, after: { 3600000: "rang" } },
      busy: { on: { go: "idle" } },
      rang: {},
    } }) });`;
  const app = project({ model: callingModel, agent: "agent.ts" }, { "agent.ts": agent });
  const logos = await app.start();
  void logos
    .session("s")
    .prompt("Go")
    .catch(() => {});
  await expect.poll(async () => (await logos.sessions()).sessions[0]?.state).toBe("waiting");
  await logos.close();
  const transcript = new SqliteTranscript(app.home);
  const writer = await transcript.claim({ kind: "session", name: "s" });
  await writer.append([{ type: "imported", id: "again", restored: true }]);
  await writer.close();
  await transcript.close();

  expect((await app.logos("cancel", "s")).code).toBe(0);
  // The supervisor sets a session's timer from this entry alone.
  expect(app.entries("s", "turn.end")[0].wakesAt).toBeGreaterThan(Date.now());
});
