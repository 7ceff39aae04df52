// Fits what the `skills` plugin shows the model into its limits: the list that is in each request, and
// the pages of a long result.

import { truncate } from "../../../protocol/text/truncate.ts";
import { splitLines } from "../text-format.ts";

type Listed = { name: string; description: string };

/** A description that is any shorter says too little to be worth its place. */
const minDescriptionChars = 40;

export function lineOf({ name, description }: Listed): string {
  return `- ${name}: ${description}`;
}

/** Returns a line for each skill. To fit, it cuts the longest descriptions, then all, then names. */
export function listOf(skills: Listed[], maxChars: number): { text: string; isWhole: boolean } {
  const cutAt = (chars: number): string =>
    skills
      .map(({ name, description }) => lineOf({ name, description: truncate(description, chars) }))
      .join("\n");
  const longest = Math.max(0, ...skills.map(({ description }) => description.length));
  for (let chars = longest; ; chars = Math.floor(chars * 0.9)) {
    if (chars < Math.min(longest, minDescriptionChars)) break;
    const text = cutAt(chars);
    if (text.length <= maxChars) return { text, isWhole: chars === longest };
  }
  const names = skills.map(({ name }) => `- ${name}\n`).join("");
  const end = names.lastIndexOf("\n", maxChars);
  return { text: names.slice(0, Math.max(end, 0)), isWhole: false };
}

/** The room that a page leaves for the line that names the next. */
const footerChars = 80;

/**
 * Returns one page of a text, counted from 1. A session cuts the middle out of a result that is over
 * `resultChars`, and a model would then follow instructions of which it had seen only a part.
 */
export function pageOf(text: string, page: number, resultChars: number): string {
  const pages = text.length <= resultChars ? [text] : split(text, resultChars - footerChars);
  const shown = pages[page - 1];
  if (shown === undefined) throw new Error(`there is no page ${page}. The last is ${pages.length}`);
  if (page === pages.length) return shown;
  return `${shown}\n[Page ${page} of ${pages.length}. For the next, call again with "page": ${page + 1}.]`;
}

/** Splits between lines, and inside a line only if it is longer than a page. */
function split(text: string, maxChars: number): string[] {
  const pages: string[] = [];
  let page = "";
  for (const line of splitLines(text)) {
    if (page.length + line.length > maxChars && line.length <= maxChars) {
      pages.push(page);
      page = "";
    }
    page += line;
    while (page.length > maxChars) {
      const end = page.slice(0, maxChars).isWellFormed() ? maxChars : maxChars - 1;
      pages.push(page.slice(0, end));
      page = page.slice(end);
    }
  }
  return [...pages, page];
}
