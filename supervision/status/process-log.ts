import type { StateValue } from "../../store/chart/persisted-chart.ts";
import type { Transcript, Writer } from "../../store/stream/transcript.ts";
import {
  type ProcessBody,
  type ProcessChange,
  type ProcessState,
  processStream,
} from "../../store/system/process-entries.ts";
import type { SupervisorContext } from "../context.ts";
import { ChangeDetector } from "./change-detector.ts";
import type { ProcessRow, StatusReporter } from "./reporter.ts";

const batchMs = 20;

/** Records each change in each process. Nothing acts on it, so no failure to write stops anything. */
export class ProcessLog {
  readonly #stage: SupervisorContext;
  readonly #roster: StatusReporter;
  readonly #transcript: Transcript;
  /** For each process: what was last recorded, and what that was made from. */
  readonly #known = new Map<string, { text?: string; look: ChangeDetector }>();
  #reviewed = new Set<string>();
  #batch: ProcessBody[] = [];
  #timer: NodeJS.Timeout | undefined;
  #writer: Writer | undefined;
  #written = Promise.resolve();
  #ownValue: StateValue | undefined;
  #closed = false;

  constructor(stage: SupervisorContext, roster: StatusReporter, transcript: Transcript) {
    this.#stage = stage;
    this.#roster = roster;
    this.#transcript = transcript;
    stage.changes.listen(() => this.#review());
    stage.children.onHarnessChange = (id) => this.#known.size > 0 && this.#noteChild(id);
    stage.children.onNews((news) => {
      if ("death" in news) this.#record({ type: "death", id: news.id, how: news.death });
    });
  }

  recordSupervisorState(value: StateValue): void {
    this.#ownValue = value;
    this.#review();
  }

  async close(): Promise<void> {
    this.#record({ type: "stop" });
    this.#closed = true;
    await this.#flush();
    await this.#writer?.close();
  }

  /** Each harness is noted as it changes, and is left out here unless everything must be recorded anew. */
  #review(): void {
    const [roster, { children, backend }] = [this.#roster, this.#stage];
    const anew = this.#known.size === 0;
    if (anew) this.#record({ type: "start", pid: process.pid });
    const own = roster.ownRow();
    const others = backend.rows();
    this.#note(own.id, [own.state, this.#ownValue], () => stateOf(own, this.#ownValue));
    for (const [id] of anew ? children.entries() : children.longLived()) this.#noteChild(id);
    for (const row of others)
      this.#note(row.id, [row.state, row.pid], () => stateOf(row, undefined));
    const present = new Set([...children.longLived().keys(), ...others.map(({ id }) => id)]);
    for (const id of this.#reviewed) if (!present.has(id)) this.#noteGone(id);
    this.#reviewed = present;
  }

  #noteChild(id: string): void {
    const child = this.#stage.children.get(id);
    if (!child) {
      this.#noteGone(id);
      return;
    }
    const { value, context } = child.snapshot;
    const from = [value, context, ...this.#roster.rowSources(id)];
    this.#note(id, from, () => stateOf(this.#roster.rowOf(id, child), value));
  }

  #note(id: string, from: unknown[], make: () => ProcessState): void {
    const last = this.#known.get(id) ?? { look: new ChangeDetector() };
    if (!last.look.changed(from)) return;
    const process = make();
    const text = JSON.stringify(process);
    if (text !== last.text) this.#record({ type: "process", process });
    this.#known.set(id, { text, look: last.look });
  }

  #noteGone(id: string): void {
    if (this.#known.delete(id)) this.#record({ type: "gone", id });
  }

  #record(change: ProcessChange): void {
    if (this.#closed) return;
    this.#batch.push({ ...change, time: Date.now() });
    this.#timer ??= setTimeout(() => void this.#flush(), batchMs);
  }

  #flush(): Promise<void> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const batch = this.#batch.splice(0);
    this.#written = this.#written
      .then(async () => {
        this.#writer ??= await this.#transcript.claim(processStream);
        await this.#writer.append(batch);
      })
      // The next change records everything again, which heals the gap.
      .catch(() => this.#known.clear());
    return this.#written;
  }
}

function stateOf(row: ProcessRow, value: StateValue | undefined): ProcessState {
  const { id, kind, state, pid, provides, waitingFor, restarts, failure, parent, needs, cycle } =
    row;
  return {
    id,
    kind,
    state,
    pid,
    machine: row.machine,
    provides,
    waitingFor,
    restarts,
    failure,
    parent,
    needs,
    cycle,
    value,
  };
}
