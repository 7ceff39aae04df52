import type { ScriptedReply } from "../../actors/model/scripted.ts";
import type { Settings } from "../config/schema.ts";
import type { Step } from "./step.ts";

/** The `replies` of a list of steps, by their prompts. */
export function repliesIn(steps: Step[]): Map<string, ScriptedReply[]> {
  return new Map(steps.flatMap((step) => ("replies" in step ? [[step.to, step.replies]] : [])));
}

/** Puts a script in the place of each of the config's models. */
export function withScript(settings: Settings, script: string | ScriptedReply[]): Settings {
  const model = { provider: "scripted", script } as const;
  const models = Object.fromEntries(Object.keys(settings.models).map((name) => [name, model]));
  return { ...settings, model, models } as Settings;
}
