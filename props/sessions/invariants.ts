// The invariants of the `sessions` property. Each is a function that yields a sentence for every
// violation that it finds in the evidence, and docs/reference/guarantees.md cites them by these names.
import type { SessionEntry, UndoReport } from "../../store/session/entries.ts";
import { type Evidence, type Exchange, markOf, rootOf, Violation } from "./evidence.ts";
import {
  type CallRecord,
  endOf,
  History,
  type Invariant,
  isInDoubt,
  precedes,
  wasRefused,
} from "./history.ts";
import { deliveryMs } from "./kept.ts";

/** A failed call may have had an effect only with one of these codes, since no tool here throws. */
const inDoubt = /^(outcome_unknown|storage_failed)$/;

/** The kinds of call that may start again, once they have been rolled back or reconciled. */
const startsAgain = /put|add|wire|drop|late/;

const describe = ({ request, session, asked }: Exchange): string =>
  `the ${request.type} of "${session}" at ${asked}`;

const invariants: Record<string, Invariant> = {
  *"no effect twice"(history) {
    for (const toolEvent of history.evidence.toolEvents) {
      const { kind } = history.evidence.calls.get(toolEvent.n) ?? {};
      const once =
        /refund|pay/.test(toolEvent.what) ||
        (toolEvent.what === "start" && !startsAgain.test(`${kind}`));
      if (once && history.toolEvents(toolEvent, toolEvent.what).length > 1)
        yield `${markOf(toolEvent)} has a second ${toolEvent.what}`;
      if (history.marks(toolEvent) > 1) yield `${markOf(toolEvent)} is there twice`;
    }
  },

  *"nothing acknowledged is lost"(history) {
    for (const call of history.succeeded()) {
      const { plugin, kind } = history.evidence.calls.get(call.n) ?? {};
      if (kind !== "put" && kind !== "add") {
        // If an imported copy sent the call first, the original is given the result of that one run.
        const payers = [call.session, ...(call.copies ?? [])];
        if (payers.every((session) => history.toolEvents({ ...call, session }, "pay").length === 0))
          yield `${markOf(call)} was never paid`;
        continue;
      }
      const removed = history.acting(call.session, ["remove"], call.at, Infinity).length > 0;
      if (undosOf(history, call).length > 0 || (removed && plugin === "b" && kind === "add"))
        continue;
      if (history.marks(call) === 0) yield `${markOf(call)} is not there`;
    }
    for (const each of history.requests(undefined, "prompt", "event", "timer")) {
      const { session, numbers, asked } = each;
      const queued = /is queued/.test(each.error?.message ?? "");
      if ((each.error && !queued) || isInDoubt(each)) continue;
      if (each.request.type !== "prompt") {
        const { events = [] } = history.evidence.contexts.get(session) ?? {};
        const gone = history.acting(session, ["remove"], asked, Infinity).length > 0;
        const times = events.filter((n) => n === numbers[0]).length;
        if (times > 1 || (times === 0 && !gone)) yield `${describe(each)} came ${times} times`;
      } else if (!history.interrupted(session, asked, Infinity) && !history.evidence.diskFailed) {
        const calls = history.calls.filter((call) => call.session === session).map(({ n }) => n);
        if (numbers.some((n) => !calls.includes(n))) yield `${describe(each)} never had its turn`;
      }
    }
  },

  *"a denied or cancelled call never starts"(history) {
    for (const call of history.calls) {
      if (!call.error || inDoubt.test(call.error.code)) continue;
      // A person who settles a call that has timed out may look before its run has paid.
      if (history.evidence.calls.get(call.n)?.kind === "late" && call.error.code === "tool_failed")
        continue;
      if (history.toolEvents(call, "pay", "write").length + history.marks(call) > 0)
        yield `${markOf(call)} ended as ${call.error?.code}, and had its effect`;
      else if (history.toolEvents(call, "start").some(({ at }) => at > (call.settled ?? 0)))
        yield `${markOf(call)} ended as ${call.error?.code}, and then started`;
    }
    for (const toolEvent of history.evidence.toolEvents) {
      if (toolEvent.what !== "start" || history.evidence.calls.get(toolEvent.n)?.kind !== "ask")
        continue;
      const decides = (each: Exchange): boolean =>
        each.numbers.includes(toolEvent.n) && !wasRefused(each) && each.asked < toolEvent.at;
      if (!history.requests(toolEvent.session, "approve").some(decides))
        yield `${markOf(toolEvent)} started with no approval that was taken`;
      const denials = history.requests(toolEvent.session, "deny").filter(decides);
      if (denials.some((each) => !each.error && !isInDoubt(each)))
        yield `${markOf(toolEvent)} started though it was denied`;
    }
  },

  *"a search finds its tool, and what is called is the real one"({ evidence }) {
    const queries = new Map<string, string>();
    // A plugin that has failed offers no tools, so a search rightly finds none of them.
    const failedTools = evidence.log.flatMap(({ entry }) =>
      entry?.type === "tool.call" &&
      "refusal" in entry &&
      entry.refusal.message.includes(" has failed: ")
        ? entry.name
        : [],
    );
    for (const { stream, entry } of evidence.log) {
      if (entry?.type === "tool.call" && entry.name === "call_tool")
        yield `"${stream}" has a call of call_tool itself, at ${entry.seq}`;
      if (entry?.type === "tool.call" && entry.name === "search_tools")
        queries.set(`${stream} ${entry.call}`, (entry.args as { query: string }).query);
      if (entry?.type !== "tool.result") continue;
      const query = queries.get(`${stream} ${entry.call}`);
      const cancelled = "error" in entry && entry.error.code === "cancelled";
      if (
        query &&
        !cancelled &&
        !failedTools.includes(query) &&
        !JSON.stringify(entry).includes(`"tools":[{"name":"${query}"`)
      )
        yield `the search of "${stream}" for ${query} did not find it, at ${entry.seq}`;
    }
  },

  *"a cancelled turn goes no further"(history) {
    for (const prompt of history.requests(undefined, "prompt")) {
      const { session, numbers } = prompt;
      const own = history.calls.filter(
        (call) => call.session === session && numbers.includes(call.n),
      );
      const ends = prompt.error?.code === "cancelled" ? [prompt] : [];
      // A client's cancel is about its own earlier prompt, unless another turn may be ahead of that.
      for (const cancel of history.requests(session, "cancel")) {
        const others = history
          .requests(session, "prompt", "timer", "event")
          .filter((each) => each !== prompt && each.asked < cancel.answered);
        const follows = cancel.client === prompt.client && cancel.asked > prompt.asked;
        if (follows && others.length === 0 && !session.startsWith("copy") && !isInDoubt(cancel))
          ends.push(cancel);
      }
      for (const end of ends) {
        const late = own.find(({ at }) => at > end.answered);
        if (late) yield `${markOf(late)} was made after ${describe(end)} had been answered`;
      }
    }
  },

  *"nothing lands after an undo"(history) {
    for (const undo of history.requests(undefined, "undo")) {
      if (!undo.result) continue;
      const left = (undo.result as UndoReport).left.map(({ seq }) => seq);
      for (const call of history.calls) {
        const since = history.recorded(call) ?? call.at;
        if (!covers(history, undo, call) || since > undo.asked) continue;
        const late = history
          .toolEvents(call, "start", "pay", "write")
          .find(({ at }) => at > undo.answered);
        if (late) yield `${markOf(call)} has its ${late.what} after ${describe(undo)}`;
        const unrefunded =
          history.toolEvents(call, "pay").length > history.toolEvents(call, "refund").length;
        if (
          (unrefunded || history.marks(call) > 0) &&
          !left.includes(call.position) &&
          !left.includes(0)
        )
          yield `${markOf(call)} stands, though ${describe(undo)} does not list it as left`;
      }
    }
  },

  *"an undo takes only its own calls, newest first"(history) {
    const undoneAt = (call: CallRecord): number | undefined =>
      history.toolEvents(call, "refund", "restore").find(({ at }) => at > (call.settled ?? 0))?.at;
    const succeeded = history.succeeded();
    for (const call of succeeded) {
      const at = undoneAt(call);
      if (at === undefined) continue;
      const undos = undosOf(history, call).filter((undo) => undo.asked < at && at < endOf(undo));
      if (undos.length === 0) yield `${markOf(call)} was taken back by no undo that covers it`;
      // An undo may leave a call to the next undo, so the order is checked only when there was one.
      const [{ result } = { result: undefined }] = undos;
      if (undos.length > 1 || !result) continue;
      for (const later of succeeded) {
        const then = undoneAt(later) ?? 0;
        if (precedes(call, later) && then > at && then < (undos[0]?.answered ?? 0))
          yield `${markOf(call)} was taken back before the later ${markOf(later)}`;
      }
    }
    for (const toolEvent of history.evidence.toolEvents) {
      if (
        toolEvent.what === "refund" &&
        !history.toolEvents(toolEvent, "pay").some(({ at }) => at < toolEvent.at)
      )
        yield `${markOf(toolEvent)} was refunded, but not paid`;
    }
  },

  *"a refused request did nothing"(history) {
    const { exchanges, log } = history.evidence;
    for (const each of exchanges) {
      const { request, session, numbers, copy } = each;
      const copied = log.some(({ stream }) => stream === copy);
      if (copy && each.answered < Infinity && copied === !!each.error)
        yield `${describe(each)} ${copied ? "failed, and made its copy" : "made no copy"}`;
      if (!wasRefused(each) || /approve|deny|settle/.test(request.type)) continue;
      if (numbers.some((n) => history.recorded({ session, n })))
        yield `${describe(each)} was recorded`;
    }
    for (const { at, stream, entry } of log) {
      const session = rootOf(stream);
      if (
        !entry &&
        at < history.evidence.end &&
        history.acting(session, ["remove"], at, at).length === 0
      )
        yield `"${stream}" was removed at ${at}, by no request that says so`;
      if (entry?.type !== "approval.decision") continue;
      if (history.acting(session, [entry.approved ? "approve" : "deny"], at, at).length === 0)
        yield `"${stream}" has a decision at ${at}, from no request that says so`;
    }
  },

  *"every error has its cause"(history) {
    for (const each of history.evidence.exchanges) {
      if (each.error && !hasCause(history, each))
        yield `${each.error.code} for ${describe(each)}: ${each.error.message}`;
    }
  },

  *"every timer rings once"(history) {
    for (const [session, { rung }] of history.evidence.contexts) {
      if (new Set(rung).size < rung.length) yield `the timers of "${session}" rang as ${rung}`;
    }
    for (const timer of history.requests(undefined, "timer")) {
      const { session, numbers, asked } = timer;
      const [n = 0] = numbers;
      if (!history.recorded({ session, n }) || history.interrupted(session, asked, Infinity))
        continue;
      // A turn that fails puts back the timers that its chart had when the turn began.
      const failed = history.evidence.log.some(
        ({ at, stream, entry }) =>
          stream === session && at > asked && entry?.type === "turn.end" && entry.error,
      );
      if (!failed && !history.calls.some((call) => call.session === session && call.n === n))
        yield `${describe(timer)} never rang`;
    }
  },

  *"retention spares work"(history) {
    const { log, end } = history.evidence;
    for (const { at, stream, entry } of log) {
      if (entry || at > end) continue;
      const removers = history.acting(rootOf(stream), ["remove"], at, at);
      if (removers.some(({ request }) => request.type !== "gc")) continue;
      // A cancel and an undo drop the timers, so nothing is ahead after one of those.
      const last = log.findLast(
        (each) =>
          each.at < at &&
          each.stream === stream &&
          /^(stream|prompt|tool\.call|turn\.end|cancel(\.seen)?|undo\.end)$/.test(
            each.entry?.type ?? "stream",
          ),
      )?.entry;
      if (
        last?.type === "turn.end"
          ? last.wakesAt !== undefined
          : /^(prompt|tool\.call)$/.test(`${last?.type}`)
      )
        yield `"${stream}" was removed by retention at ${at}, with work or a timer ahead`;
    }
  },

  *"a removed session is gone"(history) {
    const { log, toolEvents } = history.evidence;
    for (const removal of history.requests(undefined, "remove")) {
      const { session, answered } = removal;
      if (removal.error || isInDoubt(removal)) continue;
      const last = history.removals(session).findLast((at) => at < answered) ?? 0;
      // An erasure also takes a session that was removed earlier.
      const erases = "erase" in removal.request && removal.request.erase;
      if (
        !erases &&
        last < removal.asked &&
        history.acting(session, ["remove"], removal.asked, answered).length < 2
      )
        yield `${describe(removal)} removed nothing`;
      // Only a prompt or an event begins a session, and one that the old session took must not.
      const renewed = history
        .requests(session, "prompt", "event", "timer")
        .filter((each) => endOf(each) > last)
        .some(({ numbers: [n = 0] }) => (history.recorded({ session, n }) ?? Infinity) > last);
      // An aborted prompt may yet have a process started for it, which leaves an empty session.
      const aborted = history.requests(session, "prompt").some((each) => each.aborted);
      const isEmpty = ({ seq, type }: SessionEntry): boolean => seq === 1 || type === "cancel.seen";
      const back = log.find(
        ({ at, stream, entry }) =>
          at > answered && entry && rootOf(stream) === session && !(aborted && isEmpty(entry)),
      );
      if (back && !renewed)
        yield `"${back.stream}" is written at ${back.at}, after ${describe(removal)}`;
      const old = history.calls.filter(({ at }) => at < last).map(markOf);
      for (const toolEvent of toolEvents) {
        const isNew = history.calls.some(
          (call) => markOf(call) === markOf(toolEvent) && call.at > last,
        );
        const inherited =
          toolEvent.session === session &&
          isNew &&
          toolEvent.marks?.find((mark) => old.includes(mark));
        if (inherited)
          yield `${markOf(toolEvent)} found ${inherited} in the state of its new session`;
      }
    }
  },
};

/** Throws the first violation of each invariant. */
export function checkInvariants(evidence: Evidence, more?: Record<string, Invariant>): void {
  const history = new History(evidence);
  const violations = Object.entries({ ...invariants, ...more }).flatMap(([name, invariant]) => {
    const [first] = invariant(history);
    return first === undefined ? [] : [new Violation(name, first)];
  });
  if (violations.length > 0) throw new Error(violations.map(({ message }) => message).join("\n"));
}

function covers(history: History, undo: Exchange, call: CallRecord): boolean {
  const removed = history.removals(call.session).some((at) => at > call.at && at < undo.answered);
  return undo.session === call.session && isInRange(undo, call) && !removed;
}

function isInRange({ to = 0, before = Infinity }: Exchange, { position }: CallRecord): boolean {
  return position > to && position < before;
}

/** Returns the undos that may have reversed the call. */
function undosOf(history: History, call: CallRecord): Exchange[] {
  return history
    .acting(call.session, ["undo"], call.at, Infinity)
    .filter((undo) => isInRange(undo, call));
}

/** Whether something in the schedule accounts for the error that a request was answered with. */
function hasCause(history: History, exchange: Exchange): boolean {
  const { request, session, asked, answered, error } = exchange;
  const { log, exchanges, calls } = history.evidence;
  const type = request.type;
  const logged = (test: (type: string) => boolean): boolean =>
    log.some(
      ({ at, stream, entry }) =>
        at < answered && rootOf(stream) === session && test(entry?.type ?? ""),
    );
  const removing = history
    .acting(session, ["remove"], asked, answered)
    .some((each) => each !== exchange);
  const isCopy = session.startsWith("copy");
  // A chart that does not handle a step's error fails its turn with that error.
  const endedTurn = log.some(
    ({ entry }) =>
      entry?.type === "event" &&
      entry.event.reason === "failure" &&
      Object(entry.event.error).code === error?.code,
  );
  if (endedTurn && /^(tool_failed|denied|outcome_unknown)$/.test(`${error?.code}`)) return true;
  switch (error?.code) {
    case "cancelled":
      // `resume` returns the last outcome again, and a copy may begin with a turn that is cut
      // short.
      return (
        exchange.aborted !== undefined ||
        history.interrupted(session, type === "resume" ? 0 : asked, answered) ||
        (isCopy && type !== "prompt")
      );
    case "unknown_session": {
      const last = log.findLast(({ at, stream }) => at < asked && stream === session);
      if (removing) return true;
      if (!last?.entry && type !== "prompt" && type !== "event" && type !== "timer") return true;
      // A client that has yet to hear of another's removal addresses its request to the old session.
      // The request is then refused, even if a new session has taken the id.
      const { client, askedMs = 0 } = exchange;
      return history
        .acting(session, ["remove"], 0, asked)
        .some((each) => each.client !== client && askedMs - (each.answeredMs ?? 0) < deliveryMs);
    }
    case "approval_required":
      return isCopy || logged((each) => each === "approval.request");
    case "settlement_required":
      return isCopy || logged((each) => each === "outcome.unknown");
    case "session_held":
      return logged((each) => each === "imported" || each === "held");
    case "conflict":
      return /undo|approve|deny|settle/.test(type);
    case "event_refused":
      return type === "event" || type === "timer";
    case "bad_usage":
      // The call that a person has looked up may have stopped waiting since.
      if (type === "settle")
        return (
          !exchange.settlement ||
          log.some(
            ({ at, entry }) =>
              at < answered &&
              /^(outcome.settled|tool.result)$/.test(`${entry?.type}`) &&
              Object(entry).call === exchange.settlement?.key,
          ) ||
          history.interrupted(session, 0, answered)
        );
      if (type === "approve" || type === "deny")
        return exchange.numbers.length === 0 || !exchange.numbers.some((n) => calls.has(n));
      return (
        type === "remove" || type === "resume" || (removing && (type === "undo" || type === "fork"))
      );
    case "outcome_unknown":
      return type === "call";
    case "not_running":
      return exchanges.some(
        (each) => each.request.type === "leave" && each.client === exchange.client,
      );
    case "storage_failed":
    case "provider_failed":
    case "mount_failed":
    case "undo_failed":
    case "bad_config":
    case "unknown_tool":
      return history.evidence.diskFailed;
    default:
      return false;
  }
}
