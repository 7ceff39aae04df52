import type { ElkExtendedEdge, ElkNode } from "elkjs/lib/elk-api.js";
import { truncate } from "../../../../protocol/text/truncate.ts";
import { type Arrow, childrenOf, type MachineOutline } from "../../../../store/chart/outline.ts";
import { widthOf } from "../parts/layout.ts";
import type { FoldedMachine } from "./fold.ts";

type Options = Record<string, string>;

export const lineHeight = 15;
export const headHeight = 28;
export const foldButtonPx = 18;
const lineChars = 30;

/** Returns the text in a state's box. */
export function textsOf(machine: MachineOutline, state: number): { name: string; notes: string[] } {
  const { key = "", kind, notes = [] } = machine.states[state] ?? {};
  const name = state === 0 ? machine.id : key;
  const suffix = kind === "history" || kind === "parallel" ? ` (${kind})` : "";
  return { name: truncate(name, lineChars) + suffix, notes: notes.flatMap(wrapped) };
}

function labelLinesOf({ labels }: Arrow): string[] {
  return labels.flatMap(wrapped);
}

export function wrapped(text: string): string[] {
  const lines =
    text.match(new RegExp(`\\S.{0,${lineChars - 1}}(?=\\s|$)|\\S{${lineChars}}`, "gu")) ?? [];
  return lines.length > 4 ? [...lines.slice(0, 3), "…"] : lines;
}

/** Returns ELK's input for each way of laying a machine out, with the easiest to follow first. */
export function graphsOf(drawn: FoldedMachine, arrows: Arrow[], aspect: number): ElkNode[] {
  const wrapping = (ratio: number): Options => ({
    "elk.layered.wrapping.strategy": "MULTI_EDGE",
    "elk.aspectRatio": String(ratio),
  });
  const ways: [direction: string, outer: Options, inner: Options][] = [
    [aspect > 2 ? "RIGHT" : "DOWN", {}, {}],
    [aspect > 2 ? "DOWN" : "RIGHT", {}, {}],
    ["DOWN", {}, wrapping(2 * aspect)],
    ["DOWN", wrapping(aspect), wrapping(aspect)],
    ["RIGHT", wrapping(aspect), wrapping(aspect)],
  ];
  return ways.map(([direction, outer, inner]) => {
    const shared = { ...spacing, "elk.direction": direction };
    return graphOf(drawn, arrows, { ...shared, ...outer }, { ...shared, ...inner });
  });
}

/**
 * State n has the id `s<n>`, its initial dot `start<n>`, and its "any" `any<n>`. `options` are for the
 * machine's own states, and `nested` for those inside them.
 */
function graphOf(
  { machine, folded }: FoldedMachine,
  arrows: Arrow[],
  options: Options,
  nested: Options,
): ElkNode {
  const edges: ElkExtendedEdge[] = arrows.map((arrow, nth) => {
    const lines = labelLinesOf(arrow);
    const width = Math.max(0, ...lines.map((line) => widthOf(line, "12px"))) + 12;
    const { from, to, fromWithin } = arrow;
    return {
      id: `arrow${nth}`,
      sources: [fromWithin ? `any${from}` : `s${from}`],
      targets: [`s${to}`],
      labels: [
        {
          text: "-",
          width,
          height: lines.length * lineHeight + 2,
          layoutOptions: { "elk.edgeLabels.inline": String(from !== to) },
        },
      ],
    };
  });
  const nodeOf = (state: number): ElkNode => {
    const { name, notes } = textsOf(machine, state);
    const inner = childrenOf(machine, state);
    const canFold = inner.length > 0 || folded.has(state);
    const widths = [
      widthOf(name, "600 13px") + (canFold ? foldButtonPx : 0),
      ...notes.map((note) => widthOf(note, "11px")),
    ];
    const width = Math.max(...widths, 40) + 24;
    const height = headHeight + notes.length * lineHeight + (notes.length > 0 ? 4 : 0);
    if (inner.length === 0) return { id: `s${state}`, width, height };
    const initial = inner.find((child) => machine.states[child]?.initial);
    const children = inner.map(nodeOf);
    if (initial) {
      children.unshift({ id: `start${state}`, width: 10, height: 10 });
      edges.push({ id: `initial${state}`, sources: [`start${state}`], targets: [`s${initial}`] });
    }
    if (arrows.some(({ from, fromWithin }) => fromWithin && from === state))
      children.push({ id: `any${state}`, width: widthOf("any state", "11px") + 18, height: 20 });
    return {
      id: `s${state}`,
      children,
      layoutOptions: {
        ...(state === 0 ? options : nested),
        "elk.padding": `[top=${height + 4},left=14,bottom=14,right=14]`,
        "elk.nodeSize.constraints": "MINIMUM_SIZE",
        // ELK rotates this pair when it lays out the whole hierarchy downwards.
        "elk.nodeSize.minimum":
          options["elk.direction"] === "DOWN" ? `(${height},${width})` : `(${width},${height})`,
      },
    };
  };
  const children = [nodeOf(0)];
  return {
    id: "graph",
    layoutOptions: { ...options, "elk.hierarchyHandling": "INCLUDE_CHILDREN" },
    children,
    edges,
  };
}

const spacing = {
  "elk.spacing.nodeNode": "22",
  "elk.spacing.nodeSelfLoop": "16",
  "elk.layered.spacing.nodeNodeBetweenLayers": "14",
  "elk.layered.spacing.edgeNodeBetweenLayers": "12",
  "elk.layered.cycleBreaking.strategy": "DEPTH_FIRST",
  "elk.layered.nodePlacement.strategy": "NETWORK_SIMPLEX",
};
