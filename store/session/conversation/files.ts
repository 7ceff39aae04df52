// The files that come with prompts. Each is held in its prompt's entry, and the store keeps its content
// as a blob, so a file goes wherever its session does: into forks, exports and backups, or away.

import { hash } from "node:crypto";

/** `id` is a hash of the content, and `size` is in bytes. */
export type FileInfo = { id: string; name: string; mediaType: string; size: number };

/** `data` is base64. */
export type PromptFile = FileInfo & { data: string };

/** `seq` is the position of the entry that holds the file. */
export type FileLocation = FileInfo & { seq: number };

export const textType = "text/plain";
export const pdfType = "application/pdf";

export function infoOfFile({ id, name, mediaType, size }: FileInfo): FileInfo {
  return { id, name, mediaType, size };
}

export function contentFields(bytes: Uint8Array): Pick<PromptFile, "id" | "size" | "data"> {
  return {
    id: hash("sha256", bytes).slice(0, 16),
    size: bytes.length,
    data: Buffer.from(bytes).toString("base64"),
  };
}
