import { parseEvent } from "../../actors/chart/effects.ts";
import { planDigestOf } from "../../actors/harness/undo/report.ts";
import { stackIn } from "../../actors/plugin/calls/stack-log.ts";
import { hasCode, LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject, type Json, type JsonObject } from "../../protocol/json.ts";
import { sessionAddress, systemCalls } from "../../protocol/names.ts";
import { prune } from "../../store/session/conversation/tool-result-view.ts";
import type { SessionEntry } from "../../store/session/entries.ts";
import { forkSession } from "../../store/session/fork.ts";
import { loadSession } from "../../store/session/load.ts";
import { assertSessionExists, rootOf } from "../../store/session/tree.ts";
import { sessionStream } from "../../store/stream/transcript.ts";
import type { KeepAliveMode } from "../../supervision/local/keep-alive.ts";
import { isAlive, signal } from "../../supervision/os/process-id.ts";
import { Logs, maxLogBytes } from "../../supervision/status/logs.ts";
import { Client } from "../client/client.ts";
import { pendingIn, userName } from "../client/decisions/approvals.ts";
import { runSchedule } from "../client/schedules.ts";
import { ClientSession, newSessionId, type WatchedTurn } from "../client/session.ts";
import { thinkingOf } from "../render/entries.ts";
import type { History } from "./history/history.ts";
import { wholeTextOf } from "./history/items.ts";
import type { Action } from "./messages.ts";
import type { Project } from "./project.ts";

const maxRunningActions = 100;
const maxReadChars = 1_000_000;

/** Performs the page's actions. Each joins the system, or starts it, just as its command would. */
export class Actions {
  readonly #project: Project;
  readonly #history: History;
  readonly #clients = new Set<Promise<Client>>();

  constructor(project: Project, history: History) {
    this.#project = project;
    this.#history = history;
  }

  /** `operator` is who has opened the page, if the server has auth. */
  async perform(action: Action, operator?: string): Promise<unknown> {
    const { transcript } = this.#history;
    switch (action.do) {
      case "seek":
        return this.#history.events[action.index]?.time;
      case "seekFault": {
        const { at = Infinity, by } = action;
        const faults = this.#history.processes.deaths.map(({ time }) => time);
        return by < 0 ? faults.findLast((time) => time < at) : faults.find((time) => time > at);
      }
      case "read":
        for await (const [entry] of transcript.read(sessionStream(action.session), action.seq - 1))
          return prune(textOf(entry as SessionEntry, action.thinking), maxReadChars);
        throw new LogosError("bad_usage", "That entry is no longer there.");
      case "arguments": {
        const pending = pendingIn([await loadSession(transcript, action.session)]);
        const call = pending.find(({ seq }) => seq === action.seq);
        if (!call) throw new LogosError("bad_usage", "That call no longer waits for approval.");
        return JSON.stringify(call.args, null, 2);
      }
      case "stack":
        return stackIn(
          new Logs(this.#project.home.path).tail(action.node, maxLogBytes),
          action.call,
        );
      case "kill":
        return this.#kill(action);
      case "restart":
      case "swap": {
        const args = { name: action.node, plugin: ("file" in action && action.file) || undefined };
        return this.#withClient("none", (client) => client.assemble(systemCalls[action.do], args));
      }
      case "fork": {
        const to = newSessionId();
        await forkSession(transcript, { from: action.session, to, at: action.seq });
        // No process announces a fork, so the lists would lack it until the next scan.
        this.#history.markStale(sessionAddress(to));
        return to;
      }
      case "prompt": {
        const id = action.session ?? newSessionId();
        await this.#startTurn(id, (session, watch) => session.prompt(action.text, watch));
        return id;
      }
      case "settle":
        return this.#settle(action, operator);
      case "schedule":
        return this.#changeSchedule(action);
      default:
        await assertSessionExists(transcript, action.session);
        return this.#inSession(action, operator);
    }
  }

  /** Closes the clients. A running turn is left as it would be by a command that was killed. */
  async close(): Promise<void> {
    await Promise.allSettled([...this.#clients].map(async (client) => (await client).close()));
  }

  #inSession(
    action: Extract<Action, { do: "send" | "decide" | "resume" | "cancel" | "undo" }>,
    operator?: string,
  ) {
    const { session: id } = action;
    if (action.do === "send") {
      const event = parseEvent(action.event);
      return this.#startTurn(id, (session, watch) => session.send(event, watch));
    }
    if (action.do === "resume")
      return this.#startTurn(id, (session, watch) => session.resume(watch));
    const args = action.do === "decide" ? parseArguments(action.args) : undefined;
    return this.#withClient("run", async (client) => {
      const session = new ClientSession(client, id);
      if (action.do === "cancel") return session.cancel();
      if (action.do === "undo") {
        const report = await session.undo(action);
        return { ...report, plan: planDigestOf(report) };
      }
      const { of, seq, approved, reason } = action;
      const root = new ClientSession(client, await rootOf(this.#history.transcript, id));
      const by = deciderOf(operator);
      return root.decide({ session: of, seq, approved, reason, by, args }).catch((error) => {
        if (!hasCode(error, "approval_required", "cancelled")) throw error;
      });
    });
  }

  async #settle(
    { session, seq, happened, result: typed }: Extract<Action, { do: "settle" }>,
    operator?: string,
  ): Promise<unknown> {
    const { transcript } = this.#history;
    const result =
      typed === undefined
        ? undefined
        : parseJson(typed, "Nothing was settled, because the result is");
    await assertSessionExists(transcript, session);
    const rootId = await rootOf(transcript, session);
    return this.#untilBegun(async (client, begun) => {
      const root = new ClientSession(client, rootId);
      const { seq: after } = await root.snapshot();
      await root.settle({ session, seq, happened, result, by: deciderOf(operator) });
      begun();
      await root.wait({ after });
    });
  }

  #changeSchedule({ name, op }: Extract<Action, { do: "schedule" }>): Promise<unknown> {
    return this.#untilBegun(async (client, begun) => {
      if (op !== "run") return client.ask(systemCalls.schedule, { op, name });
      const { session, key } = await runSchedule(client, name);
      begun();
      return new ClientSession(client, session).wait({ key, after: 0 });
    });
  }

  /** Resolves once the turn is in the transcript, which is where the page learns how it ends. */
  #startTurn(
    id: string,
    turn: (session: ClientSession, watch: WatchedTurn) => Promise<unknown>,
  ): Promise<unknown> {
    return this.#untilBegun((client, onEntry) => turn(new ClientSession(client, id), { onEntry }));
  }

  /**
   * Resolves once `work` calls `begun`, or ends. Its client stays until it ends, because a system that
   * was started for this action would otherwise stop in the middle of the turn.
   */
  #untilBegun(work: (client: Client, begun: () => void) => Promise<unknown>): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const begun = (): void => resolve(null);
      this.#withClient("run", (client) => work(client, begun)).then(begun, reject);
    });
  }

  async #withClient<T>(hold: KeepAliveMode, work: (client: Client) => Promise<T>): Promise<T> {
    if (this.#clients.size >= maxRunningActions)
      throw new LogosError(
        "too_large",
        `${maxRunningActions} actions are still under way. Cancel some turns.`,
      );
    const { home, settings } = this.#project;
    const open = async (): Promise<Client> =>
      Client.open({ home, hold, settings: hold === "none" ? undefined : await settings() });
    const opening = open();
    this.#clients.add(opening);
    try {
      return await work(await opening);
    } finally {
      await opening.then((client) => client.close()).catch(() => {});
      this.#clients.delete(opening);
    }
  }

  /** Kills a process, but only if the home's record names it and its pid has not been reused. */
  #kill({ pid, machine }: Extract<Action, { do: "kill" }>): void {
    const record = this.#project.home.record();
    if (machine !== undefined && machine !== record?.machine) {
      const advice = "Restart it, or kill it from that machine's visualizer.";
      throw new LogosError("bad_usage", `Process ${pid} is on "${machine}". ${advice}`);
    }
    const target =
      record && [record.supervisor, ...record.children].find((each) => each.pid === pid);
    if (!target || !isAlive(target) || !signal(pid, "SIGKILL"))
      throw new LogosError(
        "bad_usage",
        `Process ${pid} is not one of this system's, or has ended.`,
      );
    const logs = new Logs(this.#project.home.path);
    for (const { id } of record.children.find((each) => each === target)?.tasks ?? [])
      logs.logKill(id, "was chosen in the visualizer");
  }
}

function deciderOf(operator: string | undefined): string {
  return operator ?? `${userName() ?? "someone"} (visualizer)`;
}

/** `refusal` is the error's first words, which "not JSON" follows. */
function parseJson(typed: string, refusal: string): Json {
  try {
    return JSON.parse(typed);
  } catch (error) {
    throw new LogosError("bad_usage", `${refusal} not JSON: ${messageOf(error)}`);
  }
}

function parseArguments(typed: string | undefined): JsonObject | undefined {
  if (typed === undefined) return undefined;
  const args = parseJson(typed, "Nothing was approved, because the arguments are");
  if (isObject(args)) return args;
  throw new LogosError(
    "bad_usage",
    'Nothing was approved, because the arguments must be a JSON object, such as { "name": "value" }.',
  );
}

function textOf(entry: SessionEntry, wantsThinking: boolean | undefined): string {
  return wantsThinking && entry.type === "model.reply" ? thinkingOf(entry) : wholeTextOf(entry);
}
