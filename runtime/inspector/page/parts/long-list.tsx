import { useVirtualizer } from "@tanstack/react-virtual";
import { type KeyboardEvent, type ReactNode, useLayoutEffect, useRef } from "react";
import { Scrollable } from "./scrollable.tsx";

interface LongListProps<Row> {
  label: string;
  rows: readonly Row[];
  keyOf(row: Row, index: number): string;
  render(row: Row): ReactNode;
}

const nearEndPx = 40;

/** A list that renders only the visible rows, and follows its end until the reader scrolls up. */
export function LongList<Row>({ label, rows, keyOf, render }: LongListProps<Row>): ReactNode {
  const scroller = useRef<HTMLElement>(null);
  const place = useRef({ following: true, top: 0 });
  const list = useVirtualizer({
    count: rows.length,
    getScrollElement: () => scroller.current,
    estimateSize: () => 56,
    overscan: 8,
  });
  useLayoutEffect(() => {
    const box = scroller.current;
    if (!box || !place.current.following) return;
    // The reader has scrolled up, and the event that says so is yet to come.
    const gap = box.scrollHeight - box.scrollTop - box.clientHeight;
    if (box.scrollTop < place.current.top && gap > nearEndPx) return;
    box.scrollTop = box.scrollHeight;
    place.current.top = box.scrollTop;
  });
  const scrolled = ({ scrollTop, scrollHeight, clientHeight }: HTMLElement): void => {
    const atEnd = scrollHeight - scrollTop - clientHeight < nearEndPx;
    const { following, top } = place.current;
    place.current = { following: atEnd || (following && scrollTop >= top), top: scrollTop };
  };
  // Home and End jump at once. A smooth scroll would be cut short as rows on the way are measured.
  const jump = (event: KeyboardEvent<HTMLElement>): void => {
    const { key, currentTarget: box } = event;
    if (key !== "Home" && key !== "End") return;
    event.preventDefault();
    box.scrollTop = key === "Home" ? 0 : box.scrollHeight;
  };
  return (
    <Scrollable
      onKeyDown={jump}
      ref={scroller}
      className="long-list"
      label={label}
      onScroll={({ currentTarget }) => scrolled(currentTarget)}
    >
      <div style={{ height: list.getTotalSize() }}>
        {list.getVirtualItems().map(({ index, start }) => (
          <div
            key={keyOf(rows[index] as Row, index)}
            ref={list.measureElement}
            data-index={index}
            style={{ top: start }}
          >
            {render(rows[index] as Row)}
          </div>
        ))}
      </div>
    </Scrollable>
  );
}
