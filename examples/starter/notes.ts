import { definePlugin, tool } from "logos-harness";
import { z } from "zod";

export default definePlugin({
  state: { notes: [] as string[] },
  tools: {
    add_note: tool({
      description: "Keep a note",
      input: z.object({ text: z.string() }),
      // The change to ctx.state and the result are committed together, so no kill can double it.
      effect: "state",
      run: ({ text }, ctx) => ({ count: ctx.state.notes.push(text) }),
    }),
    list_notes: tool({
      description: "List the notes, oldest first",
      effect: "read",
      run: (_, ctx) => ctx.state.notes,
    }),
  },
});
