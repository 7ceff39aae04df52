// Decides when a session's checkpoint is due, and writes it. The harness's `SessionWriter` calls it
// after each commit. No commit waits for the write, and a write that fails is only logged, because
// a missing checkpoint costs nothing but a replay.
import { messageOf } from "../../../protocol/errors.ts";
import type { Writer } from "../../stream/transcript.ts";
import type { SizedMessage } from "../conversation/projection.ts";
import { checkpointEvery, checkpointSpacing, minAttachmentChars } from "../limits.ts";
import type { SessionState } from "../state.ts";
import {
  type Checkpoint,
  checkpointVersion,
  conversationKey,
  encodeCheckpoint,
  extendDigest,
  noConversation,
  type SavedConversation,
} from "./format.ts";

/** An attachment is closed once its messages have this many characters. */
const attachmentChars = 512 * 1024;
/** Entries that were replayed are counted at this size, which few are under. */
const replayedEntryChars = 100;
/** The most entries for which open model calls can put off a checkpoint. */
const longestDelay = 16 * checkpointEvery.entries;

/** A checkpoint as it will be written. `conversation` is what is stored once `attach` is. */
export interface EncodedCheckpoint {
  text: string;
  attach: [key: string, text: string][];
  conversation: SavedConversation;
}

/** Encodes a state, with only those of its messages that `saved` does not hold. */
export function checkpointOf(state: SessionState, saved = noConversation): EncodedCheckpoint {
  const { projection } = state.calls;
  const runs = runsOf(saved.rest, projection.messagesFrom(saved.messages));
  const rest = (runs.at(-1)?.length ?? 0) < minAttachmentChars ? (runs.pop() ?? "") : "";
  const texts = runs.map((run) => `[${run}]`);
  const conversation = {
    attachments: saved.attachments + texts.length,
    messages: projection.length,
    digest: texts.reduce(extendDigest, saved.digest),
    rest,
  };
  const text = encodeCheckpoint({
    version: checkpointVersion,
    session: state.stream.name,
    entry: state.lastEntry,
    conversation,
    state: state.save(),
  });
  const attach = texts.map((run, nth): [string, string] => [
    conversationKey(saved.attachments + nth),
    run,
  ]);
  return { text, attach, conversation };
}

export class CheckpointSaver {
  readonly #state: SessionState;
  readonly #writer: Writer;
  /** The messages that are stored, as of the conversation's `rewrites`-th rewrite. */
  #saved: { conversation: SavedConversation; rewrites: number };
  /** What has been appended since the last checkpoint was taken. */
  #tail: { entries: number; chars: number };
  /** The size of the last checkpoint that was encoded, without its messages. */
  #lastChars = 0;
  #writing: Promise<void> | undefined;
  #hasFailed = false;
  #isClosed = false;

  /** `from` is the checkpoint that `state` was loaded from, if there was one. */
  constructor(state: SessionState, writer: Writer, from?: Checkpoint) {
    this.#state = state;
    this.#writer = writer;
    this.#saved = {
      conversation: from?.conversation ?? noConversation,
      rewrites: from?.state.calls.projection.fields.rewrites ?? 0,
    };
    const entries = state.position - (from?.entry.seq ?? 0);
    this.#tail = { entries, chars: entries * replayedEntryChars };
  }

  /** Counts entries that have been committed, and whose JSON has `chars` characters. */
  count(entries: number, chars: number): void {
    this.#tail.entries += entries;
    this.#tail.chars += chars;
  }

  /** Begins to save a checkpoint, if one is due. The state must hold only what is committed. */
  saveIfDue(): void {
    if (this.#writing || this.#isClosed || !this.#isDue()) return;
    this.#writing = this.#save()
      .catch((error) => this.#report(error))
      .finally(() => {
        this.#writing = undefined;
      });
  }

  /** Finishes the checkpoint that is being written, and begins no other. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#writing;
  }

  #isDue(): boolean {
    const { entries, chars } = this.#tail;
    if (entries < checkpointEvery.entries && chars < checkpointEvery.chars) return false;
    if (chars < checkpointSpacing * this.#lastChars) return false;
    // The model node needs the state as of each open request, and a checkpoint cannot be wound back.
    const { calls } = this.#state;
    const suitsModelNode = [...calls.modelCalls.keys()].every((call) => calls.isAsRequested(call));
    return suitsModelNode || entries >= longestDelay;
  }

  /** The state is encoded before the first `await`, because the next commit changes it. */
  async #save(): Promise<void> {
    const tail = this.#tail;
    const { rewrites } = this.#state.calls.projection;
    const before = this.#saved.conversation;
    // The tail is reset first, so that a state which cannot be encoded is not tried at every commit.
    this.#tail = { entries: 0, chars: 0 };
    const { text, attach, conversation } = checkpointOf(
      this.#state,
      rewrites === this.#saved.rewrites ? before : noConversation,
    );
    this.#lastChars = text.length;
    if (tail.chars < checkpointSpacing * text.length) {
      this.#tail = tail;
      return;
    }
    for (const each of attach) await this.#writer.append([], { attach: [each] });
    await this.#writer.saveCheckpoint(text);
    this.#saved = { conversation, rewrites };
    const release: string[] = [];
    for (let nth = conversation.attachments; nth < before.attachments; nth += 1)
      release.push(conversationKey(nth));
    if (release.length > 0) await this.#writer.append([], { release });
  }

  #report(error: unknown): void {
    if (this.#hasFailed) return;
    this.#hasFailed = true;
    const what = `A checkpoint of session "${this.#state.stream.name}" was not saved`;
    console.error(`${what}. Nothing is lost, but it may be slower to load. ${messageOf(error)}`);
  }
}

/** Divides the JSON of messages, which follow those in `rest`, into runs that one commit can take. */
function runsOf(rest: string, messages: SizedMessage[]): string[] {
  const runs = rest ? [rest] : [];
  for (const text of messages.map((message) => JSON.stringify(message))) {
    const isClosed = (runs.at(-1)?.length ?? Infinity) >= attachmentChars;
    runs.push(isClosed ? text : `${runs.pop()},${text}`);
  }
  return runs;
}
