// The connection of a program or a command to a running system. A `Client` starts the system if need
// be, joins the bus, and calls tools, sessions and the supervisor. The API and the commands are
// built on it.

import { resolve } from "node:path";
import type { RequestTarget, SessionArgs } from "../../actors/harness/requests.ts";
import { SessionCaller } from "../../actors/harness/session-caller.ts";
import { untilAborted } from "../../protocol/async/cancel-token.ts";
import { isTimeout, timeoutRule } from "../../protocol/async/deadlines.ts";
import { Listeners } from "../../protocol/async/listeners.ts";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import { RouterBus } from "../../protocol/bus/router-bus.ts";
import { argsAllowedBy, askHooks } from "../../protocol/calls/ask-hooks.ts";
import { Caller } from "../../protocol/calls/caller.ts";
import { unwrap } from "../../protocol/calls/outcomes.ts";
import { hasCode, LogosError, toError } from "../../protocol/errors.ts";
import { isObject, type Json, toJson } from "../../protocol/json.ts";
import type { CallIdentity, Outcome } from "../../protocol/messages.ts";
import {
  checkOwner,
  checkSessionId,
  clientAddress,
  supervisorOf,
  systemCalls,
  systemNodes,
} from "../../protocol/names.ts";
import type { Route } from "../../protocol/routing/catalog.ts";
import { identityIn, readProfile } from "../../store/session/profile.ts";
import { type RequestOrigin, unknownOrigin } from "../../store/session/requests/recall.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";
import type { AssemblyArgs } from "../../supervision/control-service.ts";
import type { JoinReply } from "../../supervision/local/backend.ts";
import type { Home } from "../../supervision/local/home.ts";
import type { KeepAliveMode } from "../../supervision/local/keep-alive.ts";
import { systemStopMs } from "../../supervision/os/process-group.ts";
import { exited, identify } from "../../supervision/os/process-id.ts";
import { tickMs } from "../../supervision/os/watchdog.ts";
import type { ProcessRow } from "../../supervision/status/process-row.ts";
import type { CallOptions } from "../api/types.ts";
import { portablePath } from "../config/paths.ts";
import type { Settings } from "../config/schema.ts";
import { CallSequence } from "./call-sequence.ts";
import { withWhatWasRecorded } from "./interrupted-request.ts";
import { Launcher } from "./launch.ts";
import { openTranscript } from "./storage.ts";

interface ClientOptions {
  home: Home;
  /** Whether and how this client keeps the system running. */
  hold: KeepAliveMode;
  /** What to start if nothing is running, or if the supervisor is killed. */
  settings?: () => Settings;
}

type OpenRequest = { id: string; origin: Promise<RequestOrigin>; withdraw(): Promise<void> };

const joinTimeoutMs = 60_000;
const leaveTimeoutMs = 5000;
const machineCalls: string[] = [systemCalls.join, systemCalls.leave, systemCalls.configure];

export class Client {
  readonly home: Home;
  readonly bus: Bus;
  readonly caller: Caller;
  readonly sessionCaller: SessionCaller;
  /** A separate sequence from `#toolCalls`, so that a long turn does not delay the release of results. */
  readonly systemCalls: CallSequence;
  /** For each session, this client's prompts and events that have yet to be answered. */
  readonly openRequests = new Map<string, Set<OpenRequest>>();
  readonly supervisorRestarts = new Listeners();
  readonly #toolCalls: CallSequence;
  readonly #origins = new SerialQueue();
  readonly #id: string;
  readonly #keepAlive: KeepAliveMode;
  readonly #launcher: Launcher;
  #ticker: NodeJS.Timeout | undefined;
  #joined: JoinReply | undefined;
  #machine: string | undefined;
  #transcript: Transcript | undefined;
  #closing: Promise<void> | undefined;

  private constructor({ home, hold, settings }: ClientOptions) {
    this.home = home;
    this.#keepAlive = hold;
    this.#launcher = new Launcher(home, settings);
    const bus = new RouterBus(() => this.#launcher.locate());
    this.bus = bus;
    const runOrFail = (check: () => unknown): void => {
      try {
        if (!bus.closed) check();
      } catch (error) {
        bus.fail(error);
      }
    };
    const tickAfter = (delayMs: number): void => {
      this.#ticker = setTimeout(runOrFail, delayMs, () => tickAfter(this.#launcher.tick())).unref();
    };
    tickAfter(tickMs);
    // When the supervisor leaves the routing table, `locate` launches another if it has died.
    bus.changes.listen(
      () => this.#supervisorIncarnation ?? runOrFail(() => this.#launcher.locate()),
    );
    this.caller = new Caller(this.bus);
    this.sessionCaller = new SessionCaller(this.bus, this.caller);
    this.systemCalls = new CallSequence(this.caller);
    this.#toolCalls = new CallSequence(this.caller);
    // A plugin keeps this client's results for as long as it finds this id in the table.
    this.#id = clientAddress(this.#toolCalls.id);
  }

  static async open(options: ClientOptions): Promise<Client> {
    const client = new Client(options);
    const timeout = new AbortController();
    const message = `Logos on ${options.home.path} does not answer. Try \`logos down\`.`;
    const timer = setTimeout(
      () => timeout.abort(new LogosError("timeout", message)),
      joinTimeoutMs,
    );
    try {
      await untilAborted(client.#connect(), timeout.signal);
      return client;
    } catch (error) {
      await client.#disconnect();
      throw error;
    } finally {
      clearTimeout(timer);
    }
  }

  /** The supervisor's reply when this client joined. */
  get joined(): JoinReply {
    if (!this.#joined) throw new Error("The client has not joined.");
    return this.#joined;
  }

  get transcript(): Transcript {
    const { home } = this;
    this.#transcript ??= openTranscript({
      home: home.path,
      cluster: home.cluster(),
      readsOften: true,
    });
    return this.#transcript;
  }

  async call(name: string, args: unknown = {}, options: CallOptions = {}): Promise<Json> {
    if (this.bus.closed) throw this.bus.closed;
    let route: Route;
    try {
      route = this.caller.catalog.tool(name);
    } catch (error) {
      if (!this.#mayYetOffer(name)) throw error;
      await this.bus.changes.until(() => !this.#mayYetOffer(name), options.signal);
      route = this.caller.catalog.tool(name);
    }
    const {
      signal,
      onProgress,
      timeoutMs = route.timeoutMs ?? this.joined.callTimeoutMs,
    } = options;
    if (!isTimeout(timeoutMs)) throw new LogosError("bad_usage", `${timeoutRule}.`);
    const session = options.session === undefined ? undefined : checkSessionId(options.session);
    const input = toJson(args, `The input of ${name}`);
    const approved = options.approved === true || undefined;
    const identity =
      (session ?? options.owner) === undefined ? {} : await this.#identityOf(options);
    const send = async (id: string): Promise<Outcome> => {
      const about = { id, session, ...identity };
      const request = { ...about, name, args: input, timeoutMs, approved };
      if (this.caller.catalog.hooks("beforeTool").length > 0) {
        const subject = { tool: name, args: input, approved: false };
        const verdict = await askHooks(this.caller, { kind: "beforeTool", subject, about, signal });
        // A call that has been cancelled ends below, with the usual error.
        if (!signal?.aborted) request.args = argsAllowedBy(verdict, request);
      }
      return this.caller.call(request, { route, signal, onProgress });
    };
    return unwrap(await this.#toolCalls.next(send));
  }

  /** A call that is made in a session's name is made for that session's owner. */
  async #identityOf({ session, owner }: CallOptions): Promise<CallIdentity> {
    if (owner !== undefined) checkOwner(owner);
    if (session === undefined) return { owner };
    const profile = await readProfile(this.transcript, session);
    if (owner === undefined || owner === profile.owner) return identityIn(profile);
    throw new LogosError("bad_usage", `Session "${session}" does not belong to that owner.`);
  }

  async processes(timeoutMs?: number): Promise<ProcessRow[]> {
    return (await this.ask(systemCalls.ps, {}, timeoutMs)) as ProcessRow[];
  }

  /** Calls the supervisor. In a cluster that is the leader, unless the call is about this machine. */
  ask(name: string, args: Json, timeoutMs?: number): Promise<Json> {
    const router =
      name === systemCalls.restart && isObject(args) && args.name === systemNodes.router;
    const machine = router || machineCalls.includes(name) ? this.#machine : undefined;
    return this.caller.ask(supervisorOf(machine), name, args, { timeoutMs, awaited: !!machine });
  }

  /**
   * Reads where a session ends, for a request that is about to be sent to it. The reads resolve in the
   * order of the calls, so that requests go out in the order of asking.
   */
  readOrigin(session: string): Promise<RequestOrigin> {
    const origin = this.transcript.last(sessionStream(session)).then(
      (last) => (last ? { seq: last.seq, at: last.at } : unknownOrigin),
      () => unknownOrigin,
    );
    return this.#origins.run(() => origin);
  }

  /** Calls a session, with a request that runs no turn. */
  askSession(
    session: string,
    given: SessionArgs & RequestTarget,
    signal?: AbortSignal,
  ): Promise<Json> {
    return this.systemCalls.next(async (id) => {
      const origin = await this.readOrigin(session);
      // A request with a key may have been sent long ago, by any client.
      const hasKey = "key" in given && given.key !== undefined;
      const args = { ...given, origin: hasKey ? unknownOrigin : (given.origin ?? origin) };
      let sent = false;
      const onReach = (): void => {
        sent = true;
      };
      const outcome = await this.sessionCaller.call(session, id, args, { signal, onReach });
      if (!("error" in outcome)) return outcome.result;
      const error = toError(outcome.error);
      throw sent && !hasKey
        ? await withWhatWasRecorded(this, { session, id, op: args.op, origin }, error)
        : error;
    });
  }

  /** Mounts, swaps or unmounts a plugin. Paths are relative to the working folder. */
  async assemble<Result>(
    call: string,
    { plugin, ...args }: Omit<AssemblyArgs, "plugin"> & { plugin?: unknown },
  ): Promise<Result> {
    // A cluster's leader may have the config's folder somewhere else.
    const toPortable = (path: unknown): unknown =>
      typeof path === "string" && path ? portablePath(resolve(path), this.joined.folder) : path;
    const located = isObject(plugin)
      ? { ...plugin, path: toPortable(plugin.path), root: toPortable(plugin.root) }
      : toPortable(plugin);
    const { generation } = this.caller.registryVersion;
    const request = toJson({ ...args, plugin: located }, "The plugin");
    const result = await this.ask(call, request).catch(async (error) => {
      // A change that was begun and then rolled back has altered the routing table too.
      if (hasCode(error, "mount_failed", "undo_failed")) await this.#waitForTable(generation);
      throw error;
    });
    await this.#waitForTable(generation);
    return result as Result;
  }

  /** Disconnects. If nothing else keeps the system alive, resolves once its processes are gone. */
  close(): Promise<void> {
    this.#closing ??= this.#leave();
    return this.#closing;
  }

  /** Whether `name` has the prefix of an MCP server that is still starting, and has yet to list its tools. */
  #mayYetOffer(name: string): boolean {
    const { bus, caller } = this;
    if (bus.closed || caller.catalog.route(name)) return false;
    const server = caller.catalog.expected(String(name).replace(/__.*/s, ""));
    const isUnlisted = server?.provides.length === 0 && !server.stream && !server.failure;
    return isUnlisted && server.id !== name && !bus.table.node(server.id);
  }

  #register(): Promise<void> {
    // The wire has no role for a client, so it registers as a `harness` that provides nothing.
    return this.bus.register({ id: this.#id, role: "harness", epoch: 0, provides: [] });
  }

  /** Waits until this client's table has the supervisor's last change, to route the next call by. */
  async #waitForTable(generation: number): Promise<void> {
    const { bus, caller } = this;
    // The router confirms a registration after the earlier events, unless it has restarted and lost them.
    await this.#register();
    if (caller.registryVersion.generation === generation) return;
    await bus.changes.until(
      () => !!(bus.closed ?? bus.table.node(systemNodes.supervisor)?.expects),
    );
  }

  async #connect(): Promise<void> {
    await this.#register();
    this.#machine = this.bus.table.node(this.#id)?.machine;
    await this.caller.catalog.ready();
    let known = this.#supervisorIncarnation;
    this.bus.changes.listen(() => {
      if (this.#closing || (this.#supervisorIncarnation ?? known) === known) return;
      if (known) this.supervisorRestarts.fire();
      known = this.#supervisorIncarnation;
      // A join fails only once the bus has closed, which every call then reports.
      this.#join().catch(() => {});
    });
    await this.#join();
  }

  get #supervisorIncarnation(): string | undefined {
    return this.bus.table.node(supervisorOf(this.#machine))?.incarnation;
  }

  async #join(): Promise<void> {
    const args = {
      client: this.#id,
      hold: this.#keepAlive,
      process: identify(process.pid) ?? null,
    };
    this.#joined = (await this.ask(systemCalls.join, args)) as JoinReply;
    this.#launcher.joined(this.#joined.supervisor);
  }

  async #leave(): Promise<void> {
    this.caller.flushReleases();
    const stopping =
      this.#keepAlive !== "none" &&
      (await this.ask(systemCalls.leave, { client: this.#id }, leaveTimeoutMs).catch(() => false));
    await this.#disconnect();
    if (stopping) await exited(this.joined.supervisor, systemStopMs);
  }

  async #disconnect(): Promise<void> {
    clearTimeout(this.#ticker);
    await Promise.all([this.bus.close(), this.#transcript?.close()]);
    this.#launcher.release();
  }
}
