// The texts of an undo: the errors for a caller whose undo is refused, and the notice for the model.
import { createHash } from "node:crypto";
import { LogosError } from "../../../protocol/errors.ts";
import type { UndoItem, UndoReport } from "../../../store/session/entries.ts";

const maxItemsListed = 40;

/** Hashes the calls that a dry run listed, so that an undo can be limited to exactly those. */
export function planDigestOf({ undone }: Pick<UndoReport, "undone">): string {
  // The calls are sorted, since concurrent ones may be listed in either order.
  const calls = undone.map(({ seq, tool, detail }) => JSON.stringify([seq, tool, detail])).sort();
  return createHash("sha256").update(calls.join()).digest("hex").slice(0, 16);
}

/** `begun` means that the undo had already ended the session's turn when it found the difference. */
export function planChangedError({ undone }: UndoReport, begun = false): LogosError {
  const now = undone.length === 1 ? "1 call" : `${undone.length} calls`;
  const progress = begun ? "The turn was cancelled, but nothing was undone" : "Nothing was undone";
  const why = `the session has changed since the dry run. An undo would now take back ${now}`;
  return new LogosError("conflict", `${progress}, because ${why}. Make a new dry run.`);
}

export function conflictError({ conflicts, undone }: UndoReport): LogosError {
  const lines = listed(conflicts, ({ seq, reason }) => `, at ${seq}: ${reason}`);
  const last = conflicts.reduce((most, { seq }) => Math.max(most, seq), 0);
  const advice =
    "Undo another session's change first, and put back one made outside Logos. " +
    "What a direct call or a migration has written stays." +
    (undone.some(({ seq }) => seq > last)
      ? ` To undo only the later calls, add --to ${last}.`
      : "");
  return new LogosError(
    "conflict",
    `Nothing was undone, because of these conflicts:\n${lines}\n${advice}`,
  );
}

/** Returns the notice for the model, whose conversation still has the undone calls and their results. */
export function noticeOf({ undone, left }: UndoReport, by = "The user"): string {
  if (undone.length === 0) return "";
  const kept = listed(left, ({ reason }) => `: ${reason}`);
  return [
    `[Logos] ${by} ran an undo. These earlier calls were undone, so their results no longer ` +
      "describe how things are. Do not make them again unless you are asked to.",
    listed(undone, ({ how }) => (how === "compensated" ? ": compensated for" : "")),
    ...(kept ? ["These could not be taken back:", kept] : []),
  ].join("\n");
}

function listed<Item extends UndoItem>(items: Item[], note: (item: Item) => string): string {
  const lines = items
    .slice(0, maxItemsListed)
    .map((item) => `- ${describeItem(item)}${note(item)}`);
  if (items.length > maxItemsListed)
    lines.push(`- and ${items.length - maxItemsListed} earlier calls`);
  return lines.join("\n");
}

export function describeItem({ tool, detail }: UndoItem): string {
  return `${tool} ${detail}`.trim();
}

/** `begun` means that the rewind had already ended the session's turn when it found these. */
export function effectsLeftError(left: UndoReport["left"], begun = false): LogosError {
  const progress = begun
    ? "The turn was cancelled, but nothing was rewound"
    : "Nothing was rewound";
  const lines = listed(left, ({ reason }) => `: ${reason}`);
  return new LogosError(
    "conflict",
    `${progress}, because these cannot be taken back:\n${lines}\nForce it to leave them as they are.`,
  );
}

/** Returns the notice for a model that has forgotten these calls, and might otherwise make them again. */
export function noticeOfEffectsLeft(left: UndoReport["left"]): string {
  if (left.length === 0) return "";
  const head =
    "[Logos] The user has rewound the conversation. These calls were made in the part that is gone, and still stand, so do not repeat them:";
  return `${head}\n${listed(left, () => "")}`;
}
