// What plugins and their callers share about hooks. A plugin offers each of its hooks as a capability,
// such as `logos:beforeTool`, so a hook is routed, supervised and swapped just as a tool is.
import type { JsonObject } from "./json.ts";

export const hookKinds = ["beforePrompt", "beforeTool", "afterTool", "afterReply"] as const;

/** `approval` stands for the `approval` functions of a plugin's tools, which are asked in the same way. */
export type HookKind = (typeof hookKinds)[number] | "approval";

/** What one hook answers. An empty answer allows. `changes` replace fields of what it was shown. */
export type HookAnswer = { deny?: string; ask?: string; timeoutMs?: number; changes?: JsonObject };

/** What one plugin's hook decided. `failed` means that it gave no valid answer, which denies. */
export type Ruling = {
  plugin: string;
  verdict: "allow" | "rewrite" | "ask" | "deny" | "failed";
  reason?: string;
};

/** What all the hooks of one kind decided together. `timeoutMs` is the deadline of an `ask`. */
export type Verdict = HookAnswer & { rulings: Ruling[] };

export function hookName(kind: HookKind): string {
  return `logos:${kind}`;
}

const hookNames = new Set([...hookKinds, "approval" as const].map(hookName));

export function isHookName(name: string): boolean {
  return hookNames.has(name);
}

/** The id of a hook's call is nested in that of the call which it judges. No tool's name has an @. */
export function hookCallId(call: string, kind: HookKind, plugin: string, nth = 1): string {
  return `${call}/${kind}@${plugin}.${nth}`;
}

/** Returns the kind of the hook that this call is, or is nested in, if any. */
export function hookAbove(call: string): HookKind | undefined {
  return /\/(\w+)@/.exec(call)?.[1] as HookKind | undefined;
}
