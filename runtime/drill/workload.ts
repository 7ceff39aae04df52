// Runs the sessions that a drill's faults interrupt, for `runDrill`. `Workload` sends the prompts
// as any client would, and counts a session that does not finish as a violation.
import type { HarnessChange } from "../../actors/node/failpoints.ts";
import { hasCode, LogosError, messageOf } from "../../protocol/errors.ts";
import { sessionAddress, sessionAt } from "../../protocol/names.ts";
import type { FailpointHit } from "../../supervision/faults/fault.ts";
import type { Client } from "../client/client.ts";
import { ClientSession } from "../client/session.ts";

export interface WorkloadOptions {
  /** The prompts of each session, one for each turn. */
  prompts: string[];
  sessions: number;
  atOnce: number;
  allowOutward: boolean;
  /** An error from this hook ends the session, as a violation. */
  beforeTurn?(client: Client, turn: number): Promise<void>;
}

export const drillSession = (index: number): string => `drill-${index + 1}`;

/** Returns the drilled session that this one is, or is a sub-agent of. */
const rootOf = (session: string): string => session.replace(/\..*/s, "");

export class Workload {
  /** The last answer of each session that has begun. */
  readonly answers = new Map<string, string>();
  readonly violations: string[] = [];
  readonly #client: Client;
  readonly #options: WorkloadOptions;
  readonly #running = new Set<string>();
  /** The pid of the worker of each session that is running, and of its sub-agents, by address. */
  readonly hosts = new Map<string, number>();

  constructor(client: Client, options: WorkloadOptions) {
    this.#client = client;
    this.#options = options;
  }

  isDone(node: string): boolean {
    const session = sessionAt(node);
    return session !== undefined && !this.#running.has(session);
  }

  follow({ harness, hasEnded, pid }: FailpointHit<HarnessChange>): void {
    const address = sessionAddress(harness);
    if (!hasEnded && this.#running.has(rootOf(harness))) this.hosts.set(address, pid);
    else if (this.hosts.get(address) === pid) this.hosts.delete(address);
  }

  /** Runs the sessions, then more for as long as `wantsMore()` is true and none has failed. */
  async run(wantsMore: () => boolean, signal: AbortSignal): Promise<void> {
    const { sessions, atOnce } = this.#options;
    const more = (): boolean =>
      this.answers.size < sessions || (this.violations.length === 0 && wantsMore());
    const worker = async (): Promise<void> => {
      while (!signal.aborted && more())
        await this.#session(drillSession(this.answers.size), signal);
    };
    await Promise.all(Array.from({ length: atOnce }, worker));
  }

  async #session(id: string, signal: AbortSignal): Promise<void> {
    this.answers.set(id, "");
    this.#running.add(id);
    const session = new ClientSession(this.#client, id);
    try {
      for (const [turn, prompt] of this.#options.prompts.entries()) {
        await this.#options.beforeTurn?.(this.#client, turn);
        signal.throwIfAborted();
        this.answers.set(id, await this.#turn(session, prompt));
      }
    } catch (error) {
      if (hasCode(error, "bad_usage", "bad_config")) throw error;
      this.violations.push(`Session ${id} did not finish: ${messageOf(error)}`);
    } finally {
      this.#running.delete(id);
      for (const address of this.hosts.keys())
        if (rootOf(sessionAt(address) ?? "") === id) this.hosts.delete(address);
    }
  }

  async #turn(session: ClientSession, prompt: string): Promise<string> {
    let turn = session.prompt(prompt);
    for (;;) {
      try {
        return (await turn).text;
      } catch (error) {
        if (!hasCode(error, "approval_required")) throw error;
      }
      if (!this.#options.allowOutward)
        throw this.#approvalError((await session.pending())[0]?.tool ?? "");
      turn = session.decide({ seq: "all", approved: true });
    }
  }

  #approvalError(tool: string): LogosError {
    return approvalError(tool, this.#client.caller.catalog.route(tool)?.effect === "outward");
  }
}

export function approvalError(tool: string, outward: boolean): LogosError {
  const why = outward ? "is outward, so it cannot be taken back" : "needs approval";
  const advice = "Point it at something harmless, and add --allow-outward (in code, allowOutward).";
  return new LogosError("bad_usage", `The drill stopped before ${tool}, which ${why}. ${advice}`);
}
