import { expect, onTestFinished, test, vi } from "vitest";
import { openWriter, writeTurns } from "../../bench/store/stored-sessions.ts";
import { expectCheckpointsAgree } from "../../props/support/checkpoints.ts";
import { LogosError } from "../../protocol/errors.ts";
import { verify } from "../../store/admin/verify.ts";
import { encodeCheckpoint, readCheckpoint } from "../../store/session/checkpoint/format.ts";
import { emptySession, loadSession, loadWholeSession } from "../../store/session/load.ts";
import { recallRequest } from "../../store/session/requests/recall.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { sessionStream } from "../../store/stream/transcript.ts";
import { project } from "../support/project.ts";

const stream = sessionStream("s");

function newStore() {
  const transcript = new SqliteTranscript(project({}).home, "process");
  onTestFinished(() => transcript.close());
  return transcript;
}

async function entriesIn(transcript) {
  const entries = [];
  for await (const page of transcript.read(stream)) entries.push(...page);
  return entries;
}

/** Makes `change` see each writer that the store hands out. */
function onClaim(transcript, change) {
  const claim = transcript.claim.bind(transcript);
  return vi.spyOn(transcript, "claim").mockImplementation(async (claimed) => {
    const writer = await claim(claimed);
    change(writer);
    return writer;
  });
}

/** Loads the session, expects it to equal the replay, and returns how many entries that replayed. */
async function entriesReplayed(transcript) {
  const replayed = await emptySession("s").replay(transcript);
  const { state, checkpoint } = await loadWholeSession(transcript, "s");
  const whole = (each) => JSON.parse(JSON.stringify([each.save(), each.calls.projection.messages]));
  expect(whole(state)).toEqual(whole(replayed));
  return state.position - (checkpoint?.entry.seq ?? 0);
}

test("a checkpoint at any position of a session that is compacted gives the same state", async () => {
  const transcript = newStore();
  await writeTurns(transcript, "s", { entries: 150, roomBytes: 2500 });
  const entries = await entriesIn(transcript);
  expect(entries.filter(({ type }) => type === "compaction").length).toBeGreaterThan(1);
  await expectCheckpointsAgree("s", entries);
});

test("a long session has a short tail and a state of fixed size, for less than twice the writing", async () => {
  const transcript = newStore();
  let written = 0;
  onClaim(transcript, (writer) => {
    const [append, save] = [writer.append.bind(writer), writer.saveCheckpoint.bind(writer)];
    writer.append = (bodies, extras) => {
      written += JSON.stringify(extras?.attach ?? "").length;
      return append(bodies, extras);
    };
    writer.saveCheckpoint = (text) => {
      written += text.length;
      return save(text);
    };
  });
  await writeTurns(transcript, "s", { entries: 500, roomBytes: 20_000 });
  const stateChars = async () => {
    const { state } = await readCheckpoint(transcript, stream);
    const { promptsAt, ...fields } = state.fields;
    expect(promptsAt.length).toBeLessThanOrEqual(100);
    return JSON.stringify({ ...state, fields }).length;
  };
  const early = await stateChars();
  await writeTurns(transcript, "s", { entries: 5000, roomBytes: 20_000 });
  expect(await stateChars()).toBeLessThan(early + 100);
  expect((await transcript.checkpoint(stream)).length).toBeLessThan(early + 24_000);
  expect(JSON.stringify(await transcript.attachments(stream)).length).toBeLessThan(30_000);
  expect(await entriesReplayed(transcript)).toBeLessThan(200);
  expect(written).toBeLessThan(JSON.stringify(await entriesIn(transcript)).length);
  await verify(transcript, stream);

  const state = await loadSession(transcript, "s");
  const find = vi.spyOn(transcript, "find");
  const recall = async (request, origin) => {
    state.requests.keep(request);
    await recallRequest(transcript, state, request, { origin });
    return state.turnOf(request)?.text;
  };
  const last = await transcript.last(stream);
  expect(await recall("new:1", last)).toBeUndefined();
  expect(find).not.toHaveBeenCalled();
  expect(await recall("writer:2", await transcript.entry(stream, 3))).toBe("Turn 2 is done.");
  // This origin was read from an earlier session of the same name.
  expect(await recall("writer:3", { seq: last.seq, at: 1 })).toBe("Turn 3 is done.");
});

test("a missing, stale or damaged checkpoint costs one replay, and a wrong one fails verify", async () => {
  const transcript = newStore();
  await writeTurns(transcript, "s", { entries: 700 });
  const { seq: length } = await transcript.last(stream);
  const changed = (change) => async (writer) => {
    const checkpoint = await readCheckpoint(transcript, stream);
    change(checkpoint);
    await writer.saveCheckpoint(encodeCheckpoint(checkpoint));
  };
  const spoil = async (how) => {
    const writer = await transcript.claim(stream);
    await how(writer);
    await writer.close();
  };
  const ways = {
    missing: (writer) => writer.saveCheckpoint(""),
    edited: async (writer) =>
      writer.saveCheckpoint((await transcript.checkpoint(stream)).replace('"turnCount":', "$&1")),
    "of another version": changed((checkpoint) => (checkpoint.version = "0")),
    "of another session": changed((checkpoint) => (checkpoint.session = "t")),
    "of another past": changed(({ entry }) => (entry.at -= 1)),
    "past the end": changed(({ entry }) => (entry.seq = length + 1)),
    "without its messages": (writer) => writer.append([], { release: ["conversation/0"] }),
    "with other messages": (writer) => writer.append([], { attach: [["conversation/0", "[]"]] }),
  };
  for (const [name, how] of Object.entries(ways)) {
    await spoil(how);
    expect(await entriesReplayed(transcript), name).toBe(length);
    await verify(transcript, stream);
    await (await openWriter(transcript, "s")).close();
    expect(await entriesReplayed(transcript), name).toBe(0);
  }

  await spoil(changed(({ state }) => (state.fields.turnCount += 1)));
  await expect(verify(transcript, stream)).rejects.toThrow(/checkpoint of session "s" differs/);
});

test("a checkpoint that cannot be written is logged once, and fails nothing", async () => {
  const transcript = newStore();
  const logged = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => logged.mockRestore());
  const save = vi.fn().mockRejectedValue(new LogosError("storage_failed", "The disk is full."));
  const claim = onClaim(transcript, (writer) => (writer.saveCheckpoint = save));
  await writeTurns(transcript, "s", { entries: 500 });
  expect(save.mock.calls.length).toBeGreaterThan(1);
  expect(logged.mock.calls).toEqual([[expect.stringMatching(/"s" was not saved.*disk is full/)]]);
  claim.mockRestore();
  await writeTurns(transcript, "s", { entries: 520 });
  expect(await entriesReplayed(transcript)).toBeLessThan(100);
});
