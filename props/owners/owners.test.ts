// Plays what several owners do with the `memory` plugin on a simulated machine, under faults. A plain
// list of memories says what each owner must then recall, and the disk is searched for what was erased.
import fc from "fast-check";
import { expect, test } from "vitest";
import { memoryPlugin } from "../../actors/builtin/memory.ts";
import { faultsOf, record, seed } from "../calculus/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";

/** The owner of each place in which a step may act. A place has one session at a time. */
const owners = ["zq/ann", "zq/ann", "zq bob", undefined];

const weights = {
  remember: 8,
  forget: 5,
  direct: 2,
  undo: 5,
  remove: 4,
  erase: 3,
  eraseOwner: 3,
  gc: 2,
};
const faults = faultsOf(
  ["actor", "actor", "memory", "memory", "harness", "supervisor", "all"],
  ["kill", "kill", "kill", "cut", "stall"],
  1,
);
const anyStep = record({
  does: fc.constantFrom(...Object.entries(weights).flatMap(([does, n]) => Array(n).fill(does))),
  place: fc.constantFrom(0, 0, 0, 0, 1, 1, 1, 1, 2, 3),
  faults,
  seed,
});

/** A schedule opens with one of these, since random steps seldom come in such an order. */
const openings = [
  "remember 0, remember 2",
  "remember 0, remove 0, eraseOwner 0",
  "remember 0, remove 0, remember 1, remove 1, gc 0",
  "remember 0, forget 1, undo 0, undo 1",
  "remember 0, forget 1, erase 0",
  "direct 0, gc 0, eraseOwner 0",
].map((text) =>
  fc.tuple(
    ...text.split(", ").map((step) => {
      const [does, place] = step.split(" ");
      return record({ does: fc.constant(does), place: fc.constant(Number(place)), faults, seed });
    }),
  ),
);
const steps = fc
  .noBias(fc.tuple(fc.oneof(...openings), fc.array(anyStep, { maxLength: 12, size: "max" })))
  .map((parts) => parts.flat());

type Memory = { id: string; text: string; owner?: string; session?: string; isUndone?: boolean };

class Owners {
  /** Every memory that has not been erased. `forgottenBy` has those that a session has deleted. */
  memories: Memory[] = [];
  readonly forgottenBy = new Map<Memory, string>();
  /** The texts that no file may have. */
  readonly erased = new Set<string>();
  /** The session that is in each place, and the owner of each session that has not been erased. */
  readonly #sessions = new Map<number, string>();
  readonly #ownerOf = new Map<string, string | undefined>();
  /** The sessions that retention has put past the undo horizon, or whose removals it has dropped. */
  readonly #expired = new Set<string>();
  readonly #known = new Set<string | undefined>();
  #count = 0;

  constructor(
    readonly logos,
    readonly client,
  ) {}

  recallable(owner: string | undefined): Memory[] {
    return this.memories.filter(
      (each) => each.owner === owner && !each.isUndone && !this.forgottenBy.has(each),
    );
  }

  async remember(place: number): Promise<void> {
    const text = `fact${++this.#count}x`;
    const session = await this.#call(place, "remember", { text });
    await this.#add({ text, owner: owners[place], session });
  }

  async direct(place: number): Promise<void> {
    const [text, owner] = [`fact${++this.#count}x`, owners[place]];
    await this.logos.call("remember", { text }, { owner });
    await this.logos.call("echo", { text }, { owner });
    await this.#add({ text, owner });
  }

  /** Forgets another session's memory, if there is one. */
  async forget(place: number): Promise<void> {
    const all = this.recallable(owners[place]);
    const memory = all.find(({ session }) => session !== this.#sessions.get(place)) ?? all[0];
    if (!memory) return this.remember(place);
    this.forgottenBy.set(memory, await this.#call(place, "forget", { id: memory.id }));
  }

  async undo(place: number): Promise<void> {
    const id = this.#sessions.get(place);
    if (!id || this.#expired.has(id)) return;
    await this.logos.session(id).undo();
    for (const memory of this.memories) {
      if (this.forgottenBy.get(memory) === id) this.forgottenBy.delete(memory);
      memory.isUndone ||= memory.session === id;
    }
  }

  async remove(place: number): Promise<void> {
    const id = this.#sessions.get(place);
    if (id) await this.logos.session(id).remove();
    this.#sessions.delete(place);
  }

  /** Erases the oldest session of the place's owner, which may have been removed. */
  async erase(place: number): Promise<void> {
    const [id] = [...this.#ownerOf].find(([, owner]) => owner === owners[place]) ?? [];
    if (!id) return;
    await this.logos.session(id).erase();
    this.#dropSession(id);
    this.#dropMemories(({ session }) => session === id);
  }

  async eraseOwner(place: number): Promise<void> {
    const owner = owners[place];
    if (owner === undefined || !this.#known.delete(owner)) return;
    await this.logos.erase({ owner });
    this.erased.add(owner);
    for (const [id, its] of this.#ownerOf) if (its === owner) this.#dropSession(id);
    this.#dropMemories((memory) => memory.owner === owner);
  }

  async gc(): Promise<void> {
    const { problems } = await this.client.ask("logos:gc", {
      retention: { undoMs: 1, eventsMs: 1 },
    });
    expect(problems).toEqual([]);
    for (const id of this.#ownerOf.keys()) this.#expired.add(id);
  }

  async #call(place: number, name: string, args: object): Promise<string> {
    const [id, owner] = [this.#sessions.get(place) ?? `chat${++this.#count}x`, owners[place]];
    this.#sessions.set(place, id);
    this.#ownerOf.set(id, owner);
    const session = await this.logos.createSession({ id, owner });
    await session.prompt(JSON.stringify([[{ name, args }]]));
    return id;
  }

  async #add(memory: Omit<Memory, "id">): Promise<void> {
    const { text, owner } = memory;
    const { memories } = await this.logos.call("recall", { limit: 50 }, { owner });
    this.memories.push({ ...memory, id: memories.find((each) => each.text === text)?.id });
    this.#known.add(owner);
    this.erased.delete(owner);
  }

  #dropSession(id: string): void {
    this.erased.add(id);
    this.#ownerOf.delete(id);
    for (const [place, its] of this.#sessions) if (its === id) this.#sessions.delete(place);
  }

  #dropMemories(isErased: (memory: Memory) => boolean): void {
    for (const { text } of this.memories.filter(isErased)) this.erased.add(text);
    this.memories = this.memories.filter((each) => !isErased(each));
  }
}

test("under any faults, each owner recalls just their own memories, and what is erased is gone", () =>
  checkProperty(
    fc.asyncProperty(steps, async (schedule) => {
      const env = new sim.SimEnvironment();
      const echo = { effect: "idempotent", run: (args) => args };
      const plugins = {
        memory: env.provide("/project/memory.ts", () => memoryPlugin),
        stateless: env.provide("/project/stateless.ts", () => ({ tools: { echo } })),
      };
      await env.run(async () => {
        const [logos, client] = [await env.start({ plugins }), await env.open({ plugins })];
        const expected = new Owners(logos, client);
        for (const [index, { does, place, ...step }] of schedule.entries()) {
          await env.runWithFaults({ ...step, length: 60 }, () => expected[does](place));
          for (const owner of new Set(owners)) {
            const { memories } = await logos.call("recall", { limit: 50 }, { owner });
            const shown = ({ text, session }) => `${text} from ${session ?? "outside"}`;
            expect(memories.map(shown).sort(), `${owner} after step ${index}`).toEqual(
              expected.recallable(owner).map(shown).sort(),
            );
          }
          const { streams, files } = env.machine.disk;
          const stored = [...streams].map(([key, { lines, attachments, checkpoint }]) =>
            [key, lines, JSON.stringify([...attachments]), checkpoint].join(),
          );
          for (const text of expected.erased) {
            const traces = [...stored, ...files.values()].filter((each) => each.includes(text));
            expect(traces, `${text} after step ${index}`).toEqual([]);
          }
        }
      });
    }),
    30,
    10,
  ));
