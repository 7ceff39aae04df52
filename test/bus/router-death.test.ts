import { expect, test } from "vitest";
import { allPeers } from "../support/languages.ts";
import { long } from "../support/long.ts";
import { calling, kill, project, scripted, withSpare } from "../support/project.ts";
import { rowOf, tableOf } from "../support/raw-node.ts";
import { startWorld } from "../support/world.ts";

const supply = async (app) => (await app.json("events")).flatMap(({ event }) => event ?? []);
const record = (app) => JSON.parse(app.read(".logos/system.json"));

/** Resolves once a new router has taken the old one's place. */
async function killRouter(app) {
  const { url } = record(app);
  await app.kill("router");
  await expect.poll(() => record(app).url ?? url).not.toBe(url);
}

test("over many kills of the router under load, no call fails and nobody goes offline", async () => {
  const deaths = long ? 20 : 6;
  const world = await startWorld();
  const peers = allPeers(world);
  const names = Object.keys(peers);
  const app = project({ ...withSpare, plugins: { ...peers, effects: world.plugin() } });
  const logos = await app.start();

  let killing = true;
  const made = { sends: 0, bumps: 0 };
  const rounds = names.map(() => 0);
  const load = names.map(async (name, i) => {
    const next = names[(i + 1) % names.length];
    for (; killing; rounds[i] += 1) {
      const letter = `${name} ${made.sends++}`;
      made.bumps += 1;
      const results = await Promise.all([
        logos.call(`${name}_echo`, { value: letter }),
        logos.call(`${name}_forward`, { name: `${next}_send`, args: { letter } }),
        logos.call(`${name}_relay`, { name: "bump" }),
      ]);
      expect(results).toEqual([letter, "send done", expect.any(Number)]);
    }
  });
  const kills = async () => {
    for (let n = 0; n < deaths; n += 1) {
      await killRouter(app);
      const before = [...rounds];
      await expect.poll(() => rounds.every((count, i) => count > before[i])).toBe(true);
    }
    killing = false;
  };
  await Promise.all([...load, kills()]);

  const letters = world.runs.flatMap(({ letter }) => letter ?? []);
  expect([letters.length, new Set(letters).size]).toEqual([made.sends, made.sends]);
  expect(await logos.call("total")).toBe(made.bumps);
  expect(await app.row("router")).toMatchObject({ restarts: deaths });

  const providers = [...names, "effects"];
  const events = await supply(app);
  const openings = events.filter(({ type, generation }) => type === "snapshot" && generation > 1);
  expect(openings.length).toBeGreaterThan(deaths / 2);
  for (const { nodes } of openings)
    expect(nodes.map(({ id }) => id)).toEqual(expect.arrayContaining(providers));
  expect(events.filter(({ type, id }) => type === "offline" && providers.includes(id))).toEqual([]);
  expect(app.entries("observer", "away", "event").length).toBeGreaterThan(deaths / 2);
  await app.expectVerified();
}, 180_000);

test("with no router at all, a running turn finishes and calls go on", async () => {
  const world = await startWorld();
  const model = scripted(calling("send", { hold: true }), calling("bump"), "Done.");
  const app = project({ model, plugins: { effects: world.plugin() } });
  const logos = await app.start();
  const turn = logos.session("s").prompt("Go");
  const sending = await world.run(1);
  const [supervisor, router] = await app.processes();

  // Freeze the supervisor, so that it starts no other router.
  process.kill(supervisor.pid, "SIGSTOP");
  try {
    await kill(router.pid);
    sending.release();
    expect((await turn).text).toBe("Done.");
    expect(await logos.call("bump")).toBe(2);
  } finally {
    process.kill(supervisor.pid, "SIGCONT");
  }
});

test("a new router keeps a provider that is alive but busy, and drops it when it dies", async () => {
  const world = await startWorld();
  const app = project({ plugins: { effects: world.plugin() } });
  const logos = await app.start();
  const row = await rowOf(app, "effects");
  process.kill(row.pid, "SIGSTOP");
  await killRouter(app);
  expect(await tableOf(app)).toMatchObject({ generation: 2, nodes: expect.arrayContaining([row]) });

  await kill(row.pid);
  expect(await logos.call("bump")).toBe(1);
  const about = async () =>
    (await supply(app)).filter(
      (event) => event.generation === 2 && (event.id ?? event.node?.id) === "effects",
    );
  await expect.poll(about).toMatchObject([{ type: "offline" }, { type: "online" }]);
});
