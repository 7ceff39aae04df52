// What a `state` tool gets as `ctx.state`. A draft behaves as a mutable copy of the committed value,
// but only notes what is written to it, and gives that as patches when the tool has returned.
import { type Json, toJson } from "../../protocol/json.ts";
import type { Patch } from "../chart/patch.ts";
import { type ChunkedJson, isContainer, isList } from "./chunked.ts";
import { type DraftContext, type DraftNode, PatchRecorder } from "./draft-node.ts";
import { ListNode } from "./list-node.ts";
import { ObjectNode } from "./object-node.ts";

export class Draft {
  value: Json;
  readonly #base: ChunkedJson;
  readonly #root: DraftNode | undefined;
  readonly #context: DraftContext = {
    hasEnded: false,
    createNode(base, parent, key) {
      return isList(base)
        ? new ListNode(this, base, parent, key)
        : new ObjectNode(this, base, parent, key);
    },
  };

  constructor(base: ChunkedJson) {
    this.#base = base;
    this.#root = isContainer(base) ? this.#context.createNode(base) : undefined;
    this.value = (this.#root?.proxy ?? base) as Json;
  }

  /** Ends the draft. `what` names the value in errors. */
  finish(what: string): Patch[] {
    const recorder = new PatchRecorder(what);
    try {
      recorder.replace([], this.#base, this.#root, this.value);
    } finally {
      this.#context.hasEnded = true;
    }
    return toJson(recorder.patches, `The change to ${what}`) as Patch[];
  }
}
