import { expect, onTestFinished, test, vi } from "vitest";
import { writeShortSession, writeTurns } from "../../bench/store/stored-sessions.ts";
import { Listeners } from "../../protocol/async/listeners.ts";
import { listAllSessions, listSessions } from "../../runtime/client/session-list.ts";
import { History } from "../../runtime/inspector/history/history.ts";
import { sessionsView } from "../../runtime/inspector/views/sessions.ts";
import { forkSession } from "../../store/session/fork.ts";
import { createSubAgent } from "../../store/session/tree.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { WakeScheduler } from "../../supervision/sessions/wake-scheduler.ts";
import { failure, project } from "../support/project.ts";

const hourMs = 3_600_000;
const range = (length) => Array.from({ length }, (_, n) => n);
const idsOf = (rows) => rows.map(({ id }) => id);

function newStore() {
  const transcript = new SqliteTranscript(project({}).home, "process");
  onTestFinished(async () => {
    vi.useRealTimers();
    await transcript.close();
  });
  return transcript;
}

test("sessions are filtered and paged without being opened, and bad options are named", async () => {
  const transcript = newStore();
  vi.useFakeTimers({ toFake: ["Date"] });
  for (const n of range(7)) {
    // Pairs of sessions share a time, so that a page can end between them.
    vi.setSystemTime(1000 * (1 + Math.floor(n / 2)));
    await writeShortSession(transcript, `s${n}`, { text: n % 2 ? "My Café order" : "A refund" });
  }
  vi.setSystemTime(5000);
  await forkSession(transcript, { from: "s1", to: "copy" });
  const call = { session: "s0.a", call: "x:1", prompt: "Look it up" };
  await createSubAgent(transcript, call, { session: "s0", depth: 1 });
  expect(await transcript.index.outdated()).toEqual([]);

  const opened = vi.spyOn(transcript, "read");
  const pages = [];
  for (let cursor; pages.length === 0 || cursor; ) {
    const { sessions, next } = await listSessions(transcript, { parent: null, limit: 4, cursor });
    pages.push(idsOf(sessions).join(" "));
    cursor = next;
  }
  expect(pages).toEqual(["copy s6 s5 s4", "s3 s2 s1 s0"]);
  expect(opened).not.toHaveBeenCalled();

  const found = async (options) => idsOf((await listSessions(transcript, options)).sessions);
  expect(await found({ search: "cafe ord", before: 5000 })).toEqual(["s5", "s3", "s1"]);
  expect(await found({ since: new Date(2000), before: 3000 })).toEqual(["s3", "s2"]);
  expect(await found({ parent: "s0" })).toEqual(["s0.a"]);
  expect(await found({ state: ["unfinished", "held"] })).toEqual(["s0.a"]);
  expect(idsOf(await listAllSessions(transcript, { search: "refund" }))).toEqual([
    "s0",
    "s2",
    "s4",
    "s6",
  ]);

  const bad = { limit: 0, state: "busy", since: "today", search: "?!", cursor: "s3" };
  for (const [name, value] of Object.entries(bad)) {
    const { code, message } = await failure(listSessions(transcript, { [name]: value }));
    expect([code, message]).toEqual(["bad_usage", expect.stringContaining(`"${name}"`)]);
  }
});

test("far-off timers cost the supervisor one timer in all, and each wakes its session on time", async () => {
  const transcript = newStore();
  const start = Date.now();
  const wakesAt = (n) => start + hourMs * (1 + Math.floor(n / 100));
  await Promise.all(
    range(200).map((n) =>
      writeShortSession(transcript, `s${n}`, { text: "Hi", wakesAt: wakesAt(n) }),
    ),
  );
  await writeShortSession(transcript, "later", { text: "Hi" });
  const woken = [];
  const harnessEnds = new Listeners();
  const admission = {
    remover: { outcomes: new Listeners(), finishLast: async () => {} },
    hasHarnessOrRemoval: () => false,
    hasPassiveHarness: () => false,
    wake: async ({ session }) => void woken.push([session, Date.now()]),
  };
  const closing = new AbortController().signal;
  const deps = { closing, transcript, log: expect.unreachable };
  vi.useFakeTimers({ toFake: ["Date", "setTimeout", "clearTimeout"], now: start });
  const untilTimers = async (count) => {
    while (vi.getTimerCount() < count) await new Promise(setImmediate);
  };
  const reviewed = vi.spyOn(transcript, "last");
  new WakeScheduler(deps, admission, { ends: harnessEnds, adopted: async () => {} }).scanOnce();
  await untilTimers(1);
  expect(reviewed).not.toHaveBeenCalled();
  harnessEnds.fire("s150", {});
  await new Promise(setImmediate);

  for (const first of [0, 100]) {
    await vi.advanceTimersByTimeAsync(wakesAt(first) - 10_000 - Date.now());
    await untilTimers(100);
    expect(woken).toHaveLength(first);
    await vi.advanceTimersByTimeAsync(10_000);
    const expected = range(100).map((n) => [`s${first + n}`, wakesAt(first)]);
    expect(woken.slice(first).sort()).toEqual(expected.sort());
    // Of the 200 sessions, only those that are due have been read, and the one whose harness ended.
    expect(reviewed).toHaveBeenCalledTimes(first + 101);
  }
});

test("the visualizer lists and finds sessions from the index, and reads a long one only when it is opened", async () => {
  const transcript = newStore();
  await writeShortSession(transcript, "ancient", { text: "A zebra" });
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 1000 });
  await Promise.all(range(250).map((n) => writeShortSession(transcript, `s${n}`, { text: "Hi" })));
  vi.setSystemTime(Date.now() + 1000);
  await writeTurns(transcript, "long", { entries: 6000 });
  const read = vi.spyOn(transcript, "read");
  const history = new History(transcript);
  await history.refresh(true);
  const { rows, next } = await sessionsView(history, {}, Infinity);
  expect([rows.length, rows[0].id]).toEqual([200, "long"]);
  const older = await sessionsView(history, { after: next }, Infinity);
  expect([new Set(idsOf([...rows, ...older.rows])).size, older.next]).toEqual([252, undefined]);
  expect(new Set(rows.map(({ state }) => state))).toEqual(new Set(["idle"]));
  const reads = read.mock.calls.filter(([{ kind }]) => kind === "session");
  expect(new Set(reads.map(([{ name }]) => name)).size).toBe(50);
  expect(reads.filter(([{ name }, after]) => name === "long" && after < 5000)).toEqual([]);

  for (const search of ["zebra", "ncien"])
    expect(idsOf((await sessionsView(history, { search }, Infinity)).rows)).toEqual(["ancient"]);
  expect((await history.session("long")).conversation.at(Infinity)[0].seq).toBe(2);
});
