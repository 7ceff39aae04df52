import type { Mutant } from "./mutant.ts";

/** Faults in keys, hooks, handoffs, approvals, steering and rewinding. Most show only after a kill. */
export const teamMutants: Mutant[] = [
  {
    name: "a key that a new harness does not know",
    file: "actors/harness/request-handler.ts",
    from: "requestIdOf(callId, key, args.op)",
    to: "requestIdOf(callId, key && this.#writer.epoch + key, args.op)",
  },
  {
    name: "a call that a new harness sends with its first arguments",
    file: "actors/harness/guards/tool-gate.ts",
    from: "return { args: gate?.args ?? call.args,",
    to: "return { args: (call.epoch === writer.epoch && gate?.args) || call.args,",
  },
  {
    name: "an approver's arguments that no hook sees",
    file: "store/session/calls/gates.ts",
    from: 'if (checked) return { ...next, stage: "check" };',
    to: "",
  },
  {
    name: "a result that a new harness records with no verdict",
    file: "actors/harness/steps/tool-step.ts",
    from: "if (!this.#checksResults || cancelToken.reason)",
    to: "if (!this.#checksResults || entry.epoch !== writer.epoch || cancelToken.reason)",
  },
  {
    name: "a sub-agent with no owner",
    file: "actors/harness/team/active-agent.ts",
    from: "return { ...profile, agent: named,",
    to: "return { ...profile, owner: undefined, agent: named,",
  },
  {
    name: "a handoff that keeps the first agent's tools",
    file: "actors/harness/team/active-agent.ts",
    from: "...inheritedTools, this.#settings.tools]",
    to: '...inheritedTools, this.#agents[this.first ?? ""]?.tools]',
  },
  {
    name: "an approval in the background that outlasts a rewind",
    file: "actors/harness/turns.ts",
    from: "return withdrawDeferred(state, after, batch) || hadQueue",
    to: "return hadQueue",
  },
  {
    name: "a steering message that the model never sees",
    file: "actors/harness/steps/model/round-start.ts",
    from: "request, ...promptIn(prompt) }",
    to: 'request, ...promptIn(prompt), text: "" }',
  },
  {
    name: "a rewind that a new harness ends as a plain undo",
    file: "actors/harness/undo/requests.ts",
    from: "if (rewind) return await",
    to: "if (rewind && state.undo.epoch === this.#writer.epoch) return await",
  },
].map((mutant) => ({ ...mutant, property: "teams" }));
