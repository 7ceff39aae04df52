// Gives retention and erasure their way into a running system. Only a stream's writer may rewrite
// it, so a plugin or an observer that has a process is asked to. The supervisor claims a stream only
// while its process is kept from starting, and so never fences one.

import { setTimeout as sleep } from "node:timers/promises";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import { systemCalls } from "../../protocol/names.ts";
import type { RemovalRequest } from "../../store/session/remove.ts";
import type { Stream, Transcript } from "../../store/stream/transcript.ts";
import type { ForgetOrder, ForgetResult } from "../../store/system/forgetting.ts";
import { processStream } from "../../store/system/process-entries.ts";
import type { RemovedSession } from "../../store/system/removals.ts";
import type { ChildHandle } from "../children/handle.ts";
import type { Cleaning } from "../children/process-backend.ts";
import type { SupervisorContext } from "../context.ts";
import type { Home } from "../local/home.ts";
import type { Assembly } from "../plugins/assembly.ts";
import type { Schedules } from "../schedules/schedules.ts";
import type { SessionRemover } from "../sessions/remover.ts";
import type { ProcessLog } from "../status/process-log.ts";
import type { Harnesses } from "../workers/harnesses.ts";
import { type ForgettingSystem, forgetAsWriter } from "./system.ts";

export type RunningSystemDeps = Pick<
  SupervisorContext,
  | "backend"
  | "bus"
  | "caller"
  | "children"
  | "closing"
  | "home"
  | "isRegistered"
  | "systemSpec"
  | "transcript"
  | "until"
>;

export type RunningParts = {
  assembly: Assembly;
  harnesses: Harnesses;
  remover: SessionRemover;
  processLog: ProcessLog;
  schedules: Schedules;
};

/** How long a pass waits for a harness whose turn has just ended. One ends after an idle second. */
const idleHarnessMs = 2000;

export class RunningSystem implements ForgettingSystem {
  readonly home: Home;
  readonly transcript: Transcript;
  readonly isCluster: boolean;
  readonly #deps: RunningSystemDeps;
  readonly #parts: RunningParts;

  constructor(deps: RunningSystemDeps, parts: RunningParts) {
    this.home = deps.home;
    this.transcript = deps.transcript;
    this.isCluster = deps.systemSpec.cluster !== undefined;
    this.#deps = deps;
    this.#parts = parts;
  }

  async remove(request: RemovalRequest): Promise<string[]> {
    const deps = this.#deps;
    deps.closing.throwIfAborted();
    const running = request.idleBefore === undefined ? [] : request.sessions;
    const ends = running
      .flatMap((name) => this.#parts.harnesses.get(name) ?? [])
      .map((harness) => harness.changes.until(() => !!harness.outcome));
    await Promise.race([Promise.all(ends), sleep(idleHarnessMs, undefined, { ref: false })]);
    deps.closing.throwIfAborted();
    const { remover, schedules } = this.#parts;
    return request.erase
      ? schedules.sessionChanges.run(() => remover.remove(request))
      : remover.remove(request);
  }

  finishRemoval(): Promise<void> {
    return this.#parts.remover.finishLast();
  }

  async forgetIn(stream: Stream, order: ForgetOrder): Promise<ForgetResult> {
    const { assembly, processLog } = this.#parts;
    if (stream.kind === "plugin")
      return assembly.whileUnchanged(stream.name, () => this.#forgetInChild(stream, order));
    const heard = order.erase && (await this.#untilRegistered());
    if (stream.name === processStream.name) return processLog.forget(order);
    return this.#forgetInChild(stream, { ...order, heard });
  }

  forgetInSchedules(erased: RemovedSession[]): Promise<void> {
    return this.#parts.schedules.forget(erased);
  }

  cleanHomes(cleaning: Cleaning): Promise<number> {
    return this.#deps.backend.cleanHomes(cleaning);
  }

  /**
   * Waits until the table has the supervisor's latest row. The observer has recorded all that must be
   * erased once it has that version.
   */
  async #untilRegistered(): Promise<ForgetOrder["heard"]> {
    const deps = this.#deps;
    const { bus } = deps;
    await deps.until(() => bus.connected && deps.isRegistered());
    return bus.table.version;
  }

  /** Asks again whenever the child's process dies or stops, so that a kill only delays the work. */
  async #forgetInChild(stream: Stream, order: ForgetOrder): Promise<ForgetResult> {
    const deps = this.#deps;
    const { name } = stream;
    const asWriter = (): Promise<ForgetResult> => forgetAsWriter(this.transcript, stream, order);
    for (;;) {
      deps.closing.throwIfAborted();
      const child = deps.children.get(name);
      // A Python or Go program has no stream. One under its name is that of an earlier version.
      if (!child || child.ended || child.context.spec.foreign) return asWriter();
      if (child.dormant) return child.whileDormant(asWriter);
      if (child.awaitedMachine)
        throw new LogosError(
          "provider_failed",
          `It waits for its machine, "${child.awaitedMachine}".`,
        );
      const isServing = (): boolean => child.running && !!deps.bus.table.node(name);
      const result = isServing() && (await this.#ask(child, order));
      if (result) return result;
      await deps.until(() => isServing() || child.parked || child.ended);
    }
  }

  /** Resolves to undefined if the child's process ends first. */
  async #ask(child: ChildHandle, order: ForgetOrder): Promise<ForgetResult | undefined> {
    const deps = this.#deps;
    const { spec, incarnation } = child.context;
    const over = new AbortController();
    const isOver = (): boolean =>
      over.signal.aborted || !child.running || child.context.incarnation !== incarnation;
    const ended = deps.until(isOver).catch(() => {});
    void ended.then(() => over.abort());
    try {
      const options = { signal: over.signal, awaited: true };
      return (await deps.caller.ask(spec.id, systemCalls.forget, order, options)) as ForgetResult;
    } catch (error) {
      if (!hasCode(error, "cancelled")) throw error;
      return undefined;
    } finally {
      over.abort();
    }
  }
}
