/** A fault is one exact piece of source and what it is replaced by. `property` must catch it. */
export type Mutant = { name: string; property: string; file: string; from: string; to: string };
