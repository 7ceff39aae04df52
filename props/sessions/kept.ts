// The invariant that what is kept for a session or a caller goes when it does. `play.ts` checks the
// supervisor's queue between steps, and all the rest once it has removed every session.
import { sessionAt } from "../../protocol/names.ts";
import { PluginState } from "../../store/plugin/state.ts";
import { SessionState } from "../../store/session/state.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import type { Clients, PlayDeps } from "./clients.ts";
import { Violation } from "./evidence.ts";
import { plugins } from "./schedule.ts";

const invariant = "what is kept goes";
/** Longer than two messages can take. */
export const deliveryMs = 350;
/** Longer than a plugin takes to look for what it can drop. */
const longestSweepMs = 25_000;
/** Longer than a plugin keeps a result for a client that has died. */
const abandonedMs = 2 * 3_600_000;

const transcript = new SqliteTranscript("");

/**
 * Checks the supervisor's queue. Every request has been answered, so only a session with work of
 * its own may be in it.
 */
export async function checkQueue({ env }: PlayDeps, clients: Clients): Promise<void> {
  await env.wait(deliveryMs);
  for (const { id, state } of await clients.use((_, client) => client.processes())) {
    const session = state === "queued" && sessionAt(id);
    if (!session) continue;
    const { position } = await new SessionState(session).replay(transcript);
    if (position === 0) throw new Violation(invariant, `"${session}" is queued for nobody`);
  }
}

export async function checkNothingKept(deps: PlayDeps, clients: Clients): Promise<void> {
  const { env } = deps;
  const { machine } = env;
  machine.progress(4 * longestSweepMs);
  let kept: Kept[] = [];
  const awaitNone = async (among: (each: Kept) => boolean): Promise<boolean> => {
    for (const since = machine.now; machine.now - since < longestSweepMs; ) {
      kept = await keptFor(deps);
      if (!kept.some(among)) return true;
      await env.wait(20 + (machine.now - since) / 4);
    }
    return false;
  };
  if ((await awaitNone(({ ofSession }) => ofSession)) && kept.length > 0) {
    // What is left is kept for clients, so they all go, and a new one comes much later.
    await clients.leave();
    machine.stepClocks(abandonedMs);
    await clients.use(() => awaitNone(() => true));
  }
  if (kept.length > 0) throw new Violation(invariant, kept.map(({ what }) => what).join(", "));
}

type Kept = { what: string; ofSession: boolean };

/**
 * Lists what is still kept. A client's watermark is left out, since it stays until newer callers'
 * replace it.
 */
async function keptFor({ env, evidence }: PlayDeps): Promise<Kept[]> {
  const kept: Kept[] = [];
  const keep = (what: string, ofSession = true): unknown => kept.push({ what, ofSession });
  const callers = evidence.log.flatMap(({ entry }) => (entry && "id" in entry ? entry.id : []));
  const isSessions = (id: string): boolean => callers.some((caller) => id.startsWith(caller));
  for (const session of await transcript.list("session")) keep(`the stream of "${session}"`);
  for (const name of plugins) {
    const state = await new PluginState(name).replay(transcript);
    const { states, held, watermarks } = state.snapshot();
    const { attachments = new Map() } = env.machine.disk.streams.get(`plugin/${name}`) ?? {};
    const calls = [...held.map(([call]) => call), ...attachments.keys()];
    for (const [scope] of states) if (scope) keep(`the state of "${scope}" in ${name}`);
    for (const [caller] of watermarks) if (isSessions(caller)) keep(`a watermark in ${name}`);
    for (const call of new Set(calls))
      if (call.includes(":")) keep(`the result of ${call} in ${name}`, isSessions(call));
  }
  return kept;
}
