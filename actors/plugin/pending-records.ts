// Groups the entries that a plugin records, for `Journal`. Those that are recorded in one turn of the
// event loop, or during the commit ahead, share a commit and so a sync. A change of state may be
// based on one that is still pending. It is then committed only together with that one, or after it.

import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import { isHookName } from "../../protocol/hooks.ts";
import type { Outcome } from "../../protocol/messages.ts";
import type { PluginBody } from "../../store/plugin/entries.ts";
import type { ScopeStates } from "../../store/plugin/scope-states.ts";
import type { ChunkedJson } from "../../store/state/chunked.ts";
import type { Batch } from "../../store/stream/writer.ts";

/** One version of a scope's state. `value` is undefined if the scope has never been changed. */
export interface StateVersion {
  scope: string;
  value: ChunkedJson | undefined;
  /** Set if the change that made this version was pending. It settles as that change's commit does. */
  committed?: Promise<void>;
}

export interface RecordConditions {
  /** Runs as the commit is built. If it throws, the entry is not recorded. */
  precondition?: () => void;
  /** The state that the entry was worked out from. For a change, the default is the latest version. */
  basis?: StateVersion;
}

/** `outcome` is attached under the id of the entry's call. */
type PluginRecord = RecordConditions & { body: PluginBody; outcome?: Outcome };

/** The error for an entry whose basis was never committed, or has been removed. */
export class BasisOutdated extends LogosError {
  constructor() {
    super("conflict", "The state was replaced before a change to it could be recorded.");
  }
}

type Pending = PluginRecord & {
  /** The version that the entry's change makes. */
  next?: StateVersion;
  resolve(): void;
  reject(error: unknown): void;
};

type Commit = (build: (batch: Batch<PluginBody>) => PluginBody[]) => Promise<void>;

const maxRecordsPerCommit = 256;
/** No further entry joins a commit of this size, so that its text always fits in one string. */
const fullCommitChars = 4 * 1024 * 1024;

export class PendingRecords {
  readonly #states: ScopeStates;
  readonly #commit: Commit;
  readonly #waiting: Pending[] = [];
  /** The version that the newest pending change of each scope makes. */
  readonly #latest = new Map<string, StateVersion>();
  #newest: Promise<void> | undefined;
  #isDraining = false;

  constructor(states: ScopeStates, commit: Commit) {
    this.#states = states;
    this.#commit = commit;
  }

  /** Returns a scope's state as it will be once the pending changes are committed. */
  latestVersion(scope: string): StateVersion {
    return this.#latest.get(scope) ?? { scope, value: this.#states.current(scope) };
  }

  /** Resolves once the entry is committed. The state that it changes must stay in memory until then. */
  add(record: PluginRecord): Promise<void> {
    const { body, basis, next } = this.#withChangeTried(record);
    const { outcome, precondition } = record;
    this.#newest = new Promise((resolve, reject) => {
      this.#waiting.push({ body, outcome, precondition, basis, next, resolve, reject });
    });
    if (next) {
      next.committed = this.#newest;
      this.#latest.set(next.scope, next);
    }
    if (!this.#isDraining) void this.#drain();
    return this.#newest;
  }

  /** Resolves once each entry that is pending now has been committed, or has failed. */
  async settled(): Promise<void> {
    await this.#newest?.catch(() => {});
  }

  /** Tries an entry's change on its basis, and adds the change's footprint to the entry. */
  #withChangeTried(record: PluginRecord): Pick<Pending, "body" | "basis" | "next"> {
    const { body } = record;
    if ((body.type !== "finished" && body.type !== "step") || !body.patch) return record;
    const basis = record.basis ?? this.latestVersion(body.scope ?? "");
    const { scope } = basis;
    // An undo leaves what hooks have counted, since the calls that they saw were still made.
    const mayBeUndone =
      body.type === "finished" && body.session !== undefined && !isHookName(body.tool);
    const { value, footprint } = this.#states.tryChange(
      scope,
      basis.value,
      body.patch,
      mayBeUndone,
    );
    return { body: { ...body, ...footprint }, basis, next: { scope, value } };
  }

  async #drain(): Promise<void> {
    this.#isDraining = true;
    while (this.#waiting.length > 0) {
      await yieldToEventLoop();
      await this.#commitGroup(this.#takeGroup());
    }
    this.#isDraining = false;
  }

  #takeGroup(): Pending[] {
    let [count, chars] = [0, 0];
    for (const { body, outcome } of this.#waiting) {
      count += 1;
      if (count === Math.min(this.#waiting.length, maxRecordsPerCommit)) break;
      chars += JSON.stringify([body, outcome]).length;
      if (chars >= fullCommitChars) break;
    }
    return this.#waiting.splice(0, count);
  }

  async #commitGroup(group: Pending[]): Promise<void> {
    const errors = new Map<Pending, unknown>();
    try {
      await this.#commit((batch) => this.#build(group, batch, errors));
    } catch (error) {
      // An entry that breaks an invariant must not fail the others, so each is tried alone.
      if (group.length > 1 && hasCode(error, "internal")) {
        for (const pending of group) await this.#commitGroup([pending]);
        return;
      }
      for (const pending of group) if (!errors.has(pending)) errors.set(pending, error);
    }
    // A refused entry is settled only now, since its version stands for those ahead of it too.
    for (const pending of group) {
      const { next } = pending;
      if (next && this.#latest.get(next.scope) === next) this.#latest.delete(next.scope);
      if (errors.has(pending)) pending.reject(errors.get(pending));
      else pending.resolve();
    }
  }

  /** Returns the entries that may be committed, and adds the others to `errors`. */
  #build(group: Pending[], batch: Batch<PluginBody>, errors: Map<Pending, unknown>): PluginBody[] {
    const changed = new Map<string, StateVersion>();
    const isCurrent = ({ scope, value }: StateVersion): boolean =>
      value === (changed.has(scope) ? changed.get(scope)?.value : this.#states.current(scope));
    const bodies: PluginBody[] = [];
    for (const pending of group) {
      const { body, outcome, basis, next } = pending;
      try {
        pending.precondition?.();
        if (basis && !isCurrent(basis)) throw new BasisOutdated();
      } catch (error) {
        errors.set(pending, error);
        continue;
      }
      if (next) changed.set(next.scope, next);
      if (outcome && "call" in body) batch.attach(body.call, outcome);
      bodies.push(body);
    }
    return bodies;
  }
}
