import type { AnyEventObject, AnyStateMachine } from "xstate";
import { diff } from "../../store/patch.ts";
import type { OpenCall } from "../../store/session-fold.ts";
import { move, type PendingStep, type Recorded } from "./chart.ts";
import type { Batch, SessionLog } from "./session-log.ts";
import type { Settlement, StepName, StepRunner } from "./steps.ts";

/**
 * Drives a statechart durably. Each step commits its event, the patch to the snapshot and the calls
 * that it starts together, and only then runs them. Recovery reads the snapshot and sends the open
 * calls again: it never evaluates a guard or an `assign`.
 */
export class Interpreter {
  readonly #machine: AnyStateMachine;
  readonly #log: SessionLog;
  readonly #runners: Record<StepName, StepRunner>;
  readonly #running = new Map<string, AbortController>();

  constructor(machine: AnyStateMachine, log: SessionLog, runners: Record<StepName, StepRunner>) {
    this.#machine = machine;
    this.#log = log;
    this.#runners = runners;
  }

  send(event: AnyEventObject, batch: Batch): void {
    const { fold } = this.#log;
    const before = fold.chart as Recorded | null;
    const { snapshot, started, kept, endsTurn, failure } = move(this.#machine, before, event);

    const pending: Recorded["pending"] = {};
    for (const [actor, step] of Object.entries(before?.pending ?? {})) {
      const call = fold.open.get(step.call);
      if (call && kept[actor]) pending[actor] = step;
      else if (call) this.#abandon(step, call, batch);
    }
    for (const { actor, src, input } of started) {
      const call = this.#runners[src].open(input, batch);
      pending[actor] = { src, call: call.call };
      batch.afterCommit(() => this.#run(actor, src, call, false));
    }
    batch.add({ type: "step", event: event.type, patch: diff(before, { snapshot, pending }) });
    if (endsTurn) batch.add({ type: "turn.end", digest: fold.projection.digest, error: failure });
  }

  /** Takes up the calls that an earlier process left open. */
  recover(batch: Batch): void {
    const { chart, open } = this.#log.fold;
    const pending = Object.entries((chart as Recorded | null)?.pending ?? {});
    for (const [actor, { src, call }] of pending) {
      const opened = open.get(call);
      if (opened) batch.afterCommit(() => this.#run(actor, src, opened, true));
    }
  }

  #abandon({ src }: PendingStep, call: OpenCall, batch: Batch): void {
    this.#runners[src].abandon(call, batch);
    batch.afterCommit(() => this.#running.get(call.call)?.abort());
  }

  #run(actor: string, src: StepName, call: OpenCall, resent: boolean): void {
    const controller = new AbortController();
    this.#running.set(call.call, controller);
    this.#runners[src]
      .run(call, { signal: controller.signal, resent })
      .then((settlement) =>
        this.#log.commit((batch) => this.#settle(actor, call, settlement, batch)),
      )
      .catch((error) => this.#log.break(error))
      .finally(() => this.#running.delete(call.call));
  }

  #settle(actorId: string, call: OpenCall, settlement: Settlement, batch: Batch): void {
    // It was abandoned meanwhile, and has had its one result.
    if (!this.#log.fold.open.has(call.call)) return;
    for (const entry of settlement.entries) batch.add(entry);
    const event =
      "error" in settlement
        ? { type: `xstate.error.actor.${actorId}`, actorId, error: settlement.error }
        : { type: `xstate.done.actor.${actorId}`, actorId, output: settlement.output };
    this.send(event, batch);
  }
}
