// Decides whether two statements in one reply are one call or two. `CallAssembler` asks this of each
// pair. The answer is "unclear" wherever servers are known to mean either by the same pieces.
import { isDeepStrictEqual } from "node:util";
import { objectIn } from "./argument-text.ts";

/** One statement of a call: a tool's name, and the whole text of its arguments. */
export interface Stated {
  index?: number;
  id: string;
  name: string;
  input: string;
  /** How many pieces the statement was streamed in. */
  pieces: number;
  /** The arguments followed those of another statement, with no name between them. */
  unnamed: boolean;
}

export function relate(
  earlier: Stated,
  later: Stated,
  all: Stated[],
): "same" | "distinct" | "unclear" {
  if (earlier.name !== later.name) return "distinct";
  const sameId = earlier.id !== "" && earlier.id === later.id;
  const twoIds = earlier.id !== "" && later.id !== "" && !sameId;
  const samePlace = earlier.index === later.index;
  const twoPlaces = !samePlace && earlier.index !== undefined && later.index !== undefined;
  const equal = haveEqualArguments(earlier, later);
  // A server that streams its calls in pieces has no reason to send a new one whole.
  const looksRestated = earlier.pieces > 1 && later.pieces === 1;

  if (twoIds) {
    const begunAgain = samePlace && isEmpty(earlier) && !isEmpty(later);
    return begunAgain || (looksRestated && agree(earlier, later)) ? "unclear" : "distinct";
  }
  if (!sameId && twoPlaces) {
    const mayBeRestated = looksRestated || earlier.id !== later.id;
    return mayBeRestated && agree(earlier, later) ? "unclear" : "distinct";
  }

  // From here on, the two share an id or a place, and nothing tells them apart but their arguments.
  const identified = sameId || later.unnamed || (earlier.id === "") !== (later.id === "");
  if (equal) {
    if (later.input === "" && earlier.input !== "") return "same";
    return identified && !(twoPlaces && isShared(later, all)) ? "same" : "unclear";
  }
  // An empty object may open or close a call whose real arguments come apart from it.
  if (isEmpty(earlier) || isEmpty(later))
    return samePlace && (identified || later.input === "") ? "same" : "unclear";
  if (later.unnamed || (samePlace && looksRestated) || agree(earlier, later)) return "unclear";
  return sameId && samePlace && isFurtherAlong(earlier, later) ? "unclear" : "distinct";
}

/** Whether a call with no text at all for its arguments is beside one that may have got that text. */
export function mayHaveLostArguments(call: Stated, calls: Stated[]): boolean {
  const mayHaveThem = (other: Stated): boolean =>
    !isEmpty(other) && (other.name === call.name || !objectIn(other.input));
  return call.input === "" && calls.some(mayHaveThem);
}

export function isEmpty({ input }: Stated): boolean {
  return /^(\{\s*\}|null)?$/.test(input);
}

/** Whether the server gave a statement's id to a different call too, so that its ids mean nothing. */
function isShared(one: Stated, all: Stated[]): boolean {
  return all.some(
    (other) => other.id === one.id && (other.name !== one.name || !haveEqualArguments(one, other)),
  );
}

function haveEqualArguments(a: Stated, b: Stated): boolean {
  if (a.input === b.input || (isEmpty(a) && isEmpty(b))) return true;
  const [first, second] = [objectIn(a.input), objectIn(b.input)];
  // Two long integers may differ in digits that parsing has rounded away.
  const longIntegers = ({ input }: Stated): string => `${input.match(/\d{16,}/g)?.sort()}`;
  return !!first && isDeepStrictEqual(first, second) && longIntegers(a) === longIntegers(b);
}

/**
 * Whether either statement could be the other after the server has added defaults, dropped nulls or
 * changed types. Arguments that cannot be parsed agree with anything.
 */
function agree(a: Stated, b: Stated): boolean {
  if (isEmpty(a) || isEmpty(b)) return isEmpty(a) && isEmpty(b);
  const [first, second] = [objectIn(a.input), objectIn(b.input)];
  return !first || !second || isWithin(first, second) || isWithin(second, first);
}

function isWithin(part: unknown, whole: unknown): boolean {
  if (part === null) return true;
  if (typeof part === "object" && typeof whole === "object" && whole !== null)
    return Object.entries(part).every(([key, value]) => isWithin(value, Reflect.get(whole, key)));
  const spelt = (value: unknown): string => withoutQuoting(JSON.stringify(value) ?? "");
  return whole !== undefined && spelt(part) === spelt(whole);
}

/** Some servers close the arguments so far in each chunk, so that 5 is followed by 50 and by 500. */
function isFurtherAlong(earlier: Stated, later: Stated): boolean {
  return withoutQuoting(later.input).startsWith(
    withoutQuoting(earlier.input).replace(/[}\]]+$/, ""),
  );
}

function withoutQuoting(text: string): string {
  return text.replace(/[\s"\\]/g, "");
}
