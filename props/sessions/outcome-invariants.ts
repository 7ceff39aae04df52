// The invariants of calls whose outcomes were in doubt. They judge `reconcile` and settling by the ledger
// of payments, which the tools keep outside the simulated machine.
import { markOf, rootOf } from "./evidence.ts";
import { type History, type Invariant, isInDoubt, wasRefused } from "./history.ts";

/** `waits` is whether the config has such calls wait to be settled. */
export function outcomeInvariants(waits: boolean): Record<string, Invariant> {
  return {
    *"a reconciled call has its effect exactly once"(history) {
      const { toolEvents, calls, diskFailed } = history.evidence;
      const payments = toolEvents.filter(({ what }) => what === "pay");
      for (const payment of payments)
        if (payments.find(({ key }) => key === payment.key) !== payment)
          yield `${markOf(payment)} was paid again under one key`;
      // A `late` call may use up its attempts in a stall, so only the other two must always find out.
      for (const call of history.calls) {
        if (!/wire|drop/.test(`${calls.get(call.n)?.kind}`) || diskFailed) continue;
        const isUnknown = call.error?.code === "outcome_unknown" || call.waited;
        if (isUnknown && !mayBeCutShort(history, call.session, call.at))
          yield `${markOf(call)} was left unknown, though its tool could have found out`;
      }
    },

    *"an unknown outcome waits, and ends as the person says"(history) {
      const { log } = history.evidence;
      for (const call of waits ? history.calls : []) {
        const wasTold = call.session !== "direct" && call.error?.code === "outcome_unknown";
        if (wasTold && !mayBeCutShort(history, call.session, call.at))
          yield `the model was told that the outcome of ${markOf(call)} is unknown`;
      }
      for (const { at, stream, entry } of log) {
        if (entry?.type !== "outcome.settled" || entry.late) continue;
        const wasSaid = history
          .acting(rootOf(stream), ["settle"], at, at)
          .some(
            ({ settlement }) =>
              settlement?.key === entry.call && settlement.happened === "result" in entry,
          );
        if (!wasSaid) yield `"${stream}" has a settlement at ${at}, from no request that says so`;
      }
      for (const each of history.requests(undefined, "settle")) {
        const { settlement, session, asked } = each;
        if (!settlement || each.error || wasRefused(each) || isInDoubt(each)) continue;
        if (history.interrupted(session, asked, Infinity)) continue;
        const end = log.find(
          ({ stream, entry }) =>
            rootOf(stream) === session &&
            entry?.type === "tool.result" &&
            entry.call === settlement.key,
        )?.entry;
        if (!end || "result" in end !== settlement.happened)
          yield `the call that "${session}" settled at ${asked} did not end as the person said`;
      }
    },
  };
}

/** A copy may begin with calls that are cut short. A turn that fails abandons its other calls. */
function mayBeCutShort(history: History, session: string, from: number): boolean {
  const hasFailed = history.evidence.log.some(
    ({ at, stream, entry }) =>
      at > from && rootOf(stream) === session && entry?.type === "turn.end" && entry.error,
  );
  return hasFailed || session.startsWith("copy") || history.interrupted(session, from, Infinity);
}
