import { Listeners } from "../../protocol/async/listeners.ts";
import type { Assignment } from "../children/child-spec.ts";
import type { ChildSignal, IncarnationEvent } from "../children/incarnation.ts";
import type { Exit } from "../os/os-process.ts";
import type { AssignmentStatus, StartCommand } from "./leader-protocol.ts";

/** The part of `RemoteMachine` that its processes use. */
interface AssignedMachine {
  readonly name: string;
  send(remote: RemoteProcess): void;
  forget(remote: RemoteProcess): void;
}

/** The leader's proxy for an incarnation on some machine. With no child attached, it is an orphan. */
export class RemoteProcess {
  readonly assignment: Assignment;
  /** Undefined if an earlier leader started the process. */
  readonly start: StartCommand | undefined;
  readonly signals: ChildSignal[] = [];
  machine: AssignedMachine | undefined;
  /** Undefined until the machine has reported this assignment. */
  status: AssignmentStatus | undefined;
  exit: Exit | undefined;
  readonly #events = new Listeners<[IncarnationEvent]>();

  constructor(assignment: Assignment, start?: StartCommand) {
    this.assignment = assignment;
    this.start = start;
  }

  /** Sends `listener` the events so far, and then each new one. */
  attach(listener: (event: IncarnationEvent) => void): void {
    this.#events.listen(listener);
    if (this.exit) listener({ type: "exited", exit: this.exit });
    else if (this.status) this.update(this.status);
  }

  emit(event: IncarnationEvent): void {
    if (!this.exit) this.#events.fire(event);
  }

  update(status: AssignmentStatus): void {
    const { ticket: task, pid, reports, end } = status;
    this.status = status;
    this.emit({ type: "placed", location: { task, pid, machine: this.machine?.name ?? "" } });
    for (const report of reports) this.emit({ type: "reported", report });
    if (typeof end !== "object") return;
    if (end.output) this.emit({ type: "wrote", text: end.output });
    this.end(end.exit);
  }

  signal(signal: ChildSignal): void {
    if (!this.signals.includes(signal)) this.signals.push(signal);
    this.machine?.send(this);
  }

  end(exit: Exit): void {
    if (this.exit) return;
    this.exit = exit;
    this.machine?.forget(this);
    this.#events.fire({ type: "exited", exit });
  }
}
