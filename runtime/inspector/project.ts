import type { Transcript } from "../../store/stream/transcript.ts";
import type { Home } from "../../supervision/local/home.ts";
import type { Settings } from "../config/schema.ts";

/** What the inspector is opened on. */
export interface Project {
  home: Home;
  transcript: Transcript;
  hasConfig(): boolean;
  /**
   * Loads the settings for starting a system. Returns undefined if there are none but one is
   * running.
   */
  settings(): Promise<(() => Settings) | undefined>;
}
