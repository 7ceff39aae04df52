// How text is cut into terms for a ranked search. The search for tools and the `memory` plugin both
// give these options to MiniSearch.
import { stemmer } from "stemmer";

/** English words that say nothing of what a text is about. */
const stopWords = new Set(
  (
    "a an and are as at be but by can could do for from have i if in into is it its me my of on or our " +
    "please s so that the their them then there these this to us was we will with would you your"
  ).split(" "),
);

export const termOptions = {
  tokenize: wordsOf,
  processTerm: (word: string): string | null => (stopWords.has(word) ? null : stemmer(word)),
};

/** Splits snake_case and camelCase too. Chinese and Japanese have no spaces, so each character is a word. */
function wordsOf(text: string): string[] {
  const spaced = text
    .replace(/(\p{Ll})(\p{Lu})/gu, "$1 $2")
    .replace(/[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}]/gu, " $& ");
  return spaced.toLowerCase().match(/[\p{L}\p{M}\p{N}]+/gu) ?? [];
}
