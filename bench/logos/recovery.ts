import { join } from "node:path";
import type { Logos } from "logos-harness";
import { Layout } from "../../store/sqlite/layout.ts";
import { options } from "../suite/options.ts";
import { Database } from "../suite/sqlite.ts";
import { assertValid, type Figures, medianOf, payload } from "../suite/timing.ts";
import { echo, throughRouter } from "./calls.ts";
import { plugin, psIn, settle, withSystem } from "./system.ts";

/** Waits for a spare, as there is by default, and returns the step to time: a kill and the next answer. */
export async function prepareKill(
  folder: string,
  id: string,
  ask: () => Promise<unknown>,
  from?: string,
): Promise<() => Promise<unknown>> {
  await settle();
  await ask();
  const pid = (await psIn(folder, from)).find((row) => row.id === id)?.pid;
  // A harness leaves after one idle second, some of which `ps` has taken.
  await ask();
  assertValid(pid, `there is no ${id} to kill`);
  return () => {
    process.kill(pid, "SIGKILL");
    return ask();
  };
}

/** Measures the time from a kill to the next answer. */
export function afterKill(
  folder: string,
  id: string,
  ask: () => Promise<unknown>,
): Promise<number> {
  return medianOf(3, () => prepareKill(folder, id, ask));
}

export function kills(folder: string): Promise<Figures> {
  return withSystem(folder, { plugins: { plugin, throughRouter } }, async (logos) => ({
    toolMs: await afterKill(folder, "plugin", () => echo(logos)),
    // A new router forwards nothing for this client until every node is back in its table.
    routerMs: await afterKill(folder, "router", () => echo(logos, payload, "routed_echo")),
  }));
}

export function killsWithNoSpare(folder: string): Promise<Figures> {
  return withSystem(folder, { supervision: { spares: 0 } }, async (logos) => ({
    toolMs: await afterKill(folder, "plugin", () => echo(logos)),
  }));
}

export async function coldSwitchMs(folder: string, logos: Logos): Promise<number> {
  const session = logos.session("long");
  for (let entries = 0; entries < 10_000; entries = (await session.snapshot()).seq)
    await session.prompt("note 100");
  return afterKill(folder, "session:long", () => session.prompt("note 0"));
}

export function coldSwitch(folder: string): Promise<Figures> {
  return withSystem(folder, {}, async (logos): Promise<Figures> => {
    const switchMs = await coldSwitchMs(folder, logos);
    if (options.isBaseline) return { switchMs };
    const { table } = new Layout(join(folder, "home")).filesOf({ kind: "session", name: "long" });
    const read = async (): Promise<void> => {
      const db = new Database(table, { readonly: true });
      for (const line of db.prepare("SELECT line FROM entries").pluck().all())
        JSON.parse(line as string);
      db.close();
    };
    return {
      switchMs,
      readMs: await medianOf(5, async () => read),
    };
  });
}
