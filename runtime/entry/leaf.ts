import type { StateValue } from "xstate";

/** The innermost state of a chart that has no parallel ones. */
export function leafOf(value: StateValue | undefined): string {
  return typeof value === "object" ? leafOf(Object.values(value)[0]) : (value ?? "");
}
