import { createInterface, type Interface } from "node:readline";
import type { TurnResult } from "../../../actors/harness/requests.ts";
import { hasCode } from "../../../protocol/errors.ts";
import type { PendingCall } from "../../api/types.ts";
import type { ClientSession, WatchedTurn } from "../../client/session.ts";
import { printErr, printJson } from "../output.ts";

/** Resolves to the line that was typed, or to undefined if the person would not say. */
export type Ask = (question: string) => Promise<string | undefined>;

/** Undefined if nobody is there to ask. A chat passes the reader that it already has. */
export function askAtTerminal(shared?: Interface): Ask | undefined {
  if (!process.stdin.isTTY || !process.stderr.isTTY) return undefined;
  return async (question) => {
    const lines = shared ?? createInterface({ input: process.stdin, output: process.stderr });
    const asking = new AbortController();
    const giveUp = (): void => asking.abort();
    lines.once("close", giveUp).once("SIGINT", giveUp);
    const answer = await new Promise<string | undefined>((resolve) => {
      asking.signal.addEventListener("abort", () => resolve(undefined));
      lines.question(question, { signal: asking.signal }, resolve);
    });
    lines.off("close", giveUp).off("SIGINT", giveUp);
    if (!shared) lines.close();
    return answer;
  };
}

/** Follows a turn to its end, and asks about each call that it withholds, if there is anyone to ask. */
export async function withApprovals<Result>(
  session: ClientSession,
  turn: Promise<Result>,
  { watch, json, ask }: { watch: WatchedTurn; json?: boolean; ask?: Ask },
): Promise<Result | TurnResult> {
  for (let going: Promise<Result | TurnResult> = turn; ; ) {
    try {
      return await going;
    } catch (error) {
      if (!hasCode(error, "approval_required")) throw error;
      const pending = await session.pending();
      const [first] = pending;
      if (first && ask) tellPending(first);
      const approved = first && ask && (await decision(ask));
      if (first && approved !== undefined) {
        going = session.decide({
          ...watch,
          seq: first.seq,
          session: first.session ?? session.id,
          approved,
        });
        continue;
      }
      for (const call of pending.slice(ask ? 1 : 0)) tellPending(call);
      if (json) printJson({ session: session.id, pending });
      throw error;
    }
  }
}

/** Whole, since what is left out is what a person would not have approved. */
function tellPending({ seq, tool, args, session }: PendingCall): void {
  printErr(
    `· call ${seq}${session ? ` of "${session}"` : ""} needs approval: ${tool} ${JSON.stringify(args)}`,
  );
}

async function decision(ask: Ask): Promise<boolean | undefined> {
  for (;;) {
    const answer = (await ask("Allow it? [y/n] "))?.trim();
    if (answer === undefined) return undefined;
    if (/^(y|yes|n|no)$/i.test(answer)) return /^y/i.test(answer);
  }
}
