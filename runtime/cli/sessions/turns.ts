import { parseEvent } from "../../../actors/chart/effects.ts";
import { LogosError } from "../../../protocol/errors.ts";
import type { JsonObject } from "../../../protocol/json.ts";
import { checkSessionId } from "../../../protocol/names.ts";
import { builtInVersion } from "../../../store/chart/persisted-chart.ts";
import type { Decision } from "../../../store/session/calls/verdicts.ts";
import { loadSession } from "../../../store/session/load.ts";
import { turnCancelled } from "../../../store/session/requests/turn.ts";
import type { SessionState } from "../../../store/session/state.ts";
import { assertSessionExists, rootOf } from "../../../store/session/tree.ts";
import { ClientSession } from "../../client/session.ts";
import { jsonOf, numberOf } from "../flags.ts";
import { printErr } from "../output.ts";
import { type CommonOptions, homeOf, transcriptOf } from "../project.ts";
import { withClient } from "../with-client.ts";

import { showTurn } from "./show-turn.ts";

export async function send(
  id: string,
  text: string,
  options: CommonOptions & { key?: string },
): Promise<void> {
  const event = parseEvent(text);
  // A mistyped id must not begin a new session with an event that was meant for another.
  if (event.type !== "prompt") await assertSessionExists(await transcriptOf(options), id);
  await withClient(options, "run", async (client) => {
    const session = new ClientSession(client, id);
    await showTurn(session, options, (watch) =>
      session.send(event, { ...watch, key: options.key }),
    );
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
  options: CommonOptions & Omit<Decision, "args"> & { args?: string },
): Promise<void> {
  await assertSessionExists(await transcriptOf(options), id);
  const root = await rootOf(await transcriptOf(options), id);
  const { approved, reason, by } = options;
  const args = jsonOf("--args", options.args) as JsonObject | undefined;
  const seq = call === undefined || call === "all" ? call : Number(call);
  await withClient(options, "run", async (client) => {
    const session = new ClientSession(client, root);
    await showTurn(session, options, (watch) =>
      session.decide({
        seq,
        session: root === id ? undefined : id,
        approved,
        reason,
        by,
        args,
        ...watch,
      }),
    );
  });
}

export async function settle(
  id: string,
  call: string | undefined,
  options: CommonOptions & {
    happened?: boolean;
    notHappened?: boolean;
    result?: string;
    by?: string;
  },
): Promise<void> {
  const { happened = false, notHappened = false, by } = options;
  if (happened === notHappened)
    throw new LogosError("bad_usage", "Add either --happened or --not-happened.");
  const transcript = await transcriptOf(options);
  await assertSessionExists(transcript, id);
  const root = await rootOf(transcript, id);
  const named = { seq: numberOf(call), session: root === id ? undefined : id };
  const settlement = { ...named, happened, result: jsonOf("--result", options.result), by };
  await withClient(options, "run", async (client) => {
    const session = new ClientSession(client, root);
    const { seq: after } = await session.snapshot();
    await session.settle(settlement);
    await showTurn(session, options, (watch) => session.wait({ ...watch, after }));
  });
}

export async function cancel(
  id: string,
  options: CommonOptions & { force?: boolean },
): Promise<void> {
  const transcript = await transcriptOf(options);
  // A running system may have the session in its queue, with no transcript yet.
  if (!homeOf(options).record()) await assertSessionExists(transcript, id);
  const before = await loadSession(transcript, checkSessionId(id));
  const cancelled = await withClient(options, "run", (client) =>
    new ClientSession(client, id).cancel(options.force),
  );
  printErr(cancelled ? `"${id}" was cancelled.` : `"${id}" has no unfinished turn.`);
  const after = await loadSession(transcript, id);
  const unfinished = cancelled && unfinishedWork(before, after);
  if (unfinished) printErr(`${unfinished} \`logos undo ${id}\` takes back its calls.`);
  if (after.openTurn || after.queue.size > 0)
    printErr("It has another prompt, which was queued. Cancel again to stop that too.");
}

/** Says why a cancel may have left work half done that the session's chart would have taken back. */
function unfinishedWork(
  before: SessionState,
  { chart, lastTurn }: SessionState,
): string | undefined {
  if (before.chart && before.chart.version !== builtInVersion && !chart)
    return "Its chart begins afresh, and has had no cleanup.";
  const isNew = before.openTurn || lastTurn?.seq !== before.lastTurn?.seq;
  const message = isNew ? lastTurn?.error?.message : undefined;
  return message && message !== turnCancelled.message ? message : undefined;
}
