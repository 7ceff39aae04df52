// Turns a call's outcome into the text and images that the model is shown. This output is hashed
// into the projection's digest, so rewording any string here makes old sessions fail to replay.
import { isObject } from "../../../protocol/json.ts";
import type { Outcome } from "../../../protocol/messages.ts";

/** `data` is base64. */
export type ShownImage = { mediaType: string; data: string };
export type ShownResult = { name: string; text: string; failed: boolean; images?: ShownImage[] };

/** Anthropic's limit, which is the lowest among the large providers. */
export const maxImageChars = 5 * 1024 * 1024;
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
  const { result } = outcome;
  return isMcpResult(result) ? mcpText(result, images) : plainText(result, images);
}

function plainText(result: unknown, images: ShownImage[]): string {
  const marked = (value: unknown): unknown =>
    isImage(value) ? takeImage(value.data, images) : value;
  const whole = marked(result);
  if (typeof whole === "string") return whole;
  const text = JSON.stringify(whole);
  return text.includes('"image"') ? JSON.stringify(whole, (_, value) => marked(value)) : text;
}

function isImage(value: unknown): value is { data: string } {
  return isObject(value) && value.type === "image" && typeof value.data === "string";
}

type McpResult = { content: Record<string, unknown>[]; structuredContent?: unknown };

export function isMcpResult(result: unknown): result is McpResult {
  const { content, ...rest } = isObject(result) ? result : { content: 0 };
  const blocks = Array.isArray(content) && content.every((each) => typeof each?.type === "string");
  return blocks && Object.keys(rest).every((key) => key === "structuredContent");
}

/** Leaves out structured content that the text repeats, as MCP advises servers to make it do. */
function mcpText({ content, structuredContent }: McpResult, images: ShownImage[]): string {
  const texts = content.map((block) => {
    if (block.type === "text" && typeof block.text === "string") return block.text;
    const { type, blob, ...rest } = isObject(block.resource) ? block.resource : block;
    const [mimeType, uri] = [rest.mimeType, rest.uri].map((each) =>
      typeof each === "string" ? each : "",
    );
    if (typeof blob === "string" && /^image\//.test(`${mimeType}`)) return takeImage(blob, images);
    const binary = blob !== undefined || type === "audio";
    return binary
      ? `[${[mimeType, uri].filter(Boolean).join(" ")}: binary data]`
      : plainText(block, images);
  });
  const bare = (text: string): string => text.replace(/\s/g, "");
  const values = isObject(structuredContent) ? Object.values(structuredContent) : [];
  const forms = [structuredContent, ...(values.length === 1 ? values : [])].map((each) =>
    bare(typeof each === "string" ? each : (JSON.stringify(each) ?? "")),
  );
  const repeats =
    forms.includes(bare(texts.join(""))) || forms.includes(bare(JSON.stringify(content)));
  if (structuredContent !== undefined && !repeats) texts.push(plainText(structuredContent, []));
  return texts.join("\n");
}

export function imageTypeOf(base64: string): string | undefined {
  const start = Buffer.from(base64.slice(0, 16), "base64").toString("hex");
  return signatures.find(([, signature]) => signature.test(start))?.[0];
}

/** Adds a valid image to `images`. One that a provider refuses would fail every later request. */
function takeImage(data: string, images: ShownImage[]): string {
  const mediaType = imageTypeOf(data);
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
  // Copying through a buffer repairs a split surrogate pair, and lets the long original be collected.
  return Buffer.from(pruned).toString();
}
