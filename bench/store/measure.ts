/** One of the store's targets: a figure for a large case, beside the same figure for a small one. */
export interface StoreMeasure {
  name: string;
  /** Runs both cases in an empty folder, which is deleted afterwards. */
  run(folder: string): Promise<Comparison[]>;
}

export interface Comparison {
  what: string;
  unit: string;
  small: number;
  large: number;
  /** The most that `large` divided by `small` should be. */
  target: number;
}
