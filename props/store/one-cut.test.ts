import { join } from "node:path";
import Database from "better-sqlite3";
import fc from "fast-check";
import { expect, test } from "vitest";
import { FileAtCut, takeCut } from "../../store/backup/cut.ts";
import { checkProperty } from "../support/search.ts";
import { inScratchHome } from "./scratch-store.ts";

const files = 3;

/** For each step of the cut in turn, the files that get a commit just before it. */
const commits = fc.array(fc.array(fc.nat(files - 1), { maxLength: 3 }), { maxLength: 30 });

test("a cut holds exactly the commits that were made before one instant", () =>
  checkProperty(
    fc.asyncProperty(commits, (steps) =>
      inScratchHome(async ({ home }) => {
        const writers = Array.from({ length: files }, (_, n) =>
          new Database(join(home, `${n}`)).exec(
            "PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL; CREATE TABLE commits (nth)",
          ),
        );
        const pending = [...steps];
        let made = 0;
        const commitNext = (): void => {
          for (const n of pending.shift() ?? [])
            writers[n]?.exec(`INSERT INTO commits VALUES (${made++})`);
        };
        class Disturbed extends FileAtCut {
          override take(): void {
            commitNext();
            super.take();
          }
          override isCurrent(): boolean {
            commitNext();
            return super.isCurrent();
          }
        }
        const snapshots = writers.map(({ name }) => new Disturbed(name));
        await takeCut(snapshots);
        while (pending.length > 0) commitNext();
        const seen = snapshots.flatMap(({ handle }) =>
          handle.values<number>("SELECT nth FROM commits"),
        );
        for (const each of [...snapshots, ...writers]) each.close();
        expect(seen.toSorted((a, b) => a - b)).toEqual(seen.map((_, nth) => nth));
      }),
    ),
    40,
  ));
