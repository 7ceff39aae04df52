// Short turns over HTTP, beside the same turns through the API.
import { assertCalls, shortTurn } from "../logos/system.ts";
import { repeat, shortRounds } from "../suite/load.ts";
import { countCpu } from "../suite/processes.ts";
import { assertValid, type Figures, listOf } from "../suite/timing.ts";
import { nextOwner, type ServedSystem, withServedSystem } from "./system.ts";

type Turn = () => Promise<void>;

const clients = 16;

/** Each function makes a session, and returns the function that runs a turn in it. */
function waysOf({ logos, caller }: ServedSystem): Record<string, () => Promise<Turn>> {
  return {
    async api() {
      const session = logos.session();
      return () => shortTurn(session);
    },
    async owned() {
      const session = await logos.createSession({ owner: nextOwner() });
      return () => shortTurn(session);
    },
    async http() {
      const owner = nextOwner();
      const path = `${await caller.newSession(owner)}/prompts`;
      return async () => {
        const body = { text: `note ${shortRounds}` };
        const { text } = await caller.post<{ text: string }>(owner, path, body);
        assertValid(text === "Done.", "a turn did not finish");
      };
    },
  };
}

/** Returns a turn that runs in whichever of 16 sessions is free. */
async function inExisting(open: () => Promise<Turn>): Promise<Turn> {
  const free = await Promise.all(listOf(clients, open));
  return async () => {
    const turn = free.pop() as Turn;
    await turn();
    free.push(turn);
  };
}

/** The loads take turns on one system, so that its warmth and any drift affect them all alike. */
export function turns(folder: string, repeats: number): Promise<Figures[]> {
  return withServedSystem(folder, {}, async (system) => {
    const runs: Figures[] = [];
    let made = 0;
    for (let run = 0; run <= repeats; run += 1) {
      const figures: Figures = {};
      for (const sessions of ["new", "existing"]) {
        for (const [way, open] of Object.entries(waysOf(system))) {
          const turn = sessions === "new" ? async () => (await open())() : await inExisting(open);
          const cpuMsFor = countCpu();
          const { count, ms } = await repeat(turn, clients);
          figures[`${way} ${sessions}`] = (1000 * count) / ms;
          figures[`${way} ${sessions} cpu`] = cpuMsFor(count, `turn (${way}, ${sessions})`);
          made += count;
        }
      }
      runs.push(figures);
    }
    await assertCalls(system.logos, shortRounds * made);
    // The first run only warms up.
    return runs.slice(1);
  });
}
