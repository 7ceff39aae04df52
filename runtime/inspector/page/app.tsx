import { type ReactNode, useEffect, useState, useSyncExternalStore } from "react";
import { sessionAddress, sessionAt } from "../../../protocol/names.ts";
import type { StatusView } from "../views/status.ts";
import { ActivityPage } from "./activity/activity-page.tsx";
import { InboxPage } from "./inbox/inbox-page.tsx";
import "./app.css";
import { ChartPage } from "./chart/chart-page.tsx";
import { type LinkState, useLinkState, useView } from "./link.ts";
import { useKeys } from "./parts/keys.ts";
import { Notices } from "./parts/notices.tsx";
import { StateBadge } from "./parts/state-badge.tsx";
import { go, hrefOf, type PageRoute, pages, routeNow, useRoute } from "./route.ts";
import { SchedulesPage } from "./schedules/schedules-page.tsx";
import { SessionsPage } from "./session/sessions-page.tsx";
import { SystemPage } from "./system/system-page.tsx";
import { Scrubber } from "./timeline/scrubber.tsx";
import { TimelinePage } from "./timeline/timeline-page.tsx";

const pageOf: Record<PageRoute["page"], (props: { route: PageRoute }) => ReactNode> = {
  system: SystemPage,
  chart: ChartPage,
  sessions: SessionsPage,
  timeline: TimelinePage,
  inbox: InboxPage,
  activity: ActivityPage,
  schedules: SchedulesPage,
};
const names = Object.keys(pages) as PageRoute["page"][];

export function App(): ReactNode {
  const route = useRoute();
  const { page, id, at } = route;
  const { view: status } = useView({ view: "status", at });
  const link = useLinkState();
  const Page = pageOf[page];
  useKeys(Object.fromEntries(names.map((to, nth) => [nth + 1, () => go(routeTo(to, routeNow()))])));
  const awaiting = status?.awaiting ? `${status.awaiting}${status.awaitingMore ? "+" : ""}` : "";
  useEffect(() => {
    document.title = `${awaiting && `(${awaiting}) `}${id ?? pages[page]} · Logos`;
  }, [page, id, awaiting]);
  const advice = adviceOn(link, status, at);
  return (
    <>
      <header className="top">
        <h1>Logos</h1>
        <nav aria-label="Views">
          {names.map((name, nth) => (
            <a
              key={name}
              href={hrefOf(routeTo(name, route))}
              aria-current={name === page ? "page" : undefined}
              title={`Key: ${nth + 1}`}
            >
              {pages[name]}
              {name === "inbox" && awaiting && (
                <span className="count" title="Sessions that wait for a person">
                  {awaiting}
                </span>
              )}
            </a>
          ))}
        </nav>
        <span className="home" title={status?.home}>
          {status?.home}
        </span>
        <StateBadge state={link === "open" ? (status?.running ?? "connecting") : "offline"} />
        <ThemeButton />
      </header>
      {advice && (
        <p className="banner" role="status">
          {advice}
        </p>
      )}
      <Notices key={page} />
      <main className={page}>
        <Page route={route} />
      </main>
      {status && !isAlwaysLive(page) && <Scrubber status={status} at={at} />}
    </>
  );
}

function isAlwaysLive(page: PageRoute["page"]): boolean {
  return page === "inbox" || page === "activity" || page === "schedules";
}

/** Returns the route to another page, keeping the selection if that page can show it. */
function routeTo(to: PageRoute["page"], { page, id, at }: PageRoute): PageRoute {
  if (isAlwaysLive(to)) return { page: to };
  const node = page === "sessions" && id ? sessionAddress(id) : id;
  return { page: to, at, id: to === "sessions" ? sessionAt(node) : node };
}

function adviceOn(
  link: LinkState,
  status: StatusView | undefined,
  at: number | undefined,
): ReactNode {
  const [up, inspect] = [<code key="up">logos up</code>, <code key="inspect">logos inspect</code>];
  const isServed = location.pathname.endsWith("/inspect/");
  if (isServed && link === "refused")
    return "You are no longer signed in as an operator. Open this page with a new token, or sign in again.";
  if (isServed && link === "lost")
    return "The server is gone. This page reconnects once it is back.";
  if (link === "refused")
    return <>The token has changed. Open the address that {inspect} printed.</>;
  if (link === "lost")
    return <>The inspector is gone. This page reconnects once you run {inspect}.</>;
  if (status?.problem) return status.problem;
  if (status?.isInGap)
    return "The supervisor was killed after its last record, so the processes are shown as they were then.";
  if (!status || at !== undefined) return undefined;
  if (status.running === "orphaned")
    return <>The supervisor was killed, so nothing is being restarted. Start another with {up}.</>;
  if (status.running === "running" || status.moments === 0) return undefined;
  return <>Nothing is running, so this is the stored history. Start it with {up}.</>;
}

const darkPreference = matchMedia("(prefers-color-scheme: dark)");

function followPreference(listener: () => void): () => void {
  darkPreference.addEventListener("change", listener);
  return () => darkPreference.removeEventListener("change", listener);
}

function ThemeButton(): ReactNode {
  const [chosen, choose] = useState(localStorage.getItem("theme"));
  const preferred = useSyncExternalStore(followPreference, () => darkPreference.matches);
  const dark = chosen ? chosen === "dark" : preferred;
  const other = dark ? "light" : "dark";
  const label = dark ? "Light theme" : "Dark theme";
  useEffect(() => {
    if (!chosen) return;
    document.documentElement.style.colorScheme = chosen;
    localStorage.setItem("theme", chosen);
  }, [chosen]);
  return (
    <button
      type="button"
      className="icon"
      aria-label={label}
      title={label}
      onClick={() => choose(other)}
    >
      {dark ? "☀" : "☾"}
    </button>
  );
}
