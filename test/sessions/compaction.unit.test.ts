import { describe, expect, test } from "vitest";
import { planShortening, planSummary } from "../../actors/harness/steps/model/compaction.ts";
import type { Projection } from "../../store/session/conversation/projection.ts";

/** The bytes that the model's window holds. A summary reads 3,000 of them, and 1,000 stay whole. */
const room = 4000;

/** Returns a conversation of messages with these roles, each of which takes `bytes`. */
function conversation(roles: string, bytes: number) {
  const messages = roles.split(" ").map((role) => ({ role }));
  return { messages, sizes: messages.map(() => bytes) } as Projection;
}

const rounds = (count) => `user${" assistant tool".repeat(count)}`;

describe("a summary", () => {
  test("replaces the oldest messages, and leaves the newest whole", () => {
    expect(planSummary(conversation(rounds(6), 250), room)).toEqual({ upTo: 9, chars: 3000 });
  });

  test("never parts a reply from its results, or covers results that the model has not seen", () => {
    for (let bytes = 200; bytes <= 5000; bytes += 50) {
      const projection = conversation(rounds(10), bytes);
      const { upTo } = planSummary(projection, room);
      expect(projection.messages[upTo].role, `${bytes} bytes each`).toBe("assistant");
    }
  });

  test("covers no more than one request can hold", () => {
    expect(planSummary(conversation(rounds(100), 250), room).upTo).toBe(11);
  });

  test("is not made of only an earlier summary and the current prompt", () => {
    expect(planSummary(conversation("notice user assistant tool", 2000), room)).toBeUndefined();
  });
});

describe("a shortening", () => {
  const withResults = (...texts) =>
    ({ messages: [{ role: "tool", results: texts.map((text) => ({ text })) }] }) as Projection;

  test("shares the room among the newest results, and counts their bytes", () => {
    const long = "x".repeat(5000);
    expect(planShortening(withResults(long), room)).toBe(1600);
    expect(planShortening(withResults(long, long), room)).toBe(800);
    expect(planShortening(withResults("é".repeat(5000)), room)).toBe(800);
  });

  test("is not made if the results fit, or if the last message is no result", () => {
    expect(planShortening(withResults("x".repeat(1600)), room)).toBeUndefined();
    expect(planShortening(conversation("user", 9000), room)).toBeUndefined();
  });
});
