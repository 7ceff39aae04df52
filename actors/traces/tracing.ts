import { hasCode, messageOf } from "../../protocol/errors.ts";
import type { ModelAddresses } from "./conventions.ts";
import { checkpointKey, type TracerCheckpoint } from "./positions.ts";
import { readTraceSettings, type TraceSettings } from "./settings.ts";
import type { Tracer, TracerDeps } from "./tracer.ts";

export interface TraceOptions {
  models: ModelAddresses;
  /** Sessions may have been running while there was no observer. */
  missed: boolean;
}

/** The tracer, or else the `refusal` that says why one that was asked for could not be made. */
export type Tracing = { tracer?: Tracer; refusal?: string };

type TracingDeps = Pick<TracerDeps, "bus" | "transcript" | "writer">;

/** Makes the tracer. A start without tracing clears the checkpoint, so its turns are never sent. */
export async function openTracing(
  options: TraceOptions | undefined,
  env: NodeJS.ProcessEnv,
  deps: TracingDeps,
): Promise<Tracing> {
  const { writer } = deps;
  const last = (await writer.attachment(checkpointKey)) as TracerCheckpoint | undefined;
  const saveCheckpoint = async (next: TracerCheckpoint | undefined): Promise<void> => {
    try {
      await writer.append(
        [],
        next ? { attach: [[checkpointKey, next]] } : { release: [checkpointKey] },
      );
    } catch (error) {
      if (!hasCode(error, "storage_failed")) throw error;
    }
  };
  let settings: TraceSettings | undefined;
  let refusal: string | undefined;
  try {
    settings = options && readTraceSettings(env);
  } catch (error) {
    refusal = `sends no traces: ${messageOf(error)}`;
    console.error(`The observer ${refusal}`);
  }
  if (!options || !settings) {
    if (last) await saveCheckpoint(undefined);
    return { refusal };
  }
  const { since, sweepFrom, trouble }: TracerCheckpoint = last ?? { since: Date.now() };
  // If this process is killed, the next cannot know which sessions it had yet to read.
  await saveCheckpoint({ since, sweepFrom: "" });
  const { Tracer } = await import("./tracer.ts");
  const start = { since, trouble, sweepFrom: last && options.missed ? "" : sweepFrom };
  return {
    tracer: new Tracer({ ...deps, settings, models: options.models, saveCheckpoint }, start),
  };
}
