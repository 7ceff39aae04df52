import { LogosError } from "../../protocol/errors.ts";
import type { UndoItem } from "../../store/session-entries.ts";
import { SessionFold } from "../../store/session-fold.ts";
import { expectSession } from "../../store/session-tree.ts";
import { ClientSession } from "../session.ts";
import { attend } from "./attend.ts";
import { positionOf } from "./flags.ts";
import { counted, hanging, print, printJson, tell } from "./output.ts";
import { type CommonOptions, transcriptOf } from "./project.ts";

export async function undo(
  id: string,
  options: CommonOptions & { to?: string; dryRun?: boolean },
): Promise<void> {
  const { dryRun = false } = options;
  const to = positionOf("--to", options.to, id);
  await expectSession(await transcriptOf(options), id);
  const { unfinished } = await new SessionFold(id).catchUp(await transcriptOf(options));
  const report = await attend(options, "run", (client) =>
    new ClientSession(client, id).undo({ to, dryRun }),
  );
  const { undone, left, conflicts } = report;
  if (unfinished) tell(`Its unfinished turn ${dryRun ? "would be" : "was"} cancelled.`);
  if (options.json) printJson(report);
  else {
    if (undone.length === 0 && conflicts.length === 0) tell("There is nothing to undo.");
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
    print(hanging(lines.join("\n").trimEnd(), 8));
  }
}
