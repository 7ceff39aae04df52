import { machine, running } from "../machine/machine.ts";
import type { Alarm, ManualClock } from "../machine/manual-clock.ts";

/** Fires as soon as a test moves the clock past its time. The real one would notice up to 10 s later. */
export class WallClockTimer {
  readonly #onFire: () => void;
  #alarm: Alarm | undefined;

  constructor(onFire: () => void) {
    this.#onFire = onFire;
  }

  set(at: number | undefined): void {
    const [clock, owner] = [machine.manualClock as ManualClock, running];
    if (this.#alarm) clock.alarms.delete(this.#alarm);
    this.#alarm = undefined;
    if (at === undefined) return;
    const ring = (): void =>
      void machine.schedule(owner, 1, () => this.#alarm === alarm && this.#onFire());
    const alarm = { at, owner, ring };
    this.#alarm = alarm;
    clock.alarms.add(alarm);
    // A chart's timer is due only once its time has passed, so one with no delay needs a millisecond.
    if (at <= clock.now) clock.moveTo(at + 1);
  }
}
