// The back ends and the agent as Cordis plugins, in one process.
import { Context } from "cordis";
import { type BenchSetup, backEnd } from "../../bfcl/back-end.ts";
import { toolSets } from "../../bfcl/data.ts";
import { groundTruth } from "../../bfcl/script.ts";
import { Conversation } from "./conversation.ts";
import type { Answer, Prompt } from "./watchdog.ts";

type Service = {
  tools: Set<string>;
  applied(session: string): string[];
  call(session: string, name: string, args: object): Promise<unknown>;
};

const setup: BenchSetup = JSON.parse(process.argv[2] ?? "");
const sets = toolSets(setup.data);

function provide(ctx: Context, { set }: { set: string }): void {
  const { specs, run } = backEnd(setup, set);
  const states = new Map<string, string[]>();
  const applied = (session: string): string[] => {
    if (!states.has(session)) states.set(session, []);
    return states.get(session) ?? [];
  };
  ctx.set(set, {
    tools: new Set(specs.map(({ name }) => name)),
    applied,
    call: (session, name, args) => run(session, applied(session), name, args),
  } satisfies Service);
}

function agent(ctx: Context): void {
  const services = sets.map((set): Service => ctx.get(set));
  const model = groundTruth(setup.data);
  const conversations = new Map<string, Conversation>();
  const handlePrompt = async ({ session, turn, journal }: Prompt): Promise<void> => {
    const conversation = conversations.get(session) ?? new Conversation(session, model, journal);
    conversations.set(session, conversation);
    await conversation.answer(turn, async (name, args) =>
      services.find(({ tools }) => tools.has(name))?.call(session, name, args),
    );
    const applied = services.flatMap((service) => service.applied(session));
    process.send?.({ remembered: conversation.turns, applied } satisfies Answer);
  };
  ctx.effect(() => {
    process.on("message", handlePrompt);
    return () => void process.off("message", handlePrompt);
  });
  process.send?.("ready");
}

const root = new Context();
for (const set of sets) root.plugin({ name: set, apply: (ctx: Context) => provide(ctx, { set }) });
root.inject(sets, agent);
await root.start();
