import { afterEach, expect, test, vi } from "vitest";
import { createClient } from "../../runtime/http-client/index.ts";

afterEach(() => void vi.useRealTimers());

/** Follows a stream that gives `broken` on each of 200 attempts, which take minutes, and then an event. */
async function firstEventAfter(broken: string) {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "Date"] });
  let attempts = 0;
  const fetch = async () => new Response(++attempts <= 200 ? broken : 'data: {"seq":3}\n\n');
  let outcome: unknown;
  createClient({ url: "", fetch })
    .session("s")
    .events()
    .next()
    .then(({ value }) => value)
    .catch(({ code }) => code)
    .then((value) => {
      outcome = value;
    });
  while (!outcome) await vi.advanceTimersByTimeAsync(1000);
  return outcome;
}

test("a quiet stream goes on for as long as some server accepts it", async () => {
  expect(await firstEventAfter(":\n\n")).toEqual({ seq: 3 });
});

test("a stream that keeps ending with an error gives up in time", async () => {
  const problem = JSON.stringify({ status: 503, code: "storage_failed", detail: "No." });
  expect(await firstEventAfter(`event: error\ndata: ${problem}\n\n`)).toBe("storage_failed");
});
