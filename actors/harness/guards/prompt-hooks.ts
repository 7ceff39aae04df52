// Has `beforePrompt` judge a prompt before any of it is recorded, for `RequestHandler`.
import { askHooks } from "../../../protocol/calls/ask-hooks.ts";
import type { Caller } from "../../../protocol/calls/caller.ts";
import { LogosError } from "../../../protocol/errors.ts";
import type { JsonObject } from "../../../protocol/json.ts";
import type { VerdictEntry } from "../../../store/session/calls/verdicts.ts";
import {
  contentFields,
  type FileInfo,
  infoOfFile,
  type PromptFile,
  textType,
} from "../../../store/session/conversation/files.ts";
import type { Prompt } from "../../../store/session/entries.ts";
import type { SessionWriter } from "../session-writer.ts";
import type { ActiveAgent } from "../team/active-agent.ts";

type ShownFile = FileInfo & { text?: string };
type Changes = { text?: string; fields?: JsonObject; files?: ShownFile[] };

/** Returns the prompt to record, with the verdict. If the prompt is denied, records the verdict and throws. */
export async function checkPrompt(
  {
    writer,
    caller,
    activeAgent,
  }: { writer: SessionWriter; caller: Caller; activeAgent: ActiveAgent },
  prompt: Prompt,
  signal: AbortSignal,
): Promise<{ prompt: Prompt; verdict: VerdictEntry }> {
  const { state } = writer;
  const subject = {
    text: prompt.text,
    fields: prompt.fields ?? {},
    files: (prompt.files ?? []).map(shownFile),
  };
  const about = { session: state.stream.name, ...state.identity, agent: activeAgent.name };
  const { rulings, deny, changes } = await caller.withNewId((id) =>
    askHooks(caller, { kind: "beforePrompt", subject, about: { id, ...about }, signal }),
  );
  signal.throwIfAborted();
  const checked = changes ? rewritten(prompt, changes) : prompt;
  const isEmpty = !checked.text.trim() && !checked.files;
  const reason = deny ?? (isEmpty ? "A hook left nothing of it." : undefined);
  const verdict: VerdictEntry = { type: "verdict", hook: "beforePrompt", rulings, deny: reason };
  if (reason === undefined) return { prompt: checked, verdict };
  await writer.commit((batch) => void batch.add(verdict));
  throw new LogosError("denied", `The prompt was denied: ${reason}`);
}

function shownFile(file: PromptFile): ShownFile {
  const text =
    file.mediaType === textType ? Buffer.from(file.data, "base64").toString() : undefined;
  return { ...infoOfFile(file), ...(text !== undefined && { text }) };
}

function rewritten(
  prompt: Prompt,
  { text = prompt.text, fields = prompt.fields, files }: Changes,
): Prompt {
  const kept = files
    ? files.flatMap((each) => rewrittenFile(each, prompt.files ?? []))
    : prompt.files;
  return {
    ...prompt,
    text,
    fields: Object.keys(fields ?? {}).length > 0 ? fields : undefined,
    files: kept?.length ? kept : undefined,
    // The digest is of what was sent, so it would confirm a guess at what the hook has removed.
    digest: undefined,
  };
}

/** A hook can leave a file out, rename it, or change its text. It cannot add one. */
function rewrittenFile({ id, name, text }: ShownFile, files: PromptFile[]): PromptFile | [] {
  const file = files.find((each) => each.id === id);
  if (!file) return [];
  const renamed = { ...file, name: typeof name === "string" ? name : file.name };
  if (file.mediaType !== textType || typeof text !== "string") return renamed;
  return { ...renamed, ...contentFields(Buffer.from(text)) };
}
