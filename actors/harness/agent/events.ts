// The events that an agent declares may come from outside. They are compiled with the agent, and the
// harness checks each request's event against them before anything is recorded.
import type { AnyStateMachine } from "xstate";
import { LogosError } from "../../../protocol/errors.ts";
import { isObject, type JsonObject, toJson } from "../../../protocol/json.ts";
import type { ChartEvent } from "../../../store/chart/persisted-chart.ts";
import { matchesDescriptor, statesIn } from "../../chart/compile.ts";
import { checkEvent } from "../../chart/effects.ts";
import { compileStoredSchema, type Schema } from "../../input-schema/compile.ts";
import { assertValid, withErrorPrefix } from "../../node/validate.ts";

/** The schema of each declared event's fields, by the event's type. */
export type CompiledEvents = Map<string, Schema>;

export async function compileEvents(
  events: object,
  machine: AnyStateMachine,
): Promise<CompiledEvents> {
  const descriptors = statesIn(machine.root).flatMap(({ transitions }) => [...transitions.keys()]);
  const schemas: CompiledEvents = new Map();
  for (const [type, schema] of Object.entries(events)) {
    const wrong = (found: string): LogosError =>
      new LogosError("invalid_arguments", `Wrong fields for the event "${type}": ${found}`);
    await withErrorPrefix(`event "${type}"`, async () => {
      checkEvent(type);
      const isTaken = descriptors.some((descriptor) => matchesDescriptor(type, descriptor));
      assertValid(isTaken, "no state of the machine takes it");
      assertValid(isObject(schema), "it must be a zod object, or JSON Schema");
      schemas.set(type, await compileStoredSchema(schema, wrong));
    });
  }
  return schemas;
}

/** Returns the event as its schema parses it, or throws. A prompt needs no declaration. */
export async function parseOutsideEvent(
  schemas: CompiledEvents | undefined,
  event: ChartEvent,
): Promise<ChartEvent> {
  const { type, ...fields } = event;
  const schema = schemas?.get(type);
  if (!schemas || (!schema && type === "prompt")) return event;
  if (!schema) {
    const declared = [...new Set(["prompt", ...schemas.keys()])].join(", ");
    const shown = JSON.stringify(type.slice(0, 80));
    const message = `The agent takes no ${shown} from outside. Its "events" allow ${declared}.`;
    throw new LogosError("event_refused", message);
  }
  const { text, ...besideText } = fields;
  const parsed = await schema.parse(type === "prompt" ? besideText : fields);
  const json = toJson(parsed, `The event "${type}"`) as JsonObject;
  return type === "prompt" ? { ...json, type, text: text as string } : { ...json, type };
}
