// Asks at the terminal about the calls that await approval during a turn, for `showTurn`. With no
// terminal, it prints them, and the command exits with code 3.

import type { TurnResult } from "../../../actors/harness/requests.ts";
import { hasCode } from "../../../protocol/errors.ts";
import type { PendingCall } from "../../api/types.ts";
import type { ClientSession, WatchedTurn } from "../../client/session.ts";
import type { Ask } from "../ask.ts";
import { oneLine, printErr, printJson } from "../output.ts";

/** Follows a turn to its end, and asks about each call that awaits approval, if it can ask. */
export async function withApprovals<Result>(
  session: ClientSession,
  turn: Promise<Result>,
  { watch, json, ask }: { watch: WatchedTurn; json?: boolean; ask?: Ask },
): Promise<Result | TurnResult> {
  for (let current: Promise<Result | TurnResult> = turn; ; ) {
    try {
      return await current;
    } catch (error) {
      if (hasCode(error, "settlement_required")) await showUnsettled(session, json);
      if (!hasCode(error, "approval_required")) throw error;
      const pending = await session.pending();
      const [first] = pending;
      if (first && ask) printPending(first);
      const approved = first && ask && (await askDecision(ask));
      if (first && approved !== undefined) {
        current = session.decide({
          ...watch,
          seq: first.seq,
          session: first.session ?? session.id,
          approved,
        });
        continue;
      }
      for (const call of pending.slice(ask ? 1 : 0)) printPending(call);
      if (json) printJson({ session: session.id, pending });
      throw error;
    }
  }
}

/** Prints the arguments in full, because the part that was cut might be the reason to refuse. */
export function printPending(
  { seq, tool, args, session, reason }: PendingCall,
  decideIn?: string,
): void {
  const why = reason ? ` (${oneLine(reason, 500)})` : "";
  printErr(
    `· call ${seq}${session ? ` of "${session}"` : ""} needs approval${why}: ${tool} ${JSON.stringify(args)}`,
  );
  if (decideIn)
    printErr(
      `· decide with \`logos approve ${decideIn} ${seq}\` or \`logos deny ${decideIn} ${seq}\``,
    );
}

async function showUnsettled(session: ClientSession, json: boolean | undefined): Promise<void> {
  const unsettled = await session.unsettled();
  for (const { seq, tool, args, key, session } of unsettled)
    printErr(
      `· call ${seq}${session ? ` of "${session}"` : ""}, with the key ${key}, may have taken effect: ${tool} ${JSON.stringify(args)}`,
    );
  if (json) printJson({ session: session.id, unsettled });
}

async function askDecision(ask: Ask): Promise<boolean | undefined> {
  for (;;) {
    const answer = (await ask("Allow it? [y/n] "))?.trim();
    if (answer === undefined) return undefined;
    if (/^(y|yes|n|no)$/i.test(answer)) return /^y/i.test(answer);
  }
}
