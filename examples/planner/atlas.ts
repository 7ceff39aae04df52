import { definePlugin, tool } from "logos-harness";
import { z } from "zod";

const rivers: Record<string, string> = { Cairo: "the Nile", Paris: "the Seine", Rome: "the Tiber" };

export default definePlugin({
  state: { notes: {} as Record<string, string> },
  tools: {
    note_river: tool({
      description: "Find the river of a city, and keep a note of it",
      input: z.object({ city: z.enum(Object.keys(rivers)) }),
      effect: "state",
      run({ city }, { state }) {
        state.notes[city] = rivers[city] ?? "";
        return state.notes[city];
      },
    }),
    notes: tool({
      description: "Read the notes",
      effect: "read",
      run: (_, ctx) => ctx.state.notes,
    }),
  },
});
