import type { Script } from "logos-harness";

const text = "x".repeat(100);
const times = new Map<string, number[]>();

const gathered: (() => void)[] = [];

/** Makes each session wait until `count` are running at once. */
function gather(count: number): Promise<void> {
  return new Promise((resolve) => {
    if (gathered.push(resolve) === count) for (const go of gathered.splice(0)) go();
  });
}

/** The prompt is a tool, a number of rounds, and then "timed" or a number of sessions to gather. */
const script: Script = async ({ session, prompt, round, results }) => {
  const [name = "", rounds, concurrency] = prompt.split(" ");
  if (round === 0 && Number(concurrency) > 0) await gather(Number(concurrency));
  if (results[0]?.failed) throw new Error(results[0].text);
  if (round === 0) times.set(session, []);
  times.get(session)?.push(Math.round(performance.now() * 1000) / 1000);
  if (round < Number(rounds)) return { calls: [{ name, args: { text } }] };
  return prompt.endsWith("timed") ? JSON.stringify(times.get(session)) : "Done.";
};

export default script;
