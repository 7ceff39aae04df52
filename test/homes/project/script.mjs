// Calls the tools that its prompt names, one a round, and answers with how the last one went.
export default ({ session, prompt, round, results: [result] }) => {
  const name = prompt.split(" ")[round];
  if (!name) return result.failed ? result.text : "Done.";
  const file = { path: `${session}.txt`, content: session };
  return { calls: [{ name, args: name === "write_file" ? file : { item: session } }] };
};
