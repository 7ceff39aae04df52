const clock = new Intl.DateTimeFormat(undefined, {
  hourCycle: "h23",
  hour: "2-digit",
  minute: "2-digit",
  second: "2-digit",
  fractionalSecondDigits: 3,
});
const day = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric" });
const dayAndYear = new Intl.DateTimeFormat(undefined, { dateStyle: "medium" });

export function clockText(time: number): string {
  return Number.isNaN(new Date(time).getTime()) ? "" : clock.format(time);
}

/** Formats a time, with its day unless that is today, and its year unless that is this year. */
export function whenText(time: number, { precise = false } = {}): string {
  const text = precise ? clockText(time) : clockText(time).slice(0, -4);
  const today = !text || new Date(time).toDateString() === new Date().toDateString();
  const isThisYear = new Date(time).getFullYear() === new Date().getFullYear();
  return today ? text : `${(isThisYear ? day : dayAndYear).format(time)}, ${text}`;
}

export function durationText(ms: number): string {
  if (ms < 1000) return `${ms} ms`;
  if (ms < 120_000) return `${(ms / 1000).toFixed(1)} s`;
  const [minutes, hours] = [Math.round(ms / 60_000), Math.round(ms / 3_600_000)];
  return minutes < 120
    ? `${minutes} min`
    : hours < 48
      ? `${hours} h`
      : `${Math.round(hours / 24)} d`;
}

export function sizeText(bytes: number): string {
  if (bytes < 1000) return `${bytes} B`;
  return bytes < 999_500 ? `${Math.round(bytes / 1000)} kB` : `${(bytes / 1e6).toFixed(1)} MB`;
}

/**
 * Cuts the middle out of an id, since those of a session and its sub-agents differ at their ends.
 */
export function shortId(id: string, most: number): string {
  return id.length > most ? `${id.slice(0, 7)}…${id.slice(8 - most)}` : id;
}

/** Removes the escape codes for colours and cursor moves, which only a terminal understands. */
export function withoutEscapes(text: string): string {
  return text.replace(/[^\P{Cc}\s]\[[\d;?]*[A-Za-z]/gu, "");
}
