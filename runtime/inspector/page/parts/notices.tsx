import { type ReactNode, useEffect, useState } from "react";

type Notice = { id: number; text: string; failed: boolean };

const shownMs = 4000;
const maxNotices = 4;

let post: (notice: Notice) => void = () => {};
let lastId = 0;

export function tell(text: string): void {
  post({ id: ++lastId, text, failed: false });
}

/** Shows an error until it is dismissed, or the view is left. */
export function complain(error: Error): void {
  post({ id: ++lastId, text: error.message, failed: true });
}

export function Notices(): ReactNode {
  const [notices, set] = useState<Notice[]>([]);
  useEffect(() => {
    post = (notice) => {
      set((all) => [...all, notice].slice(-maxNotices));
      if (!notice.failed) setTimeout(() => set((all) => all.filter((n) => n !== notice)), shownMs);
    };
  }, []);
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
