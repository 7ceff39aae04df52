// logos run 2.0 --session r1                       Upgrades a canary, and waits.
// logos send r1 '{"type":"approve","by":"ops"}'    Upgrades the rest, five at a time.
// From another terminal meanwhile: `logos send r1 pause`, `logos send r1 resume`, `logos cancel r1`.
import {
  type AgentEvent,
  defineAgent,
  map,
  retry,
  type Steps,
  savepoint,
  steps,
  strict,
  subAgent,
} from "logos-harness";
import { assign, emit, setup } from "xstate";
import { z } from "zod";
import type fleet from "./fleet.ts";
import upgrader from "./upgrader.ts";

const agents = { upgrader };
const { tool } = steps as Steps<typeof fleet>;
const release = savepoint("release");
const none = z.object({});
const events = { approve: z.object({ by: z.string() }), reject: none, pause: none, resume: none };

type Context = { version: string; left: string[]; upgraded: string[]; isPausing: boolean };
const jobs = ({ left, version }: Context, count: number) =>
  left.slice(0, count).map((server) => ({ server, version }));

const machine = strict(
  setup({
    types: { context: {} as Context, events: {} as AgentEvent<typeof events> },
    actors: {
      listServers: tool.named("list_servers"),
      upgrade: map(subAgent(agents, "upgrader"), { concurrency: 5, id: ({ server }) => server }),
      probe: map(retry(tool.named("probe"), { attempts: 2, backoffMs: 100 })),
      rollBack: retry(release.undo),
    },
    actions: {
      say: emit((_, text: string) => ({ type: "reply", text })),
      noteUpgraded: assign(({ context: { left, upgraded } }, servers: string[]) => ({
        left: left.slice(servers.length),
        upgraded: [...upgraded, ...servers],
      })),
    },
    guards: {
      isComplete: ({ context }) => context.left.length === 0,
      isPausing: ({ context }) => context.isPausing,
    },
  }),
).createMachine({
  id: "rollout",
  context: { version: "", left: [], upgraded: [], isPausing: false },
  initial: "ready",
  states: {
    ready: {
      tags: "idle",
      on: {
        prompt: {
          target: "releasing",
          actions: assign(({ event }) => ({ version: event.text, upgraded: [], isPausing: false })),
        },
      },
    },
    releasing: {
      entry: release,
      // A cancel comes here, and so does any step's error, even the health monitor's.
      on: { "logos.abort": "rollingBack", reject: "rollingBack" },
      onDone: { target: "ready", actions: { type: "say", params: "Every server is upgraded." } },
      initial: "listing",
      states: {
        listing: {
          invoke: {
            src: "listServers",
            input: ({ context: { version } }) => ({ version }),
            onDone: { target: "canary", actions: assign({ left: ({ event }) => event.output }) },
          },
        },
        canary: {
          invoke: {
            src: "upgrade",
            input: ({ context }) => jobs(context, 1),
            onDone: {
              target: "awaitingApproval",
              actions: { type: "noteUpgraded", params: ({ event }) => event.output },
            },
          },
        },
        awaitingApproval: {
          tags: "idle",
          entry: { type: "say", params: "The canary is healthy." },
          on: { approve: "rolling" },
        },
        rolling: {
          type: "parallel",
          // A pause lets the present batch finish.
          on: {
            pause: { actions: assign({ isPausing: true }) },
            resume: { actions: assign({ isPausing: false }) },
          },
          states: {
            batches: {
              // The servers are listed again, since an undo may have taken some back while it waited.
              initial: "listing",
              states: {
                listing: {
                  invoke: {
                    src: "listServers",
                    input: ({ context: { version } }) => ({ version }),
                    onDone: {
                      target: "choosing",
                      actions: assign({ left: ({ event }) => event.output }),
                    },
                  },
                },
                choosing: {
                  always: [
                    { guard: "isComplete", target: "#rollout.releasing.released" },
                    { guard: "isPausing", target: "#rollout.releasing.paused" },
                    "upgrading",
                  ],
                },
                upgrading: {
                  invoke: {
                    src: "upgrade",
                    input: ({ context }) => jobs(context, 5),
                    onDone: {
                      target: "choosing",
                      actions: { type: "noteUpgraded", params: ({ event }) => event.output },
                    },
                  },
                },
              },
            },
            health: {
              initial: "waiting",
              states: {
                waiting: { after: { 500: "probing" } },
                probing: {
                  invoke: {
                    src: "probe",
                    input: ({ context }) => context.upgraded.map((server) => ({ server })),
                    onDone: "waiting",
                  },
                },
              },
            },
          },
        },
        paused: {
          tags: "idle",
          on: { resume: { target: "rolling", actions: assign({ isPausing: false }) } },
        },
        released: { type: "final" },
      },
    },
    rollingBack: {
      // A cancel stops the undo, which then begins again and finishes what is left.
      on: { "logos.abort": { target: "rollingBack", reenter: true } },
      invoke: {
        src: "rollBack",
        onDone: {
          target: "ready",
          actions: { type: "say", params: "The release was taken back." },
        },
      },
    },
  },
});

export default defineAgent({ machine, agents, events });
