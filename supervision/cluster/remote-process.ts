import type { LifeEvent, Signal } from "../children/incarnation.ts";
import type { Exit } from "../os/os-process.ts";
import type { Assignment, LifeView, Start } from "./leader-protocol.ts";
import type { FarMachine } from "./remote-machine.ts";

/** What the leader knows of one life. Until a child takes it up, it is one that was left running. */
export class FarLife {
  readonly assignment: Assignment;
  /** Undefined if an earlier leader began it. */
  readonly start: Start | undefined;
  readonly signals: Signal[] = [];
  machine: FarMachine | undefined;
  /** Undefined until its machine has said that it has it. */
  view: LifeView | undefined;
  exit: Exit | undefined;
  #tell: (event: LifeEvent) => void = () => {};

  constructor(assignment: Assignment, start?: Start) {
    this.assignment = assignment;
    this.start = start;
  }

  /** Tells what has happened so far, and from then on what does. */
  follow(tell: (event: LifeEvent) => void): void {
    this.#tell = tell;
    if (this.exit) tell({ type: "exited", exit: this.exit });
    else if (this.view) this.see(this.view);
  }

  tell(event: LifeEvent): void {
    if (!this.exit) this.#tell(event);
  }

  see(view: LifeView): void {
    const { ticket: task, pid, reports, end } = view;
    this.view = view;
    this.tell({ type: "placed", place: { task, pid, machine: this.machine?.name ?? "" } });
    for (const report of reports) this.tell({ type: "reported", report });
    if (typeof end !== "object") return;
    if (end.output) this.tell({ type: "wrote", text: end.output });
    this.end(end.exit);
  }

  signal(signal: Signal): void {
    if (!this.signals.includes(signal)) this.signals.push(signal);
    this.machine?.send(this);
  }

  end(exit: Exit): void {
    if (this.exit) return;
    this.exit = exit;
    this.machine?.lives.delete(this.assignment.ticket);
    this.#tell({ type: "exited", exit });
  }
}
