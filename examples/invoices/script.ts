// Stands in for a model. Like one, it knows only what the conversation has shown it.
import type { Script } from "logos-harness";
import { dawdle } from "./pause.ts";

const script: Script = async ({ round, results, messages }) => {
  await dawdle();
  if (round === 0) return { calls: [{ name: "read_inbox" }] };
  const failure = results.find(({ failed }) => failed);
  if (failure) return `I stopped, because ${failure.name} failed. ${failure.text}`;

  const shown = messages.flatMap((message) => (message.role === "tool" ? message.results : []));
  const invoices: object[] = JSON.parse(
    shown.findLast(({ name }) => name === "read_inbox")?.text ?? "[]",
  );
  const plan = [
    ...invoices.flatMap((args) => [
      { name: "book", args },
      { name: "pay", args },
    ]),
    { name: "write_summary" },
  ];
  const next = plan[round - 1];
  if (next) return { calls: [next] };
  const summary = JSON.parse(results[0]?.text ?? "{}");
  return `I booked and paid ${summary.invoices} invoices, ${summary.total} in all.`;
};

export default script;
