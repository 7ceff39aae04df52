// The page's WebSocket to the inspector. Components subscribe to views with `useView`, which
// applies the patches that arrive, and send actions with `act`.

import { useEffect, useRef, useState, useSyncExternalStore } from "react";
import { Listeners } from "../../../protocol/async/listeners.ts";
import type { Json } from "../../../protocol/json.ts";
import { applyPatches } from "../../../store/chart/patch.ts";
import type { Action, InspectorMessage, PageMessage, Results } from "../messages.ts";
import type { Query, Views } from "../views/views.ts";

/** `refused` means that an inspector answers, but not to this page's token. */
export type LinkState = "connecting" | "open" | "lost" | "refused";

type ViewResult<View> = { view?: View; error?: string };
type Watch = { query: Query; value: Json; show(seen: ViewResult<Json>): void };
type Result<A extends Action> = A["do"] extends keyof Results ? Results[A["do"]] : unknown;

const redialMs = 500;
/** Each try is a line in the log of `logos serve`, and a refusal seldom passes. */
const refusedRedialMs = 5000;

const watches = new Map<number, Watch>();
const pendingActions = new Map<
  number,
  { resolve(result: unknown): void; reject(error: Error): void }
>();
const stateChanges = new Listeners();
let socket: WebSocket | undefined;
let state: LinkState = "connecting";
let lastId = 0;

function setState(next: LinkState): void {
  state = next;
  stateChanges.fire();
}

function send(message: PageMessage): void {
  if (state === "open") socket?.send(JSON.stringify(message));
}

function receive(message: InspectorMessage): void {
  const [watch, waiting] = [watches.get(message.id), pendingActions.get(message.id)];
  pendingActions.delete(message.id);
  if (message.type === "done") waiting?.resolve(message.result);
  else if (message.type === "failed") {
    waiting?.reject(new Error(message.error));
    watch?.show({ error: message.error });
  } else if (watch) {
    watch.value = applyPatches(watch.value, message.patch);
    watch.show({ view: watch.value });
  }
}

/** Connects to the inspector, and reconnects for as long as the page is open. */
export function connect(): void {
  // The page may be served under any path, and through a proxy that has TLS.
  const address = location.origin + location.pathname + location.search;
  socket = new WebSocket(address.replace(/^http/, "ws"));
  socket.onopen = () => {
    setState("open");
    for (const [id, { query }] of watches) send({ type: "watch", id, query });
  };
  socket.onmessage = ({ data }) => receive(JSON.parse(data));
  socket.onclose = async () => {
    const unknown = new Error(
      "The link to the inspector was lost. That may have been done or not.",
    );
    for (const { reject } of pendingActions.values()) reject(unknown);
    pendingActions.clear();
    if (state !== "refused") setState("lost");
    // A refused WebSocket does not say why, so an HTTP request checks the token.
    const answer = await fetch(address).catch(() => undefined);
    const isRefused = answer?.status === 401 || answer?.status === 403;
    setState(isRefused ? "refused" : "lost");
    setTimeout(connect, isRefused ? refusedRedialMs : redialMs);
  };
}

export function useLinkState(): LinkState {
  return useSyncExternalStore(subscribe, () => state);
}

function subscribe(listener: () => void): () => void {
  return stateChanges.listen(listener);
}

/** Subscribes to a view. When the query changes, the last view stays until the next has come. */
export function useView<Q extends Query>(query: Q): ViewResult<Views[Q["view"]]> {
  const [seen, show] = useState<ViewResult<Json>>({});
  const slot = useRef(0);
  slot.current ||= ++lastId;
  const [id, text] = [slot.current, JSON.stringify(query)];
  useEffect(() => {
    const watch = { value: watches.get(id)?.value ?? null, query: JSON.parse(text), show };
    watches.set(id, watch);
    send({ type: "watch", id, query: watch.query });
  }, [id, text]);
  useEffect(
    () => () => {
      watches.delete(id);
      send({ type: "watch", id });
    },
    [id],
  );
  return seen as ViewResult<Views[Q["view"]]>;
}

export function act<A extends Action>(action: A): Promise<Result<A>> {
  if (state !== "open") return Promise.reject(new Error("The inspector is not connected."));
  const id = ++lastId;
  send({ type: "act", id, action });
  return new Promise((resolve, reject) => pendingActions.set(id, { resolve, reject }));
}
