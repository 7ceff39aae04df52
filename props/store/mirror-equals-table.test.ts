import {
  appendFileSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { checkProperty } from "../support/search.ts";
import { jsonValue } from "../support/values.ts";
import { inScratchHome, stream } from "./scratch-store.ts";

/** The next writer repairs what a kill leaves. A person's edit needs `verify`. */
const damage = {
  none() {},
  lost: (file) => rmSync(file),
  torn: (file, at) => truncateSync(file, at % statSync(file).size),
  longer: (file) => appendFileSync(file, '{"seq":'),
  edited(file, at) {
    const bytes = readFileSync(file);
    bytes[at % bytes.length] ^= 1;
    writeFileSync(file, bytes);
  },
};

const round = fc.record({
  harm: fc.constantFrom(...Object.keys(damage)),
  at: fc.nat(),
  values: fc.array(jsonValue, { minLength: 1, maxLength: 3 }),
});

test("after any appends and any damage, the mirror is the table, one entry to a line", () =>
  checkProperty(
    fc.asyncProperty(fc.array(round, { minLength: 1, maxLength: 5 }), (rounds) =>
      inScratchHome(async ({ home, mirror, rows }) => {
        const transcript = new SqliteTranscript(home, "process");
        let writer = await transcript.claim(stream);
        for (const { harm, at, values } of rounds) {
          damage[harm](mirror, at);
          if (harm === "edited") await transcript.repair(stream);
          else if (harm === "longer" || at % 2) {
            await writer.close();
            writer = await transcript.claim(stream);
          }
          await writer.append(values.map((value) => ({ type: "any", value })));
          const lines = readFileSync(mirror, "utf8").split(/[\n\r\u0085\u2028\u2029]/);
          expect(lines).toEqual([...rows(), ""]);
        }
        await writer.close();
        expect(
          rows()
            .slice(1)
            .map((line) => JSON.parse(line).value),
        ).toEqual(rounds.flatMap(({ values }) => values));
      }),
    ),
    50,
  ));
