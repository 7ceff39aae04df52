import { appendFileSync, existsSync, rmSync, writeFileSync } from "node:fs";

const note = (line) => appendFileSync("world.txt", `${line}\n`);

/** While the file `hold` is there, a call stays in the middle of its work. */
async function mayHold(name) {
  if (!existsSync("hold")) return;
  writeFileSync(`held-${name}`, "");
  await new Promise(() => {});
}

export default {
  state: { counts: {} },
  mount: { sign: { run: () => writeFileSync("sign", "open"), undo: () => rmSync("sign") } },
  tools: {
    count: {
      effect: "state",
      run({ item }, { state }) {
        state.counts[item] = (state.counts[item] ?? 0) + 1;
      },
    },
    counts: { effect: "read", run: (_, { state }) => state.counts },
    reserve: {
      effect: "reversible",
      keys: ({ item }) => [item],
      anchor: ({ item }) => item,
      async run({ item }) {
        note(`reserve ${item}`);
        await mayHold("reserve");
      },
      undo: (item) => note(`release ${item}`),
    },
    pay: {
      async run({ item }) {
        note(`pay ${item}`);
        await mayHold("pay");
      },
      compensate: ({ item }) => note(`refund ${item}`),
    },
    ship: { approval: true, run: ({ item }) => note(`ship ${item}`) },
  },
};
