import { planDigestOf } from "../../../actors/harness/undo/report.ts";
import { LogosError } from "../../../protocol/errors.ts";
import type { UndoItem } from "../../../store/session/entries.ts";
import { loadSession } from "../../../store/session/load.ts";
import { assertSessionExists } from "../../../store/session/tree.ts";
import { ClientSession } from "../../client/session.ts";
import { positionOf } from "../flags.ts";
import { counted, hangingIndent, print, printErr, printJson } from "../output.ts";
import { type CommonOptions, transcriptOf } from "../project.ts";
import { withClient } from "../with-client.ts";

export async function undo(
  id: string,
  options: CommonOptions & { to?: string; dryRun?: boolean; plan?: string },
): Promise<void> {
  const { dryRun = false, plan } = options;
  const to = positionOf("--to", options.to, id);
  if (plan !== undefined && !/^[0-9a-f]{16}$/.test(plan))
    throw new LogosError("bad_usage", "--plan takes the 16 characters that --dry-run printed.");
  await assertSessionExists(await transcriptOf(options), id);
  const { openTurn, calls } = await loadSession(await transcriptOf(options), id);
  const isAtWork = calls.hasRunningCall || calls.subAgents.length > 0;
  const report = await withClient(options, "run", (client) =>
    new ClientSession(client, id).undo({ to, dryRun, plan }),
  );
  const { undone, left, conflicts } = report;
  if (openTurn) printErr(`Its unfinished turn ${dryRun ? "would be" : "was"} cancelled.`);
  if (options.json) printJson(report);
  else {
    const nothing =
      dryRun && isAtWork ? "There is nothing to undo yet." : "There is nothing to undo.";
    if (undone.length === 0 && conflicts.length === 0) printErr(nothing);
    printItems(dryRun ? "Would undo:" : "Undone:", undone, ({ how }) =>
      how === "compensated" ? "by its compensation" : "",
    );
    printItems(
      dryRun ? "Could not be taken back:" : "Not taken back:",
      left,
      ({ reason }) => reason,
    );
    printItems("In conflict:", conflicts, ({ reason }) => reason);
  }
  if (dryRun && isAtWork)
    printErr("A call that is still running would be taken back too, once it ended.");
  if (dryRun && (undone.length > 0 || isAtWork) && conflicts.length === 0) {
    const range = to ? ` --to ${to}` : "";
    printErr(`To undo just these calls: logos undo ${id}${range} --plan ${planDigestOf(report)}`);
  }
  if (conflicts.length === 0) return;
  throw new LogosError(
    "conflict",
    `The undo would be refused, for ${counted(conflicts.length, "conflict")}.`,
  );
}

function printItems<Item extends UndoItem>(
  heading: string,
  items: Item[],
  note: (item: Item) => string,
): void {
  if (items.length > 0) print(heading);
  for (const item of items) {
    const lines = [`${String(item.seq).padStart(4)}  ${item.tool} ${item.detail}`, note(item)];
    print(hangingIndent(lines.join("\n").trimEnd(), 8));
  }
}
