import { expect, test, vi } from "vitest";
import { SessionWriter } from "../../actors/harness/session-writer.ts";
import { modelContextOf } from "../../actors/harness/steps/model/model-context.ts";
import { RetainedAnswers } from "../../actors/model/retained-answers.ts";
import { scriptedModel } from "../../actors/model/scripted.ts";
import { ModelService } from "../../actors/model/service.ts";
import { SizedMap } from "../../protocol/async/sized-map.ts";
import { Projection } from "../../store/session/conversation/projection.ts";
import { loadWholeSession } from "../../store/session/load.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { sessionStream } from "../../store/stream/transcript.ts";
import { project } from "../support/project.ts";

test("a new session's call brings all that the model node needs, even with many tools", async () => {
  const transcript = new SqliteTranscript(project({}).home);
  const claimed = await transcript.claim(sessionStream("s"));
  const { state } = await loadWholeSession(transcript, "s");
  const writer = new SessionWriter(state, claimed, { publish() {} });
  const tools = [{ name: "long", description: "x".repeat(200_000), input: {} }];
  const { call: id, seq: position } = await writer.commit((batch) => {
    batch.add({ type: "prompt", request: "r:1", text: "Hello" });
    batch.add({ type: "step", event: "prompt", patch: [["=", [], { snapshot: {}, timers: {} }]] });
    batch.add({ type: "context", system: "", tools, resultChars: 10 });
    const digest = state.calls.projection.digest();
    return batch.add({ type: "model.request", call: batch.nextCallId(), digest });
  });
  const args = { session: "s", position, recent: writer.takeRecent(position) };
  await writer.close();

  const model = scriptedModel(({ prompt, tools }) => `${prompt} ${tools}`);
  const unreadable = {};
  const service = new ModelService(new Map([["", model]]), unreadable, { epoch: 0 }, undefined);
  const { result } = await service.answer({ id, args }, () => {});
  expect(result.parts).toEqual([{ type: "text", text: "Hello long" }]);
});

test("a release drops one caller's answers up to its position, and no others", () => {
  const answers = new RetainedAnswers();
  const ids = ["a:1", "a:2", "a:10", ...Array.from({ length: 4000 }, (_, n) => `c${n}:1`)];
  for (const id of ids) answers.add(id, { result: id });
  answers.release("a", 2);
  expect(ids.filter((id) => answers.get(id)?.result !== id)).toEqual(["a:1", "a:2"]);
});

test("a sized map drops its oldest items at either limit, but never the newest", () => {
  const onEvict = vi.fn();
  const map = new SizedMap({ items: 2, size: 10 }, onEvict);
  for (const key of ["a", "b", "a", "c"]) map.set(key, key, 4);
  expect(onEvict.mock.calls).toEqual([["b"]]);
  map.set("d", "d", 11);
  expect(["a", "b", "c", "d"].filter((key) => map.get(key))).toEqual(["d"]);
});

test("sessions share equal lists of tools, and notice a change to any part of the context", () => {
  const contextOf = (description, more) => {
    const capabilities = [{ name: "a", description }, { name: "b" }];
    const usual = { system: "s", resultChars: 1, limit: [], agentTools: [], always: [] };
    const catalog = { tools: () => capabilities, tool() {} };
    modelContextOf(catalog, usual);
    return modelContextOf(catalog, { ...usual, ...more });
  };
  const [one, other] = [new Projection(), new Projection()];
  one.setContext(contextOf("old"));
  const changes = [{ system: "t" }, { resultChars: 2 }, { schema: {} }, { tools: ["a"] }];
  for (const changed of [contextOf("new"), ...changes.map((more) => contextOf("old", more))]) {
    other.setContext(JSON.parse(JSON.stringify(contextOf("old"))));
    expect(other.context.tools).toBe(one.context.tools);
    expect([other.digest(), other.hasContext(contextOf("old"))]).toEqual([one.digest(), true]);
    expect(other.hasContext(changed)).toBe(false);
    other.setContext(changed);
    expect(other.digest()).not.toBe(one.digest());
  }
});
