import fc from "fast-check";
import { expect, test } from "vitest";
import { patternSchedules, schedules } from "../sessions/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { simulate, withTurns } from "../support/histories.ts";
import { checkProperty } from "../support/search.ts";

// Each message is classified, and checked for whether the record that it depends on is stored. A
// message of no known kind fails the property, so a new kind of message has to be added here.

const has = (entries, wanted) =>
  entries.some((entry) => Object.entries(wanted).every(([key, value]) => entry[key] === value));

/** These messages say who is connected and listening, which no record holds. */
const aboutLinks = /^(hello|welcome|register|subscribe|goodbye)$/;
/** These calls only read, or may be made and answered any number of times. */
const repeatable =
  /^(who|._(get|look|check)|logos:(join|leave|wake|dequeue|trial|settle|abort|ps|forget|assign|watch))$/;
const changingTools = /^._(add|put|ship|pay|ask|relay)$/;
const needsNoRecord = ["needs no record", true];

function checkBroadcast({ topic, data }, { session, log }) {
  if (session) return ["announcement", log().length >= data.position];
  // These need no record: the control channel of a child, a death, and the hint that a session was
  // removed.
  if (topic === "line" || topic === "logos:death" || data === null) return needsNoRecord;
  return undefined;
}

function checkCall({ id, name, args }, { sender, session, log, stored }) {
  if (sender.startsWith("client")) return needsNoRecord;
  if (session && /^(._|logos:model)/.test(name)) return ["call", has(log(), { call: id })];
  if (session && name === "logos:undo")
    return args.by
      ? ["undo", has(log(), { type: "undo.begin" }) || has(log(), { call: args.by })]
      : needsNoRecord;
  if (session && args.op === "collect")
    return ["notice", has(log(), { type: "message", call: args.call })];
  if (session && args.op === "cancel")
    return ["stop", has(log(), { type: "agent.result", call: args.request })];
  if (changingTools.test(name))
    return ["nested call", has(stored("plugin", sender), { type: "sent", call: id })];
  return repeatable.test(name) ? needsNoRecord : undefined;
}

function checkAnswer({ id, result }, { op, follow, calls }, log) {
  const since = log.findIndex(({ request }) => request === id);
  if (result?.waiting) return ["wait", log.length >= result.waiting];
  if (op === "collect" || (op === "decide" && calls.length === 0)) return needsNoRecord;
  if (op === "decide" && follow === false) return ["decision", since > 0];
  if (op === "prompt" || op === "decide")
    return ["answer", since > 0 && has(log.slice(since), { type: "turn.end" })];
  if (op === "resume" || op === "follow") return ["answer", has(log, { type: "turn.end" })];
  if (op === "send") return ["event", since > 0];
  if (op === "cancel") return ["cancel", since > 0];
  if (op === "undo")
    return result.undone.length > 0 ? ["report", has(log, { type: "undo.end" })] : needsNoRecord;
  return undefined;
}

function checkReply(reply, { sender, session, log, stored, calls }) {
  const { name, args } = calls.get(reply.id);
  // The invariants of the `sessions` property judge what a request that fails has done.
  if ("error" in reply) return needsNoRecord;
  if (session) return checkAnswer(reply, args, log());
  if (changingTools.test(name))
    return ["result", has(stored("plugin", sender), { type: "finished", call: reply.id })];
  if (name === "logos:undo" && args.call && reply.result.length === 0)
    return ["undone", has(stored("plugin", sender), { type: "undone", call: args.call })];
  if (/^logos:(un)?mount$/.test(name))
    return ["assembly", has(stored("assembly", "main"), { request: reply.id })];
  if (name === "logos:swap")
    return ["assembly", has(stored("assembly", "main"), { type: "swap", name: args.name })];
  if (name === "logos:remove") return ["removal", stored("session", args.session).length === 0];
  if (name === "logos:erase" || name === "logos:gc") {
    const gone = reply.result.erased ?? reply.result.removed;
    return gone.length === 0
      ? needsNoRecord
      : ["forgetting", stored("assembly", "removals").length > 0];
  }
  // The model's reply is recorded by the session that asked for it.
  return /^logos:(model|undo)$/.test(name) || repeatable.test(name) ? needsNoRecord : undefined;
}

/** Returns the session on whose behalf a worker sends a message, if it is on behalf of one. */
function sessionBehind({ type, id, topic, name, args, caller }, calls, disk) {
  const at = (address) => /^session:(.*)/.exec(address)?.[1];
  const sessions = [...disk.streams.keys()].flatMap((key) => /^session\/(.*)/.exec(key)?.[1] ?? []);
  const whose = (test) =>
    sessions.find((name) => disk.entries({ kind: "session", name }).some(test));
  if (type === "broadcast") return at(topic);
  if (type === "reply") return at(calls.get(id).name);
  if (type === "release") return whose((entry) => entry.id === caller);
  if (type !== "call") return undefined;
  if (name === "logos:undo") return args.span.session;
  if (!at(name)) return name === "logos:model" ? args.session : undefined;
  // A request to a session comes from the other end of an `agent` call.
  const call = args.request ?? args.call;
  const ends = sessions.filter((each) =>
    has(disk.entries({ kind: "session", name: each }), { call }),
  );
  const isCopy = (each) =>
    disk
      .entries({ kind: "session", name: each })
      .some(({ type }) => /^(forked|imported)$/.test(type));
  return (
    ends.find((each) => each !== at(name) && !isCopy(each)) ??
    ends.find((each) => each !== at(name))
  );
}

function checkMessage(message, sender, calls, disk) {
  const isWorker = sender.startsWith("worker:");
  const session = isWorker ? (sessionBehind(message, calls, disk) ?? message.session) : undefined;
  const stored = (kind, name) => disk.entries({ kind, name });
  const from = { sender, session, stored, calls, log: () => stored("session", session) };
  const { type } = message;
  if (type === "broadcast") return checkBroadcast(message, from);
  if (type === "call") return checkCall(message, from);
  if (type === "reply") return checkReply(message, from);
  if (type === "release" && session) return ["release", from.log().length >= message.upTo];
  // Progress may be lost, a cancel only asks a tool to stop, and other callers keep no record.
  return /^(progress|cancel|release)$/.test(type) || aboutLinks.test(type)
    ? needsNoRecord
    : undefined;
}

/**
 * Fails the run at the first message that comes before its record, and collects the kinds of the
 * others.
 */
function watch({ machine }, kinds) {
  const calls = new Map();
  machine.tap = (direction, { owner }, message) => {
    // The router only passes on what others sent, and says who is connected.
    if (direction !== "sent" || owner.id === "router") return;
    if (message.type === "call") calls.set(message.id, message);
    const [kind, stored] = checkMessage(message, owner.id, calls, machine.disk) ?? [];
    kinds.add(kind);
    const fault = kind ? "came before its record" : "is of no kind that this property knows";
    if (!stored)
      machine.fail(new Error(`This, from ${owner.id}, ${fault}: ${JSON.stringify(message)}`));
  };
}

test("nothing is announced, called, answered or released before its record is on the disk", () =>
  checkProperty(
    fc.asyncProperty(withTurns, async (schedule) => {
      const kinds = new Set();
      await simulate(schedule, (env) => watch(env, kinds));
      expect([...kinds]).toEqual(expect.arrayContaining(["call", "answer"]));
    }),
    15,
  ));

test("nor is a decision, a cancel, an undo, an event or a removal", () =>
  checkProperty(
    fc.asyncProperty(fc.oneof(schedules, schedules, patternSchedules), async (schedule) => {
      const env = new sim.SimEnvironment();
      watch(env, new Set());
      await sim.playSessions(env, schedule);
    }),
    40,
  ));

test("a message that the property does not know fails it", async () => {
  const env = new sim.SimEnvironment();
  watch(env, new Set());
  const publish = async () => {
    (await env.start({})).publish("news", 1);
    await env.wait(500);
  };
  await expect(env.run(publish)).rejects.toThrow(/no kind that this property knows/);
});
