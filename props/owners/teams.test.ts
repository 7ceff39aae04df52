// Plays a conversation with a team of agents, hooks and approvals on a simulated machine, under faults.
// Each step says which payment it may lead to, and the tools' own record is compared with that.
import fc from "fast-check";
import { expect, test } from "vitest";
import { faultsOf, record, seed } from "../calculus/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";

const secret = "hunter2";
const agents = {
  front: { tools: ["leak"], handoffs: ["billing"] },
  billing: { tools: ["pay", "leak"], handoffs: ["front"], subagents: ["clerk"] },
  clerk: {},
};

const rulings = ["allow", "deny", "halve"];
const anyStep = record({
  does: fc.constantFrom("pay", "pay", "pay", "pay", "handOver", "steer", "rewind", "repeat"),
  /** The hook allows a payment, denies it or halves it, or it asks, and the approval ends in this way. */
  fate: fc.constantFrom(
    ...rulings,
    ...rulings,
    "approve",
    "edit",
    "edit",
    "edit badly",
    "edit badly",
    "refuse",
    "lapse",
    "cancel",
    "rewind",
  ),
  /** Whether the session loses its harness before the decision, as it does if a person takes their time. */
  isSlow: fc.boolean(),
  bySubAgent: fc.constantFrom(false, false, true),
  faults: faultsOf(
    [
      "actor",
      "actor",
      "actor",
      "harness",
      "harness",
      "policy",
      "model",
      "supervisor",
      "router",
      "all",
    ],
    ["kill", "kill", "kill", "kill", "cut", "stall"],
    2,
  ),
  seed,
});
const schedules = fc.noBias(
  record({
    background: fc.boolean(),
    steps: fc.array(anyStep, { minLength: 2, maxLength: 6, size: "max" }),
  }),
);

/** The model makes the calls that its prompt lists, a round for each, and then lists the prompts it has seen. */
function script({ prompt, round, messages }) {
  const call = prompt.startsWith("[{") && JSON.parse(prompt)[round];
  if (call) return { calls: [call] };
  const texts = messages.flatMap(({ role, text }) => (role === "user" ? text : []));
  return JSON.stringify(texts.filter((text) => !text.startsWith("[Logos]")));
}

const policy = {
  hooks: {
    beforePrompt: ({ text }) => ({ text: text.replaceAll(secret, "*") }),
    beforeTool({ tool, args }) {
      if (tool !== "pay") return;
      if (args.ruling === "deny") return { deny: "No" };
      if (args.ruling === "halve") return { args: { ...args, cents: args.cents / 2 } };
      if (args.ruling === "ask") return { ask: true, timeoutMs: 600_000 };
    },
    afterTool: ({ result }) => (result === secret ? { result: "*" } : undefined),
  },
};

class Conversation {
  /** The most that each payment may have been made for. One that is absent must not have been made. */
  readonly allowed = new Map<number, number>();
  /** The turns that have not been rewound, each with the agent that was active before it. */
  readonly turns: { prompts: string[]; agent: string }[] = [];
  agent = "billing";
  #count = 0;
  #last;

  constructor(
    readonly env,
    readonly session,
    readonly background,
  ) {}

  async pay({ fate, isSlow, bySubAgent }): Promise<void> {
    const ruling = rulings.includes(fate) ? fate : "ask";
    const args = { n: ++this.#count, cents: 100, ruling, note: secret };
    const calls = [{ name: "leak" }, { name: "pay", args }];
    const asked = [{ name: "ask_clerk", args: { prompt: JSON.stringify(calls) } }];
    const mayPay = this.agent === "billing";
    if (mayPay && ruling === "allow") this.allowed.set(args.n, 100);
    if (mayPay && ruling === "halve") this.allowed.set(args.n, 50);
    await this.#prompt(JSON.stringify(bySubAgent ? asked : calls));
    const pending = await this.session.pending();
    expect(pending).toHaveLength(Number(mayPay && ruling === "ask"));
    if (isSlow) await this.env.wait(1500);
    if (pending.length > 0)
      await this.#decide(fate, pending[0].args, this.background && !bySubAgent);
  }

  async #decide(decision: string, args, isDeferred: boolean): Promise<void> {
    const { session } = this;
    if (decision === "approve" || decision === "edit")
      this.allowed.set(args.n, decision === "edit" ? 70 : 100);
    if (decision === "approve") await session.approve();
    else if (decision === "edit") await session.approve({ args: { ...args, cents: 70 } });
    else if (decision === "edit badly")
      await session.approve({ args: { ...args, ruling: "deny" } });
    else if (decision === "refuse") await session.deny();
    else if (decision === "rewind") await this.rewind();
    else if (decision === "cancel" && !isDeferred) await session.cancel();
    else await this.#waitForDeadline();
    expect(await session.pending()).toEqual([]);
  }

  async #waitForDeadline(): Promise<void> {
    this.env.machine.progress(700_000);
    this.env.machine.stepClocks(599_000);
    while ((await this.session.pending()).length > 0) await this.env.wait(500);
    await this.session.resume();
  }

  async handOver(): Promise<void> {
    const to = this.agent === "front" ? "billing" : "front";
    await this.#prompt(JSON.stringify([{ name: `transfer_to_${to}` }]));
    this.agent = to;
  }

  /** The message joins the turn, or begins its own. The transcript says which, and so what a rewind drops. */
  async steer(): Promise<void> {
    const [first, second] = [
      JSON.stringify([{ name: "leak" }, { name: "leak" }]),
      `Also ${++this.#count}`,
    ];
    const key = `first ${this.#count}`;
    await this.session.submit(first, { key });
    await this.session.prompt(second, { steer: true });
    const hasJoined = this.entries().some(
      ({ type, text }) => type === "prompt.steered" && text === second,
    );
    for (const prompts of hasJoined ? [[first, second]] : [[first], [second]])
      this.turns.push({ prompts, agent: this.agent });
  }

  async rewind(): Promise<void> {
    const turn = this.turns.pop();
    if (!turn) return;
    await this.session.rewind({ force: true });
    this.agent = turn.agent;
  }

  /** Sends the last prompt that ended well again, with its key. */
  async repeat(): Promise<void> {
    if (!this.#last) return;
    const { text, key, result } = this.#last;
    expect(await this.session.prompt(text, { key })).toEqual(result);
  }

  entries() {
    return this.env.machine.disk.entries({ kind: "session", name: this.session.id });
  }

  async #prompt(text: string): Promise<void> {
    const key = `key ${++this.#count}`;
    this.turns.push({ prompts: [text.replaceAll(secret, "*")], agent: this.agent });
    const send = () =>
      this.session.prompt(text, { key }).catch((error) => {
        if (error.code !== "approval_required") throw error;
      });
    const [result, other] = await Promise.all([send(), send()]);
    expect(other).toEqual(result);
    if (result) this.#last = { text, key, result };
  }
}

test("under any faults, a team makes just the calls that its limits, hooks and approvers allow", () =>
  checkProperty(
    fc.asyncProperty(schedules, async ({ background, steps }) => {
      const env = new sim.SimEnvironment();
      const payments = [];
      const pay = ({ n, cents }, { owner }) =>
        void (env.machine.effect() && payments.push({ n, cents, owner }));
      const tools = { pay: { run: pay }, leak: { effect: "read", run: () => secret } };
      const shown = [];
      const model = (view) => {
        shown.push(JSON.stringify(view));
        return script(view);
      };
      const config = {
        agents,
        approvals: { background },
        model: { provider: "scripted", script: env.provide("/project/team.ts", () => model) },
        supervision: { spares: 0, workers: 2, maxRestarts: 100 },
        limits: { resumes: 100 },
        plugins: {
          bank: env.provide("/project/bank.ts", () => ({ tools })),
          policy: env.provide("/project/policy.ts", () => policy),
        },
      };
      await env.run(async () => {
        const logos = await env.start(config);
        const session = await logos.createSession({ id: "s", owner: "ann", agent: "billing" });
        const expected = new Conversation(env, session, background);
        for (const [index, step] of steps.entries()) {
          await env.runWithFaults({ ...step, length: 150 }, () => expected[step.does](step));
          expect((await session.info()).agent, `the agent after step ${index}`).toBe(
            expected.agent,
          );
        }
        const { text } = await session.prompt("List");
        expect(JSON.parse(text)).toEqual([
          ...expected.turns.flatMap(({ prompts }) => prompts),
          "List",
        ]);

        const sessions = [...env.machine.disk.streams].filter(([key]) => key.startsWith("session"));
        const stored = sessions.flatMap(([, { lines }]) => lines).join("\n");
        expect(stored).toContain('"type":"profile"');
        expect([stored, ...shown].filter((each) => each.includes(secret))).toEqual([]);
        const allowed = [...expected.allowed].map(([n, cents]) => ({ n, cents, owner: "ann" }));
        // A payment whose plugin died under it may be missing. Any other must have been made, once.
        const isMade = ({ n }) =>
          !stored.includes("outcome_unknown") || payments.some((each) => each.n === n);
        expect(payments).toEqual(allowed.filter(isMade));
      });
    }),
    60,
    20,
  ));
