import { describeState, type StateValue } from "../../../store/chart/persisted-chart.ts";
import type { Usage } from "../../../store/session/entries.ts";
import { forkSession } from "../../../store/session/fork.ts";
import { emptySession } from "../../../store/session/load.ts";
import { wakeTimeOf } from "../../../store/session/phase.ts";
import { removeSession } from "../../../store/session/remove.ts";
import type { Transcript } from "../../../store/stream/transcript.ts";
import { assertSessionListed, ClientSession, newSessionId } from "../../client/session.ts";
import { type SessionStatus, statusAfter, statusOf } from "../../client/session-status.ts";
import { positionOf } from "../flags.ts";
import { counted, oneLine, print, printErr, printJson, printTable, utc } from "../output.ts";
import {
  type CommonOptions,
  clusterOf,
  describeStorage,
  homeOf,
  transcriptOf,
  warnIfElsewhere,
} from "../project.ts";
import { withClient } from "../with-client.ts";

interface SessionRow extends SessionStatus {
  id: string;
  /** The state of the session's chart. */
  value?: StateValue;
  turns: number;
  usage: Usage;
  updatedAt?: number;
  firstPrompt: string;
  wakesAt?: number;
  parent?: string;
  forkedFrom?: string;
}

export async function sessions(options: CommonOptions): Promise<void> {
  warnIfElsewhere(options);
  const transcript = await transcriptOf(options);
  const rows: SessionRow[] = [];
  for (const id of await transcript.list("session")) rows.push(await sessionRow(transcript, id));
  rows.sort((a, b) => (a.updatedAt ?? 0) - (b.updatedAt ?? 0));
  if (options.json) return printJson(rows);
  if (rows.length === 0)
    return printErr(`There are no sessions in ${await describeStorage(options)}.`);
  printTable([
    ["ID", "STATE", "CHART", "TURNS", "TOKENS IN", "TOKENS OUT", "UPDATED (UTC)", "FIRST PROMPT"],
    ...rows.map(({ id, state, value = {}, turns, usage, updatedAt, firstPrompt }) => [
      id,
      state,
      oneLine(describeState(value), 30),
      turns,
      usage.inputTokens,
      usage.outputTokens,
      updatedAt ? utc(updatedAt).slice(0, 19) : "",
      oneLine(firstPrompt, 40),
    ]),
  ]);
  const unread = rows.filter(({ state }) => state === "damaged" || state === "unreadable");
  for (const reason of new Set(unread.map(({ reason }) => reason))) printErr(`warning: ${reason}`);
}

async function sessionRow(transcript: Transcript, id: string): Promise<SessionRow> {
  const state = emptySession(id);
  const status = await state.replay(transcript).then(statusOf, statusAfter);
  return {
    id,
    ...status,
    value: state.chart?.snapshot.value,
    turns: state.turnCount,
    usage: state.usage,
    updatedAt: state.updatedAt || undefined,
    firstPrompt: oneLine(
      state.firstPrompt ?? (state.client === undefined ? "" : `(MCP client ${state.client})`),
      200,
    ),
    wakesAt: wakeTimeOf(state),
    parent: state.parent?.session || undefined,
    forkedFrom: state.forkedFrom,
  };
}

export async function fork(
  id: string,
  options: CommonOptions & { at?: string; as?: string },
): Promise<void> {
  const { as: to = newSessionId() } = options;
  const wanted = positionOf("--at", options.at, id);
  const at = await forkSession(await transcriptOf(options), { from: id, to, at: wanted });
  printErr(`Forked "${id}" at ${at}. Go on with: logos run --session ${to}`);
  if (options.json) printJson({ session: to, from: id, at });
  else print(to);
}

export async function remove(
  id: string,
  options: CommonOptions & { force?: boolean },
): Promise<void> {
  const force = options.force === true;
  await assertSessionListed(await transcriptOf(options), id);
  const removed = (await mayBeRunning(options))
    ? await withClient(options, "run", (client) => new ClientSession(client, id).remove(force))
    : await removeSession(await transcriptOf(options), id, force);
  if (options.json) return printJson({ removed });
  const subAgents = removed.length > 1 ? `, and ${counted(removed.length - 1, "sub-agent")}` : "";
  printErr(`Removed "${id}"${subAgents}. What it did was not undone.`);
}

/** In a cluster, any machine may be running a session, unless a full store has stopped them all. */
async function mayBeRunning(options: CommonOptions): Promise<boolean> {
  const cluster = await clusterOf(options);
  if (!cluster) return homeOf(options).liveRecord() !== undefined;
  const { isStoreFull } = await import("../../../supervision/cluster/deployment.ts");
  return !(await isStoreFull(cluster));
}
