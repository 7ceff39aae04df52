// Receives a server's answer to a call that was cancelled or ran out of time. The SDK forgets such
// a call at once, but the server may still be working on it, and the next call must not overlap it.
import type { Transport } from "@modelcontextprotocol/client";
import { isObject, type JsonObject } from "../../protocol/json.ts";

/** The specification tells a server not to answer a cancelled call, so the wait needs a limit. */
const lateAnswerWaitMs = 5000;

type Result = JsonObject | undefined;

/** The SDK does not expose a request's id, so a call is identified by its arguments object. */
const waitByArguments = new WeakMap<object, () => Promise<Result>>();

/** Call this once the SDK has connected, since connecting replaces `transport.onmessage`. */
export function watchForLateAnswers(transport: Transport): void {
  const awaited = new Map<unknown, (result: Result) => void>();
  const waitFor = (id: unknown): Promise<Result> =>
    new Promise<Result>((resolve) => {
      awaited.set(id, resolve);
      setTimeout(resolve, lateAnswerWaitMs, undefined).unref();
    }).finally(() => awaited.delete(id));

  const [send, onmessage] = [transport.send.bind(transport), transport.onmessage];
  transport.send = (message, options) => {
    const args = "method" in message && message.params?.arguments;
    if ("id" in message && isObject(args)) waitByArguments.set(args, () => waitFor(message.id));
    return send(message, options);
  };
  transport.onmessage = (message, extra) => {
    if ("result" in message) awaited.get(message.id)?.(message.result as JsonObject);
    else if ("error" in message) awaited.get(message.id)?.(undefined);
    onmessage?.(message, extra);
  };
}

/**
 * Resolves when the server answers the abandoned call that had `args`, or has had its time. Gives
 * the call's result, if it sent one that is complete.
 */
export async function lateAnswerTo(args: JsonObject): Promise<Result> {
  const result = await waitByArguments.get(args)?.();
  return (result?.resultType ?? "complete") === "complete" ? result : undefined;
}
