// Stands in for the model, so that the example runs with no key.
import type { Script } from "logos-harness";

const story = `Reload the page now, or kill the server and start it again.

A lighthouse keeper had a poor memory, so she wrote down each thing before she did it. One night a \
wave took the lamp room, the stairs and her left boot. In the morning her relief rowed out, opened \
the logbook, and read the last line: about to wind the clock. He looked at the clock, wound it once, \
and carried on. No ship ever knew that anything had happened. The end.`;

const poem = "The process is gone.\nAnother reads what it wrote\nand picks up the pen.\n";

const script: Script = ({ session, turn, prompt, messages, results: [result] }) => {
  if (result?.failed) return `That did not happen. ${result.text}`;
  if (result?.name === "send_mail") return "It is sent. Try Regenerate: a mail cannot be unsent.";
  if (result) return "The poem is in the workspace. Try Regenerate, and watch the file.";

  const [file] = messages.findLast((message) => message.role === "user")?.files ?? [];
  if (file) return `I have ${file.name}, which is ${file.size} bytes of ${file.mediaType}.`;
  if (/story/i.test(prompt)) return story;
  if (/mail/i.test(prompt))
    return { calls: [{ name: "send_mail", args: { to: "ann@example.com", text: prompt } }] };
  if (!/poem/i.test(prompt)) return "I am only a script. Ask me for a story, a poem or a mail.";
  // A regenerate is a new turn, so its file has a new name, and you can see the first one go.
  const path = `poem-${session.slice(0, 4)}-${turn + 1}.txt`;
  return {
    reasoning: "A haiku is short enough. I will keep it in a file.",
    calls: [{ name: "write_file", args: { path, content: poem } }],
  };
};

export default script;
