// Writes the stack of a tool's bug to its plugin's log, and finds it there again for the visualizer. The
// stack stays out of the call's result, which a model is shown and a transcript keeps for good.

/** A plain `Error` is how a tool says no, so only the other kinds are taken for bugs. */
const deliberate = /^(Error|LogosError|AbortError|TimeoutError)$/;

const markOf = (call: string): string => `, in the call ${call}:\n`;

export function logStack(tool: string, call: string, thrown: unknown): void {
  if (!(thrown instanceof Error) || deliberate.test(thrown.name) || !thrown.stack) return;
  // The frames below the tool's own are Logos's, and would only hide them.
  const [own] = thrown.stack.split(/\n +at .*[/\\]programs[/\\]|\n +at .*evalmachine/);
  console.error(`${tool} threw${markOf(call)}${own}`);
}

export function stackIn(log: string, call: string): string | undefined {
  const at = log.lastIndexOf(markOf(call));
  if (at < 0) return undefined;
  const rest = log.slice(at + markOf(call).length);
  return /^.*?(\n +at [^\n]*)+/s.exec(rest)?.[0] ?? rest.split("\n", 1)[0];
}
