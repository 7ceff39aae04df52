import { LogosError } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import type { Fold } from "../../store/fold.ts";
import type { PluginBody } from "../../store/plugin-entries.ts";
import { PluginFold, type PluginSnapshot } from "../../store/plugin-fold.ts";
import { describeStream, type Transcript, type Writer } from "../../store/transcript.ts";

const snapshotKey = "snapshot";
const minBytesBetweenSnapshots = 256 * 1024;
const releaseDelayMs = 1000;

/** A plugin's stream. The fold shows only what has been committed. */
export class Journal {
  readonly fold: PluginFold;
  /** Told of each scope whose state a commit has changed. */
  onChange: (scope: string) => void = () => {};
  readonly #transcript: Transcript;
  readonly #writer: Writer;
  /** Releases are not worth a disk sync of their own, so they wait for the next commit. */
  #releases = new Map<string, number>();
  #releaseTimer: NodeJS.Timeout | undefined;
  #bytesUntilSnapshot: number;

  private constructor(
    transcript: Transcript,
    writer: Writer,
    fold: PluginFold,
    bytesUntilSnapshot: number,
  ) {
    this.#transcript = transcript;
    this.#writer = writer;
    this.fold = fold;
    this.#bytesUntilSnapshot = bytesUntilSnapshot;
  }

  static async open(transcript: Transcript, name: string): Promise<Journal> {
    const writer = await transcript.claim({ kind: "plugin", name });
    const snapshot = (await writer.attachment(snapshotKey)) as PluginSnapshot | undefined;
    const fold = await new PluginFold(name, snapshot).catchUp(transcript);
    // Otherwise a plugin that is often killed would never live long enough to take a snapshot.
    const longTail = fold.position - (snapshot?.position ?? 0) > 1000;
    return new Journal(transcript, writer, fold, longTail ? 0 : minBytesBetweenSnapshots);
  }

  get epoch(): number {
    return this.#writer.epoch;
  }

  async record(body: PluginBody, outcome?: Outcome): Promise<void> {
    await this.#commit([body], outcome && "call" in body ? [[body.call, outcome]] : []);
  }

  async recordAll(bodies: PluginBody[]): Promise<void> {
    await this.#commit(bodies, []);
  }

  /** Anchors can be large, so folds keep only where they are. */
  async entry<Body>(seq: number): Promise<Body> {
    for await (const [entry] of this.#transcript.read(this.fold.stream, seq - 1))
      return entry as Body;
    throw new LogosError(
      "bad_transcript",
      `The ${describeStream(this.fold.stream)} has no entry ${seq}.`,
    );
  }

  catchUp<Other extends Fold>(other: Other): Promise<Other> {
    return other.catchUp(this.#transcript);
  }

  async outcome(call: string): Promise<Outcome | undefined> {
    return (await this.#writer.attachment(call)) as Outcome | undefined;
  }

  release(caller: string, upTo: number): void {
    if (this.fold.heldUpTo(caller, upTo).length === 0) return;
    this.#releases.set(caller, Math.max(upTo, this.#releases.get(caller) ?? 0));
    this.#releaseTimer ??= setTimeout(() => void this.#commitReleases(), releaseDelayMs);
  }

  async close(): Promise<void> {
    await this.#commitReleases();
    await this.#writer.close();
  }

  async #commitReleases(): Promise<void> {
    // A release that is lost only leaves a result stored for longer than it is needed.
    if (this.#releases.size > 0) await this.#commit([], []).catch(() => {});
  }

  async #commit(bodies: PluginBody[], attach: [string, Json][]): Promise<void> {
    const releases = [...this.#releases];
    this.#releases = new Map();
    clearTimeout(this.#releaseTimer);
    this.#releaseTimer = undefined;

    const batch: PluginBody[] = [
      ...releases.map(([caller, upTo]) => ({ type: "released" as const, caller, upTo })),
      ...bodies,
    ];
    const release = releases.flatMap(([caller, upTo]) => this.fold.heldUpTo(caller, upTo));
    const entries = await this.#writer.append(batch, {
      attach: [...attach, ...this.#dueSnapshot(batch)],
      release,
    });
    for (const entry of entries) this.fold.apply(entry);
    for (const entry of entries) if ("patch" in entry) this.onChange(entry.scope ?? "");
  }

  /** Snapshots are spaced by their own size, so they at most double what is written. */
  #dueSnapshot(batch: PluginBody[]): [string, Json][] {
    this.#bytesUntilSnapshot -= JSON.stringify(batch).length;
    if (this.#bytesUntilSnapshot > 0) return [];
    const snapshot = this.fold.snapshot();
    this.#bytesUntilSnapshot = Math.max(minBytesBetweenSnapshots, JSON.stringify(snapshot).length);
    return [[snapshotKey, snapshot]];
  }
}
