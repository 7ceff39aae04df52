import fc from "fast-check";
import { expect, test } from "vitest";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";
import { inScratchHome, stream } from "./scratch-store.ts";

/** A number is an append by the writer that many claims back. */
const moves = fc.array(fc.oneof(fc.constant("claim"), fc.nat(2)), { minLength: 2 });

async function expectOneWriter(transcript, sequence) {
  const writers = [await transcript.claim(stream)];
  const kept = [];
  for (const [n, move] of sequence.entries()) {
    if (move === "claim") writers.unshift(await transcript.claim(stream));
    const writer = writers[move];
    const outcome = await writer
      ?.append([{ type: "any", n }], { attach: [["last", n]] })
      .catch(({ code }) => code);
    if (move === 0) kept.push({ seq: kept.length + 2, epoch: writers.length, n });
    else if (writer) expect(outcome).toBe("fenced");
    expect(await writers[0].attachment("last")).toBe(kept.at(-1)?.n);
  }
  const entries = [];
  for await (const page of transcript.read(stream, 1)) entries.push(...page);
  expect(entries).toMatchObject(kept);
  await Promise.all(writers.map((writer) => writer.close()));
}

test("only the last writer to claim a stream can append to it, or change what is attached", () =>
  checkProperty(
    fc.asyncProperty(moves, (sequence) =>
      inScratchHome(({ home }) => expectOneWriter(new SqliteTranscript(home, "process"), sequence)),
    ),
    50,
  ));

test("the simulation's transcript keeps the same rule", () =>
  checkProperty(
    fc.asyncProperty(moves, (sequence) =>
      new sim.SimBus(1).run(() => expectOneWriter(new sim.MemoryTranscript(), sequence)),
    ),
    50,
  ));
