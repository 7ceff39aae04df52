// Matches calls with their replies on one link, in both directions. `RouterBus` has a channel to
// the router, and `DirectLinks` has one for each direct link. A reply always goes back on the link
// that its call arrived on.
import { TransientMap } from "../async/transient-map.ts";
import { LogosError, toFailure } from "../errors.ts";
import type { Call, Message, Outcome, Progress, Reply } from "../messages.ts";
import { frameTooLarge } from "../wire/frame.ts";
import type { Link } from "../wire/link.ts";
import type { OnProgress, Provider, Request } from "./bus.ts";

interface Attempt {
  to: string;
  onProgress: OnProgress | undefined;
  resolve(outcome: Outcome): void;
  reject(error: LogosError): void;
}

export class RpcChannel {
  readonly link: Link;
  readonly #provider: () => Provider | undefined;
  #attempts = new TransientMap<string, Attempt>();
  #isClosed = false;

  constructor(link: Link, provider: () => Provider | undefined) {
    this.link = link;
    this.#provider = provider;
  }

  call(from: string, to: string, request: Request, onProgress?: OnProgress): Promise<Outcome> {
    return new Promise((resolve, reject) => {
      if (this.#isClosed) throw linkLost(to);
      const { id, name, args, session, timeoutMs, approved, incarnation } = request;
      const { owner, agent, metadata } = request;
      const call: Call = {
        type: "call",
        from,
        to,
        id,
        name,
        args,
        session,
        owner,
        agent,
        metadata,
        timeoutMs,
        approved,
        incarnation,
      };
      if (!this.link.send(call)) throw frameTooLarge();
      // A tool that is run again may repeat a call whose first attempt is still unanswered.
      this.#attempts.get(request.id)?.reject(new LogosError("cancelled", "It was asked again."));
      this.#attempts.set(request.id, { to, onProgress, resolve, reject });
    });
  }

  /** Handles the messages that one node sends to another, and ignores the rest. */
  receive(message: Message): void {
    if (message.type === "call") void this.#answer(message);
    else if (message.type === "reply") this.#settle(message);
    else if (message.type === "progress") this.#attemptFor(message)?.onProgress?.(message.data);
    else if (message.type === "cancel") this.#provider()?.cancel?.(message.id);
    else if (message.type === "release") this.#provider()?.release?.(message.caller, message.upTo);
  }

  /** Fails every unanswered call with `link_lost`. Call this when the link has closed. */
  failPending(): void {
    this.#isClosed = true;
    for (const { to, reject } of this.#attempts.view().values()) reject(linkLost(to));
    this.#attempts = new TransientMap();
  }

  #settle(reply: Reply): void {
    const attempt = this.#attemptFor(reply);
    if (attempt) this.#attempts.delete(reply.id);
    attempt?.resolve("error" in reply ? { error: reply.error } : { result: reply.result });
  }

  /**
   * Finds the attempt that a message answers. Only the node that was called can answer, which keeps
   * E1.
   */
  #attemptFor({ id, from }: Reply | Progress): Attempt | undefined {
    const attempt = this.#attempts.get(id);
    return attempt?.to === from ? attempt : undefined;
  }

  async #answer(call: Call): Promise<void> {
    const { id, from: to, to: from } = call;
    let reply: Reply;
    try {
      const provider = this.#provider();
      if (!provider) throw new LogosError("unknown_tool", `"${from}" provides nothing.`);
      const report: OnProgress = (data) => this.link.send({ type: "progress", from, to, id, data });
      const outcome = await provider.answer(call, report);
      reply =
        "error" in outcome
          ? { type: "reply", from, to, id, error: outcome.error }
          : { type: "reply", from, to, id, result: outcome.result };
    } catch (error) {
      reply = { type: "reply", from, to, id, error: toFailure(error) };
    }
    if (!this.link.send(reply))
      this.link.send({ type: "reply", from, to, id, error: toFailure(frameTooLarge()) });
  }
}

export function linkLost(node: string): LogosError {
  return new LogosError("link_lost", `Lost touch with "${node}".`);
}

export function noRecipient(node: string): LogosError {
  return new LogosError("no_recipient", `No node "${node}" is on the bus.`);
}
