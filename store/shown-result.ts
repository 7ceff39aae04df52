import { isObject } from "../protocol/json.ts";
import type { Outcome } from "../protocol/messages.ts";

/** `data` is base64. */
export type ShownImage = { mediaType: string; data: string };
export type ShownResult = { name: string; text: string; failed: boolean; images?: ShownImage[] };

/** Anthropic's limit, which is the lowest among the large providers. */
const maxImageChars = 5 * 1024 * 1024;
const maxImagesInResult = 20;

const signatures: [mediaType: string, start: RegExp][] = [
  ["image/png", /^89504e470d0a1a0a/],
  ["image/jpeg", /^ffd8ff/],
  ["image/gif", /^47494638/],
  ["image/webp", /^52494646.{8}57454250/],
];

/** What the model is shown of a call's outcome. */
export function showResult(name: string, outcome: Outcome, limit: number): ShownResult {
  const images: ShownImage[] = [];
  const text = prune(outcomeText(outcome, images), limit);
  return { name, text, failed: "error" in outcome, ...(images.length > 0 && { images }) };
}

/** Each `{ type: "image", data }` in a result is moved to `images`, and leaves a mark in the text. */
export function outcomeText(outcome: Outcome, images: ShownImage[] = []): string {
  if ("error" in outcome) return `Error (${outcome.error.code}): ${outcome.error.message}`;
  const marked = (value: unknown): unknown =>
    isObject(value) && value.type === "image" && typeof value.data === "string"
      ? takeImage(value.data, images)
      : value;
  const whole = marked(outcome.result);
  if (typeof whole === "string") return whole;
  const text = JSON.stringify(whole);
  return text.includes('"image"') ? JSON.stringify(whole, (_, value) => marked(value)) : text;
}

/** An image that a provider refuses would fail every later request of the session. */
function takeImage(data: string, images: ShownImage[]): string {
  const start = Buffer.from(data.slice(0, 16), "base64").toString("hex");
  const [mediaType] = signatures.find(([, signature]) => signature.test(start)) ?? [];
  if (data.length > maxImageChars) return "[image left out: it is over 5 MiB]";
  if (!mediaType || Buffer.from(data, "base64").toString("base64") !== data)
    return "[image left out: it is not a PNG, JPEG, GIF or WebP in base64]";
  if (images.length >= maxImagesInResult) return "[image left out: there are too many]";
  return `[image ${images.push({ mediaType, data })}]`;
}

/** Keeps the start and the end, where a long output usually says what matters. */
export function prune(text: string, limit: number): string {
  if (text.length <= limit) return text;
  const tail = Math.floor(limit / 4);
  const gap = `\n[${text.length - limit} characters left out]\n`;
  const pruned = text.slice(0, limit - tail) + gap + text.slice(text.length - tail);
  // Through a buffer, which mends a split surrogate pair and lets go of the long original.
  return Buffer.from(pruned).toString();
}
