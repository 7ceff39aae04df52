// The clients of the `sessions` property. Each is a simulated process with a handle of its own,
// which faults may kill. play.ts passes them actions, and they record each request and its answer.
import { LogosError, toFailure } from "../../protocol/errors.ts";
import { systemCalls } from "../../protocol/names.ts";
import { createHandle } from "../../runtime/api/facade.ts";
import type { Client } from "../../runtime/client/client.ts";
import type { Config, Logos, Session } from "../../runtime/index.ts";
import type { SimProcess } from "../../runtime/simulation/machine/process.ts";
import { importMirror } from "../../store/admin/import.ts";
import type { SessionEntry } from "../../store/session/entries.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { sessionStream } from "../../store/stream/transcript.ts";
import type { GcReport } from "../../supervision/forgetting/retention.ts";
import type { SimEnvironment } from "../sim/environment.ts";
import type { Evidence, Exchange } from "./evidence.ts";
import type { Call, ClientAction, Schedule } from "./schedule.ts";
import type { Args } from "./tools.ts";

export interface PlayDeps {
  env: SimEnvironment;
  config: Config;
  evidence: Evidence;
  owners: Schedule["owners"];
  /** Returns the next moment of the evidence's logical clock. */
  tick(): number;
  /** Calls `run` once the machine has had that many more effects. */
  afterEffects(count: number, run: () => void): void;
}

type Program = { process: SimProcess; opening?: Promise<Client>; closed?(): boolean };

export class Clients {
  readonly #deps: PlayDeps;
  readonly #programs = new Map<number, Program>();
  #copies = 0;
  #lastCopy = "s";
  #lastNumber = 0;

  constructor(deps: PlayDeps) {
    this.#deps = deps;
  }

  /** Resolves once the request is answered, or its client is dead. */
  async act(act: Omit<ClientAction, "after" | "session"> & { session: string }): Promise<void> {
    const { evidence, tick } = this.#deps;
    const { machine } = this.#deps.env;
    const program = this.#programOf(act.client);
    if (act.request.type === "leave") this.#programs.delete(act.client);
    await this.#within(program, async () => {
      const session = act.session === "copy" ? this.#lastCopy : act.session;
      const { request } = act;
      const client = program.process.id;
      const exchange: Exchange = {
        request,
        client,
        session,
        numbers: [],
        asked: 0,
        answered: Infinity,
      };
      const begin = (): unknown =>
        evidence.exchanges.push(Object.assign(exchange, { asked: tick(), askedMs: machine.now }));
      let outcome: Partial<Exchange>;
      try {
        const logos = createHandle(await this.#open(program));
        if (this.#deps.owners && request.type === "prompt") await this.#createOwned(logos, session);
        begin();
        outcome = { result: await this.#ask(logos, exchange, program) };
      } catch (error) {
        if (!exchange.asked) begin();
        outcome = { error: toFailure(error) };
      }
      if (program.process.alive)
        Object.assign(exchange, outcome, { answered: tick(), answeredMs: machine.now });
    });
  }

  /** Runs `work` with a client's handle, and records nothing. */
  async use<T>(work: (logos: Logos, client: Client) => Promise<T>): Promise<T> {
    const program = this.#programOf(0);
    const withClient = (client: Client): Promise<T> => work(createHandle(client), client);
    return (await this.#within(program, () => this.#open(program).then(withClient))) as T;
  }

  /** Makes every client close its handle and exit, which stops the system. */
  async leave(): Promise<void> {
    const { env } = this.#deps;
    for (const program of this.#programs.values())
      await this.#within(program, async () => (await program.opening)?.close());
    this.#programs.clear();
    for (const process of [...env.machine.processes.values()])
      if (process.id.startsWith("client:")) process.exit(0);
    while (env.pidOf("supervisor")) await env.wait(50);
  }

  /** If another request makes the session first, or the disk fails, the session has no owner. */
  async #createOwned(logos: Logos, id: string): Promise<void> {
    const { env, owners } = this.#deps;
    if (env.machine.disk.entries(sessionStream(id)).length > 0) return;
    await logos.createSession({ id, owner: owners === "one" ? "ann" : id }).catch(() => {});
  }

  #programOf(client: number): Program {
    const known = this.#programs.get(client);
    if (known?.process.alive) return known;
    const process = this.#deps.env.machine.spawn("client");
    process.title = `client:${process.pid}`;
    this.#programs.set(client, { process });
    return this.#programOf(client);
  }

  async #open(program: Program): Promise<Client> {
    const { env, config } = this.#deps;
    // A handle closes for good if a supervisor that it starts meets an error of the disk.
    if (program.closed?.()) program.opening = undefined;
    program.closed = undefined;
    program.opening ??= env.open(config);
    const client = await program.opening.catch((error) => {
      program.opening = undefined;
      throw error;
    });
    program.closed = () => client.bus.closed !== undefined;
    return client;
  }

  #within<T>({ process }: Program, work: () => Promise<T>): Promise<T | undefined> {
    const { machine, client } = this.#deps.env;
    return new Promise((resolve, reject) => {
      if (!process.alive) return resolve(undefined);
      const died = (): unknown => machine.schedule(client, 0, () => resolve(undefined));
      process.cleanups.add(died);
      machine.within(process, work).then(resolve, reject);
    });
  }

  async #ask(logos: Logos, exchange: Exchange, program: Program): Promise<unknown> {
    const { env, config } = this.#deps;
    const { request } = exchange;
    const session = logos.session(exchange.session);
    const entries = env.machine.disk.entries(sessionStream(session.id)) as SessionEntry[];
    const position = "keep" in request ? Math.floor((entries.length * request.keep) / 100) : 0;
    const signal = this.#signalFor(exchange, program);
    switch (request.type) {
      case "prompt": {
        const rounds = request.rounds.map((calls) =>
          calls.map((c) => this.#toToolCall(c, exchange)),
        );
        const text = ">".repeat(request.depth) + JSON.stringify(rounds);
        return (await session.prompt(text, { signal })).text;
      }
      case "approve":
      case "deny": {
        const pending = (await session.pending()).slice(0, request.all ? undefined : 1);
        exchange.numbers = pending.map(({ args }) => (args as Args).n);
        const [{ seq, session: whose } = { seq: 1 }] = pending;
        const which = request.all ? ({ seq: "all" } as const) : { seq, session: whose };
        return (await session[request.type]({ ...which, signal })).text;
      }
      case "settle": {
        const [call] = await session.unsettled();
        if (!call) return session.settle({ happened: true, seq: 1 });
        const { n } = call.args as Args;
        const happened = this.#deps.evidence.toolEvents.some(
          (each) => each.what === "pay" && each.n === n && each.session === session.id,
        );
        Object.assign(exchange, { numbers: [n], settlement: { key: call.key, happened } });
        return session.settle({ happened, seq: call.seq, session: call.session ?? session.id });
      }
      case "event":
        return this.#send(session, { type: "note", n: this.#nextNumber(exchange) });
      case "timer": {
        const n = this.#nextNumber(exchange);
        this.#deps.evidence.calls.set(n, { plugin: "a", kind: "pay" });
        return this.#send(session, { type: "remind", n, ms: request.ms });
      }
      case "cancel":
        return session.cancel({ force: request.force });
      case "resume":
        return (await session.resume()).text;
      case "undo":
        exchange.to = position;
        return session.undo({ to: position });
      case "fork":
      case "import": {
        const as = `copy${++this.#copies}`;
        exchange.copy = as;
        if (request.type === "fork") await session.fork({ at: position || 1, as });
        else {
          // These lines stand in for the mirror, which may lag behind its table.
          const lines = entries
            .slice(0, position || 1)
            .map((entry) => `${JSON.stringify(entry)}\n`);
          if (lines.length === 0) return void delete exchange.copy;
          await importMirror(new SqliteTranscript(""), lines.join(""), { name: as });
        }
        this.#lastCopy = as;
        return as;
      }
      case "remove":
        return session[request.erase ? "erase" : "remove"]({ force: request.force });
      case "gc": {
        // The undo horizon is left far back, so that every undo can still reach its calls.
        const retention = { sessionsMs: request.idleMs, undoMs: 86_400_000, eventsMs: 1 };
        const client = await this.#open(program);
        const { removed, problems } = (await client.ask(systemCalls.gc, { retention })) as GcReport;
        if (problems.length > 0) throw new LogosError("storage_failed", problems.join(" "));
        return removed;
      }
      case "swap":
        return (await logos.swap(request.plugin, config.plugins?.[request.plugin])).state;
      case "call": {
        exchange.session = "direct";
        const { name, args } = this.#toToolCall(request.call, exchange);
        return logos.call(name, args);
      }
      case "leave":
        return logos.close();
      case "rest":
        return env.wait(1100);
    }
  }

  async #send(session: Session, event: { type: string; n: number; ms?: number }): Promise<string> {
    return (await session.send(event)).status;
  }

  #signalFor(exchange: Exchange, { process }: Program): AbortSignal | undefined {
    const { request } = exchange;
    if (!("abortAfter" in request) || request.abortAfter === undefined) return undefined;
    const { env, tick, afterEffects } = this.#deps;
    const controller = new AbortController();
    const abort = (): void => {
      if (exchange.answered < Infinity) return;
      exchange.aborted = tick();
      controller.abort();
    };
    if (request.abortAfter === 0) abort();
    else afterEffects(request.abortAfter, () => env.machine.schedule(process, 0, abort));
    return controller.signal;
  }

  #nextNumber(exchange: Exchange): number {
    exchange.numbers.push(++this.#lastNumber);
    return this.#lastNumber;
  }

  #toToolCall(
    { kind, shared, ms, ...call }: Call,
    exchange: Exchange,
  ): { name: string; args: Args } {
    const plugin = kind === "relay" ? "b" : call.plugin;
    const n = this.#nextNumber(exchange);
    this.#deps.evidence.calls.set(n, { plugin, kind });
    return { name: `${plugin}_${kind}`, args: { n, ms, ...(shared && { shared }) } };
  }
}
