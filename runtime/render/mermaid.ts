import {
  type Arrow,
  arrowsOf,
  childrenOf,
  type MachineOutline,
} from "../../store/chart/outline.ts";

/** A machine as a Mermaid state diagram. */
export function mermaidOf(machine: MachineOutline): string {
  const { states } = machine;
  const arrows = arrowsOf(machine);
  const ids = idsOf(machine);
  const indent = (lines: string[]): string[] => lines.map((line) => `  ${line}`);
  const anyIn = (state: number): string => `any_${ids[state]}`;
  const arrowLine = ({ from, to, labels, fromWithin }: Arrow): string =>
    `${fromWithin ? anyIn(from) : ids[from]} --> ${ids[to]}: ${labels.map(plain).join(", ")}`;

  const inside = (parent: number): string[] => {
    const children = childrenOf(machine, parent);
    const regions = states[parent]?.kind === "parallel";
    return [
      ...children.flatMap((child) => (states[child]?.initial ? `[*] --> ${ids[child]}` : [])),
      ...children.flatMap((child, nth) => [...(regions && nth ? ["--"] : []), ...declare(child)]),
      ...(arrows.some(({ from, fromWithin }) => fromWithin && from === parent)
        ? [...(regions ? ["--"] : []), `state "any state" as ${anyIn(parent)}`]
        : []),
      ...children.flatMap((child) =>
        states[child]?.kind === "final" ? `${ids[child]} --> [*]` : [],
      ),
    ];
  };
  const declare = (state: number): string[] => {
    const { key = "", kind } = states[state] ?? {};
    const name = plain(kind === "history" ? `${key} (history)` : key);
    const head = `state "${name}" as ${ids[state]}`;
    const body = inside(state);
    const { patterns = [] } = states[state] ?? {};
    const note =
      patterns.length > 0 ? [`note right of ${ids[state]}: ${patterns.map(plain).join(". ")}`] : [];
    return [...(body.length > 0 ? [`${head} {`, ...indent(body), "}"] : [head]), ...note];
  };

  // Mermaid divides only a state into regions, and not the whole diagram.
  const body = states[0]?.kind === "parallel" ? declare(0) : inside(0);
  const whole = body.length > 0 ? body : declare(0);
  return ["stateDiagram-v2", ...indent([...whole, ...arrows.map(arrowLine)])].join("\n");
}

/** Returns a readable id for each state. The index keeps ids distinct, and off Mermaid's keywords. */
function idsOf({ states }: MachineOutline): string[] {
  return states.map(
    ({ key }, index) => `${key.replace(/[^A-Za-z]/g, "").slice(0, 20) || "s"}${index}`,
  );
}

/** Replaces whatever Mermaid might take for syntax or markup with its entity code. */
function plain(text: string): string {
  return text
    .replace(/[^\p{L}\p{N} .,()[\]-]|\[(?=\[)|(?<=-)-/gu, (char) => `#${char.codePointAt(0)};`)
    .replace(/(direction) /gi, "$1#32;");
}
