// Defines what a search of sessions finds. Text is reduced to plain words here, and not by SQLite,
// so that the full-text index and a scan of the entries give the same answer.
import type { Entry } from "../stream/entry.ts";

/** Only this much of each prompt or reply is searched. */
const maxSearchedChars = 1024 * 1024;

/** `unspaced` matches the writing systems with no spaces between words. Each character counts as a word. */
const unspaced = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}\p{sc=Lao}\p{sc=Khmer}]/gu;

type Spoken = { text?: unknown; quiet?: true; parts?: { type: string; text?: string }[] };

/** Returns the words of a text, in lower case and without accents, with one space between each two. */
function wordsOf(text: string): string {
  return text
    .normalize("NFKD")
    .toLowerCase()
    .replace(/\p{Diacritic}(?<=\p{M})/gu, "")
    .replace(unspaced, " $& ")
    .replace(/[^\p{L}\p{N}\p{M}]+/gu, " ")
    .trim();
}

/** Returns the words that a session's entry says: a prompt's, or a reply's that the user is shown. */
export function wordsSaidIn(entry: Entry): string {
  const { text, quiet, parts } = entry as Spoken;
  const isText = ["prompt", "prompt.queued", "reply"].includes(entry.type);
  const isReply = entry.type === "model.reply" && !quiet && Array.isArray(parts);
  if (!isText && !isReply) return "";
  const said = isReply ? parts.map((part) => (part.type === "text" ? part.text : "")) : [text];
  return wordsOf(said.join("").slice(0, maxSearchedChars));
}

/**
 * Splits a search at its spaces. Each term is one word, or several that must follow each other, as
 * "ann@shop.no" gives.
 */
export function searchTermsOf(search: string): string[] {
  return [...new Set(search.split(/\s+/).map(wordsOf))].filter(Boolean);
}

/** Whether each term occurs in one of the entries. A term's last word may be the start of a longer one. */
export async function saysAll(pages: AsyncIterable<Entry[]>, terms: string[]): Promise<boolean> {
  let missing = terms;
  for await (const page of pages) {
    for (const words of page.map(wordsSaidIn))
      missing = missing.filter((term) => !` ${words}`.includes(` ${term}`));
    if (missing.length === 0) break;
  }
  return missing.length === 0;
}
