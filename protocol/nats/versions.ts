// Which versions of nats-server Logos accepts. docs/guides/cluster.md lists what Logos asks of them.

/**
 * Returns a positive number if `version` is later than `other`. A suffix such as "-RC.1" is
 * ignored.
 */
function compare(version: string, other: string): number {
  return version.replace(/[-+].*/, "").localeCompare(other, "en", { numeric: true });
}

/**
 * Returns why a server of this version is refused, as the end of a sentence, or undefined if it is
 * not.
 */
export function whyUnsupported(version: string, clustered: boolean): string | undefined {
  if (compare(version, "2.9.10") < 0) return "and Logos needs 2.9.10 or later";
  if (clustered && compare(version, "2.10.20") >= 0 && compare(version, "2.10.23") < 0)
    return "whose clusters can lose a whole stream in a crash (nats-server issue 6888). Use 2.10.23 or later";
  return undefined;
}

/** Whether this version has the option `sync_interval: always`. */
export function canSyncAlways(version: string): boolean {
  return compare(version, "2.10.0") >= 0;
}
