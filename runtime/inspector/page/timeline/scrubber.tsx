import { type ReactNode, useRef, useState } from "react";
import type { StatusView } from "../../views/status.ts";
import { act } from "../link.ts";
import { whenText } from "../parts/format.ts";
import { useKeys } from "../parts/keys.ts";
import { showError } from "../parts/notices.tsx";
import { goToTime } from "../route.ts";
import "./scrubber.css";

/** Moves every view through time. Its far end, one past the last event, is the present. */
export function Scrubber({ status, at }: { status: StatusView; at?: number }): ReactNode {
  const { moments, passed, moment, faults } = status;
  /** The position that the slider was moved to, which is shown until the status has caught up. */
  const [wanted, setWanted] = useState<{ place: number; time?: number }>();
  const latest = useRef(0);
  const pending =
    wanted && (wanted.time === undefined || (wanted.time === at && moment?.time !== at));
  const place = pending ? wanted.place : at === undefined ? moments + 1 : passed;

  const seek = async (given: number): Promise<void> => {
    const to = Math.max(given, 1);
    const request = ++latest.current;
    setWanted({ place: to });
    const time = await act({ do: "seek", index: to - 1 }).catch(showError);
    if (request !== latest.current) return;
    setWanted(time ? { place: to, time } : undefined);
    goToTime(time ?? undefined);
  };
  const toFault = async (by: -1 | 1): Promise<void> => {
    const time = await act({ do: "seekFault", at, by }).catch(showError);
    if (time) goToTime(time);
  };
  const moves = [
    { key: "{", sign: "✕◀", name: "Previous fault", move: () => toFault(-1) },
    { key: "[", sign: "◀", name: "Previous event", move: () => seek(place - 1) },
    { key: "]", sign: "▶", name: "Next event", move: () => seek(place + 1) },
    { key: "}", sign: "▶✕", name: "Next fault", move: () => toFault(1) },
  ];
  const live = (): void => goToTime(undefined);
  useKeys({ ...Object.fromEntries(moves.map(({ key, move }) => [key, move])), l: live });
  if (moments === 0) return null;

  const text = moment
    ? `${whenText(moment.time, { precise: true })}  ${moment.label}`
    : "Before the first event";
  return (
    <footer className={at === undefined ? "scrubber" : "scrubber past"} aria-busy={!!pending}>
      <div className="buttons">
        {moves.map(({ key, sign, name, move }) => (
          <button
            key={key}
            type="button"
            aria-label={name}
            title={`${name}. Key: ${key}`}
            onClick={move}
          >
            {sign}
          </button>
        ))}
      </div>
      <div className="track">
        {faults.map((share) => (
          <span
            key={share}
            aria-hidden="true"
            style={{ left: `${((share * moments - 1) / moments) * 100}%` }}
          >
            ✕
          </span>
        ))}
        <input
          type="range"
          aria-label="Time"
          aria-valuetext={at === undefined ? "now" : text}
          min={1}
          max={moments + 1}
          value={place}
          onChange={({ target }) => seek(target.valueAsNumber)}
        />
      </div>
      <output title={text}>{text}</output>
      <button
        type="button"
        className={at === undefined ? "" : "primary"}
        title="Key: l"
        aria-disabled={at === undefined}
        onClick={live}
      >
        {at === undefined ? "Now" : "Back to now"}
      </button>
    </footer>
  );
}
