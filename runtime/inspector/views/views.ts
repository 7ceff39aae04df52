import { sessionAddress } from "../../../protocol/names.ts";
import type { Home } from "../../../supervision/local/home.ts";
import type { History } from "../history/history.ts";
import type { Query, Views } from "../messages.ts";
import { chartsView } from "./charts.ts";
import { sessionView } from "./session.ts";
import { sessionsView } from "./sessions.ts";
import { shownView } from "./shown.ts";
import { statusView } from "./status.ts";
import { outputView, processesAt, systemView } from "./system.ts";
import { timelineView } from "./timeline.ts";

/**
 * Builds the view for a query. The present is the time `Infinity`, so live and past views share
 * code.
 */
export async function buildView(
  query: Query,
  history: History,
  home: Home,
): Promise<Views[keyof Views]> {
  const time = ("at" in query ? query.at : undefined) ?? Infinity;
  switch (query.view) {
    case "status":
      return statusView(history, home, time);
    case "system":
      return systemView(history, home, time);
    case "output":
      return outputView(home, query.node);
    case "charts":
      return chartsView(
        history,
        query.node,
        processesAt(history, home, time).get(query.node),
        time,
      );
    case "sessions":
      return sessionsView(history, query.filter, time);
    case "session": {
      const process = processesAt(history, home, time).get(sessionAddress(query.session));
      return sessionView(history, query.session, !!process && process.state !== "dead", time);
    }
    case "shown":
      return shownView(history, query.session, { upTo: query.seq, time });
    case "timeline":
      return timelineView(history, query.events, time);
  }
}
