import fc from "fast-check";
import { expect, test } from "vitest";
import { simulate, withTurns } from "./histories.ts";
import { holds } from "./search.ts";

const has = (entries, wanted) =>
  entries.some((entry) => Object.entries(wanted).every(([key, value]) => entry[key] === value));

/** For a message that must rest on a record: what kind it is, and whether that record is stored. */
function groundsOf(message, sender, calls, disk) {
  const [, session] = /^session:(.*)/.exec(sender) ?? [];
  const stored = (kind, name) => disk.entries({ kind, name });
  const { type, id, name, data, topic } = message;
  if (session && type === "broadcast" && topic === sender)
    return ["announcement", stored("session", session).length >= data.position];
  if (session && type === "call" && /^(._|logos:model)/.test(name))
    return ["call", has(stored("session", session), { call: id })];
  if (session && type === "release")
    return ["release", stored("session", session).length >= message.upTo];

  const asked = type === "reply" && "result" in message && calls.get(id);
  if (asked?.args?.op === "prompt") {
    const since = stored("session", session).findIndex(({ request }) => request === id);
    return [
      "answer",
      since > 0 && has(stored("session", session).slice(since), { type: "turn.end" }),
    ];
  }
  if (asked && /^._(add|put|ship|pay|relay)$/.test(asked.name))
    return ["result", has(stored("plugin", sender), { type: "finished", call: id })];
  if (asked && /^logos:(un)?mount$/.test(asked.name))
    return ["assembly", has(stored("assembly", "main"), { request: id })];
  return [];
}

test("nothing is announced, called, answered or released before its record is on the disk", () =>
  holds(
    fc.asyncProperty(withTurns, async (schedule) => {
      const [calls, kinds] = [new Map(), new Set()];
      await simulate(schedule, ({ machine }) => {
        machine.tap = (way, { owner }, message) => {
          if (way !== "sent" || owner.id === "router") return;
          if (message.type === "call") calls.set(message.id, message);
          const [kind, stored = true] = groundsOf(message, owner.id, calls, machine.disk);
          kinds.add(kind);
          if (!stored)
            machine.fail(new Error(`This came before its record: ${JSON.stringify(message)}`));
        };
      });
      expect([...kinds]).toEqual(expect.arrayContaining(["call", "answer"]));
    }),
    15,
  ));
