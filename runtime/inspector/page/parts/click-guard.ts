// Keeps a click from running something that nobody chose. The page changes under the pointer: a row
// that is approved goes, and the next one takes its place before the second click of a double click.

import { useEffect, useState } from "react";
import { noticesChanged } from "./notices.tsx";

/** A little more than the time that systems allow between the two clicks of a double click. */
const doubleClickMs = 600;
const samePlacePx = 8;
/** How long a person needs to see that a list has changed. */
const settleMs = 700;

/** Drops the second click of a double click on a button, if it lands on another button. */
export function guardDoubleClicks(): void {
  let last: { button: Element; event: MouseEvent } | undefined;
  const guard = (event: MouseEvent): void => {
    const button = event.target instanceof Element && event.target.closest("button");
    // A press by the keyboard has no count of clicks, and goes to the button that has the focus.
    if (!button || event.detail === 0) return;
    if (!last || last.button === button || !isDoubleClick(last.event, event)) {
      last = { button, event };
      return;
    }
    event.preventDefault();
    event.stopPropagation();
  };
  document.addEventListener("click", guard, { capture: true });
}

/** Whether `content` has stayed the same, and in its place, for long enough that a click is meant for what it now shows. */
export function useSettled(content: string): boolean {
  const [moves, setMoves] = useState(0);
  const [settled, setSettled] = useState<string>();
  const key = `${moves} ${content}`;
  useEffect(() => noticesChanged.listen(() => setMoves((count) => count + 1)), []);
  useEffect(() => {
    const timer = setTimeout(() => setSettled(key), settleMs);
    return () => clearTimeout(timer);
  }, [key]);
  return settled === key;
}

function isDoubleClick(first: MouseEvent, second: MouseEvent): boolean {
  const distance = Math.hypot(second.clientX - first.clientX, second.clientY - first.clientY);
  return distance <= samePlacePx && second.timeStamp - first.timeStamp <= doubleClickMs;
}
