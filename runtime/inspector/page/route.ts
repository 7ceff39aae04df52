import { useMemo, useSyncExternalStore } from "react";

/** The pages' titles, in the order of their keys. `app.tsx` has the component of each. */
export const pages = {
  system: "System",
  chart: "Statechart",
  sessions: "Sessions",
  timeline: "Timeline",
  inbox: "Inbox",
  activity: "Activity",
  schedules: "Schedules",
};

/**
 * All that decides what is shown, so that any view can be linked to. A page's own choices, such as its
 * tab or its filters, are in `options`.
 */
export type PageRoute = {
  page: keyof typeof pages;
  /** The id of the selected node or session. */
  id?: string;
  /** The past time that is shown. If it is unset, the page is live. */
  at?: number;
  options?: Partial<Record<string, string>>;
};

function parse(hash: string): PageRoute {
  const [path = "", query] = hash.replace(/^#\/?/, "").split("?");
  const [page = "", id] = path.split("/");
  const { at, ...options } = Object.fromEntries(new URLSearchParams(query));
  return {
    page: Object.hasOwn(pages, page) ? (page as PageRoute["page"]) : "system",
    // `URLSearchParams` decodes whatever was typed, where `decodeURIComponent` would throw.
    id: new URLSearchParams(`id=${id ?? ""}`).get("id") || undefined,
    at: at && Number.isFinite(Number(at)) ? Number(at) : undefined,
    options,
  };
}

export function withOptions(route: PageRoute, options: PageRoute["options"]): PageRoute {
  return { ...route, options: { ...route.options, ...options } };
}

export function hrefOf({ page, id, at, options }: PageRoute): string {
  const set = Object.entries({ at, ...options }).filter(([, value]) => String(value ?? "") !== "");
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

/** Changes the route without adding to the browser's history, which typing or dragging would fill. */
export function replaceRoute(route: PageRoute): void {
  location.replace(hrefOf(route));
}

export function goToTime(at: number | undefined): void {
  replaceRoute({ ...routeNow(), at });
}

export function useRoute(): PageRoute {
  const hash = useSyncExternalStore(subscribe, () => location.hash);
  return useMemo(() => parse(hash), [hash]);
}

function subscribe(listener: () => void): () => void {
  addEventListener("hashchange", listener);
  return () => removeEventListener("hashchange", listener);
}
