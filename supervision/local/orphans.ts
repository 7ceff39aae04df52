import type { ChildHistory, ChildSpec } from "../children/child-spec.ts";
import { drainerOf } from "../children/incarnation.ts";
import type { ChildInput } from "../children/machine.ts";
import type { ChildRegistry } from "../children/registry.ts";
import { OutputFile } from "../os/output-file.ts";
import { endGroup } from "../os/process-group.ts";
import { identify, isAlive } from "../os/process-id.ts";
import type { ProcessPool } from "../os/process-pool.ts";
import { Logs } from "../status/logs.ts";
import type { Home, RecordedEnd, RecordedProcess, RecordedTask } from "./home.ts";
import type { HomeLock } from "./home-lock.ts";

type Inherited = Pick<HomeLock, "orphans" | "ended">;

const unsupervisedDeath = "ended while there was no supervisor";

/**
 * Callers stop before providers, and the router stops last, so that running calls can finish. Only the
 * first release recorded a "harness" as a child.
 */
const stopOrder: (string | undefined)[][] = [
  ["supervisor", "worker", "harness", undefined],
  ["plugin", "model"],
  ["observer"],
  ["router"],
];

export class OrphanAdopter {
  readonly #home: Home;
  readonly #pool: ProcessPool;

  #unadopted: RecordedProcess[];
  /** The restart counts and failures of children with no process. Undefined at a fresh start. */
  #histories: RecordedEnd[] | undefined;

  constructor(home: Home, pool: ProcessPool, { orphans, ended }: Inherited) {
    this.#home = home;
    this.#pool = pool;
    this.#unadopted = orphans;
    this.#histories = ended;
  }

  workers(): string[] {
    const tasks = this.#unadopted.filter(isAlive).flatMap(({ tasks }) => tasks);
    return tasks.filter(({ kind }) => kind === "worker").map(({ id }) => id);
  }

  /**
   * Stops each orphan that matches none of `specs`. This must finish before any child starts,
   * because a frozen orphan may own a stream's lock.
   */
  async stopAllExcept(specs: ChildSpec[]): Promise<void> {
    const wanted = (each: RecordedProcess): boolean =>
      isAlive(each) &&
      each.tasks.length > 0 &&
      each.tasks.every(({ id, digest }) =>
        specs.some((spec) => spec.id === id && digest !== undefined && spec.digest === digest),
      );
    const unwanted = this.#unadopted.filter((each) => !wanted(each));
    const dead = unwanted.filter((each) => !isAlive(each)).flatMap(({ tasks }) => tasks);
    await terminateOrphans(this.#home, unwanted);
    for (const task of dead)
      this.#recordDeath(
        task,
        specs.find(({ id }) => id === task.id),
      );
    const matches = (history: RecordedEnd) => (spec: ChildSpec) =>
      spec.id === history.id && spec.digest === history.digest;
    this.#histories = this.#histories?.filter((history) => specs.some(matches(history)));
    this.#unadopted = this.#unadopted.filter((each) => !unwanted.includes(each));
  }

  adopt({ id, assignment }: ChildSpec): ChildInput["orphan"] {
    const isWanted = (task: RecordedTask): boolean =>
      task.id === id && (!assignment || task.digest === assignment.ticket);
    const recorded = this.#unadopted.find(({ tasks }) => tasks.some(isWanted));
    const task = recorded?.tasks.find(isWanted);
    if (!recorded || !task) return undefined;
    this.#unadopted = this.#unadopted.filter((each) => each !== recorded);
    return { ...task, process: this.#pool.adopt(recorded) };
  }

  takeHistory({ id }: ChildSpec): ChildHistory | undefined {
    const history = this.#histories?.find((each) => each.id === id);
    this.#histories = this.#histories?.filter((each) => each !== history);
    return history;
  }

  /** The values that `toRecord` and `endedToRecord` depend on, for a `ChangeDetector`. */
  sources(children: ChildRegistry): unknown[] {
    return [
      this.#unadopted,
      this.#histories,
      this.#histories?.length,
      children.placementVersion,
      ...this.#pool.all(),
    ];
  }

  endedToRecord(children: ChildRegistry): RecordedEnd[] {
    const ended = children.of("plugin").flatMap((child): RecordedEnd[] => {
      const { failure, offer } = child;
      const { spec, restarts, output } = child.context;
      if (!failure || spec.assignment) return [];
      const state = child.row(spec.id).state === "finished" ? "finished" : "failed";
      // Leave out the schemas. A tool's name is enough to tell its caller which plugin has failed.
      const provides = offer?.provides?.map(({ name, effect }) => ({ name, effect }));
      const end = { state, failure, output, offer: offer && { ...offer, provides } } as const;
      return [{ id: spec.id, digest: spec.digest, restarts, end }];
    });
    return [...(this.#histories ?? []), ...ended];
  }

  #recordDeath({ id, digest, restarts }: RecordedTask, spec: ChildSpec | undefined): void {
    if (!this.#histories || !spec) return;
    new Logs(this.#home.path).add({ id, death: unsupervisedDeath });
    const message = `It ${unsupervisedDeath}, and a temporary plugin is not restarted.`;
    const end = {
      state: "failed",
      failure: { code: "provider_failed", message },
      output: "",
    } as const;
    const history = spec.restart === "temporary" ? { restarts, end } : { restarts: restarts + 1 };
    this.#histories.push({ id, digest, ...history });
  }

  toRecord(children: ChildRegistry): RecordedProcess[] {
    const tasks = new Map(this.#pool.all().map((each) => [each, [] as RecordedTask[]]));
    for (const child of children.all()) {
      const { spec, location, incarnation, restarts, report } = child.context;
      if (!location?.process) continue;
      const { id, kind, assignment } = spec;
      // A child under another key is the new version in a swap. It gets no digest, so it is never
      // adopted.
      const digest = assignment || children.get(id) === child ? spec.digest : undefined;
      const wrapped = spec.foreign && report && report.pid !== location.process.id?.pid;
      const drainer = wrapped ? identify(drainerOf(location.process, report) ?? 0) : undefined;
      tasks.get(location.process)?.push({
        task: location.task,
        id,
        kind,
        life: incarnation,
        restarts,
        digest,
        drainer,
        ...(assignment && { plan: spec }),
      });
    }
    const own = [...tasks].flatMap(([{ id, outputName: spool }, tasks]) =>
      id ? { pid: id.pid, start: id.start, spool, tasks } : [],
    );
    return [...this.#unadopted, ...own];
  }
}

/** Stops processes that have no supervisor, and copies their remaining output to their logs. */
export async function terminateOrphans(home: Home, processes: RecordedProcess[]): Promise<void> {
  const logs = new Logs(home.path);
  const end = async ({ spool, tasks, ...groupLeader }: RecordedProcess): Promise<void> => {
    const [first] = tasks;
    const why = await endGroup(groupLeader, home.path, first?.drainer);
    const keep = (output: string): void => first && logs.add({ id: first.id, output });
    new OutputFile(home.outputFile(spool), keep).remove();
    for (const { id } of why ? tasks : []) logs.logKill(id, `outlived its supervisor and ${why}`);
  };
  for (const kinds of stopOrder) {
    await Promise.all(processes.filter(({ tasks }) => kinds.includes(tasks[0]?.kind)).map(end));
  }
}
