// Keeps card numbers from the model and out of the transcript, whether a customer or a tool gives one.
import { definePlugin } from "logos-harness";

function redact(text: string): string {
  return text.replace(/\b(?:\d[ -]?){9,15}(\d{4})\b/g, "card ending $1");
}

export default definePlugin({
  hooks: {
    beforePrompt: ({ text, files }) => ({
      text: redact(text),
      files: files.map((file) => ({ ...file, text: file.text && redact(file.text) })),
    }),
    afterTool: ({ result }) => ({
      result: JSON.parse(JSON.stringify(result), (_, value) =>
        typeof value === "string" ? redact(value) : value,
      ),
    }),
  },
});
