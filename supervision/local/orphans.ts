import { sessionAt } from "../../protocol/names.ts";
import { drainerOf } from "../children/incarnation.ts";
import type { ChildHistory, ChildInput, ChildKind, ChildSpec } from "../children/machine.ts";
import type { ChildRegistry } from "../children/registry.ts";
import type { OsProcess } from "../os/os-process.ts";
import { OutputFile } from "../os/output-file.ts";
import { endGroup } from "../os/process-group.ts";
import { identify, isAlive } from "../os/process-id.ts";
import type { ProcessPool } from "../os/process-pool.ts";
import { Logs } from "../status/logs.ts";
import type { Home, RecordedEnd, RecordedProcess, RecordedTask } from "./home.ts";
import type { HomeLock } from "./home-lock.ts";

type Left = Pick<HomeLock, "orphans" | "ended">;

const unseenDeath = "ended while there was no supervisor";

/** Callers before providers, and the router last, so that running calls can finish. */
const stopOrder: (ChildKind | undefined)[][] = [
  ["supervisor", "harness", undefined],
  ["plugin", "model"],
  ["observer"],
  ["router"],
];

/** What a killed supervisor left running, and the record from which the next would do the same. */
export class OrphanAdopter {
  readonly #home: Home;
  readonly #pool: ProcessPool;
  readonly #adopted = new Map<RecordedProcess, OsProcess>();
  #left: RecordedProcess[];
  /** Undefined at a new start, where nothing is held against any child. */
  #pasts: RecordedEnd[] | undefined;

  constructor(home: Home, pool: ProcessPool, { orphans, ended }: Left) {
    this.#home = home;
    this.#pool = pool;
    this.#left = orphans;
    this.#pasts = ended;
  }

  sessions(): string[] {
    return this.#left
      .filter(isAlive)
      .flatMap(({ tasks }) => tasks.filter(({ kind }) => kind === "harness"))
      .flatMap(({ id }) => sessionAt(id) ?? []);
  }

  /** Before anything starts, because one that is frozen may hold a stream's lock. */
  async stopAllExcept(plans: ChildSpec[]): Promise<void> {
    const wanted = (each: RecordedProcess): boolean =>
      isAlive(each) &&
      each.tasks.length > 0 &&
      each.tasks.every(({ id, digest }) =>
        plans.some((plan) => plan.id === id && digest !== undefined && plan.digest === digest),
      );
    const unwanted = this.#left.filter((each) => !wanted(each));
    const dead = unwanted.filter((each) => !isAlive(each)).flatMap(({ tasks }) => tasks);
    await terminateOrphans(this.#home, unwanted);
    for (const task of dead)
      this.#noteDeath(
        task,
        plans.find(({ id }) => id === task.id),
      );
    const same = (past: RecordedEnd) => (plan: ChildSpec) =>
      plan.id === past.id && plan.digest === past.digest;
    this.#pasts = this.#pasts?.filter((past) => plans.some(same(past)));
    this.#left = this.#left.filter((each) => !unwanted.includes(each));
  }

  adopt({ id, pack, assignment }: ChildSpec): ChildInput["orphan"] {
    for (const recorded of this.#left) {
      const task = recorded.tasks.find(
        (each) => each.id === id && (!assignment || each.digest === assignment.ticket),
      );
      if (!task) continue;
      const process = this.#adopted.get(recorded) ?? this.#pool.adopt(recorded, pack !== undefined);
      this.#adopted.set(recorded, process);
      recorded.tasks = recorded.tasks.filter((each) => each !== task);
      this.#left = this.#left.filter(({ tasks }) => tasks.length > 0);
      return { ...task, process };
    }
    return undefined;
  }

  takeHistory({ id }: ChildSpec): ChildHistory | undefined {
    const past = this.#pasts?.find((each) => each.id === id);
    this.#pasts = this.#pasts?.filter((each) => each !== past);
    return past;
  }

  /** What `toRecord` and `endedToRecord` are made from. */
  sources(children: ChildRegistry): unknown[] {
    return [
      this.#left,
      this.#pasts,
      this.#pasts?.length,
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
      // The names are enough to tell a caller whose failure it has met.
      const provides = offer?.provides?.map(({ name, effect }) => ({ name, effect }));
      const end = { state, failure, output, offer: offer && { ...offer, provides } } as const;
      return [{ id: spec.id, digest: spec.digest, restarts, end }];
    });
    return [...(this.#pasts ?? []), ...ended];
  }

  #noteDeath({ id, digest, restarts }: RecordedTask, plan: ChildSpec | undefined): void {
    if (!this.#pasts || !plan) return;
    new Logs(this.#home.path).add({ id, death: unseenDeath });
    const message = `It ${unseenDeath}, and a temporary plugin is not restarted.`;
    const end = {
      state: "failed",
      failure: { code: "provider_failed", message },
      output: "",
    } as const;
    const past = plan.restart === "temporary" ? { restarts, end } : { restarts: restarts + 1 };
    this.#pasts.push({ id, digest, ...past });
  }

  toRecord(children: ChildRegistry): RecordedProcess[] {
    const tasks = new Map(this.#pool.all().map((each) => [each, [] as RecordedTask[]]));
    for (const child of children.all()) {
      const { spec, location, incarnation, restarts, report } = child.context;
      if (!location?.process) continue;
      const { id, kind, assignment } = spec;
      // One that is under another key is in the middle of a swap.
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
    return [...this.#left.filter((each) => !this.#adopted.has(each)), ...own];
  }
}

/** Stops processes that have no supervisor, and keeps what they wrote. */
export async function terminateOrphans(home: Home, processes: RecordedProcess[]): Promise<void> {
  const logs = new Logs(home.path);
  const end = async ({ spool, tasks, ...leader }: RecordedProcess): Promise<void> => {
    const [first] = tasks;
    const why = await endGroup(leader, home.path, first?.drainer);
    const keep = (output: string): void => first && logs.add({ id: first.id, output });
    new OutputFile(home.outputFile(spool), keep).remove();
    for (const { id } of why ? tasks : []) logs.logKill(id, `outlived its supervisor and ${why}`);
  };
  for (const kinds of stopOrder) {
    await Promise.all(processes.filter(({ tasks }) => kinds.includes(tasks[0]?.kind)).map(end));
  }
}
