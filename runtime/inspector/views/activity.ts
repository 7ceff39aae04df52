// Adds up turns, tokens, latency and errors, by period and by tool, for the Activity page.
import { addUsage, noUsage, type Usage } from "../../../store/session/usage.ts";
import { maxSessions, type Work } from "../history/activity.ts";
import type { History } from "../history/history.ts";

/** The latencies are in milliseconds, and are absent if `count` is 0. */
export type Tally = { count: number; errors: number; medianMs?: number; p95Ms?: number };

/** `calls` are of every tool, or of the one that the query names. */
export type Period = { from: number; turns: Tally; calls: Tally } & Usage;

export type ActivityView = {
  periodMs: number;
  periods: Period[];
  total: Period;
  model: Tally;
  tools: (Tally & { name: string })[];
  moreTools: number;
  unread: number;
  /** Set if only this many sessions were counted, which leaves out some of the work before `since`. */
  limit?: { sessions: number; since: number };
};

const minute = 60_000;
export const ranges = {
  hour: { periods: 60, periodMs: minute },
  day: { periods: 48, periodMs: 30 * minute },
  week: { periods: 56, periodMs: 180 * minute },
  month: { periods: 60, periodMs: 720 * minute },
};
const maxTools = 100;

export async function activityView(
  history: History,
  range: keyof typeof ranges,
  tool: string | undefined,
): Promise<ActivityView> {
  const { periods: count, periodMs } = ranges[range];
  const since = (Math.floor(Date.now() / periodMs) + 1 - count) * periodMs;
  const { work, unread, completeSince } = await history.activity.read(since);
  const byPeriod = Array.from({ length: count }, (): Work[] => []);
  const byTool = new Map<string, Work[]>();
  for (const each of work) {
    // Another machine's clock may be a little ahead.
    byPeriod[Math.min(Math.floor((each.time - since) / periodMs), count - 1)]?.push(each);
    if (each.kind !== "tool") continue;
    if (!byTool.has(each.name)) byTool.set(each.name, []);
    byTool.get(each.name)?.push(each);
  }
  const tools = [...byTool].map(([name, calls]) => ({ name, ...tallyOf(calls) }));
  return {
    periodMs,
    periods: byPeriod.map((own, nth) => periodOf(since + nth * periodMs, own, tool)),
    total: periodOf(since, work, tool),
    model: tallyOf(work.filter(({ kind }) => kind === "model")),
    tools: tools
      .sort((a, b) => b.count - a.count || a.name.localeCompare(b.name))
      .slice(0, maxTools),
    moreTools: Math.max(tools.length - maxTools, 0),
    unread,
    limit:
      completeSince === undefined ? undefined : { sessions: maxSessions, since: completeSince },
  };
}

function periodOf(from: number, work: Work[], tool: string | undefined): Period {
  const usages = work.flatMap((each) => (each.kind === "model" && each.usage) || []);
  return {
    from,
    turns: tallyOf(work.filter(({ kind }) => kind === "turn")),
    calls: tallyOf(
      work.filter((each) => each.kind === "tool" && each.name === (tool ?? each.name)),
    ),
    ...usages.reduce(addUsage, noUsage()),
  };
}

function tallyOf(work: Work[]): Tally {
  const times = Float64Array.from(work, ({ ms }) => Math.max(ms, 0)).sort();
  const at = (share: number): number | undefined => times[Math.ceil(share * times.length) - 1];
  const errors = work.filter(({ failed }) => failed).length;
  return { count: work.length, errors, medianMs: at(0.5), p95Ms: at(0.95) };
}
