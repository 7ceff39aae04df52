import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { Journal } from "../../actors/plugin/journal.ts";
import { importMirror } from "../../store/admin/import.ts";
import { verify } from "../../store/admin/verify.ts";
import { EffectHistory } from "../../store/plugin/effect-history.ts";
import { checkProperty } from "../support/search.ts";
import { script, sessions, Twins, undoScopeOf } from "./plugin-script.ts";
import { inScratchHome } from "./scratch-store.ts";

const plugin = (name) => ({ kind: "plugin", name }) as const;

function afterAnyScript(check, runs: number, shortRuns: number) {
  const property = fc.asyncProperty(script, fc.nat(12), (steps, after) =>
    inScratchHome(async ({ home }) => {
      const twins = new Twins(home);
      const mirrorOf = (name) => readFileSync(join(home, `plugins/${name}.jsonl`), "utf8");
      try {
        // An erasure at the very end leaves the most conflicts that no later write hides.
        await twins.play(after % 2 ? steps : [...steps, { does: "erase", session: "carol" }]);
        await check(twins, { after, mirrorOf });
      } finally {
        await twins.close();
        await twins.transcript.close();
      }
    }),
  );
  return checkProperty(property, runs, shortRuns);
}

/** Returns each effect that an undo would find, with the write that is in its way. */
async function verdictsOf(transcript, name, undoScope, maxScanned) {
  const history = new EffectHistory(name, undoScope, { conflicts: true, maxScanned });
  await history.read(transcript);
  const effects = [...history.effects.values()].map((effect) => ({
    ...effect,
    overwriter: effect.stage === "undone" ? undefined : history.overwriter(effect),
  }));
  return { effects, expired: [...history.expired.keys()] };
}

/** Returns all that a plugin would act on, with the anchors that it would pass to an `undo`. */
async function keptBy(journal: Journal) {
  const { held, watermarks, unsettled, mountEffects, version } =
    journal.state.snapshotWithoutStates();
  const states = {};
  for (const scope of journal.state.states.keys())
    states[scope] = await journal.withState(scope, async () =>
      JSON.stringify(journal.state.states.get(scope)),
    );
  const anchors = [];
  for (const [name, { anchored }] of [...unsettled, ...mountEffects])
    anchors.push([name, (await journal.entry(anchored)).anchor]);
  const stages = Object.fromEntries(held.map(([call, { stage }]) => [call, stage]));
  return { states, stages, watermarks, anchors, version };
}

test("an undo that finds entries by their tags equals one that replays them as format 1", () =>
  afterAnyScript(
    async ({ transcript }, { after, mirrorOf }) => {
      const withoutFootprints = (key, value) => (/^(inverse|wrote)$/.test(key) ? undefined : value);
      const lines = mirrorOf("plain").trim().split("\n");
      const [header, ...rest] = lines.map((line) => JSON.parse(line, withoutFootprints));
      await transcript.restore(plugin("old"), [{ ...header, name: "old" }, ...rest]);
      for (const undoScope of sessions.map((name) => undoScopeOf(name, after))) {
        const replayed = await verdictsOf(transcript, "old", undoScope, Infinity);
        expect(await verdictsOf(transcript, "plain", undoScope, 0)).toEqual(replayed);
        expect(await verdictsOf(transcript, "old", undoScope, 0)).toEqual(replayed);
      }
    },
    20,
    6,
  ));

test("a stream that was shortened, erased and cached gives the same state and the same verdicts", () =>
  afterAnyScript(
    async (twins: Twins, { after, mirrorOf }) => {
      const { transcript, erased, states } = twins;
      const expected = await keptBy(twins.plain);
      const model = [...states].map(([scope, state]) => [scope, JSON.stringify(state)]);
      expect(expected.states).toEqual(Object.fromEntries(model));
      expect(await keptBy(twins.rewritten)).toEqual(expected);
      await twins.restart();
      expect(await keptBy(twins.rewritten)).toEqual(expected);

      // The mirror alone is whole.
      expect(await verify(transcript, plugin("rewritten"))).toMatchObject({ mirrorRebuilt: false });
      await importMirror(transcript, mirrorOf("rewritten"), { name: "imported" });
      const imported = await Journal.open(transcript, "imported");
      expect(await keptBy(imported).finally(() => imported.close())).toEqual(expected);

      const inTheWay = ({ overwriter, ...effect }) => ({
        ...effect,
        blocked: overwriter && (overwriter.writer ? "conflict" : "left"),
      });
      for (const name of sessions.filter((each) => !erased.has(each))) {
        const undoScope = undoScopeOf(name, after);
        const all = (await verdictsOf(transcript, "plain", undoScope, Infinity)).effects;
        for (const maxScanned of [0, Infinity]) {
          const { effects, expired } = await verdictsOf(
            transcript,
            "rewritten",
            undoScope,
            maxScanned,
          );
          const isFound = ({ call }) => effects.some((effect) => effect.call === call);
          expect(effects.map(inTheWay)).toEqual(all.filter(isFound).map(inTheWay));
          const gone = all.filter((effect) => !isFound(effect) && effect.stage !== "undone");
          expect(expired.toSorted()).toEqual(gone.map(({ call }) => call).toSorted());
        }
      }

      const attached = JSON.stringify(await transcript.attachments(plugin("rewritten")));
      for (const name of erased) {
        expect(mirrorOf("rewritten") + attached).not.toContain(name);
        const again = await twins.rewritten.erase([{ name, ids: [`id${name}`] }]);
        expect(again.entries).toBe(0);
      }
    },
    50,
    15,
  ));
