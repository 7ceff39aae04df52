import { planDigestOf } from "../../../actors/harness/undo/report.ts";
import { LogosError } from "../../../protocol/errors.ts";
import type { UndoItem, UndoReport } from "../../../store/session/entries.ts";
import { loadSession } from "../../../store/session/load.ts";
import { assertSessionExists } from "../../../store/session/tree.ts";
import { ClientSession } from "../../client/session.ts";
import { numberOf, positionOf } from "../flags.ts";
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
  const { undone, conflicts } = report;
  if (openTurn) printErr(`Its unfinished turn ${dryRun ? "would be" : "was"} cancelled.`);
  if (options.json) printJson(report);
  else {
    const nothing =
      dryRun && isAtWork ? "There is nothing to undo yet." : "There is nothing to undo.";
    if (undone.length === 0 && conflicts.length === 0) printErr(nothing);
    printReport(report, dryRun);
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

export async function rewind(
  id: string,
  options: CommonOptions & { turns?: string; force?: boolean; dryRun?: boolean },
): Promise<void> {
  const { force, dryRun = false } = options;
  const turns = numberOf(options.turns) ?? 1;
  await assertSessionExists(await transcriptOf(options), id);
  const report = await withClient(options, "run", (client) =>
    new ClientSession(client, id).rewind({ turns, force, dryRun }),
  );
  if (options.json) printJson(report);
  else printReport(report, dryRun);
  if (!dryRun) printErr(`Rewound ${counted(turns, "turn")}.`);
  else if (report.conflicts.length > 0 || (report.left.length > 0 && !force))
    throw new LogosError("conflict", "The rewind would be refused.");
}

function printReport({ undone, left, conflicts }: UndoReport, dryRun: boolean): void {
  printItems(dryRun ? "Would undo:" : "Undone:", undone, ({ how }) =>
    how === "compensated" ? "by its compensation" : "",
  );
  printItems(dryRun ? "Could not be taken back:" : "Not taken back:", left, ({ reason }) => reason);
  printItems("In conflict:", conflicts, ({ reason }) => reason);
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
