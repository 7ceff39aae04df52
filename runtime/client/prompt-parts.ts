// Turns a prompt's parts into its text and its files. Every file is read and checked here, in the client,
// so one that is too large, or of a type that Logos does not take, is refused before anything is recorded.

import { open } from "node:fs/promises";
import { basename } from "node:path";
import { byteOrderMark, decodeText } from "../../actors/builtin/text-format.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject, toJson } from "../../protocol/json.ts";
import { checkLine } from "../../protocol/names.ts";
import {
  contentFields,
  type PromptFile,
  pdfType,
  textType,
} from "../../store/session/conversation/files.ts";
import { imageTypeOf, maxImageChars } from "../../store/session/conversation/tool-result-view.ts";
import type { Prompt } from "../../store/session/entries.ts";
import { assertSessionExists } from "../../store/session/tree.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";
import type { PromptPart, SessionFile } from "../api/types.ts";

const mebibyte = 1024 * 1024;
const maxFiles = 20;
/** With this much, a prompt still fits in one message of the bus as base64. */
const maxPromptBytes = 10 * mebibyte;
const maxTextBytes = mebibyte;
const maxImageBytes = (maxImageChars / 4) * 3;
const maxNameChars = 255;
const partsRule =
  'A prompt is a text, or a list of { type: "text", text } and { type: "file" } with a "path" or "data".';

export function textPrompt(text: string): Prompt {
  if (typeof text !== "string" || !text.trim())
    throw new LogosError("bad_usage", "The prompt is empty. It must be some text.");
  return { text: toJson(text, "The prompt") as string };
}

export async function promptOfParts(parts: PromptPart[]): Promise<Prompt> {
  const texts: string[] = [];
  const files: PromptFile[] = [];
  for (const part of parts) {
    if (part?.type === "text" && typeof part.text === "string") texts.push(part.text);
    else if (part?.type !== "file" || !isObject(part)) refuse(partsRule);
    else if (files.length === maxFiles) tooLarge(`A prompt can have at most ${maxFiles} files.`);
    else files.push(await fileOf(part, files.length + 1));
    if (files.reduce((sum, { size }) => sum + size, 0) > maxPromptBytes)
      tooLarge(`The files of one prompt can have at most ${maxPromptBytes / mebibyte} MiB.`);
  }
  const text = texts.join("\n\n");
  return files.length > 0
    ? { text: toJson(text, "The prompt") as string, files }
    : textPrompt(text);
}

/** Implements `session.files()`. */
export async function readPromptFiles(
  transcript: Transcript,
  session: string,
  seq: number,
): Promise<SessionFile[]> {
  await assertSessionExists(transcript, session);
  if (!Number.isSafeInteger(seq) || seq < 1) refuse('files() takes the "seq" of an event.');
  const { files = [] } = ((await transcript.entry(sessionStream(session), seq)) ??
    {}) as Partial<Prompt>;
  return files.map(({ id, name, mediaType, data }) => ({
    id,
    name,
    mediaType,
    data: Buffer.from(data, "base64"),
  }));
}

async function fileOf(
  { path, data, name: given }: PromptPart & { type: "file" },
  nth: number,
): Promise<PromptFile> {
  if (
    (path === undefined) === (data === undefined) ||
    (path !== undefined && typeof path !== "string")
  )
    refuse(partsRule);
  const name = checkLine(
    given ?? (path === undefined ? `file ${nth}` : basename(path)),
    "A file's name",
    maxNameChars,
  );
  const shown = `The file ${JSON.stringify(path ?? name)}`;
  const bytes =
    path === undefined ? bytesOf(data, shown) : await readAtMost(path, maxPromptBytes, shown);
  const assertWithin = (limit: number, what: string, size = bytes.length): void => {
    if (size > limit)
      tooLarge(`${shown} is too large: ${what} can have at most ${limit / mebibyte} MiB.`);
  };
  assertWithin(maxPromptBytes, "a file");
  if (bytes.length === 0) refuse(`${shown} is empty.`);
  const imageType = imageTypeOf(bytes.toString("base64", 0, 12));
  if (imageType) assertWithin(maxImageBytes, "an image");
  const mediaType =
    imageType ?? (/^\s*%PDF-/.test(bytes.toString("latin1", 0, 1024)) ? pdfType : undefined);
  if (mediaType) return { name, mediaType, ...contentFields(bytes) };
  const { text } = decodeText(bytes) ?? {};
  if (text === undefined || text.includes("\0"))
    return refuse(`${shown} is not a PNG, JPEG, GIF, WebP, PDF or text file.`);
  const utf8 = Buffer.from(text.startsWith(byteOrderMark) ? text.slice(1) : text);
  assertWithin(maxTextBytes, "a text file", utf8.length);
  return { name, mediaType: textType, ...contentFields(utf8) };
}

function bytesOf(data: unknown, shown: string): Buffer {
  if (data instanceof Uint8Array) return Buffer.from(data);
  if (data instanceof ArrayBuffer) return Buffer.from(new Uint8Array(data));
  const base64 = typeof data === "string" ? data.replace(/^data:[^,]*;base64,/, "") : undefined;
  // Node would skip the characters that are not base64, and so turn any text into some bytes.
  if (base64 === undefined || /[^\w+/=\r\n-]/.test(base64))
    return refuse(`${shown} has "data" that are neither bytes nor base64.`);
  return Buffer.from(base64, "base64");
}

/** Reads one byte past `limit` at most, so that a huge file or a device is never read to its end. */
async function readAtMost(path: string, limit: number, shown: string): Promise<Buffer> {
  try {
    const file = await open(path);
    const chunks: Buffer[] = await file.createReadStream({ end: limit }).toArray();
    return Buffer.concat(chunks);
  } catch (error) {
    return refuse(`${shown} cannot be read: ${messageOf(error)}`);
  }
}

function refuse(message: string): never {
  throw new LogosError("bad_usage", message);
}

function tooLarge(message: string): never {
  throw new LogosError("too_large", message);
}
