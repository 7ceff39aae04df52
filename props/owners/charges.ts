// The invariant that every reply to an owner's session is charged to that owner exactly once, and before
// it is recorded. `play.ts` shows `Charges` each commit, so later removals and erasures hide nothing.
import { createHash } from "node:crypto";
import type { SessionEntry } from "../../store/session/entries.ts";
import type { Entry, Stream } from "../../store/stream/transcript.ts";
import type { Charge } from "../../store/system/spending.ts";
import { Violation } from "../sessions/evidence.ts";

const digestOf = (text: string): string =>
  createHash("sha256").update(text).digest("hex").slice(0, 32);

export class Charges {
  readonly #owners = new Map<string, string | undefined>();
  /** The digest of the owner of each model call, by the call's digest. */
  readonly #requested = new Map<string, string | undefined>();
  readonly #charged = new Set<string>();
  readonly #problems: string[] = [];

  note({ kind, name }: Stream, entries: Entry[]): void {
    if (kind === "session") this.#noteSession(name, entries as SessionEntry[]);
    if (name !== "spending") return;
    for (const { type, call, owner } of entries as Entry<Charge>[]) {
      if (type !== "charge") continue;
      if (this.#charged.has(call)) this.#problems.push("a call was charged twice");
      if (this.#requested.get(call) !== owner)
        this.#problems.push("an owner was charged for a call that is not theirs");
      this.#charged.add(call);
    }
  }

  check(): void {
    if (this.#problems[0]) throw new Violation("each reply is charged once", this.#problems[0]);
  }

  #noteSession(name: string, entries: SessionEntry[]): void {
    // The entries that a copy begins with are its original's.
    const own = entries.findLastIndex(({ type }) => type === "forked" || type === "imported");
    if (entries.length === 0) this.#owners.delete(name);
    for (const [index, entry] of entries.entries()) {
      if (entry.type === "profile") this.#owners.set(name, entry.owner && digestOf(entry.owner));
      const owner = this.#owners.get(name);
      if (index < own || owner === undefined) continue;
      if (entry.type === "model.request") this.#requested.set(digestOf(entry.call), owner);
      if (entry.type === "model.reply" && !this.#charged.has(digestOf(entry.call)))
        this.#problems.push(`"${name}" recorded a reply that was not charged`);
    }
  }
}
