import { type ReactNode, useEffect, useLayoutEffect, useState } from "react";
import { Listeners } from "../../../../protocol/async/listeners.ts";

type Notice = { id: number; text: string; failed: boolean };

const shownMs = 4000;
const maxNotices = 4;

const posted = new Listeners<[Notice]>();
let lastId = 0;

/** Fires when a notice has come or gone, which moves what is beneath it. */
export const noticesChanged = new Listeners();

export function showNotice(text: string): void {
  posted.fire({ id: ++lastId, text, failed: false });
}

/** Shows an error until it is dismissed, or the view is left. */
export function showError(error: Error): void {
  posted.fire({ id: ++lastId, text: error.message, failed: true });
}

export function Notices(): ReactNode {
  const [notices, set] = useState<Notice[]>([]);
  useEffect(() => {
    return posted.listen((notice) => {
      set((all) => [...all, notice].slice(-maxNotices));
      if (!notice.failed) setTimeout(() => set((all) => all.filter((n) => n !== notice)), shownMs);
    });
  }, []);

  useLayoutEffect(() => noticesChanged.fire(), [notices]);
  return (
    <div className="notices" aria-live="polite">
      {notices.map((notice) => (
        <div key={notice.id} className={notice.failed ? "notice failed" : "notice"}>
          <p role={notice.failed ? "alert" : undefined}>{notice.text}</p>
          <button type="button" onClick={() => set(notices.filter((each) => each !== notice))}>
            Dismiss
          </button>
        </div>
      ))}
    </div>
  );
}
