import type { ScriptedReply } from "../../actors/model/scripted.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Settings } from "../config/schema.ts";
import type { Step } from "./step.ts";

/** The `replies` of a list of steps, by their prompts. */
export function repliesIn(steps: Step[]): Map<string, ScriptedReply[]> {
  const replies = new Map<string, ScriptedReply[]>();
  for (const step of steps) {
    if (!("prompt" in step) || !step.replies) continue;
    const earlier = JSON.stringify(replies.get(step.prompt) ?? step.replies);
    if (earlier !== JSON.stringify(step.replies)) {
      const message = `Two steps give different "replies" to the prompt ${JSON.stringify(step.prompt)}.`;
      throw new LogosError("bad_usage", message);
    }
    replies.set(step.prompt, step.replies);
  }
  return replies;
}

/** Puts a script in the place of each of the config's models. */
export function withScript(settings: Settings, script: string | ScriptedReply[]): Settings {
  const model = { provider: "scripted", script } as const;
  const models = Object.fromEntries(Object.keys(settings.models).map((name) => [name, model]));
  return { ...settings, model, models } as Settings;
}
