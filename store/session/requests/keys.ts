// A request is recorded under the id of the call that brought it, or if its sender gave it a key, under
// that. Any client can then send it again at any later time, and is given the same turn.
const prefix = "key/";

/**
 * No call's id has a slash before its colon, so a key cannot be taken for one. The keys of cancels and of
 * undos are each kept apart from those of prompts and events.
 */
export function requestIdOf(callId: string, key: string | undefined, op?: string): string {
  if (key === undefined) return callId;
  return op === "cancel" || op === "undo" ? `${op}-${prefix}${key}` : prefix + key;
}

/** Returns the name by which users know a request: its key, or else its id. */
export function publicIdOf(request: string): string {
  return request.replace(/^(cancel-|undo-)?key\//, "");
}
