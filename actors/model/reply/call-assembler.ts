// Works out which calls a reply makes, from the pieces in which a server streams them. Servers
// number pieces unreliably, give two calls one id, and state a finished call again. A mistake here
// runs a tool twice or with the wrong arguments, so what could be read in two ways is called unclear.
//
// The pieces are first grouped into statements, each of which names a tool and gives its arguments.
// `calls()` then decides which statements only repeat an earlier one.
import { LogosError } from "../../../protocol/errors.ts";
import type { JsonObject } from "../../../protocol/json.ts";
import { ArgumentText } from "./argument-text.ts";
import { isEmpty, mayHaveLostArguments, relate, type Stated } from "./repeats.ts";

/** `id`, `name` and `input` are "" where the server left them out. */
export type RawCall = { id: string; name: string; input: string; extra?: JsonObject };
export type CallPiece = RawCall & { index?: number };

/** If `unclear` is set, `calls` is only a guess, and none of them may run. */
type Assembled = { calls: RawCall[]; unclear?: string };

type Statement = Omit<CallPiece, "input"> & { text: ArgumentText; pieces: number };

/** Four times the most calls that a reply may make, which leaves room for their repeats. */
const maxStatements = 1024;

export class CallAssembler {
  readonly #offered: string[];
  readonly #statements: Statement[] = [];
  readonly #atIndex = new Map<number, Statement>();

  /** `offered` are the names of the request's tools. */
  constructor(offered: string[]) {
    this.#offered = offered;
  }

  /** How many characters of arguments are buffered. */
  get length(): number {
    return this.#statements.reduce((sum, { text }) => sum + text.length, 0);
  }

  add(piece: CallPiece): void {
    if (!piece.id && !piece.name && !piece.input && !piece.extra) return;
    let statement = this.#candidateFor(piece);
    const name = statement && this.#nameAfter(statement, piece);
    if (!statement || name === undefined || beginsAgain(statement, piece)) {
      statement = {
        index: piece.index,
        id: "",
        name: piece.name,
        text: new ArgumentText(),
        pieces: 0,
      };
      assertFewStatements(this.#statements.push(statement));
    } else {
      statement.name = name;
    }
    if (piece.index !== undefined) this.#atIndex.set(piece.index, statement);
    statement.id ||= piece.id;
    statement.extra ??= piece.extra;
    statement.pieces += 1;
    statement.text.add(piece.input);
  }

  calls(): Assembled {
    const stated = this.#statements.flatMap(({ text, ...statement }) =>
      text.split().map((input, i) => ({ ...statement, input, unnamed: i > 0 })),
    );
    assertFewStatements(stated.length);
    const kept: (Stated & RawCall)[] = [];
    let unclear = stated.some(({ name }) => !name) ? "a call has no name" : undefined;
    for (const next of stated) {
      const relations = kept.map((earlier) => relate(earlier, next, stated));
      const earlier = kept[relations.lastIndexOf("same")];
      if (earlier) {
        if (isEmpty(earlier) && !isEmpty(next)) earlier.input = next.input;
        earlier.id ||= next.id;
        earlier.extra ??= next.extra;
        continue;
      }
      if (relations.includes("unclear")) unclear ??= "it may have stated one call twice";
      kept.push({ ...next });
    }
    if (kept.some((call) => mayHaveLostArguments(call, kept)))
      unclear ??= "the arguments of one may have gone to another";
    const calls = kept.map(({ id, name, input, extra }) => ({ id, name, input, extra }));
    return { calls, unclear };
  }

  /** The statement that a piece continues, if it continues any. */
  #candidateFor({ index, id, name }: CallPiece): Statement | undefined {
    const last = this.#statements.at(-1);
    const atIndex = index === undefined ? last : this.#atIndex.get(index);
    if (id && atIndex?.id !== id) {
      const withId = this.#statements.findLast((each) => each.id === id);
      if (withId && (!name || withId.index === index)) return withId;
    }
    // Some servers count the fragments in `index`, and not the calls.
    return atIndex ?? (!id && !name && !last?.text.complete ? last : undefined);
  }

  /** The statement's name once it has taken the piece, or undefined if the piece names another tool. */
  #nameAfter({ name, text }: Statement, piece: CallPiece): string | undefined {
    if (!name || !piece.name || piece.name === name) return name || piece.name;
    if (text.length > 0) return undefined;
    // A name may itself come in fragments, or grow from chunk to chunk.
    const grown = [name + piece.name, piece.name].find(
      (each) => each.startsWith(name) && this.#offered.some((tool) => tool.startsWith(each)),
    );
    return this.#offered.includes(name) && this.#offered.includes(piece.name) ? undefined : grown;
  }
}

/** Whether a piece that could continue a statement starts another one for the same tool. */
function beginsAgain({ id, name, text }: Statement, piece: CallPiece): boolean {
  const newId = piece.id !== "" && id !== "" && piece.id !== id;
  const opens = /^\s*(\{|$)/.test(piece.input);
  // Some servers repeat the name, or make up an id, in every fragment. Neither alone starts a call.
  if (!opens || !name) return false;
  if (!piece.name) return newId && text.complete;
  return newId || text.complete;
}

function assertFewStatements(count: number): void {
  if (count <= maxStatements) return;
  throw new LogosError("too_large", `The model stated over ${maxStatements} calls in one reply.`);
}
