// Makes calls wait, either for the keys that they write or in the queue of a back end such as an MCP
// server. `ToolExecutor` passes a call through here before it records anything, so a call that is
// still waiting when it is cancelled, or when the process dies, has left no trace.

import type { CancelToken } from "../../../protocol/async/cancel-token.ts";
import type { Request } from "../../../protocol/bus/bus.ts";
import { originOf } from "../../../protocol/call-id.ts";
import { queueReport } from "../../../protocol/calls/queue-report.ts";
import { hasCode, LogosError, messageOf } from "../../../protocol/errors.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import { clientAddress, isWorker } from "../../../protocol/names.ts";
import type { QueueRules } from "../compile.ts";
import type { IncomingCall } from "../context.ts";
import type { KeyLocks } from "./key-locks.ts";

const maxQueuedCalls = 4096;

type WaitRules = { maxHolders?: number; ready?: QueueRules["ready"] };

/** Runs `work` once the call has locked `keys`. If cancelled first, throws that the call did not run. */
export async function withKeys<T>(
  locks: KeyLocks,
  keys: string[],
  { request, cancelToken, onProgress }: IncomingCall,
  work: () => Promise<T>,
  { maxHolders, ready }: WaitRules = {},
): Promise<T> {
  // Most waits end at once, so a wait is reported only if it outlasts this tick.
  let [reported, begun] = [false, false];
  const reportWait = (): void => {
    const blocker = locks.describeBlocker(keys);
    // A client in another language would take the report for the tool's own progress.
    reported = !!(ready ?? blocker) || isFromNodeCaller(request);
    if (reported) onProgress(queueReport(true, blocker));
  };
  const reporting = ready || locks.isLocked(keys) ? setImmediate(reportWait) : undefined;
  const begin = async (): Promise<T> => {
    if (ready) await cancelToken.race(ready(cancelToken.signal, request));
    cancelToken.throwIfAborted();
    begun = true;
    clearImmediate(reporting);
    if (reported) onProgress(queueReport(false));
    return work();
  };
  try {
    return await locks.run(keys, request.id, begin, {
      maxHolders,
      cancelToken,
      tool: request.name,
    });
  } catch (error) {
    clearImmediate(reporting);
    if (begun || !(cancelToken.reason || ready)) throw error;
    throw explainNotRun(request.name, cancelToken.reason ?? error, locks.describeBlocker(keys));
  }
}

/** The queues of a back end. Each queue limits how many of its calls run at once. */
export class CallQueue {
  readonly #locks: KeyLocks;
  readonly #waiting = new Set<CancelToken>();

  constructor(locks: KeyLocks) {
    this.#locks = locks;
  }

  async run(
    rules: QueueRules,
    incoming: IncomingCall,
    work: () => Promise<Outcome>,
  ): Promise<Outcome> {
    const { request, cancelToken } = incoming;
    if (this.#waiting.size >= maxQueuedCalls) {
      const why = `${maxQueuedCalls} calls are already waiting for their turn`;
      throw new LogosError("too_large", `The call to ${request.name} was refused: ${why}.`);
    }
    this.#waiting.add(cancelToken);
    const begin = async (): Promise<Outcome> => {
      this.#waiting.delete(cancelToken);
      try {
        return await work();
      } finally {
        rules.onEnd(request.id);
      }
    };
    const key = `queue/${encodeURIComponent(rules.queueOf(request))}`;
    const waitRules = { maxHolders: rules.limit, ready: rules.ready };
    return withKeys(this.#locks, [key], incoming, begin, waitRules).finally(() =>
      this.#waiting.delete(cancelToken),
    );
  }

  /** Rejects every call that has not begun. Each caller then sends its call to the next process. */
  rejectWaiting(stopping: LogosError): void {
    for (const cancelToken of this.#waiting) cancelToken.abort(stopping);
  }
}

/** Whether a call came straight from a session, or from a command or a program that uses the API. */
function isFromNodeCaller({ id, from }: Request): boolean {
  return isWorker(from) || from === clientAddress(originOf(id).caller);
}

function explainNotRun(tool: string, cause: unknown, blocker: string | undefined): LogosError {
  if (hasCode(cause, "stopping")) return cause;
  if (!hasCode(cause, "timeout", "cancelled"))
    return new LogosError("tool_failed", `The call to ${tool} did not run: ${messageOf(cause)}`);
  const what = cause.code === "timeout" ? "ran out of time" : "was cancelled";
  const message = `The call to ${tool} ${what} while it waited for its turn, so it did not run.`;
  return new LogosError(cause.code, blocker ? `${message} ${blocker}` : message);
}
