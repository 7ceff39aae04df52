import type { Home } from "../../../supervision/local/home.ts";
import { isAlive } from "../../../supervision/os/process-id.ts";
import type { History } from "../history/history.ts";
import { maxListed } from "../history/session-list.ts";
import { countUpTo, type TimelineEvent } from "../history/stream-index.ts";
import type { Project } from "../project.ts";

/** `orphaned` means that the supervisor was killed, and that none has taken over. */
type Running = "running" | "stopped" | "orphaned";

export type StatusView = {
  home: string;
  running: Running;
  hasConfig: boolean;
  /** How many sessions wait for a person now. With `awaitingMore`, there are more than were counted. */
  awaiting: number;
  awaitingMore: boolean;
  moments: number;
  /** How many events had happened by the time that is shown, and the last of them. */
  passed: number;
  moment?: TimelineEvent;
  /** The positions of the faults among the events, from 0 to 1. */
  faults: number[];
  /** The supervisor may have been dead at the time that is shown, and so have missed other deaths. */
  isInGap: boolean;
  problem?: string;
};

export function runningOn(home: Home): Running {
  const record = home.record();
  return !record ? "stopped" : isAlive(record.supervisor) ? "running" : "orphaned";
}

export function statusView(
  history: History,
  { home, hasConfig }: Project,
  time: number,
): StatusView {
  const { events, list, processes } = history;
  const passed = countUpTo(events, time);
  const places = processes.deaths.map((death) => countUpTo(events, death.time) / events.length);
  return {
    home: home.path,
    running: runningOn(home),
    hasConfig: hasConfig(),
    awaiting: Math.min(list.awaiting.length, maxListed),
    awaitingMore: list.awaiting.length > maxListed,
    moments: events.length,
    passed,
    moment: events[passed - 1],
    faults: [...new Set(places.map((place) => Math.round(place * 500) / 500))],
    isInGap: processes.gaps.some(({ from, to }) => from <= time && time < to),
    problem: processes.problem,
  };
}
