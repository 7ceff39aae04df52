// A plugin as a node on the bus. `openPlugin` claims its stream and migrates its state.
// `PluginService` then rolls back interrupted calls, and decides for each incoming call whether it
// is a duplicate, must wait, is refused, or goes to the `ToolExecutor`.

import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import type { CancelToken } from "../../protocol/async/cancel-token.ts";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import type { Bus, OnProgress, Registration, Request } from "../../protocol/bus/bus.ts";
import { originOf, rootCallOf } from "../../protocol/call-id.ts";
import { Caller } from "../../protocol/calls/caller.ts";
import { approvalRequired } from "../../protocol/calls/outcomes.ts";
import { LogosError } from "../../protocol/errors.ts";
import { isHookName } from "../../protocol/hooks.ts";
import type { ExpectedNode, Outcome, RegistryVersion } from "../../protocol/messages.ts";
import { systemCalls } from "../../protocol/names.ts";
import { Catalog } from "../../protocol/routing/catalog.ts";
import { describeCycle, Needs } from "../../protocol/routing/needs.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import type { ForgetOrder } from "../../store/system/forgetting.ts";
import type { RemovedSession } from "../../store/system/removals.ts";
import { outlineOf } from "../chart/outline.ts";
import type { FailpointHook } from "../node/failpoints.ts";
import { lateAnswerMs, type Service } from "../node/lifecycle.ts";
import { RunningCalls } from "../node/running-calls.ts";
import { KeyLocks } from "./calls/key-locks.ts";
import { OutcomeSweeper } from "./calls/outcome-sweeper.ts";
import { ToolExecutor } from "./calls/tool-executor.ts";
import type { CompiledPlugin, CompiledTool } from "./compile.ts";
import { failpointOf, type IncomingCall, type PluginRuntime, scopeOf, stateOf } from "./context.ts";
import { needsApproval } from "./hooks/compile.ts";
import { Journal } from "./journal.ts";
import { applyMountEffects, assertEffectsDeclared, isMountDue } from "./mount/mount-effects.ts";
import { MachineDriver } from "./state/machine-driver.ts";
import { migrationEntries } from "./state/migration.ts";
import { RemovalFollower } from "./state/removal-follower.ts";
import { AnchorRollback } from "./undo/anchors.ts";
import { type UndoArgs, UndoHandler } from "./undo/handler.ts";

/** The arguments of `logos:abort`, which cancels `calls` and their nested calls, and waits up to `waitMs`. */
export type AbortArgs = { calls: string[]; waitMs: number };

const maxRefusals = 10_000;
const rollbackWaitMs = 10_000;

/** Throws if a new version has unmet needs, so that it does not replace one that is working. */
export async function assertCanReplace(
  id: string,
  plugin: CompiledPlugin,
  bus: Bus,
): Promise<void> {
  if (plugin.needs.length === 0) return;
  const catalog = new Catalog(bus);
  await catalog.ready();
  if (!catalog.isPresentOrExpected(id) || catalog.needs.isWaiting(id)) return;
  const self = { id, ...offerOf(plugin) };
  const others = catalog.offers().filter((node) => node.id !== id);
  const unmet = describeUnmetNeeds(self, new Needs([...others, self]));
  if (unmet) throw new LogosError("mount_failed", `The new ${unmet}`);
}

/** Claims the plugin's stream. A plugin that is `leaving` applies no mount effects. */
export async function openPlugin(
  { name, leaving, onFailpoint }: { name: string; leaving?: boolean; onFailpoint: FailpointHook },
  plugin: CompiledPlugin,
  bus: Bus,
  transcript: Transcript,
): Promise<Service> {
  const journal = await Journal.open(transcript, name);
  const runtime: PluginRuntime = {
    plugin,
    journal,
    transcript,
    caller: new Caller(bus),
    locks: new KeyLocks(),
    onFailpoint,
  };
  const removals = new RemovalFollower(journal, transcript);
  await removals.open();
  assertEffectsDeclared(runtime);
  const mounted = leaving === true || !isMountDue(runtime);
  // The migration is tried now even if `#mount` commits it later, so that a bad one fails at once.
  const entries = await migrationEntries(runtime);
  if (entries.length > 0 && mounted) await journal.recordAll(entries);
  const outline = plugin.chart ? outlineOf(plugin.chart.machine) : [];
  if (!isDeepStrictEqual(outline, journal.state.outline ?? []))
    await journal.record({ type: "outline", outline });
  await plugin.backEnd?.open(() => stateOf(runtime, ""));
  return new PluginService(runtime, { bus, removals }, mounted);
}

export function offerOf({
  tools,
  hooks = [],
  needs,
}: CompiledPlugin): Pick<Registration, "provides" | "needs"> {
  const provides = [...tools.values(), ...hooks].map(({ capability }) => capability);
  return { provides, needs: needs.length > 0 ? needs : undefined };
}

/** Whether `ids` contains this call's caller, or the top-level call that it is nested in. */
function isAmong(call: string, ids: Pick<Set<string>, "has" | "size">): boolean {
  return ids.size > 0 && (ids.has(rootCallOf(call)) || ids.has(originOf(call).caller));
}

function describeUnmetNeeds(node: ExpectedNode, needs: Needs): string | undefined {
  const waitingFor = needs.unmetNeeds(node);
  if (waitingFor.length === 0) return undefined;
  const { cycle } = needs.statusOf(node.id);
  const why = `"${node.id}" needs ${waitingFor.join(", ")}, which no active plugin offers.`;
  return cycle ? `${why} ${describeCycle(cycle)}` : why;
}

type PluginServiceDeps = { bus: Bus; removals: RemovalFollower };

class PluginService implements Service {
  readonly registration: Registration;
  readonly worked: Promise<void>;
  readonly #runtime: PluginRuntime;
  readonly #bus: Bus;
  readonly #anchors: AnchorRollback;
  readonly #executor: ToolExecutor;
  readonly #undoHandler: UndoHandler;
  readonly #machineDriver: MachineDriver | undefined;
  readonly #removals: RemovalFollower;
  readonly #sweeper: OutcomeSweeper;
  readonly #running = new RunningCalls();
  /** The ids of calls that an undo has stopped, and of removed callers. Their calls must not begin. */
  readonly #refused = new BoundedMap<string, true>(maxRefusals);
  readonly #changes = new ChangeSignal();
  #recovery: Promise<void> | undefined;
  #resolveWorked = (): void => {};
  #recovered = false;
  #mounted: boolean;
  #draining = false;

  constructor(runtime: PluginRuntime, { bus, removals }: PluginServiceDeps, mounted: boolean) {
    const { plugin, journal, transcript } = runtime;
    this.#runtime = runtime;
    this.#bus = bus;
    this.#anchors = new AnchorRollback(runtime);
    this.#executor = new ToolExecutor(runtime, this.#anchors);
    this.#undoHandler = new UndoHandler(runtime, this.#anchors);
    this.#machineDriver = plugin.chart && new MachineDriver(runtime, plugin.chart);
    this.#removals = removals;
    removals.subscribe(bus, {
      stopCalls: (removed) => this.#stopCallsOf(removed),
      isStopping: () => this.#draining,
    });
    this.#sweeper = new OutcomeSweeper({
      journal,
      bus,
      transcript,
      activeCallers: () => this.#running.callers(),
      release: (caller, upTo) => this.release(caller, upTo),
    });
    this.#mounted = mounted;
    this.registration = {
      id: journal.state.stream.name,
      role: "tool",
      epoch: journal.epoch,
      stream: journal.state.id,
      ...offerOf(plugin),
    };
    if (plugin.needs.length > 0) bus.changes.listen(() => this.#changes.fire());
    this.worked = new Promise((resolve) => {
      this.#resolveWorked = resolve;
    });
  }

  get warnings(): string[] | undefined {
    const { backEnd, warnings } = this.#runtime.plugin;
    return backEnd?.warnings ?? warnings;
  }

  serve(_: unknown, revise: () => void): void {
    const { plugin } = this.#runtime;
    if (plugin.backEnd) {
      const updateOffer = (): void => {
        Object.assign(this.registration, offerOf(plugin));
        revise();
      };
      plugin.backEnd.revisions.listen(updateOffer);
      // The back end's tools may have changed while the node was registering.
      if (!isDeepStrictEqual(offerOf(plugin).provides, this.registration.provides)) updateOffer();
    }
    this.#removals.watchSupervisor(this.#bus);
    this.#sweeper.start();
    this.#recovery = this.#anchors.rollBackAll().then((failures) => {
      for (const failure of failures) console.error(failure);
      this.#recovered = true;
      this.#changes.fire();
    });
  }

  missing(): string[] {
    const { registration } = this;
    return registration.needs ? this.#runtime.caller.catalog.needs.unmetNeeds(registration) : [];
  }

  async activate(): Promise<void> {
    if (!this.#mounted) await this.#mount();
    this.#machineDriver?.start();
  }

  async #mount(): Promise<void> {
    await this.#recovery;
    await applyMountEffects(this.#runtime);
    // The migration is committed last, so that the old version can go on if a mount effect fails.
    await this.#runtime.journal.recordAll([
      ...(await migrationEntries(this.#runtime)),
      { type: "mounted" },
    ]);
    this.#mounted = true;
    this.#changes.fire();
  }

  answer(request: Request, onProgress: OnProgress): Promise<Outcome> {
    if (request.name === systemCalls.settle)
      return this.#waitForCalls(request.args as Partial<RegistryVersion>);
    if (request.name === systemCalls.abort) return this.#abort(request.args as AbortArgs);
    if (request.name === systemCalls.forget) return this.#forget(request.args as ForgetOrder);
    if (request.name === systemCalls.idle) {
      const isBusy = this.#machineDriver?.busy || this.#removals.isForgetting;
      return Promise.resolve({ result: isBusy ? null : this.#running.idleMs });
    }
    // A drain waits for the running calls, so it must still accept the nested calls that they make.
    if (this.#draining && !this.#running.hasCallOrAncestor(request.id))
      return Promise.reject(this.#stopping());
    return this.#running.join(request, onProgress, (cancelToken, toLatestCaller) =>
      this.#handle({ request, cancelToken, onProgress: toLatestCaller }),
    );
  }

  cancel(id: string): void {
    this.#running.cancel(id);
  }

  release(caller: string, upTo: number): void {
    this.#runtime.journal.release(caller, upTo);
    // The nested calls of those calls will not be sent again either, so they are released too.
    this.#runtime.caller.release(caller, upTo);
  }

  async drain(): Promise<void> {
    this.#draining = true;
    // A queued call that began now could be cut off when the time allowed for the drain runs out.
    this.#executor.rejectQueued(this.#stopping());
    this.#machineDriver?.stop();
    this.#sweeper.stop();
    this.#changes.fire();
    await this.#running.endedOrCancelled();
    const ended = Promise.all([this.#running.finished(), this.#recovery]);
    await Promise.race([ended, sleep(lateAnswerMs, undefined, { ref: false })]);
    this.#runtime.caller.flushReleases();
    await this.#runtime.journal.close();
    await this.#runtime.plugin.backEnd?.close();
  }

  /** Answers once the routing table has reached `version`, and the calls running then have ended. */
  async #waitForCalls(version: Partial<RegistryVersion> | null): Promise<Outcome> {
    const { table, changes } = this.#bus;
    await changes.until(() => table.hasReached(version ?? {}));
    await this.#running.endedOrCancelled();
    return { result: null };
  }

  /** Answers with the calls that are still running when the wait ends. */
  async #abort({ calls, waitMs }: AbortArgs): Promise<Outcome> {
    await Promise.race([this.#refuse(calls), sleep(waitMs, undefined, { ref: false })]);
    const aborted = new Set(calls);
    return { result: this.#running.ids().filter((id) => aborted.has(rootCallOf(id))) };
  }

  /**
   * An erasure waits for the interrupted calls to be rolled back, since their anchors cannot go until
   * then. The wait has a limit, because the plugin cannot be swapped or restarted meanwhile.
   */
  async #forget(order: ForgetOrder): Promise<Outcome> {
    if (order.erase?.length) {
      const recovered = this.#changes.until(() => this.#recovered || this.#draining);
      await Promise.race([recovered, sleep(rollbackWaitMs, undefined, { ref: false })]);
    }
    if (this.#draining) throw this.#stopping();
    return { result: await this.#removals.forget(order) };
  }

  /** Refuses these calls or callers from now on. Resolves once their running calls have ended. */
  #refuse(ids: string[]): Promise<void> {
    const refused = new Set(ids);
    for (const id of refused) this.#refused.set(id, true);
    return this.#running.cancelAll(({ id }) => isAmong(id, refused));
  }

  /** An erased owner's calls are stopped too, unless they come from a session that was begun since. */
  async #stopCallsOf(removed: RemovedSession[]): Promise<void> {
    const owners = new Set(removed.flatMap(({ owner }) => owner ?? []));
    const names = new Set(removed.map(({ name }) => name));
    const isForOwner = ({ owner = "", session }: Request): boolean =>
      owners.has(owner) && (session === undefined || names.has(session));
    await Promise.all([
      this.#refuse(removed.flatMap(({ ids }) => ids)),
      this.#running.cancelAll(isForOwner),
    ]);
  }

  async #handle(incoming: IncomingCall): Promise<Outcome> {
    const { request, cancelToken } = incoming;
    if (!this.#recovered) await this.#until(() => this.#recovered, cancelToken);
    if (request.name === systemCalls.undo) {
      const result = await this.#undoHandler.answer(incoming, request.args as UndoArgs);
      this.#resolveWorked();
      return { result };
    }
    if (scopeOf(this.#runtime, request)) await this.#removals.beforeCall(request);
    const answer =
      this.#executor.isDuplicate(request.id) && (await this.#executor.answerDuplicate(incoming));
    if (answer) return answer;
    if (isAmong(request.id, this.#refused))
      throw new LogosError(
        "cancelled",
        `The call to ${request.name} was cancelled before it began.`,
      );
    // Until the supervisor has listed the nodes to expect, a restarting provider would seem gone.
    // Nested calls cannot wait for that list, which comes after the mount effects that make them.
    if (this.registration.needs && originOf(request.id).depth === 0)
      await this.#until(() => this.#runtime.caller.catalog.isReady, cancelToken);
    const tool = this.#requireCallableTool(request);
    // A swap has removed the hook since its caller last heard.
    if (!tool) return { result: {} };
    if (tool.capability.approvalDepends) await this.#assertApproved(tool, request);
    if (!this.#mounted) await this.#until(() => this.#mounted, cancelToken);
    const outcome = await this.#executor.run(tool, incoming);
    this.#resolveWorked();
    if (this.#runtime.onFailpoint && !isHookName(request.name))
      await this.#runtime.onFailpoint(failpointOf("before-reply", request));
    return outcome;
  }

  /** The harness has asked already, but other callers have not. */
  async #assertApproved(tool: CompiledTool, request: Request): Promise<void> {
    const { name, args, approved, session, owner, agent, metadata = {} } = request;
    if (approved || this.#runtime.caller.catalog.overrulesApproval(name)) return;
    if (await needsApproval(tool, args, { session, owner, agent, metadata }))
      throw approvalRequired(request);
  }

  #requireCallableTool(request: Request): CompiledTool | undefined {
    const { id, name, approved } = request;
    const { catalog } = this.#runtime.caller;
    const { tools, hooks } = this.#runtime.plugin;
    const tool = tools.get(name) ?? hooks?.find(({ capability }) => capability.name === name);
    if (!tool && isHookName(name)) return undefined;
    if (!tool)
      throw new LogosError("unknown_tool", `"${this.registration.id}" has no tool ${name}.`);
    if (this.registration.needs) {
      const isNestedAfterMount = this.#mounted && originOf(id).depth > 0;
      const unmet = describeUnmetNeeds(
        this.registration,
        isNestedAfterMount ? catalog.needsIncludingLeaving : catalog.needs,
      );
      if (unmet) throw new LogosError("missing_need", `${name} cannot run: ${unmet}`);
    }
    if (!approved && !isHookName(name) && catalog.needsApproval(tool.capability))
      throw approvalRequired(request);
    return tool;
  }

  #until(test: () => boolean, { signal }: CancelToken): Promise<void> {
    return this.#changes.until(() => {
      if (this.#draining) throw this.#stopping();
      return test();
    }, signal);
  }

  #stopping(): LogosError {
    return new LogosError("stopping", `"${this.registration.id}" is stopping.`);
  }
}
