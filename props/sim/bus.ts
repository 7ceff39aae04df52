import { type Actor, createActor } from "xstate";
import { routerMachine } from "../../actors/router/machine.ts";
import type { Provider } from "../../protocol/bus/bus.ts";
import { type RouterAddress, RouterBus } from "../../protocol/bus/router-bus.ts";
import type { Message, Snapshot } from "../../protocol/messages.ts";
import type { Link } from "../../protocol/wire/link.ts";
import { Machine } from "../../runtime/simulation/machine/machine.ts";
import type { SimProcess } from "../../runtime/simulation/machine/process.ts";
import { dial } from "../../runtime/simulation/stand-ins/network.ts";
import { setTimeout as sleep } from "../../runtime/simulation/stand-ins/timers.ts";

export type SimNode = { id: string; process: SimProcess; bus: RouterBus };
export type RawNode = { link: Link; received: Message[] };

interface JoinOptions {
  provider?: Provider;
  /** Closes the node's endpoint, so that its calls come through the router. */
  routed?: boolean;
}

/** A router and nodes on a simulated machine, with no supervisor. */
export class SimBus {
  readonly machine: Machine;
  readonly wait = sleep;
  router: { process: SimProcess; actor: Actor<typeof routerMachine> } | undefined;
  #generation = 0;

  constructor(seed: number) {
    this.machine = new Machine(seed);
  }

  run<T>(work: () => Promise<T>): Promise<T> {
    return this.machine.run(this.machine.spawn("test"), work);
  }

  /** Kills any previous router, and returns a new one that is not yet started. */
  makeRouter(inherited?: Snapshot): Actor<typeof routerMachine> {
    const { machine } = this;
    if (this.router) this.kill(this.router.process);
    const process = machine.spawn("router");
    const isAlive = (pid: number): boolean => machine.processes.has(pid);
    const input = { token: "", generation: ++this.#generation, inherited, isAlive };
    this.router = { process, actor: createActor(routerMachine, { input }) };
    return this.router.actor;
  }

  async startRouter(inherited?: Snapshot): Promise<void> {
    const actor = this.makeRouter(inherited);
    await this.machine.within(this.router?.process as SimProcess, () => void actor.start());
    await sleep(1);
  }

  async join(id: string, { provider, routed }: JoinOptions = {}): Promise<SimNode> {
    const { machine } = this;
    const process = machine.spawn(id);
    const provides = provider ? [{ name: id, effect: "read" as const }] : [];
    const bus = await machine.within(process, () => new RouterBus(() => this.#address()));
    const registered = machine.within(process, () =>
      bus.register({ id, role: "tool", epoch: 0, provides }, provider),
    );
    await sleep(0);
    for (const [url, { owner }] of machine.ports) {
      if (routed && owner === process) machine.ports.delete(url);
    }
    await registered;
    return { id, process, bus };
  }

  /** Opens a raw connection from the running process, on which any message can be sent. */
  async connect(): Promise<RawNode> {
    const link = await dial(this.#address()?.url ?? "");
    if (!link) throw new Error("There is no router.");
    const received: Message[] = [];
    link.listen({ frame: ({ message }) => received.push(message), malformed() {}, closed() {} });
    link.send({ type: "hello", version: 1, token: "" });
    return { link, received };
  }

  kill({ pid }: SimProcess): void {
    if (this.machine.processes.has(pid)) this.machine.signal(pid, "SIGKILL");
  }

  #address(): RouterAddress | undefined {
    const url = this.router?.actor.getSnapshot().context.listener?.url;
    return url ? { url, token: "" } : undefined;
  }
}
