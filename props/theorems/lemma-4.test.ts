import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { Player, play } from "../calculus/play.ts";
import { anyCall, faultsOf, names, scheduleOf, seed } from "../calculus/schedule.ts";
import { holds } from "../support/search.ts";
import { sim } from "../sim/bundle.ts";

const capabilities = ["who", ...names.map((name) => `${name}_add`)];
const resolutionIn = (table) =>
  capabilities.map((name) => [name, table.dependency(name), table.provider(name)?.id]);

/** `work` can list the buses of the processes that are alive. */
async function withBuses(work) {
  const site = new sim.SimSite();
  const { register } = sim.RouterBus.prototype;
  const owners = new Map();
  const spy = vi.spyOn(sim.RouterBus.prototype, "register").mockImplementation(function (...args) {
    owners.set(this, sim.running);
    return register.apply(this, args);
  });
  const buses = () => [...owners.keys()].filter((bus) => owners.get(bus).alive && !bus.closed);
  await site.run(() => work(site, buses)).finally(() => spy.mockRestore());
}

/** Longer than a stall, and than a new router's wait for its nodes. */
const quietMs = 4000;

test("agreement: once nothing is changing, every node holds the same table", () =>
  holds(
    fc.asyncProperty(scheduleOf({ maxSteps: 3 }), (schedule) =>
      withBuses(async (site, buses) => {
        await play(site, schedule);
        await site.wait(quietMs);
        const tables = buses().map(({ table }) => table.snapshot());
        expect(tables.length).toBeGreaterThanOrEqual(4);
        for (const table of tables) expect(table).toEqual(tables[0]);
      }),
    ),
    15,
  ));

test("externality: with every process dead, the event log alone gives each dependency's state", () =>
  holds(
    fc.asyncProperty(scheduleOf({ maxSteps: 3 }), (schedule) =>
      withBuses(async (site, buses) => {
        await play(site, schedule);
        await site.wait(quietMs);
        const living = resolutionIn(buses()[0].table);
        site.strike({ action: "kill", target: "all" });
        const state = new sim.EventFold("observer");
        for (const entry of site.machine.disk.entries(state.stream)) state.apply(entry);
        expect(resolutionIn(state.table)).toEqual(living);
      }),
    ),
    15,
  ));

const step = (change, faults, seed, calls = []) => ({ change, faults, seed, calls });
const relay = { name: "c", kind: "relay", key: "x" };
const troubles = faultsOf(["a", "router", "c"], ["cut", "stall"]);

test("name binding: a name passes from one provider to the next, and no consumer restarts", () =>
  holds(
    fc.asyncProperty(troubles, seed, fc.constantFrom(1, 2), (faults, seed, edition) =>
      withBuses(async (site, buses) => {
        const player = await Player.start(site, ["b", "a", "c"]);
        const consumer = site.pidOf("c");
        const states = new Set();
        await site.wait(quietMs);
        for (const { changes, table } of buses())
          changes.listen(() => states.add(table.dependency("who")));

        const { who } = await player.take(step({ type: "unmount", name: "b" }, [], seed));
        expect([who, ...states]).toEqual(["a", "active"]);
        await player.take(step({ type: "swap", name: "a", edition }, faults, seed, [relay, relay]));
        expect(await player.logos.call("a_get", { key: "x" })).toMatch(/^\d,\d,$/);
        expect(site.pidOf("c")).toBe(consumer);
      }),
    ),
    10,
  ));

test("degradation: with no provider a call gets a named error, and its return costs no restart", () =>
  holds(
    fc.asyncProperty(troubles, seed, fc.array(anyCall, { maxLength: 2 }), (faults, seed, calls) =>
      withBuses(async (site, buses) => {
        const player = await Player.start(site, ["a", "c"]);
        const consumer = site.pidOf("c");
        const errorOf = (tool) =>
          player.logos.call(tool).catch(({ code, message }) => `${code}: ${message}`);

        await player.take(step({ type: "unmount", name: "a" }, faults, seed, calls));
        expect(await errorOf("a_add")).toMatch(/^unknown_tool: a_add is closed/);
        expect(await errorOf("c_relay")).toMatch(/^missing_need: .*needs a_add/);
        await site.wait(quietMs);
        for (const { table } of buses()) expect(table.dependency("a_add")).toBe("closed");

        await player.take(step({ type: "mount", name: "a", edition: 1 }, [], seed));
        expect(await player.logos.call("c_relay", { key: "z", value: "back" })).toBe("back");
        expect(site.pidOf("c")).toBe(consumer);
      }),
    ),
    10,
  ));
