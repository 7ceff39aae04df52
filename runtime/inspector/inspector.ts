// The server's side of the visualizer, for `logos inspect` and `logos serve`. While a page is open, it
// polls the transcript into a `History`, and has each `PageConnection` send the views that have changed.
import type { WebSocket } from "ws";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { Listeners } from "../../protocol/async/listeners.ts";
import { RouterBus } from "../../protocol/bus/router-bus.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { everyTopic } from "../../protocol/names.ts";
import { attempt } from "../../supervision/os/attempt.ts";
import { Actions } from "./actions.ts";
import { History } from "./history/history.ts";
import { PageConnection } from "./page-connection.ts";
import type { Project } from "./project.ts";
import { PageServer } from "./server.ts";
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
  /** Fires at each scan, which happens only while a page is open. */
  readonly scans = new Listeners();
  readonly pages: PageServer;
  readonly #project: Project;
  readonly #history: History;
  readonly #actions: Actions;
  readonly #connections = new Set<PageConnection>();
  #bus: RouterBus | undefined;
  #timer: NodeJS.Timeout | undefined;
  #polling = false;
  #woken = false;
  #scannedAt = -Infinity;
  /**
   * The earliest time for the next poll. A poll is followed by a pause as long as the poll took.
   */
  #nextPollAt = 0;

  constructor(project: Project) {
    this.#project = project;
    this.#history = new History(project.transcript);
    this.#actions = new Actions(project, this.#history);
    this.pages = new PageServer(project.transcript, (socket, owner) => this.#admit(socket, owner));
    this.#observe();
  }

  async close(): Promise<void> {
    this.#connections.clear();
    clearTimeout(this.#timer);
    this.pages.close();
    await Promise.all([this.#actions.close(), this.#bus?.close()]);
  }

  #admit(socket: WebSocket, owner: string | undefined): void {
    const connection = new PageConnection(socket, {
      view: (query) => buildView(query, this.#project, this.#history, this.#bus?.table),
      perform: (action) => this.#actions.perform(action, owner),
      wake: () => this.#wake(),
    });
    this.#connections.add(connection);
    socket.once("close", () => this.#connections.delete(connection));
    this.visits.fire();
  }

  /** Listens to the bus only to learn when to poll, and who has hooks, so a lost message does no harm. */
  #observe(): void {
    const { home } = this.#project;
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
      this.scans.fire();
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
