import type { SimProcess } from "./process.ts";

export type Alarm = { at: number; owner: SimProcess; ring(): void };

/** A wall clock that stands still until a test moves it, and the alarms that are set on it. */
export class ManualClock {
  now: number;
  readonly alarms = new Set<Alarm>();

  constructor(now: number) {
    this.now = now;
  }

  get nextAlarmAt(): number {
    const living = [...this.alarms].filter(({ owner }) => owner.alive);
    return Math.min(...living.map(({ at }) => at));
  }

  moveTo(time: number): void {
    this.now = Math.max(this.now, time);
    for (const alarm of [...this.alarms])
      if (alarm.at < this.now && this.alarms.delete(alarm)) alarm.ring();
  }
}
