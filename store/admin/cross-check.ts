// Checks streams against each other, for `logos verify`. One stream often shows that another once had
// an entry: a plugin has a session's call id, and a session has a plugin's answer. A stream that lacks
// such an entry has gone back in time, though it may keep every invariant of its own.
import { mintCallId, originOf } from "../../protocol/call-id.ts";
import type { PluginBody } from "../plugin/entries.ts";
import type { SessionBody } from "../session/entries.ts";
import { describeStream, type Entry, type Stream, type Transcript } from "../stream/transcript.ts";
import { type AssemblyBody, assemblyStream } from "../system/assembly-state.ts";
import { type Removal, removalStream } from "../system/removals.ts";

type AnyEntry = Entry<SessionBody | PluginBody | AssemblyBody | Removal>;

/** What one stream's entry says that another stream has. */
type Claim = { seq: number } & (
  | { of: "position"; caller: string; position: number }
  | { of: "call"; call: string }
  | { of: "answer"; call: string; plugin: string; streamId: string }
  | { of: "turn"; call: string; session: string }
  | { of: "mount" }
);

/** What the checks need of one stream. */
class Summary {
  readonly stream: Stream;
  id = "";
  position = 0;
  createdAt = 0;
  /** It has been imported or forked, and so is not expected to have all that its source had. */
  isCopy = false;
  claims: Claim[] = [];
  /** A session's calls, a plugin's finished calls, or the names that were mounted or removed. */
  readonly has = new Set<string>();
  /** Of a sub-agent: its parent's call, and whether a turn has ended. */
  delegation: { call: string; ended: boolean } | undefined;
  /** Of a session's open calls: what each will claim if it has a result. */
  readonly #open = new Map<string, Claim>();

  constructor(stream: Stream) {
    this.stream = stream;
  }

  add(raw: Entry): void {
    const entry = raw as AnyEntry;
    const { seq } = entry;
    this.position = seq;
    switch (entry.type) {
      case "stream":
        [this.id, this.createdAt] = [entry.id, entry.at];
        if (entry.kind === "plugin") this.claims.push({ seq, of: "mount" });
        break;
      case "imported":
      case "forked":
        // The entries so far may have been written in another home, so they claim nothing here.
        [this.id, this.isCopy, this.claims] = [entry.id, true, []];
        this.#open.clear();
        break;
      case "mount":
        this.has.add(entry.name);
        break;
      case "removed":
        for (const { name } of entry.sessions) this.has.add(name);
        break;
      case "started":
      case "finished": {
        const { caller, seq: position, depth } = originOf(entry.call);
        if (entry.type === "finished") this.has.add(entry.call);
        if (depth === 0) this.claims.push({ seq, of: "call", call: entry.call });
        else this.claims.push({ seq, of: "position", caller, position });
        break;
      }
      case "released":
        this.claims.push({ seq, of: "position", caller: entry.caller, position: entry.upTo });
        break;
      case "parent":
        this.delegation = { call: entry.call, ended: false };
        this.claims.push({ seq, of: "call", call: entry.call });
        break;
      case "turn.end":
        if (this.delegation) this.delegation.ended = true;
        break;
      default:
        if (this.stream.kind === "session") this.#addCall(entry as Entry<SessionBody>);
    }
  }

  #addCall(entry: Entry<SessionBody>): void {
    if (!("call" in entry)) return;
    const { seq, call } = entry;
    if (call === mintCallId(this.id, seq)) this.has.add(call);
    if (originOf(call).caller !== this.id) return;
    if (entry.type === "agent.call") {
      this.#open.set(call, { seq, of: "turn", call, session: entry.session });
    } else if ("route" in entry) {
      const { node: plugin, stream: streamId, effect } = entry.route;
      // A read leaves no record, and an idempotent call may be answered by another stream.
      const isRecorded = streamId !== undefined && effect !== "read" && effect !== "idempotent";
      if (isRecorded) this.#open.set(call, { seq, of: "answer", call, plugin, streamId });
      else this.#open.delete(call);
    } else if (entry.type === "tool.result" || entry.type === "agent.result") {
      const claim = this.#open.get(call);
      this.#open.delete(call);
      if (claim && "result" in entry) this.claims.push({ ...claim, seq });
    }
  }
}

/** `stream` lacks something that `message` names. */
export type Finding = { stream: Stream; message: string };

export class CrossCheck {
  readonly #transcript: Transcript;
  readonly #byName = new Map<string, Summary>();
  readonly #sessionsById = new Map<string, Summary>();

  constructor(transcript: Transcript) {
    this.#transcript = transcript;
  }

  /** Runs `replay`, which shows a stream's entries in order. One that throws is left out. */
  async include<T>(
    stream: Stream,
    replay: (show: (entry: Entry) => void) => Promise<T>,
  ): Promise<T> {
    const summary = new Summary(stream);
    const result = await replay((entry) => stream.kind !== "event" && summary.add(entry));
    this.#byName.set(describeStream(stream), summary);
    if (stream.kind === "session") this.#sessionsById.set(summary.id, summary);
    return result;
  }

  /** At most one for each stream. `listed` has every stream, including those that were left out. */
  async findings(listed: Stream[]): Promise<Finding[]> {
    const exists = new Set(listed.map(describeStream));
    const claims = [...this.#byName.values()].flatMap((witness) =>
      witness.claims.map((claim) => ({ witness, claim })),
    );
    const findings = new Map<string, Finding>();
    for (const { witness, claim } of claims) {
      const suspect = this.#lackOf(witness, claim, exists);
      if (!suspect || findings.has(describeStream(suspect.stream))) continue;
      // On a running system, the stream may have grown or gone since it was read.
      await this.#readAgain(suspect.stream, exists);
      if (claim.of === "turn") await this.#readAgain(removalStream, exists);
      const lack = this.#lackOf(witness, claim, exists);
      if (!lack) continue;
      const evidence = `entry ${claim.seq} of the ${describeStream(witness.stream)} shows`;
      const fault = exists.has(describeStream(lack.stream))
        ? "has gone back in time"
        : "is missing";
      const message =
        `The ${describeStream(lack.stream)} ${fault}: ${evidence} ${lack.what}. ` +
        'See "A stream that has gone back" in docs/data.md.';
      findings.set(describeStream(lack.stream), { stream: lack.stream, message });
    }
    return [...findings.values()];
  }

  #lackOf(
    witness: Summary,
    claim: Claim,
    exists: Set<string>,
  ): { stream: Stream; what: string } | undefined {
    const lacking = (
      summary: Summary | undefined,
      lacks: (summary: Summary) => boolean,
      what: string,
    ) => (summary && lacks(summary) ? { stream: summary.stream, what } : undefined);
    switch (claim.of) {
      case "position":
        return lacking(
          this.#sessionsById.get(claim.caller),
          ({ position }) => position < claim.position,
          `that it had reached entry ${claim.position}`,
        );
      case "call":
        return lacking(
          this.#sessionsById.get(originOf(claim.call).caller),
          ({ has }) => !has.has(claim.call),
          `its call ${claim.call}, which it has no record of`,
        );
      case "answer": {
        const stream: Stream = { kind: "plugin", name: claim.plugin };
        const what = `its answer to ${claim.call}, which it has no record of`;
        if (!exists.has(describeStream(stream))) return { stream, what };
        const lacks = ({ id, has }: Summary): boolean =>
          id === claim.streamId && !has.has(claim.call);
        return lacking(this.#byName.get(describeStream(stream)), lacks, what);
      }
      case "turn": {
        const stream: Stream = { kind: "session", name: claim.session };
        // A removal deletes a sub-agent before its parent, and may be running or cut short.
        const wasRemoved = this.#byName.get(describeStream(removalStream))?.has.has(stream.name);
        if (!exists.has(describeStream(stream)) && !wasRemoved)
          return { stream, what: "its answer" };
        return lacking(
          this.#byName.get(describeStream(stream)),
          ({ isCopy, delegation }) =>
            !isCopy && delegation?.call === claim.call && !delegation.ended,
          "its answer, but its turn has not ended",
        );
      }
      case "mount":
        return lacking(
          this.#byName.get(describeStream(assemblyStream)),
          ({ isCopy, createdAt, has }) =>
            !isCopy && createdAt <= witness.createdAt && !has.has(witness.stream.name),
          "a plugin that it never mounted",
        );
    }
  }

  async #readAgain(stream: Stream, exists: Set<string>): Promise<void> {
    const name = describeStream(stream);
    const known = this.#byName.get(name);
    this.#byName.delete(name);
    if (known) this.#sessionsById.delete(known.id);
    if (!(await this.#transcript.has(stream))) return;
    exists.add(name);
    await this.include(stream, async (show) => {
      for await (const page of this.#transcript.read(stream)) page.forEach(show);
    });
  }
}
