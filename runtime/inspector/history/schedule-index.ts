import type { Entry } from "../../../store/stream/transcript.ts";
import { ScheduleState, scheduleStream } from "../../../store/system/schedules.ts";
import { StreamIndex } from "./stream-index.ts";

/** The schedules as they are now. Their past is not kept. */
export class ScheduleIndex extends StreamIndex {
  readonly state = new ScheduleState();

  constructor() {
    super(scheduleStream);
  }

  protected apply(entry: Entry): void {
    this.state.apply(entry);
  }
}
