// The process behind `logos inspect`. While a page is open, it polls the transcript into a
// `History`, and has each `PageConnection` send the views that have changed.
import { randomBytes } from "node:crypto";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { RouterBus } from "../../protocol/bus/router-bus.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { everyTopic } from "../../protocol/names.ts";
import type { PromptFile } from "../../store/session/conversation/files.ts";
import type { Home, InspectorRecord } from "../../supervision/local/home.ts";
import { attempt } from "../../supervision/os/attempt.ts";
import { Actions } from "./actions.ts";
import { findFile } from "./files.ts";
import { History } from "./history/history.ts";
import { PageConnection } from "./page-connection.ts";
import type { Project } from "./project.ts";
import { type PageServer, servePage } from "./server.ts";
import { buildView } from "./views/views.ts";

/** How often to poll while a supervisor runs, because it does not announce what it records. */
const pollMs = 100;
/**
 * How often to scan for all else that changes unannounced: memory, output and the list of sessions.
 */
const scanMs = 1000;

/**
 * Serves the visualizer. It writes no transcript and keeps no system alive, so it is safe to kill.
 */
export class Inspector {
  /** Fires when a page has been opened. */
  readonly visits = new ChangeSignal();
  readonly #project: Project;
  readonly #home: Home;
  readonly #history: History;
  readonly #actions: Actions;
  readonly #connections = new Set<PageConnection>();
  #record: InspectorRecord;
  #server: PageServer | undefined;
  #bus: RouterBus | undefined;
  #timer: NodeJS.Timeout | undefined;
  #polling = false;
  #woken = false;
  #scannedAt = -Infinity;
  /**
   * The earliest time for the next poll. A poll is followed by a pause as long as the poll took.
   */
  #nextPollAt = 0;

  private constructor(project: Project) {
    const { home } = project;
    this.#project = project;
    this.#home = home;
    this.#history = new History(project.transcript);
    this.#actions = new Actions(project, this.#history);
    this.#record = home.inspector() ?? { port: 0, token: randomBytes(24).toString("hex") };
  }

  /** Starts serving. The default port is the last one used, so that an open page can reconnect. */
  static async open(project: Project, port?: number): Promise<Inspector> {
    const inspector = new Inspector(project);
    await inspector.#listen(port ?? inspector.#record.port).catch(async (error) => {
      if (port === undefined) return inspector.#listen(0);
      throw new LogosError("bad_usage", `Cannot listen on port ${port}: ${messageOf(error)}.`);
    });
    inspector.#observe();
    return inspector;
  }

  get url(): string {
    return `http://127.0.0.1:${this.#record.port}/?token=${this.#record.token}`;
  }

  async close(): Promise<void> {
    this.#connections.clear();
    clearTimeout(this.#timer);
    this.#server?.close();
    await Promise.all([this.#actions.close(), this.#bus?.close()]);
  }

  async #listen(port: number): Promise<void> {
    const fileAt = (query: URLSearchParams): Promise<PromptFile | undefined> =>
      findFile(this.#project.transcript, query);
    this.#server = await servePage({ ...this.#record, port, fileAt }, (socket) => {
      const connection = new PageConnection(socket, {
        view: (query) => buildView(query, this.#project, this.#history, this.#bus?.table),
        perform: (action) => this.#actions.perform(action),
        wake: () => this.#wake(),
      });
      this.#connections.add(connection);
      socket.once("close", () => this.#connections.delete(connection));
      this.visits.fire();
    });
    this.#record = { ...this.#record, port: this.#server.port };
    if (this.#home.inspector()?.port !== this.#record.port) this.#saveRecord(true);
  }

  /** Listens to the bus only to learn when to poll, and who has hooks, so a lost message does no harm. */
  #observe(): void {
    const home = this.#home;
    const bus = new RouterBus(() =>
      attempt(() => {
        const record = home.liveRecord();
        return record && home.address(record);
      }),
    );
    this.#bus = bus;
    const id = `inspector:${uniqueId()}`;
    bus.register({ id, role: "observer", epoch: 0, provides: [] }).catch(() => {});
    bus.changes.listen(() => this.#wake());
    bus.subscribe(everyTopic, ({ topic = "" }) => {
      if (this.#history.markStale(topic)) this.#wake();
    });
  }

  /**
   * Saves the port and token. The inspector creates no home, so this is retried until there is one.
   */
  #saveRecord(anew = false): void {
    attempt(() => (anew || !this.#home.inspector()) && this.#home.writeInspector(this.#record));
  }

  #wake(): void {
    if (this.#woken) return;
    this.#woken = true;
    if (!this.#polling) this.#pollIn(0);
  }

  #pollIn(delayMs: number): void {
    clearTimeout(this.#timer);
    const ms = Math.max(delayMs, this.#nextPollAt - performance.now());
    this.#timer = setTimeout(() => void this.#poll(), ms).unref();
  }

  async #poll(): Promise<void> {
    const begun = performance.now();
    const { version } = this.#history;
    const [woken, thorough] = [this.#woken, begun - this.#scannedAt >= scanMs];
    this.#woken = false;
    if (this.#connections.size === 0) return;
    this.#polling = true;
    if (thorough) {
      this.#scannedAt = begun;
      this.#saveRecord();
    }
    await this.#history.refresh(thorough);
    if (woken || thorough || version !== this.#history.version)
      for (const connection of this.#connections) await connection.update();
    this.#polling = false;
    const now = performance.now();
    this.#nextPollAt = now + Math.min(Math.max(now - begun, 15), scanMs / 2);
    this.#pollIn(this.#woken ? 0 : this.#history.processes.supervisor ? pollMs : scanMs / 2);
  }
}
