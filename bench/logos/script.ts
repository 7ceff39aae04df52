import type { Script } from "logos-harness";

const text = "x".repeat(100);
const times = new Map<string, number[]>();

/** The prompt is a tool and a number of rounds. The answer is the time at which each began. */
const script: Script = ({ session, prompt, round, results }) => {
  const [name = "", rounds] = prompt.split(" ");
  if (results[0]?.failed) throw new Error(results[0].text);
  if (round === 0) times.set(session, []);
  times.get(session)?.push(Math.round(performance.now() * 1000) / 1000);
  if (round < Number(rounds)) return { calls: [{ name, args: { text } }] };
  return prompt.endsWith("timed") ? JSON.stringify(times.get(session)) : "Done.";
};

export default script;
