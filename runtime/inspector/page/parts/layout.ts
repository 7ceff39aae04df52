import ELK, { type ElkExtendedEdge, type ElkNode, type ElkPoint } from "elkjs/lib/elk-api.js";
import { useEffect, useMemo, useState } from "react";

/** Every position is from the corner of the whole drawing. */
export type Layout = {
  width: number;
  height: number;
  boxes: Map<string, Box>;
  routes: Map<string, { path: string; label?: Box }>;
};
export type Box = { x: number; y: number; width: number; height: number };

const options = {
  "elk.algorithm": "layered",
  "elk.json.shapeCoords": "ROOT",
  "elk.json.edgeCoords": "ROOT",
};

let elk: InstanceType<typeof ELK> | undefined;
const ruler = document.createElement("canvas").getContext("2d");

export function widthOf(text: string, font: string): number {
  if (ruler) ruler.font = `${font} ${getComputedStyle(document.body).fontFamily}`;
  return Math.ceil(ruler?.measureText(text).width ?? text.length * 8);
}

type Layouts = { layouts?: Layout[]; error?: string };

/**
 * Lays out each of some graphs in a worker, so the page does not stall, until one is no larger than
 * `enough`. The last layouts stay until that is done. It is an error only if no graph can be laid out.
 */
export function useLayouts(
  graphs: ElkNode[],
  enough = { width: 0, height: 0 },
): Layouts & { current: boolean } {
  const { width, height } = enough;
  const text = useMemo(() => JSON.stringify(graphs), [graphs]);
  const [done, setDone] = useState<Layouts & { text?: string }>({});
  useEffect(() => {
    let wanted = true;
    const layOut = async (): Promise<void> => {
      const layouts: Layout[] = [];
      let error: string | undefined;
      elk ??= new ELK({ workerUrl: `layout.js${location.search}` });
      for (const graph of JSON.parse(text) as ElkNode[]) {
        if (!wanted) return;
        try {
          const root = await elk.layout(graph, { layoutOptions: options });
          const layout = flatten(root);
          // The first graph is the plainest, and is drawn in any case.
          if (layouts.length > 0 && !root.edges?.every((edge) => isRouted(edge, layout))) continue;
          layouts.push(layout);
          if (layout.width <= width && layout.height <= height) break;
        } catch (failure) {
          error = String((failure as Error)?.message ?? failure);
        }
      }
      if (wanted) setDone(layouts.length > 0 ? { text, layouts } : { text, error });
    };
    void layOut();
    return () => {
      wanted = false;
    };
  }, [text, width, height]);
  return { ...done, current: done.text === text };
}

function flatten(root: ElkNode): Layout {
  const layout: Layout = { ...boxOf(root), boxes: new Map(), routes: new Map() };
  const visit = (node: ElkNode): void => {
    layout.boxes.set(node.id, boxOf(node));
    for (const edge of node.edges ?? []) {
      const [label] = edge.labels ?? [];
      layout.routes.set(edge.id, { path: pathOf(edge), label: label && boxOf(label) });
    }
    node.children?.forEach(visit);
  };
  visit(root);
  return layout;
}

/** When ELK wraps a long row of states, it may drop an arrow, or leave it ending in the wrong place. */
function isRouted(edge: ElkExtendedEdge, { boxes }: Layout): boolean {
  const points = pointsOf(edge);
  const touches = (point: ElkPoint | undefined, id = ""): boolean => {
    const { x, y, width, height } = boxOf(boxes.get(id) ?? {});
    const near = (at: number, from: number, length: number): boolean =>
      at > from - 2 && at < from + length + 2;
    return !!point && near(point.x, x, width) && near(point.y, y, height);
  };
  const isSquare = ({ x, y }: ElkPoint, nth: number): boolean => {
    const last = points[nth - 1] ?? { x, y };
    return Math.min(Math.abs(x - last.x), Math.abs(y - last.y)) < 2;
  };
  return (
    touches(points[0], edge.sources[0]) &&
    touches(points.at(-1), edge.targets[0]) &&
    points.every(isSquare)
  );
}

function pointsOf({ sections = [] }: ElkExtendedEdge): ElkPoint[] {
  return sections.flatMap(({ startPoint, bendPoints = [], endPoint }) => [
    startPoint,
    ...bendPoints,
    endPoint,
  ]);
}

function boxOf({ x = 0, y = 0, width = 0, height = 0 }: Partial<Box>): Box {
  return { x, y, width, height };
}

function pathOf(edge: ElkExtendedEdge): string {
  return pointsOf(edge)
    .map(({ x, y }, nth) => `${nth ? "L" : "M"}${x} ${y}`)
    .join("");
}
