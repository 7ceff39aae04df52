import type { WebSocket } from "ws";
import { z } from "zod";
import { messageOf } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { diff, type Patch } from "../../store/chart/patch.ts";
import { type Action, actionSchema, type InspectorMessage, type PageMessage } from "./messages.ts";
import { checkQuery, type Query } from "./views/views.ts";

interface PageConnectionDeps {
  view(query: Query): Promise<unknown>;
  perform(action: Action): Promise<unknown>;
  /** Asks for `update` to be called soon. */
  wake(): void;
}

/** `sent` is the view as the page has it, or the error that it has in its place. */
type Watch = { query: Query; sent?: { text: string; value?: Json } };

const maxWatches = 32;
const maxPatches = 2000;
/** A page that is this far behind is sent no more until it has caught up. */
const maxUnsentBytes = 4 * 1024 * 1024;

const envelope = z.looseObject({ id: z.int(), type: z.enum(["watch", "act"]) });

/** The connection to one open page, which is sent the changes to each view that it watches. */
export class PageConnection {
  readonly #socket: WebSocket;
  readonly #deps: PageConnectionDeps;
  readonly #watches = new Map<number, Watch>();

  constructor(socket: WebSocket, deps: PageConnectionDeps) {
    this.#socket = socket;
    this.#deps = deps;
    socket.on("error", () => {});
    socket.on("message", (data) => {
      try {
        void this.#receive(envelope.parse(JSON.parse(String(data))) as PageMessage);
      } catch {
        socket.close(1007, "That is not a message of the inspector's page.");
      }
    });
  }

  async update(): Promise<void> {
    for (const [id, watch] of this.#watches) {
      if (this.#socket.bufferedAmount > maxUnsentBytes) return;
      const { query, sent } = watch;
      try {
        const text = JSON.stringify(await this.#deps.view(query));
        if (text === sent?.text) continue;
        const value: Json = JSON.parse(text);
        watch.sent = { text, value };
        this.#send({ type: "view", id, patch: patchBetween(sent?.value, value) });
      } catch (error) {
        watch.sent = { text: messageOf(error) };
        if (watch.sent.text !== sent?.text)
          this.#send({ type: "failed", id, error: watch.sent.text });
      }
    }
  }

  async #receive(message: PageMessage): Promise<void> {
    const { id } = message;
    try {
      if (message.type === "watch") this.#watch(id, message.query);
      else {
        const result = await this.#deps.perform(actionSchema.parse(message.action));
        this.#send({ type: "done", id, result: result ?? null });
      }
    } catch (error) {
      const why = error instanceof z.ZodError ? error.issues[0]?.message : undefined;
      this.#send({ type: "failed", id, error: why ?? messageOf(error) });
    }
    this.#deps.wake();
  }

  #watch(id: number, given: Query | undefined): void {
    const watch = this.#watches.get(id);
    this.#watches.delete(id);
    if (!given) return;
    if (this.#watches.size >= maxWatches)
      throw new Error(`A page has ${maxWatches} views at most.`);
    const query = checkQuery(given);
    this.#watches.set(id, Object.assign(watch ?? {}, { query }));
  }

  #send(message: InspectorMessage): void {
    this.#socket.send(JSON.stringify(message));
  }
}

function patchBetween(before: Json | undefined, value: Json): Patch[] {
  const patch = before === undefined ? undefined : diff(before, value);
  return patch && patch.length <= maxPatches ? patch : [["=", [], value]];
}
