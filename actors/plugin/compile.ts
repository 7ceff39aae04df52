import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject, type Json, toJson } from "../../protocol/json.ts";
import { type Capability, effects } from "../../protocol/messages.ts";
import { toolName } from "../../protocol/names.ts";
import { isTimeout, timeoutRule } from "../../protocol/stop.ts";
import { applyPatches } from "../../store/patch.ts";
import type { Plugin, ToolDefinition } from "./definition.ts";
import { compileInput, type Input } from "./input.ts";

export interface CompiledTool {
  capability: Capability;
  parse: Input["parse"];
  run: ToolDefinition["run"];
}

export interface CompiledPlugin {
  needs: string[];
  initialState: Json;
  perSession: boolean;
  tools: Map<string, CompiledTool>;
}

const maxTools = 1024;

/** Checks a module's default export, since a plugin in JavaScript has had no type check. */
export async function compilePlugin(exported: unknown): Promise<CompiledPlugin> {
  try {
    demand(
      isObject(exported) && isObject(exported.tools),
      "its default export must be definePlugin({ tools: { … } })",
    );
    onlyKeys(exported, ["needs", "state", "scope", "tools"]);
    const { needs = [], state = {}, scope = "plugin", tools } = exported as unknown as Plugin;
    demand(
      Array.isArray(needs) && needs.every((need) => typeof need === "string"),
      '"needs" must be a list of tool names',
    );
    demand(scope === "plugin" || scope === "session", '"scope" must be "plugin" or "session"');
    demand(Object.keys(tools).length <= maxTools, `it has more than ${maxTools} tools`);

    const compiled = new Map<string, CompiledTool>();
    for (const [name, tool] of Object.entries(tools))
      compiled.set(name, await compileTool(name, tool));
    const value = toJson(state, "its state");
    const initialState = applyPatches(null, [{ op: "replace", path: [], value }]);
    return { needs, initialState, perSession: scope === "session", tools: compiled };
  } catch (error) {
    throw new LogosError("bad_config", `It is not a valid plugin: ${messageOf(error)}`);
  }
}

async function compileTool(name: string, tool: unknown): Promise<CompiledTool> {
  try {
    demand(toolName.test(name), "a name is 1 to 64 letters, digits, dashes and underscores");
    const definition: unknown = typeof tool === "function" && tool.length === 0 ? tool() : tool;
    demand(
      isObject(definition) && typeof definition.run === "function",
      "it must be tool({ run: … })",
    );
    const {
      description = "",
      input,
      effect = "outward",
      timeoutMs,
      run,
    } = definition as unknown as ToolDefinition;
    demand(effects.includes(effect), `"effect" must be one of ${effects.join(", ")}`);
    // An option that is ignored in silence could be one that was meant to keep a call from running.
    onlyKeys(definition, ["description", "input", "effect", "timeoutMs", "run"]);
    demand(typeof description === "string", '"description" must be a string');
    demand(timeoutMs === undefined || isTimeout(timeoutMs), timeoutRule);
    const { schema, parse } = await compileInput(name, input);
    return { capability: { name, effect, description, input: schema, timeoutMs }, parse, run };
  } catch (error) {
    throw new Error(`tool ${JSON.stringify(name)}: ${messageOf(error)}`);
  }
}

function demand(holds: unknown, otherwise: string): asserts holds {
  if (!holds) throw new Error(otherwise);
}

function onlyKeys(object: object, known: string[]): void {
  const stray = Object.keys(object).find((key) => !known.includes(key));
  demand(stray === undefined, `"${stray}" is not one of ${known.join(", ")}`);
}
