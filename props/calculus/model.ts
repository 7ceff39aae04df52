// The reference model: the paper's calculus as pure functions, with no bus, no record and no
// faults. It shares no code with Logos. linearize.ts compares the real system with it.
import type { PluginVersion } from "./component.ts";
import { type Call, type Change, keys, type Name, names } from "./schedule.ts";

/** The session and turn that caused an effect. A call outside any session has no `session`. */
export type Author = { session?: string; turn: number };

/** An effect on one location, with its inverse: what was there before. */
type Tracked = Author & { before: string };
type Location = { value: string; tracked: Tracked[] };
type Payment = Author & { name: string; refunded: boolean; compensable: boolean };
type Mounted = { name: Name; version: PluginVersion; parent?: Name; applied: boolean };

export interface Calculus {
  configured: Name[];
  /** The mounted plugins, oldest first. */
  mounted: Mounted[];
  /** The locations, keyed as `add a.x` for a plugin's state, and as `put a.x` for a file. */
  locations: Record<string, Location>;
  /** What each plugin has stored. `written` is whether it has ever had a state of its own. */
  stored: Record<string, { version: PluginVersion; written: boolean; migrated: string }>;
  /** `payments` and `shipped` are keyed by the number of the call. */
  payments: Record<number, Payment>;
  shipped: Record<number, true>;
}

/** The next state, and the caller's answer: a result, or the code of an error. */
export type Successor = [after: Calculus, answer: string];

/** What can be seen of a system from outside. */
export type Observed = {
  looks: Record<string, unknown>;
  who: string;
  world: Record<string, string>;
};

export function initial(configured: Name[]): Calculus {
  const locations = ["add", "put"].flatMap((kind) =>
    names.flatMap((name) =>
      keys.map((key) => [`${kind} ${name}.${key}`, { value: "", tracked: [] }]),
    ),
  );
  return activated({
    configured,
    mounted: configured.map((name) => ({ name, version: 1, applied: false })),
    locations: Object.fromEntries(locations),
    stored: Object.fromEntries(names.map((n) => [n, { version: 1, written: false, migrated: "" }])),
    payments: {},
    shipped: {},
  });
}

const find = ({ mounted }: Calculus, name: string): Mounted | undefined =>
  mounted.find((each) => each.name === name);

function isActive(now: Calculus, name: string): boolean {
  return !!find(now, name) && (name !== "c" || isActive(now, "a"));
}

/** Applies the mount effects of each plugin whose needs are now met. */
function activated(now: Calculus): Calculus {
  const apply = (each: Mounted): Mounted => ({
    ...each,
    applied: each.applied || isActive(now, each.name),
  });
  return { ...now, mounted: now.mounted.map(apply) };
}

/** Returns the code with which a call to an inactive plugin is refused. */
function refusalOf(now: Calculus, name: string): string {
  return find(now, name) ? "missing_need" : "unknown_tool";
}

export function familyOf(now: Calculus, name: Name): Name[] {
  const children = now.mounted.filter(({ parent }) => parent === name);
  return [name, ...children.flatMap((child) => familyOf(now, child.name))];
}

/** `compensable` is false for a payment whose result was never recorded. */
export function call(
  now: Calculus,
  asked: Call,
  n: number,
  by: Author,
  compensable = true,
): Successor {
  const { name, kind, key } = asked;
  const value = `${n},`;
  if (!isActive(now, name)) return [now, refusalOf(now, name)];
  if (kind === "relay") return call(now, { name: "a", kind: "add", key }, n, by);
  if (kind === "get") return [now, now.locations[`add ${name}.${key}`]?.value ?? ""];
  if (kind === "ship") return [{ ...now, shipped: { ...now.shipped, [n]: true } }, value];
  if (kind === "pay") {
    const payment = { ...by, name, refunded: false, compensable };
    return [{ ...now, payments: { ...now.payments, [n]: payment } }, value];
  }
  const next = { ...now, locations: { ...now.locations }, stored: structuredClone(now.stored) };
  const { value: before, tracked } = now.locations[`${kind} ${name}.${key}`] as Location;
  next.locations[`${kind} ${name}.${key}`] = {
    value: before + value,
    tracked: [...tracked, { ...by, before }],
  };
  if (kind === "add") Object.assign(next.stored[name] ?? {}, { written: true });
  return [next, before + value];
}

export function assemble(now: Calculus, change: Extract<Change, { name: Name }>): Successor[] {
  const { name } = change;
  const [present, stored] = [find(now, name), now.stored[name] as Calculus["stored"][string]];
  if (!present !== (change.type === "mount"))
    return [[now, present ? "bad_usage" : "unknown_plugin"]];
  if (change.type === "unmount") {
    const family = familyOf(now, name);
    return [[without(now, family), "done"]];
  }
  const { version } = change;
  const { parent } = change.type === "mount" ? change : (present as Mounted);
  const goesBack = version < stored.version && (stored.written || !!present);
  if (parent && !find(now, parent)) return [[now, "unknown_plugin"]];
  if (goesBack) return [[now, "mount_failed"]];
  const migrated = stored.migrated + (stored.written && version > stored.version ? "^" : "");
  const mounted = present
    ? now.mounted.map((each) => (each === present ? { ...each, version } : each))
    : [...now.mounted, { name, version, parent, applied: false }];
  const next = activated({ ...now, mounted });
  if (version < 3)
    return [
      [{ ...next, stored: { ...now.stored, [name]: { ...stored, version, migrated } } }, "done"],
    ];
  // A mount that fails is rolled back, and a dependent may have seen it meanwhile.
  return [now, ...(present ? [] : [without(next, [name])])].map((each) => [each, "mount_failed"]);
}

/** Runs `act` in the moment between a mount that fails and its rollback. */
export function duringFailedMount(
  now: Calculus,
  name: Name,
  act: (now: Calculus) => Successor[],
): Successor[] {
  const mounted = [...now.mounted, { name, version: 3 as const, applied: false }];
  return act(activated({ ...now, mounted })).map(([after, answer]) => [
    without(after, [name]),
    answer,
  ]);
}

function without(now: Calculus, names: Name[]): Calculus {
  return { ...now, mounted: now.mounted.filter(({ name }) => !names.includes(name)) };
}

/**
 * Applies the inverses of a session's effects from `turn` on, newest first. A refund by a plugin
 * that `died` may have been cut off, before or after it was made.
 */
export function undo(now: Calculus, { session, turn }: Author, died: string[]): Successor[] {
  const owns = (by: Author): boolean => by.session === session && by.turn >= turn;
  const next = structuredClone(now);
  let count = 0;
  for (const [where, location] of Object.entries(next.locations)) {
    if (!find(now, where.slice("add ".length, -".x".length))) continue;
    for (let last = location.tracked.at(-1); last && owns(last); last = location.tracked.at(-1)) {
      location.value = last.before;
      location.tracked.pop();
      count += 1;
    }
    if (location.tracked.some(owns)) return [[now, "conflict"]];
  }
  let successors: [Calculus, number][] = [[next, count]];
  for (const [n, payment] of Object.entries(now.payments)) {
    if (!owns(payment) || !payment.compensable || !find(now, payment.name)) continue;
    const ends = [
      [true, 1],
      ...(died.includes(payment.name)
        ? [
            [true, 0],
            [false, 0],
          ]
        : []),
    ] as [boolean, number][];
    successors = successors.flatMap(([each, soFar]) =>
      ends.map(([refunded, counted]): [Calculus, number] => [
        {
          ...each,
          payments: { ...each.payments, [n]: { ...payment, refunded, compensable: false } },
        },
        soFar + counted,
      ]),
    );
  }
  return successors.map(([each, undone]) => [each, `${undone} undone`]);
}

/**
 * Returns what can be observed of the calculus from outside, which the paper calls its macrostate.
 */
export function observe(now: Calculus): Observed {
  const valuesOf = (prefix: string): [string, string][] =>
    Object.entries(now.locations).flatMap(([where, { value }]) =>
      where.startsWith(prefix) ? [[where.slice("add ".length), value]] : [],
    );
  const lookAt = (name: Name): unknown => ({
    version: find(now, name)?.version,
    state: nonEmpty([
      ...valuesOf(`add ${name}`),
      [`${name}.migrated`, now.stored[name]?.migrated ?? ""],
    ]),
  });
  const paid = Object.entries(now.payments).flatMap(([n, { refunded }]) =>
    refunded ? [`+${n},`, `-${n},`] : [`+${n},`],
  );
  const preferred = [...now.configured, ...now.mounted.map(({ name }) => name)];
  return {
    looks: Object.fromEntries(
      names.map((n) => [n, isActive(now, n) ? lookAt(n) : refusalOf(now, n)]),
    ),
    who: preferred.find((name) => isActive(now, name)) ?? refusalOf(now, "c"),
    world: nonEmpty([
      ...valuesOf("put"),
      ...now.mounted.map(({ name, version, applied }): [string, string] => [
        `${name}.mount`,
        applied ? "123".slice(0, version + 1) : "",
      ]),
      ["paid", paid.sort().join(" ")],
      [
        "shipped",
        Object.keys(now.shipped)
          .map((n) => `${n},`)
          .sort()
          .join(" "),
      ],
    ]),
  };
}

/** Drops the empty values, which count as absent. */
export function nonEmpty(entries: [string, string][]): Record<string, string> {
  return Object.fromEntries(entries.filter(([, value]) => value));
}
