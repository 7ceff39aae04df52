import { readdirSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { type Entry, sessionStream } from "../../store/stream/transcript.ts";
import { checkProperty } from "../support/search.ts";
import { inScratchHome } from "./scratch-store.ts";

const large = ["a", "é"].map((char) => char.repeat(270_000));

/** The path at which a large value lies within an entry's field. */
const path = fc.array(fc.constantFrom(0, "k", "__proto__", "blobs"), { maxLength: 3 });
const step = fc.record({
  session: fc.constantFrom("a", "b", "c"),
  path,
  value: fc.nat(1),
  removes: fc.boolean(),
});

function nested(keys: (string | number)[], value: unknown): unknown {
  return keys.reduce((inner, key) => (key === 0 ? [inner, 1] : { [key]: inner, last: 1 }), value);
}

test("a large value reads back whole, and has one blob for as long as any entry holds it", () =>
  checkProperty(
    fc.asyncProperty(fc.array(step, { maxLength: 6 }), (steps) =>
      inScratchHome(async ({ home }) => {
        const transcript = new SqliteTranscript(home, "process");
        const written = new Map<string, { text: string; value: number }[]>();
        for (const { session, path, value, removes } of steps) {
          if (removes && written.delete(session)) await transcript.remove(sessionStream(session));
          else {
            const writer = await transcript.claim(sessionStream(session));
            const [entry] = await writer.append([{ type: "x", field: nested(path, large[value]) }]);
            await writer.close();
            written.set(session, [
              ...(written.get(session) ?? []),
              { text: JSON.stringify(entry), value },
            ]);
          }
          const values = new Set([...written.values()].flat().map((each) => each.value));
          expect(
            readdirSync(join(home, "blobs")).filter((name) => name !== "pending"),
          ).toHaveLength(values.size);
        }
        for (const [session, expected] of written) {
          const read: Entry[] = [];
          for await (const page of transcript.read(sessionStream(session), 1)) read.push(...page);
          expect(read.map((entry, n) => JSON.stringify(entry) === expected[n]?.text)).toEqual(
            expected.map(() => true),
          );
        }
        await transcript.close();
      }),
    ),
    12,
  ));
