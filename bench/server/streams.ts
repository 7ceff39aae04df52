// What it costs to hold streams open on sessions that have nothing to do.
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { psIn, shortTurn } from "../logos/system.ts";
import { countCpu, memoryMb } from "../suite/processes.ts";
import { assertValid, type Figures, timeMs, until } from "../suite/timing.ts";
import { nextOwner, type ServedSystem, withServedSystem } from "./system.ts";

type Idle = { owner: string; id: string };

const count = 1000;
const warmUp = 50;
/** This is longer than the time between a stream's heartbeats. */
const holdMs = 20_000;

async function measure(
  folder: string,
  { logos, caller, serverPid }: ServedSystem,
): Promise<Figures> {
  const harnesses = async (): Promise<number> =>
    (await psIn(folder)).filter(({ id }) => id.startsWith("session:")).length;
  let open = 0;
  /** Resolves once the stream has given the session's past, and leaves it open. */
  const follow = async ({ owner, id }: Idle): Promise<void> => {
    const body = await caller.open(owner, `/v1/sessions/${id}/events`);
    open += 1;
    body.on("error", () => {}).on("close", () => open--);
    await new Promise((resolve) =>
      body.on("data", (piece) => String(piece).includes('"type":"end"') && resolve(piece)),
    );
  };

  // The turns go through the API, so that the server has no garbage of theirs whose space it could reuse.
  const sessions: Idle[] = [];
  while (sessions.length < warmUp + count) {
    const owner = nextOwner();
    const session = await logos.createSession({ owner });
    await shortTurn(session);
    sessions.push({ owner, id: session.id });
  }
  await until("a session did not go to sleep", async () => (await harnesses()) === 0);
  for (const session of sessions.splice(0, warmUp)) await follow(session);
  const beforeMb = memoryMb(serverPid);
  for (const session of sessions) await follow(session);
  const [openedMb, woken] = [memoryMb(serverPid), await harnesses()];
  const cpuMsFor = countCpu([serverPid]);
  const seconds = (await timeMs(() => sleep(holdMs))) / 1000;
  const percent = cpuMsFor(seconds, "second") / 10;
  const eachKb = (1024 * (Math.max(openedMb, memoryMb(serverPid)) - beforeMb)) / count;
  assertValid(open === warmUp + count, "a stream has closed");
  return { eachKb, percent, harnesses: Math.max(woken, await harnesses()) };
}

/** Each run has a new server, since one that has grown does not give its memory back. */
export async function streams(root: string, repeats: number): Promise<Figures[]> {
  const runs: Figures[] = [];
  for (let run = 0; run < repeats; run += 1) {
    const folder = join(root, String(run));
    mkdirSync(folder);
    runs.push(await withServedSystem(folder, {}, (system) => measure(folder, system)));
  }
  return runs;
}
