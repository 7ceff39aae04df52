import type { Prompt } from "../../store/session/entries.ts";

const maxQueuedPrompts = 1000;
const maxQueuedFileBytes = 64 * 1024 * 1024;

/** Returns why a session's queue cannot take this prompt, if it cannot. */
export function whyQueueIsFull(queue: Map<string, Prompt>, prompt: Prompt): string | undefined {
  if (queue.size >= maxQueuedPrompts) return `${maxQueuedPrompts} prompts are already queued.`;
  const files = prompt.files ? [prompt, ...queue.values()].flatMap((each) => each.files ?? []) : [];
  const isOver = files.reduce((sum, { size }) => sum + size, 0) > maxQueuedFileBytes;
  return isOver
    ? `The queued prompts would have over ${maxQueuedFileBytes / 2 ** 20} MiB of files.`
    : undefined;
}
