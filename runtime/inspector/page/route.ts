import { useMemo, useSyncExternalStore } from "react";

export const pages = {
  system: "System",
  chart: "Statechart",
  sessions: "Sessions",
  timeline: "Timeline",
};

/** All that decides what is shown, so that any view can be linked to. */
export type Route = {
  page: keyof typeof pages;
  /** Of a node or a session. */
  id?: string;
  /** A time in the past. */
  at?: number;
  /** Which of a node's charts. */
  tab?: string;
  /** Shows what the model saw, in the call at this position or in its `last`. */
  saw?: string;
  /** How many the timeline shows. */
  events?: number;
};

function parse(hash: string): Route {
  const [path = "", query] = hash.replace(/^#\/?/, "").split("?");
  const [page = "", id] = path.split("/");
  const params = new URLSearchParams(query);
  const number = (name: string): number | undefined => {
    const value = Number(params.get(name) ?? Number.NaN);
    return Number.isFinite(value) ? value : undefined;
  };
  return {
    page: Object.hasOwn(pages, page) ? (page as Route["page"]) : "system",
    // Unlike decodeURIComponent, it takes whatever was typed.
    id: new URLSearchParams(`id=${id ?? ""}`).get("id") || undefined,
    at: number("at"),
    tab: params.get("tab") ?? undefined,
    saw: params.get("saw") ?? undefined,
    events: number("events"),
  };
}

export function hrefOf({ page, id, ...rest }: Route): string {
  const set = Object.entries(rest).filter(([, value]) => value !== undefined);
  const query = new URLSearchParams(set.map(([name, value]) => [name, String(value)])).toString();
  const named = id === undefined ? "" : `/${encodeURIComponent(id).replaceAll("%3A", ":")}`;
  return `#/${page}${named}${query && `?${query}`}`;
}

/** For what keys do, since the next can come before the page has been drawn again. */
export function routeNow(): Route {
  return parse(location.hash);
}

export function go(route: Route): void {
  location.hash = hrefOf(route);
}

/** Leaves the browser's history alone, which one drag of the scrubber would fill. */
export function goToTime(at: number | undefined): void {
  location.replace(hrefOf({ ...routeNow(), at }));
}

export function useRoute(): Route {
  const hash = useSyncExternalStore(subscribe, () => location.hash);
  return useMemo(() => parse(hash), [hash]);
}

function subscribe(listener: () => void): () => void {
  addEventListener("hashchange", listener);
  return () => removeEventListener("hashchange", listener);
}
