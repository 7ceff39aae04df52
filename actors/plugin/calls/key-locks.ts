import type { CancelToken } from "../../../protocol/async/cancel-token.ts";
import { ChangeSignal } from "../../../protocol/async/change-signal.ts";
import { LogosError } from "../../../protocol/errors.ts";
import { ancestorsOf, describeKey, overlap } from "../../../store/plugin/keys.ts";

interface LockOptions {
  /** How many calls may lock the keys at once, by default 1. All calls on those keys must agree. */
  maxHolders?: number;
  /** If this aborts while the call waits, `run` rejects at once, and `work` is never called. */
  cancelToken?: CancelToken;
  /** The tool's name, for the messages of other calls that wait for these keys. */
  tool?: string;
}

type Holder = { call: string; keys: string[] } & Pick<LockOptions, "cancelToken" | "tool">;

/** Lets calls whose keys overlap run one at a time, in the order that they arrived. */
export class KeyLocks {
  readonly #tails = new Tails();
  readonly #holders = new Set<Holder>();
  readonly #releases = new ChangeSignal();

  /** Whether a call that asked for these keys now might have to wait. */
  isLocked(keys: string[]): boolean {
    return this.#tails.overlapping(keys).length > 0;
  }

  /** Describes a call that was cancelled or timed out, but still has one of these keys locked. */
  describeBlocker(keys: string[]): string | undefined {
    for (const { tool, cancelToken, keys: locked } of this.#holders) {
      const key = locked.find((each) => keys.some((own) => overlap(own, each)));
      if (!tool || !cancelToken?.reason || !key) continue;
      const why = cancelToken.reason.code === "timeout" ? "has run out of time" : "was cancelled";
      const what = key.startsWith("queue/") ? "its place in the queue" : describeKey(key);
      return (
        `An earlier call to ${tool} ${why}, but is still running, and holds ${what}. ` +
        "If it is stuck, end it with `logos restart` and the name of its plugin."
      );
    }
    return undefined;
  }

  async run<T>(
    keys: string[],
    call: string,
    work: () => Promise<T>,
    { maxHolders = 1, cancelToken, tool }: LockOptions = {},
  ): Promise<T> {
    const touches = (key: string): boolean => keys.some((own) => overlap(own, key));
    for (const holder of call.includes("/") ? this.#holders : []) {
      const locked = call.startsWith(`${holder.call}/`) && holder.keys.find(touches);
      if (!locked) continue;
      const why = `it would wait for ever for ${describeKey(locked)}, which its own caller is changing`;
      throw new LogosError("tool_failed", `A tool cannot call this one of its plugin: ${why}.`);
    }
    const ahead = Promise.all(this.#tails.overlapping(keys));
    const holder = { call, keys, cancelToken, tool };
    const granted = (cancelToken?.race(ahead) ?? ahead).then(() => void this.#holders.add(holder));
    const done = granted.then(work).finally(() => {
      this.#holders.delete(holder);
      this.#releases.fire();
    });
    const hasRoom = (): boolean =>
      [...this.#holders].filter((each) => each.keys.some(touches)).length < maxHolders;
    const nextMayBegin =
      maxHolders === 1 ? done : granted.then(() => this.#releases.until(hasRoom));
    // The tail also waits for `ahead`, so that a cancelled waiter lets no later call jump the queue.
    const tail = Promise.allSettled([ahead, nextMayBegin]).then(() => {
      for (const key of keys) this.#tails.delete(key, tail);
    });
    for (const key of keys) this.#tails.set(key, tail);
    return done;
  }
}

/** For each key, a promise that resolves when the next call to ask for it may begin. */
class Tails {
  readonly #byKey = new Map<string, Promise<unknown>>();
  /** The keys that each key covers, so that a search takes no longer if many other keys are locked. */
  readonly #beneath = new Map<string, Set<string>>();

  overlapping(keys: string[]): Promise<unknown>[] {
    const tails: Promise<unknown>[] = [];
    for (const key of keys) {
      for (const other of [key, ...ancestorsOf(key), ...(this.#beneath.get(key) ?? [])]) {
        const tail = this.#byKey.get(other);
        if (tail) tails.push(tail);
      }
    }
    return tails;
  }

  set(key: string, tail: Promise<unknown>): void {
    this.#byKey.set(key, tail);
    for (const ancestor of ancestorsOf(key))
      this.#beneath.set(ancestor, (this.#beneath.get(ancestor) ?? new Set()).add(key));
  }

  /** Does nothing if a later call has set the key's tail since. */
  delete(key: string, tail: Promise<unknown>): void {
    if (this.#byKey.get(key) !== tail) return;
    this.#byKey.delete(key);
    for (const ancestor of ancestorsOf(key)) {
      const keys = this.#beneath.get(ancestor);
      if (keys?.delete(key) && keys.size === 0) this.#beneath.delete(ancestor);
    }
  }
}
