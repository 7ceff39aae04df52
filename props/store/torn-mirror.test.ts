import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { readText } from "../../runtime/config/text-file.ts";
import { importMirror } from "../../store/admin/import.ts";
import { parseMirror } from "../../store/sqlite/mirror/parse-mirror.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { checkProperty } from "../support/search.ts";
import { jsonValue } from "../support/values.ts";
import { inScratchHome, stream } from "./scratch-store.ts";

/** Text that looks like the structure around it, as code and JSON in a result do. */
const lookalike = fc.string({ unit: fc.constantFrom(...'{}[]"\\,:#/ \né😀'), maxLength: 30 });
const value = fc.oneof(
  lookalike,
  jsonValue,
  jsonValue.map((each) => JSON.stringify(each)),
);
const commits = fc.array(fc.array(value, { minLength: 1, maxLength: 3 }), {
  minLength: 1,
  maxLength: 3,
});

test("a mirror that is cut at any byte after its header gives exactly its whole commits", () =>
  checkProperty(
    fc.asyncProperty(commits, fc.nat(), (batches, chosen) =>
      inScratchHome(async ({ home, mirror, rows }) => {
        const transcript = new SqliteTranscript(home, "process");
        const writer = await transcript.claim(stream);
        // A commit is whole once its last brace is there, with or without the line's end.
        const ends = [{ entries: 1, byte: readFileSync(mirror).length - 1 }];
        for (const batch of batches) {
          await writer.append(batch.map((each) => ({ type: "any", value: each })));
          ends.push({ entries: rows().length, byte: readFileSync(mirror).length - 1 });
        }
        await writer.close();
        const [bytes, lines] = [readFileSync(mirror), rows()];
        const wholeAt = (cut) => ends.findLast(({ byte }) => byte <= cut).entries;
        const first = ends[0].byte;
        for (let cut = first; cut <= bytes.length; cut += 1) {
          const text = new TextDecoder().decode(bytes.subarray(0, cut), { stream: true });
          const { entries } = parseMirror(text);
          if (entries.length !== wholeAt(cut)) expect.fail(`It is misread when cut at ${cut}.`);
        }

        const cut = first + (chosen % (bytes.length - first + 1));
        const torn = join(home, "torn.jsonl");
        writeFileSync(torn, bytes.subarray(0, cut));
        await importMirror(transcript, readText(torn, bytes.length), { name: "copy" });
        const { value: page } = await transcript.read({ ...stream, name: "copy" }, 1).next();
        expect(page.slice(0, -1)).toEqual(
          lines.slice(1, wholeAt(cut)).map((line) => JSON.parse(line)),
        );
      }),
    ),
    40,
  ));

// Nothing is timed. In quadratic time these would take hours, and a regular expression that keeps a
// place for each escape would overflow its stack.
test.for(['{"a":"b"},', "\\", "}", " "])(
  "a torn line of many megabytes of %j is left out",
  (unit) => {
    const header = '{"seq":1,"at":1,"epoch":1,"type":"stream"}\n';
    const line = JSON.stringify({ seq: 2, text: unit.repeat(8_000_000 / unit.length) });
    const { entries, droppedLines } = parseMirror(header + line.slice(0, -5));
    expect([entries.length, droppedLines]).toEqual([1, 1]);
  },
);
