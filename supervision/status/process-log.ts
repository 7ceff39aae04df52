// Records each change in each process in the supervisor's event stream, which the inspector reads.
// `System` creates the `ProcessLog`, and it listens for changes by itself. Nothing acts on this
// stream, so a failed write stops nothing.

import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import type { StateValue } from "../../store/chart/persisted-chart.ts";
import type { Transcript, Writer } from "../../store/stream/transcript.ts";
import type { ForgetOrder, ForgetResult } from "../../store/system/forgetting.ts";
import {
  type ProcessBody,
  type ProcessChange,
  type ProcessState,
  processStream,
} from "../../store/system/process-entries.ts";
import type { ChildHandle } from "../children/handle.ts";
import type { SupervisorContext } from "../context.ts";
import type { HarnessHandle } from "../workers/harness-handle.ts";
import type { Harnesses } from "../workers/harnesses.ts";
import { ChangeDetector } from "./change-detector.ts";
import type { ProcessRow } from "./process-row.ts";
import type { StatusReporter } from "./reporter.ts";

const batchMs = 20;

type ProcessLogDeps = Pick<SupervisorContext, "backend" | "changes" | "children">;

export class ProcessLog {
  readonly #deps: ProcessLogDeps;
  readonly #reporter: StatusReporter;
  readonly #harnesses: Harnesses;
  readonly #transcript: Transcript;
  /** What was last recorded of each process, and a detector of changes to its inputs. */
  readonly #lastRecorded = new Map<string, { text?: string; detector: ChangeDetector }>();
  #present = new Set<string>();
  #batch: ProcessBody[] = [];
  #timer: NodeJS.Timeout | undefined;
  #writer: Writer | undefined;
  readonly #writes = new SerialQueue();
  #ownValue: StateValue | undefined;
  #closed = false;

  constructor(
    deps: ProcessLogDeps,
    { reporter, harnesses }: { reporter: StatusReporter; harnesses: Harnesses },
    transcript: Transcript,
  ) {
    this.#harnesses = harnesses;
    this.#deps = deps;
    this.#reporter = reporter;
    this.#transcript = transcript;
    deps.changes.listen(() => this.#review());
    harnesses.changes.listen((harness) =>
      this.#lastRecorded.size > 0 ? this.#recordHarness(harness) : this.#review(),
    );
    deps.children.notifications.listen((notification) => {
      if (!("death" in notification)) return;
      const { id, death: how, failure } = notification;
      this.#record({ type: "death", id, how, failure });
    });
  }

  recordSupervisorState(value: StateValue): void {
    this.#ownValue = value;
    this.#review();
  }

  /** Applies retention or an erasure to the stream, once all that has happened so far is in it. */
  async forget(order: ForgetOrder): Promise<ForgetResult> {
    const { forgetEvents } = await import("../../actors/observer/forget.ts");
    if (this.#batch.length > 0) void this.#flush();
    return this.#writes.run(async () => {
      const transcript = this.#transcript;
      this.#writer ??= await transcript.claim(processStream);
      return forgetEvents({ transcript, stream: processStream, writer: this.#writer }, order);
    });
  }

  async close(): Promise<void> {
    this.#record({ type: "stop" });
    this.#closed = true;
    await this.#flush();
    await this.#writer?.close();
  }

  /**
   * Records what has changed. Harnesses are recorded as each one changes, so this skips them unless
   * it starts from scratch.
   */
  #review(): void {
    const [reporter, { children, backend }] = [this.#reporter, this.#deps];
    const fromScratch = this.#lastRecorded.size === 0;
    if (fromScratch) this.#record({ type: "start", pid: process.pid });
    const own = reporter.ownRow();
    const others = backend.rows();
    this.#recordIfChanged(own.id, [own.state, this.#ownValue], () => stateOf(own, this.#ownValue));
    for (const [id, child] of children.entries()) this.#recordChild(id, child);
    if (fromScratch) for (const harness of this.#harnesses.all()) this.#recordHarness(harness);
    for (const row of others)
      this.#recordIfChanged(row.id, [row.state, row.pid], () => stateOf(row, undefined));
    const present = new Set([
      ...children.entries().map(([id]) => id),
      ...others.map(({ id }) => id),
    ]);
    for (const id of this.#present) if (!present.has(id)) this.#recordGone(id);
    this.#present = present;
  }

  #recordHarness(harness: HarnessHandle): void {
    const row = harness.row();
    if (harness.outcome) this.#recordGone(row.id);
    else this.#recordIfChanged(row.id, [row.state, row.pid], () => stateOf(row, undefined));
  }

  #recordChild(id: string, child: ChildHandle): void {
    const { value } = child.snapshot;
    const inputs = [value, child.context, ...this.#reporter.rowSources(id)];
    this.#recordIfChanged(id, inputs, () => stateOf(this.#reporter.rowOf(id, child), value));
  }

  #recordIfChanged(id: string, inputs: unknown[], make: () => ProcessState): void {
    const last = this.#lastRecorded.get(id) ?? { detector: new ChangeDetector() };
    if (!last.detector.changed(inputs)) return;
    const process = make();
    const text = JSON.stringify(process);
    if (text !== last.text) this.#record({ type: "process", process });
    this.#lastRecorded.set(id, { text, detector: last.detector });
  }

  #recordGone(id: string): void {
    if (this.#lastRecorded.delete(id)) this.#record({ type: "gone", id });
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
    return this.#writes.run(async () => {
      try {
        this.#writer ??= await this.#transcript.claim(processStream);
        await this.#writer.append(batch);
      } catch {
        // The next change records everything again, which fills the gap.
        this.#lastRecorded.clear();
      }
    });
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
