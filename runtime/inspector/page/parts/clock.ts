import { useEffect, useState } from "react";

/** A running system fires a timer well within this long. */
const lateMs = 1000;

/** Returns the time, and renders again each second. */
export function useNow(): number {
  const [now, setNow] = useState(Date.now);
  useEffect(() => {
    const timer = setInterval(() => setNow(Date.now()), 1000);
    return () => clearInterval(timer);
  }, []);
  return now;
}

export function useIsPast(time: number | undefined): boolean {
  return useNow() > (time ?? Infinity) + lateMs;
}
