// The page's WebSocket to the inspector. Components subscribe to views with `useView`, which
// applies the patches that arrive, and send actions with `act`.
import { useEffect, useRef, useState, useSyncExternalStore } from "react";
import type { Json } from "../../../protocol/json.ts";
import { applyPatches } from "../../../store/chart/patch.ts";
import type { Action, InspectorMessage, PageMessage, Query, Results, Views } from "../messages.ts";

/** `refused` means that an inspector answers, but not to this page's token. */
export type LinkState = "connecting" | "open" | "lost" | "refused";

type Seen<View> = { view?: View; error?: string };
type Watch = { query: Query; value: Json; show(seen: Seen<Json>): void };
type Result<A extends Action> = A["do"] extends keyof Results ? Results[A["do"]] : unknown;

const redialMs = 500;

const watches = new Map<number, Watch>();
const asked = new Map<number, { resolve(result: unknown): void; reject(error: Error): void }>();
const listeners = new Set<() => void>();
let socket: WebSocket | undefined;
let state: LinkState = "connecting";
let lastId = 0;

function become(next: LinkState): void {
  state = next;
  for (const listener of listeners) listener();
}

function say(message: PageMessage): void {
  if (state === "open") socket?.send(JSON.stringify(message));
}

function hear(message: InspectorMessage): void {
  const [watch, waiting] = [watches.get(message.id), asked.get(message.id)];
  asked.delete(message.id);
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
export function dial(): void {
  socket = new WebSocket(`ws://${location.host}/${location.search}`);
  socket.onopen = () => {
    become("open");
    for (const [id, { query }] of watches) say({ type: "watch", id, query });
  };
  socket.onmessage = ({ data }) => hear(JSON.parse(data));
  socket.onclose = async () => {
    const unknown = new Error(
      "The link to the inspector was lost. That may have been done or not.",
    );
    for (const { reject } of asked.values()) reject(unknown);
    asked.clear();
    if (state !== "refused") become("lost");
    // A refused WebSocket does not say why, so an HTTP request checks the token.
    const answer = await fetch(`/${location.search}`).catch(() => undefined);
    become(answer?.status === 401 ? "refused" : "lost");
    setTimeout(dial, redialMs);
  };
}

export function useLinkState(): LinkState {
  return useSyncExternalStore(subscribe, () => state);
}

function subscribe(listener: () => void): () => void {
  listeners.add(listener);
  return () => listeners.delete(listener);
}

/** Subscribes to a view. When the query changes, the last view stays until the next has come. */
export function useView<Q extends Query>(query: Q): Seen<Views[Q["view"]]> {
  const [seen, show] = useState<Seen<Json>>({});
  const slot = useRef(0);
  slot.current ||= ++lastId;
  const [id, text] = [slot.current, JSON.stringify(query)];
  useEffect(() => {
    const watch = { value: watches.get(id)?.value ?? null, query: JSON.parse(text), show };
    watches.set(id, watch);
    say({ type: "watch", id, query: watch.query });
  }, [id, text]);
  useEffect(
    () => () => {
      watches.delete(id);
      say({ type: "watch", id });
    },
    [id],
  );
  return seen as Seen<Views[Q["view"]]>;
}

export function act<A extends Action>(action: A): Promise<Result<A>> {
  if (state !== "open") return Promise.reject(new Error("The inspector is not connected."));
  const id = ++lastId;
  say({ type: "act", id, action });
  return new Promise((resolve, reject) => asked.set(id, { resolve, reject }));
}
