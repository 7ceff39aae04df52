import { toJson } from "../../../protocol/json.ts";
import type { ActorCall } from "../../../store/session/entries.ts";
import type { Entry } from "../../../store/stream/transcript.ts";
import { isInline } from "../../chart/compile.ts";
import { runPromise } from "../../chart/effects.ts";
import type { StepRunner } from "./step-runner.ts";

/** Runs a chart's own promise actors. An actor with no recorded result runs again after a crash. */
export const actorStep: StepRunner<Entry<ActorCall>> = {
  open({ id, src, input: given }, batch) {
    const name = isInline(src) ? id : src;
    const input = given === undefined ? given : toJson(given, `The input of the actor "${name}"`);
    return batch.add({ type: "actor.call", call: batch.nextCallId(), name, input });
  },

  async run(entry, { logic, cancelToken }) {
    const outcome = await runPromise(logic, entry, cancelToken);
    return { entries: [{ type: "actor.result", call: entry.call, ...outcome }], ...outcome };
  },

  abandon({ call, name }, batch) {
    const error = { code: "cancelled", message: `The actor "${name}" was stopped.` } as const;
    batch.add({ type: "actor.result", call, error });
    return error;
  },
};
