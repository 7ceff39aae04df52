import { fixture, project } from "./project.ts";

/** Each tool adds a line to a file, so a test can count its effects from outside. */
export const depot = (more = "") => `import fs from "node:fs";
  const read = (name) => (fs.existsSync(name) ? fs.readFileSync(name, "utf8") : null);
  const adding = (name) => ({
    effect: "reversible",
    keys: () => [name],
    anchor: () => read(name),
    run: () => fs.appendFileSync(name, "x"),
    undo: (text) => (text === null ? fs.rmSync(name, { force: true }) : fs.writeFileSync(name, text)),
  });
  export default { state: { n: 0 }, tools: {
    prepare: adding("prepared"),
    ship: adding("shipped"),
    count: { effect: "state", run: (_, { state }) => (state.n += 1) },
  }, ${more} };`;

/** A project with the chart in `fixtures/gate.ts`, and a second version of the chart and of its plugin. */
export function gateProject(config = {}, files = {}) {
  return project(
    { agent: fixture("gate.ts"), plugins: { depot: "depot.mjs" }, ...config },
    {
      "depot.mjs": depot(),
      "depot-2.mjs": depot("version: 2, migrate: ({ n }) => ({ n: n + 100 })"),
      "gate-2.ts": `import { gate } from ${JSON.stringify(fixture("gate.ts"))};
        export default { machine: gate("holding"), version: 2,
          migrate: ({ value, context }) => ({ value: value === "waiting" ? "holding" : value, context }) };`,
      ...files,
    },
  );
}
