// Reads the multi-turn base set of the Berkeley Function Calling Leaderboard (Apache-2.0).
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

export type TrueCall = { name: string; args: object; result: unknown };
export type Task = { id: string; turns: { user: string; calls: TrueCall[] }[] };
export type Schema = {
  type?: string | string[];
  properties?: Record<string, Schema>;
  items?: Schema;
};
export type ToolSpec = { name: string; description: string; parameters: Schema };

export const widenedNote =
  "close_ticket's ticket_id also takes a string here: task 173's ground truth passes one.";

export function readLines<T>(file: string): T[] {
  const lines = readFileSync(file, "utf8").split("\n");
  return lines.filter((line) => line.trim()).map((line) => JSON.parse(line));
}

export function readTasks(folder: string): Task[] {
  return readLines(join(folder, "trace.jsonl"));
}

/** Returns the names of the tool sets, each of which becomes one plugin. */
export function toolSets(folder: string): string[] {
  return readdirSync(join(folder, "tools")).flatMap((file) => /^(.+)\.json$/.exec(file)?.[1] ?? []);
}

export function readTools(folder: string, set: string): ToolSpec[] {
  return readLines<ToolSpec>(join(folder, "tools", `${set}.json`)).map((spec) => {
    const parameters = toJsonSchema(spec.parameters);
    const ticketId = spec.name === "close_ticket" && parameters.properties?.ticket_id;
    if (ticketId) ticketId.type = ["integer", "string"];
    return { ...spec, parameters };
  });
}

export function callsOf({ turns }: Task): TrueCall[] {
  return turns.flatMap(({ calls }) => calls);
}

/** Returns a call as it is written in a stand-in's state. */
export function signature({ name, args }: Omit<TrueCall, "result">): string {
  return `${name} ${JSON.stringify(args)}`;
}

/** Converts the leaderboard's schemas, which name two types as Python does. */
function toJsonSchema({ type, properties, items, ...rest }: Schema): Schema {
  const fields = Object.entries(properties ?? {}).map(([key, field]) => [key, toJsonSchema(field)]);
  return {
    ...rest,
    type: { dict: "object", float: "number" }[String(type)] ?? type,
    ...(properties && { properties: Object.fromEntries(fields) }),
    ...(items && { items: toJsonSchema(items) }),
  };
}
