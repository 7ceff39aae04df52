// Checks streams against each other, for `logos verify`. One stream often shows that another once had
// an entry: a plugin has a session's call id, and a session has a plugin's answer. A stream that lacks
// such an entry has gone back in time, though it may keep every invariant of its own.
import { mintCallId, originOf } from "../../protocol/call-id.ts";
import { mayBePastHorizon, type PluginBody } from "../plugin/entries.ts";
import type { SessionBody } from "../session/entries.ts";
import { describeStream, type Entry, type Stream, type Transcript } from "../stream/transcript.ts";
import { type AssemblyBody, assemblyStream } from "../system/assembly-state.ts";
import { type Removal, removalStream } from "../system/removals.ts";

type AnyEntry = Entry<SessionBody | PluginBody | AssemblyBody | Removal>;

/** What an entry of one stream implies that another stream must contain. */
type Expectation = { seq: number } & (
  | { of: "position"; caller: string; position: number }
  | { of: "call"; call: string }
  | { of: "answer"; call: string; plugin: string; streamId: string; at: number }
  | { of: "turn"; call: string; session: string }
  | { of: "mount" }
);

/** What the checks need of one stream. */
class Summary {
  readonly stream: Stream;
  id = "";
  position = 0;
  createdAt = 0;
  /** Whether the stream was imported or forked, and so need not have all that its source had. */
  isCopy = false;
  /** The time of the last entry that was deleted, if the stream was shortened. */
  horizonAt = Number.NEGATIVE_INFINITY;
  expectations: Expectation[] = [];
  /**
   * A session's calls, a plugin's finished calls, or the names that were mounted or removed, by the
   * kind of stream.
   */
  readonly has = new Set<string>();
  /** In a sub-agent's stream: its parent's call, and whether a turn has ended. */
  delegation: { call: string; ended: boolean } | undefined;
  /** What each of a session's open calls will imply once it has a result. */
  readonly #open = new Map<string, Expectation>();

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
        if (entry.kind === "plugin") this.expectations.push({ seq, of: "mount" });
        break;
      case "segment":
        [this.id, this.horizonAt] = [entry.id, entry.at];
        break;
      case "imported":
      case "forked":
        // The entries so far may have been written in another home, so they imply nothing about
        // this one.
        [this.id, this.isCopy, this.expectations] = [entry.id, true, []];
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
        if (depth === 0) this.expectations.push({ seq, of: "call", call: entry.call });
        else this.expectations.push({ seq, of: "position", caller, position });
        break;
      }
      case "released":
        this.expectations.push({ seq, of: "position", caller: entry.caller, position: entry.upTo });
        break;
      case "parent":
        this.delegation = { call: entry.call, ended: false };
        this.expectations.push({ seq, of: "call", call: entry.call });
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
      if (isRecorded)
        this.#open.set(call, { seq, of: "answer", call, plugin, streamId, at: entry.at });
      else this.#open.delete(call);
    } else if (entry.type === "outcome.unknown") {
      // The result that follows is a person's word, and not the plugin's answer.
      this.#open.delete(call);
    } else if (entry.type === "tool.result" || entry.type === "agent.result") {
      const expectation = this.#open.get(call);
      this.#open.delete(call);
      if (expectation && "result" in entry) this.expectations.push({ ...expectation, seq });
    }
  }
}

/** A stream that lacks an entry, and a message that names the evidence. */
export type Finding = { stream: Stream; message: string };

export class CrossCheck {
  readonly #transcript: Transcript;
  readonly #byName = new Map<string, Summary>();
  readonly #sessionsById = new Map<string, Summary>();

  constructor(transcript: Transcript) {
    this.#transcript = transcript;
  }

  /**
   * Runs `replay`, which must pass each of a stream's entries to `onEntry` in order. If `replay`
   * throws, the stream is left out.
   */
  async include<T>(
    stream: Stream,
    replay: (onEntry: (entry: Entry) => void) => Promise<T>,
  ): Promise<T> {
    const summary = new Summary(stream);
    const result = await replay((entry) => stream.kind !== "event" && summary.add(entry));
    this.#byName.set(describeStream(stream), summary);
    if (stream.kind === "session") this.#sessionsById.set(summary.id, summary);
    return result;
  }

  /**
   * Returns at most one finding for each stream. `listed` has every stream, including those that
   * were left out.
   */
  async findings(listed: Stream[]): Promise<Finding[]> {
    const exists = new Set(listed.map(describeStream));
    const expectations = [...this.#byName.values()].flatMap((source) =>
      source.expectations.map((expectation) => ({ source, expectation })),
    );
    const findings = new Map<string, Finding>();
    for (const { source, expectation } of expectations) {
      const suspect = this.#findMissing(source, expectation, exists);
      if (!suspect || findings.has(describeStream(suspect.stream))) continue;
      // On a running system, the stream may have grown or gone since it was read.
      await this.#readAgain(suspect.stream, exists);
      if (expectation.of === "turn") await this.#readAgain(removalStream, exists);
      const missing = this.#findMissing(source, expectation, exists);
      if (!missing) continue;
      const evidence = `entry ${expectation.seq} of the ${describeStream(source.stream)} shows`;
      const problem = exists.has(describeStream(missing.stream))
        ? "has gone back in time"
        : "is missing";
      const message =
        `The ${describeStream(missing.stream)} ${problem}: ${evidence} ${missing.what}. ` +
        'See "A stream that has gone back" in docs/reference/data.md.';
      findings.set(describeStream(missing.stream), { stream: missing.stream, message });
    }
    return [...findings.values()];
  }

  #findMissing(
    source: Summary,
    expectation: Expectation,
    exists: Set<string>,
  ): { stream: Stream; what: string } | undefined {
    const lacking = (
      summary: Summary | undefined,
      lacks: (summary: Summary) => boolean,
      what: string,
    ) => (summary && lacks(summary) ? { stream: summary.stream, what } : undefined);
    switch (expectation.of) {
      case "position":
        return lacking(
          this.#sessionsById.get(expectation.caller),
          ({ position }) => position < expectation.position,
          `that it had reached entry ${expectation.position}`,
        );
      case "call":
        return lacking(
          this.#sessionsById.get(originOf(expectation.call).caller),
          ({ has }) => !has.has(expectation.call),
          `its call ${expectation.call}, which it has no record of`,
        );
      case "answer": {
        const stream: Stream = { kind: "plugin", name: expectation.plugin };
        const what = `its answer to ${expectation.call}, which it has no record of`;
        if (!exists.has(describeStream(stream))) return { stream, what };
        const lacks = ({ id, has, horizonAt }: Summary): boolean =>
          id === expectation.streamId &&
          !has.has(expectation.call) &&
          !mayBePastHorizon(expectation.at, horizonAt);
        return lacking(this.#byName.get(describeStream(stream)), lacks, what);
      }
      case "turn": {
        const stream: Stream = { kind: "session", name: expectation.session };
        // A removal deletes a sub-agent before its parent, and may be running or cut short.
        const wasRemoved = this.#byName.get(describeStream(removalStream))?.has.has(stream.name);
        if (!exists.has(describeStream(stream)) && !wasRemoved)
          return { stream, what: "its answer" };
        return lacking(
          this.#byName.get(describeStream(stream)),
          ({ isCopy, delegation }) =>
            !isCopy && delegation?.call === expectation.call && !delegation.ended,
          "its answer, but its turn has not ended",
        );
      }
      case "mount":
        return lacking(
          this.#byName.get(describeStream(assemblyStream)),
          ({ isCopy, createdAt, has }) =>
            !isCopy && createdAt <= source.createdAt && !has.has(source.stream.name),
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
    await this.include(stream, async (onEntry) => {
      for await (const page of this.#transcript.read(stream)) page.forEach(onEntry);
    });
  }
}
