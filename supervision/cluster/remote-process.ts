import type { ChildSignal, IncarnationEvent } from "../children/incarnation.ts";
import type { Exit } from "../os/os-process.ts";
import type { Assignment, AssignmentStatus, StartCommand } from "./leader-protocol.ts";
import type { RemoteMachine } from "./remote-machine.ts";

/** What the leader knows of one life. Until a child takes it up, it is one that was left running. */
export class RemoteProcess {
  readonly assignment: Assignment;
  /** Undefined if an earlier leader began it. */
  readonly start: StartCommand | undefined;
  readonly signals: ChildSignal[] = [];
  machine: RemoteMachine | undefined;
  /** Undefined until its machine has said that it has it. */
  view: AssignmentStatus | undefined;
  exit: Exit | undefined;
  #tell: (event: IncarnationEvent) => void = () => {};

  constructor(assignment: Assignment, start?: StartCommand) {
    this.assignment = assignment;
    this.start = start;
  }

  /** Tells what has happened so far, and from then on what does. */
  attach(tell: (event: IncarnationEvent) => void): void {
    this.#tell = tell;
    if (this.exit) tell({ type: "exited", exit: this.exit });
    else if (this.view) this.update(this.view);
  }

  emit(event: IncarnationEvent): void {
    if (!this.exit) this.#tell(event);
  }

  update(view: AssignmentStatus): void {
    const { ticket: task, pid, reports, end } = view;
    this.view = view;
    this.emit({ type: "placed", place: { task, pid, machine: this.machine?.name ?? "" } });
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
    this.machine?.processes.delete(this.assignment.ticket);
    this.#tell({ type: "exited", exit });
  }
}
