import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { Player, play } from "../calculus/play.ts";
import { anyCall, faultsOf, names, scheduleOf, seed } from "../calculus/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";

const capabilities = ["who", ...names.map((name) => `${name}_add`)];
const resolutionIn = (table) =>
  capabilities.map((name) => [name, table.dependency(name), table.provider(name)?.id]);

/** Runs `work`, which can list the buses of the processes that are alive. */
async function withBuses(work) {
  const env = new sim.SimEnvironment();
  const { register } = sim.RouterBus.prototype;
  const owners = new Map();
  const spy = vi.spyOn(sim.RouterBus.prototype, "register").mockImplementation(function (...args) {
    owners.set(this, sim.running);
    return register.apply(this, args);
  });
  const buses = () => [...owners.keys()].filter((bus) => owners.get(bus).alive && !bus.closed);
  await env.run(() => work(env, buses)).finally(() => spy.mockRestore());
}

/** Longer than a stall, and than a new router's wait for its nodes. */
const quietMs = 4000;

test("agreement: once nothing is changing, every node holds the same table", () =>
  checkProperty(
    fc.asyncProperty(scheduleOf({ maxSteps: 3 }), (schedule) =>
      withBuses(async (env, buses) => {
        await play(env, schedule);
        await env.wait(quietMs);
        const tables = buses().map(({ table }) => table.snapshot());
        expect(tables.length).toBeGreaterThanOrEqual(4);
        for (const table of tables) expect(table).toEqual(tables[0]);
      }),
    ),
    15,
  ));

test("externality: with every process dead, the event log alone gives each dependency's state", () =>
  checkProperty(
    fc.asyncProperty(scheduleOf({ maxSteps: 3 }), (schedule) =>
      withBuses(async (env, buses) => {
        await play(env, schedule);
        await env.wait(quietMs);
        const living = resolutionIn(buses()[0].table);
        env.injectFault({ action: "kill", target: "all" });
        const state = new sim.EventState("observer");
        for (const entry of env.machine.disk.entries(state.stream)) state.apply(entry);
        expect(resolutionIn(state.table)).toEqual(living);
      }),
    ),
    15,
  ));

const step = (change, faults, seed, calls = []) => ({ change, faults, seed, calls });
const relay = { name: "c", kind: "relay", key: "x" };
const linkFaults = faultsOf(["a", "router", "c"], ["cut", "stall"]);

test("name binding: a name passes from one provider to the next, and no consumer restarts", () =>
  checkProperty(
    fc.asyncProperty(linkFaults, seed, fc.constantFrom(1, 2), (faults, seed, version) =>
      withBuses(async (env, buses) => {
        const player = await Player.start(env, ["b", "a", "c"]);
        const consumer = env.pidOf("c");
        const states = new Set();
        await env.wait(quietMs);
        for (const { changes, table } of buses())
          changes.listen(() => states.add(table.dependency("who")));

        const { who } = await player.playStep(step({ type: "unmount", name: "b" }, [], seed));
        expect([who, ...states]).toEqual(["a", "active"]);
        await player.playStep(
          step({ type: "swap", name: "a", version }, faults, seed, [relay, relay]),
        );
        expect(await player.logos.call("a_get", { key: "x" })).toMatch(/^\d,\d,$/);
        expect(env.pidOf("c")).toBe(consumer);
      }),
    ),
    10,
  ));

test("degradation: with no provider a call gets a named error, and its return costs no restart", () =>
  checkProperty(
    fc.asyncProperty(linkFaults, seed, fc.array(anyCall, { maxLength: 2 }), (faults, seed, calls) =>
      withBuses(async (env, buses) => {
        const player = await Player.start(env, ["a", "c"]);
        const consumer = env.pidOf("c");
        const errorOf = (tool) =>
          player.logos.call(tool).catch(({ code, message }) => `${code}: ${message}`);

        await player.playStep(step({ type: "unmount", name: "a" }, faults, seed, calls));
        expect(await errorOf("a_add")).toMatch(/^unknown_tool: a_add is closed/);
        expect(await errorOf("c_relay")).toMatch(/^missing_need: .*needs a_add/);
        await env.wait(quietMs);
        for (const { table } of buses()) expect(table.dependency("a_add")).toBe("closed");

        await player.playStep(step({ type: "mount", name: "a", version: 1 }, [], seed));
        expect(await player.logos.call("c_relay", { key: "z", value: "back" })).toBe("back");
        expect(env.pidOf("c")).toBe(consumer);
      }),
    ),
    10,
  ));
