import { createInterface, type Interface } from "node:readline";

/** Resolves to the line that was typed, or to undefined after Ctrl-C or Ctrl-D. */
export type Ask = (question: string) => Promise<string | undefined>;

/** Returns undefined if there is no terminal. A chat passes the reader that it already has. */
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
