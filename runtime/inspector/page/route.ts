import { useMemo, useSyncExternalStore } from "react";

export const pages = {
  system: "System",
  chart: "Statechart",
  sessions: "Sessions",
  timeline: "Timeline",
};

/** All that decides what is shown, so that any view can be linked to. */
export type PageRoute = {
  page: keyof typeof pages;
  /** The id of the selected node or session. */
  id?: string;
  /** The past time that is shown. If it is unset, the page is live. */
  at?: number;
  /** The title of the selected chart of the node. */
  tab?: string;
  /** The position of the model call whose input is shown, or "last". */
  saw?: string;
  /** How many events the timeline shows. */
  events?: number;
};

function parse(hash: string): PageRoute {
  const [path = "", query] = hash.replace(/^#\/?/, "").split("?");
  const [page = "", id] = path.split("/");
  const params = new URLSearchParams(query);
  const number = (name: string): number | undefined => {
    const value = Number(params.get(name) ?? Number.NaN);
    return Number.isFinite(value) ? value : undefined;
  };
  return {
    page: Object.hasOwn(pages, page) ? (page as PageRoute["page"]) : "system",
    // `URLSearchParams` decodes whatever was typed, where `decodeURIComponent` would throw.
    id: new URLSearchParams(`id=${id ?? ""}`).get("id") || undefined,
    at: number("at"),
    tab: params.get("tab") ?? undefined,
    saw: params.get("saw") ?? undefined,
    events: number("events"),
  };
}

export function hrefOf({ page, id, ...rest }: PageRoute): string {
  const set = Object.entries(rest).filter(([, value]) => value !== undefined);
  const query = new URLSearchParams(set.map(([name, value]) => [name, String(value)])).toString();
  const named = id === undefined ? "" : `/${encodeURIComponent(id).replaceAll("%3A", ":")}`;
  return `#/${page}${named}${query && `?${query}`}`;
}

/** Reads the route from the address. Key handlers need this, as a key can come before a render. */
export function routeNow(): PageRoute {
  return parse(location.hash);
}

export function go(route: PageRoute): void {
  location.hash = hrefOf(route);
}

/**
 * Moves to a time without adding to the browser's history, which one drag of the scrubber would
 * fill.
 */
export function goToTime(at: number | undefined): void {
  location.replace(hrefOf({ ...routeNow(), at }));
}

export function useRoute(): PageRoute {
  const hash = useSyncExternalStore(subscribe, () => location.hash);
  return useMemo(() => parse(hash), [hash]);
}

function subscribe(listener: () => void): () => void {
  addEventListener("hashchange", listener);
  return () => removeEventListener("hashchange", listener);
}
