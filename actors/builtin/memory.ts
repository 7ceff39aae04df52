// The built-in `memory` plugin, with which a model keeps notes on an owner from one session to the next.
// Each memory is a session field of the owner's state. Two sessions therefore never write the same key
// by remembering, so either can be undone, and an erasure can tell which memories are a session's.
import { createHash } from "node:crypto";
import MiniSearch from "minisearch";
import { sessionFieldOf, sourceOfField } from "../../store/plugin/session-fields.ts";
import { definePlugin, tool } from "../plugin/definition.ts";
import { termOptions } from "../text/words.ts";
import { fields, text } from "./inputs.ts";

/** `at` is in milliseconds since 1970. The field's name says which session the memory came from. */
type Stored = { id: string; text: string; at: number };
type Memories = Record<string, Stored>;

/** A memory as a caller sees it. `session` is null if a call from outside any session made it. */
type Memory = { id: string; text: string; session: string | null; at: string };

const maxMemories = 1000;
const maxTextChars = 1000;
const maxQueryChars = 2000;
const defaultLimit = 10;
const maxLimit = 50;
/** A shorter term matches only itself, since it is a prefix or a misspelling of too many others. */
const minLooseChars = 5;

export const memoryPlugin = definePlugin({
  scope: "owner",
  state: {} as Memories,
  tools: {
    remember: tool({
      description:
        "Save one lasting fact about the user, such as a preference or a decision, for later " +
        "conversations. Do not save passwords, or what matters only now. If the fact corrects an " +
        "earlier memory, give that memory's id as `replaces`.",
      input: fields(
        {
          text: {
            ...text("The fact, as a sentence that is clear without this conversation"),
            maxLength: maxTextChars,
          },
        },
        { replaces: text("The id of a memory that this one makes out of date") },
      ),
      effect: "state",
      run(args: { text: string; replaces?: string }, { state, session, key }) {
        if (!args.text.trim()) throw new Error('"text" is blank.');
        if (args.replaces !== undefined) delete state[fieldWithId(state, args.replaces)];
        if (Object.keys(state).length >= maxMemories)
          throw new Error(
            `There are ${maxMemories} memories, which is the most. Forget one first.`,
          );
        const id = createHash("sha256").update(key).digest("hex").slice(0, 10);
        state[sessionFieldOf({ session, call: key })] = { id, text: args.text, at: Date.now() };
        return { id };
      },
    }),
    recall: tool({
      description:
        "Search what was saved about the user in this and earlier conversations. Use it before " +
        "you answer anything that may depend on who they are or what they said before. It matches " +
        "words, not meanings. With no query, it lists the newest memories.",
      input: fields(
        {},
        {
          query: {
            type: "string",
            maxLength: maxQueryChars,
            description:
              "Words that the memory may contain. Add synonyms, since any word may match.",
          },
          limit: {
            type: "integer",
            minimum: 1,
            maximum: maxLimit,
            description: `How many to return. Default ${defaultLimit}`,
          },
          offset: { type: "integer", minimum: 0, description: "How many to skip. Default 0" },
        },
      ),
      effect: "read",
      run(args: { query?: string; limit?: number; offset?: number }, { state }) {
        const { query = "", limit = defaultLimit, offset = 0 } = args;
        const all = newestFirst(state);
        const found = query.trim() ? rank(all, query) : all;
        const result = { memories: found.slice(offset, offset + limit), total: found.length };
        if (found.length > 0 || all.length === 0) return result;
        return {
          ...result,
          hint: `Nothing matches. Recall with no query to list all ${all.length}.`,
        };
      },
    }),
    forget: tool({
      description: "Delete a memory that is wrong, or that the user wants forgotten.",
      input: fields({ id: text("The memory's id, as recall gives it") }),
      effect: "state",
      run({ id }: { id: string }, { state }) {
        delete state[fieldWithId(state, id)];
        return { forgotten: id };
      },
    }),
  },
});

function fieldWithId(state: Memories, id: string): string {
  const field = Object.keys(state).find((each) => state[each]?.id === id);
  if (field === undefined) throw new Error("No memory has that id. Use recall to find its id.");
  return field;
}

function newestFirst(state: Memories): Memory[] {
  return Object.entries(state)
    .reverse()
    .sort(([, a], [, b]) => b.at - a.at)
    .map(([field, { id, text, at }]) => ({
      id,
      text,
      session: sourceOfField(field)?.session ?? null,
      at: new Date(at).toISOString(),
    }));
}

/**
 * Returns the memories that match, the best first, and the newer of two that match equally. The index
 * is not kept, so nothing has to change it after an undo or an erasure.
 */
function rank(memories: Memory[], query: string): Memory[] {
  const index = new MiniSearch({ fields: ["text"], ...termOptions });
  index.addAll(memories.map(({ text }, id) => ({ id, text })));
  const isLong = (term: string): boolean => term.length >= minLooseChars;
  return index
    .search(query, { prefix: isLong, fuzzy: (term) => isLong(term) && 1 })
    .sort((a, b) => b.score - a.score || a.id - b.id)
    .map(({ id }) => memories[id] as Memory);
}
