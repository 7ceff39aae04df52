// Plays a random history of calls on two plugins' journals at once, on a real store. The stream of
// "plain" is only ever appended to. That of "rewritten" is also shortened and erased, keeps one state
// in memory, and takes a snapshot every few commits, so the properties can compare the two.
import fc from "fast-check";
import { vi } from "vitest";
import { Journal } from "../../actors/plugin/journal.ts";
import type { Json } from "../../protocol/json.ts";
import { diff } from "../../store/chart/patch.ts";
import { canUndo, EffectHistory, type UndoScope } from "../../store/plugin/effect-history.ts";
import type { CallInfo, PluginBody, StateChange } from "../../store/plugin/entries.ts";
import { overlap } from "../../store/plugin/keys.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { sessionStream } from "../../store/stream/transcript.ts";

/** Each session's name is part of its unique id and of all its private data. */
export const sessions = ["alice", "bobby", "carol"];

/** A step has only the fields that the method which it `does` takes. */
type Step = {
  does:
    | ("change" | "step" | "write" | "start" | "end" | "pay" | "undo" | "release")
    | ("migrate" | "mount" | "restart" | "shorten" | "erase");
  caller: { session?: string; isDirect: boolean };
  edit: { how: string; field: string; isShared: boolean };
  session: string;
  key: string;
  field: string;
  fails: boolean;
  stepsBack: number;
};

const session = fc.constantFrom(...sessions);
/** A direct call may name a session. */
const caller = fc.record({
  session: fc.option(session, { nil: undefined, freq: 8 }),
  isDirect: fc.constantFrom(false, false, false, true),
});
const field = fc.constantFrom("a", "b", "c");
/** `OWN` stands for a name that only the calling session uses. */
const key = fc.constantFrom("tool", "tool/x", "tool/x", "tool/x/y", "tool/x/OWN", "tool/OWN");
const edit = fc.record({
  how: fc.constantFrom("set", "set", "delete", "push", "reorder"),
  field,
  isShared: fc.boolean(),
});
const of = <Fields extends object>(does: string, weight: number, fields?: Fields) => ({
  weight,
  arbitrary: fc.record({ does: fc.constant(does), ...fields }),
});
const step = fc.oneof(
  of("change", 8, { caller, edit }),
  of("write", 10, { caller, key }),
  of("start", 3, { caller, key }),
  of("end", 5, { fails: fc.constantFrom(false, false, true) }),
  of("pay", 1, { caller }),
  of("undo", 4, { session }),
  of("release", 2, { caller }),
  of("step", 1, { session, edit }),
  of("migrate", 1),
  of("mount", 1, { field }),
  of("restart", 2),
  of("shorten", 2, { stepsBack: fc.nat(8) }),
  of("erase", 1, { session }),
);
export const script = fc.array(step, { minLength: 10, maxLength: 45, size: "max" }) as fc.Arbitrary<
  Step[]
>;

const limits = { cachedStates: 1, minBytesBetween: 1500 };

export function undoScopeOf(name: string, after = 0): UndoScope {
  return { session: name, callers: [`id${name}`], after, agents: [] };
}

export class Twins {
  readonly transcript: SqliteTranscript;
  readonly erased = new Set<string>();
  /** What each state should be, worked out without the journal's help. */
  readonly states = new Map<string, Json>();
  plain!: Journal;
  rewritten!: Journal;
  #time = 1000;
  #calls = 0;
  /** The reversible calls that are being run or undone, with the entries that end each. */
  #running: { keys: string[]; name?: string; end(fails: boolean): PluginBody[] }[] = [];

  constructor(home: string) {
    this.transcript = new SqliteTranscript(home, "process");
  }

  async play(steps: Step[]): Promise<void> {
    const clock = vi.spyOn(Date, "now").mockImplementation(() => this.#time);
    try {
      for (const name of sessions) await (await this.transcript.claim(sessionStream(name))).close();
      await this.restart();
      for (const each of steps) {
        this.#time += 1;
        const name = each.session ?? each.caller?.session;
        if (!this.erased.has(name)) await this[each.does](each);
      }
    } finally {
      clock.mockRestore();
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.plain?.close(), this.rewritten?.close()]);
  }

  async restart(): Promise<void> {
    await this.close();
    this.plain = await Journal.open(this.transcript, "plain");
    this.rewritten = await Journal.open(this.transcript, "rewritten", limits);
  }

  change({ caller, edit }: Step): Promise<void> {
    const change = this.#edit(edit, caller.session);
    return this.#record({ type: "finished", ...this.#newCall(caller, "state"), ...change });
  }

  step({ session, edit }: Step): Promise<void> {
    return this.#record({ type: "step", ...this.#edit(edit, session) });
  }

  /** Makes a whole reversible call, once any that have locked its key have ended. */
  async write(each: Step): Promise<void> {
    const key = each.key.replace("OWN", `file-of-${each.caller.session}`);
    while (this.#isLocked([key])) await this.end({ fails: false });
    const others = this.#running.splice(0);
    await this.start(each);
    await this.end({ fails: false });
    this.#running = others;
  }

  async start({ caller, key }: Step): Promise<void> {
    const keys = [key.replace("OWN", `file-of-${caller.session}`)];
    if (this.#isLocked(keys)) return;
    const about = this.#newCall(caller, "reversible");
    const anchor = `anchor of ${caller.session}`;
    await this.#record({ type: "started", ...about, keys, anchor, version: 1 });
    const end = (fails: boolean): PluginBody[] =>
      fails
        ? [
            { type: "undone", call: about.call },
            { type: "finished", ...about, failed: true },
          ]
        : [{ type: "finished", ...about, after: [[keys.join(), anchor]] }];
    this.#running.push({ keys, name: caller.session, end });
  }

  async end({ fails }: Pick<Step, "fails">): Promise<void> {
    for (const body of this.#running.shift()?.end(fails) ?? []) await this.#record(body);
  }

  async pay({ caller }: Step): Promise<void> {
    const about = this.#newCall(caller, "outward");
    const receipt = { args: `card of ${caller.session}`, result: 1, version: 1 };
    await this.#record({ type: "started", ...about });
    await this.#record({ type: "finished", ...about, receipt });
  }

  /** Undoes the session's newest call that can be undone. */
  async undo({ session }: Step): Promise<void> {
    const history = new EffectHistory("rewritten", undoScopeOf(session), { conflicts: true });
    const effect = [...(await this.rewritten.readInto(history)).effects.values()].findLast(canUndo);
    if (effect?.stage !== "done" || history.overwriter(effect) || this.#isLocked(effect.keys))
      return;
    const { call, keys, inverse, receipted, seq } = effect;
    const by = `id${session}:${++this.#calls}`;
    if (inverse) {
      await this.#record({ type: "undone", call, by, ...inverse });
      this.states.set(inverse.scope, this.plain.state.states.get(inverse.scope) ?? null);
      return;
    }
    await this.#record({ type: "undoing", call, by, ...(!receipted && { anchored: seq, keys }) });
    const reason = `${session} is stuck`;
    const end = (fails: boolean): PluginBody[] => [
      fails ? { type: "undo.failed", call, by, reason } : { type: "undone", call, by },
    ];
    this.#running.push({ keys, name: session, end });
  }

  async release({ caller }: Step): Promise<void> {
    if (this.#running.length > 0) return;
    for (const journal of [this.plain, this.rewritten]) {
      journal.release(this.#idOf(caller), this.#calls);
      await journal.recordAll([]);
    }
  }

  /** Records a migration as format 1 did, with no word of the keys that it wrote. */
  async migrate(): Promise<void> {
    const changes = [...this.states.keys()].map((scope) =>
      this.#edit({ how: "set", field: "c", isShared: !scope }, scope),
    );
    for (const journal of [this.plain, this.rewritten])
      await journal.recordAll([{ type: "migrated", version: this.#time, changes }]);
  }

  mount({ field: effect }: Step): Promise<void> {
    return this.plain.state.mountEffects.has(effect)
      ? this.#record({ type: "mount.reversed", effect })
      : this.#record({ type: "mount.anchor", effect, anchor: this.#time, version: 1 });
  }

  async shorten({ stepsBack }: Step): Promise<void> {
    await this.rewritten.shorten({ before: this.#time - stepsBack, force: true });
  }

  async erase({ session: name }: Step): Promise<void> {
    // An erasure that comes too early must leave the anchors, and be finished by the next.
    const removed = [{ name, ids: [`id${name}`] }];
    const forget = { sessions: [name], callers: [`id${name}`] };
    await this.transcript.remove(sessionStream(name));
    for (;;) {
      await this.plain.forget(forget, 0);
      await this.rewritten.erase(removed);
      if (!this.#running.some((each) => each.name === name)) break;
      while (this.#running.length > 0) await this.end({ fails: true });
    }
    this.erased.add(name);
    this.states.delete(name);
  }

  #isLocked(keys: string[]): boolean {
    const locked = this.#running.flatMap((each) => each.keys);
    return locked.some((key) => keys.some((own) => overlap(own, key)));
  }

  #idOf({ session, isDirect }: Step["caller"]): string {
    return isDirect || !session ? "client" : `id${session}`;
  }

  #newCall(caller: Step["caller"], effect: CallInfo["effect"]): CallInfo {
    const call = `${this.#idOf(caller)}:${++this.#calls}`;
    return { call, tool: effect, effect, session: caller.session };
  }

  #edit({ how, field, isShared }: Step["edit"], name: string | undefined): StateChange {
    const scope = (!isShared && name) || "";
    const before = this.states.get(scope) ?? { rows: { a: 0, b: 0 }, list: [] };
    const after = structuredClone(before) as { rows: Record<string, Json>; list: Json[] };
    const value = `${scope} ${this.#time}`;
    if (how === "set") after.rows[field] = value;
    if (how === "delete") delete after.rows[field];
    if (how === "push") after.list.push(value);
    if (how === "reorder") after.rows = Object.fromEntries(Object.entries(after.rows).reverse());
    const patch = how === "reorder" ? [["=", ["rows"], after.rows]] : diff(before, after);
    const initial = this.states.has(scope) ? [] : [["=", [], before]];
    this.states.set(scope, after);
    return { scope, patch: [...initial, ...patch] } as StateChange;
  }

  async #record(body: PluginBody): Promise<void> {
    const outcome = body.type === "finished" ? { result: `for ${body.session}` } : undefined;
    for (const journal of [this.plain, this.rewritten]) await journal.record(body, outcome);
  }
}
