import { parseEvent } from "../../../actors/chart/effects.ts";
import { checkSessionId } from "../../../protocol/names.ts";
import type { Decision } from "../../../store/session/entries.ts";
import { loadSession } from "../../../store/session/load.ts";
import { assertSessionExists, rootOf } from "../../../store/session/tree.ts";
import { ClientSession } from "../../client/session.ts";
import { printErr } from "../output.ts";
import { type CommonOptions, homeOf, transcriptOf } from "../project.ts";
import { withClient } from "../with-client.ts";
import { chat } from "./chat.ts";
import { showTurn } from "./show-turn.ts";

export async function run(
  prompt: string | undefined,
  options: CommonOptions & { session?: string },
): Promise<void> {
  if (options.session !== undefined) checkSessionId(options.session);
  await withClient(options, "run", async (client) => {
    const session = new ClientSession(client, options.session);
    if (options.session === undefined) printErr(`· session ${session.id}`);
    if (prompt === undefined) return chat(session, options);
    await showTurn(session, options, (watch) => session.prompt(prompt, watch));
  });
}

export async function send(id: string, text: string, options: CommonOptions): Promise<void> {
  const event = parseEvent(text);
  // A mistyped id must not begin a new session with an event that was meant for another.
  if (event.type !== "prompt") await assertSessionExists(await transcriptOf(options), id);
  await withClient(options, "run", async (client) => {
    const session = new ClientSession(client, id);
    await showTurn(session, options, (watch) => session.send(event, watch));
  });
}

export async function resume(id: string, options: CommonOptions): Promise<void> {
  await assertSessionExists(await transcriptOf(options), id);
  await withClient(options, "run", async (client) => {
    const session = new ClientSession(client, id);
    await showTurn(session, options, (watch) => session.resume(watch));
  });
}

export async function decide(
  id: string,
  call: string | undefined,
  options: CommonOptions & Decision,
): Promise<void> {
  await assertSessionExists(await transcriptOf(options), id);
  const root = await rootOf(await transcriptOf(options), id);
  const { approved, reason } = options;
  const seq = call === undefined || call === "all" ? call : Number(call);
  await withClient(options, "run", async (client) => {
    const session = new ClientSession(client, root);
    await showTurn(session, options, (watch) =>
      session.decide({ seq, session: root === id ? undefined : id, approved, reason, ...watch }),
    );
  });
}

export async function cancel(id: string, options: CommonOptions): Promise<void> {
  // A running system may have the session in its queue, with no transcript yet.
  if (!homeOf(options).record()) await assertSessionExists(await transcriptOf(options), id);
  const cancelled = await withClient(options, "run", (client) =>
    new ClientSession(client, id).cancel(),
  );
  printErr(cancelled ? `"${id}" was cancelled.` : `"${id}" has no unfinished turn.`);
  const { openTurn, queue } = await loadSession(await transcriptOf(options), id);
  if (openTurn || queue.size > 0)
    printErr("It has another prompt, which was queued. Cancel again to stop that too.");
}
